"""Who goes on in a study and until when, and who joins it. `Fit.project` describes the arguments."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jfbayes import limits
from jfbayes.analysis import wording
from jfbayes.analysis.draws import Draws
from jfbayes.errors import DataError, ModelError, counted, require_count, subjects
from jfbayes.interface.continuation import Continuation, Followed
from jfbayes.interface.spec import require_time
from jfbayes.interface.study import Study
from jfbayes.tables.columns import find_column, floats


def _latest(data: Any, name: str, role: str) -> tuple[str, np.ndarray]:
    """A column's value in each subject's last row."""
    rows = data.last_rows if hasattr(data, "last_rows") else np.append(data.first_rows[1:], len(data.subject)) - 1
    name = find_column(data.frame, name, role)
    return name, floats(data.frame[name].iloc[rows], role, lambda places: data.ids[places])


def _still_followed(data: Any, active: str | None) -> np.ndarray:
    going = ~data.died if data.reason is None else ~data.died & (data.reason < 0)
    if active is None:
        return going
    name, flags = _latest(data, active, "active")
    if (unclear := going & ~np.isin(flags, (0, 1))).any():
        raise DataError(
            f"Column {name!r} (active) is {flags[unclear][0]:g} in the last row of {subjects(data.ids[unclear])}. "
            "Give 1 to those who are still followed, and 0 to the rest."
        )
    return going & (flags == 1)


def _planned_ends(data: Any, stop: float | str | None, going: np.ndarray) -> np.ndarray:
    require_time("stop", stop, column=True)
    if not isinstance(stop, str):
        return np.full(data.n_subjects, np.inf if stop is None else float(stop))
    name, ends = _latest(data, stop, "stop")
    if (missing := going & np.isnan(ends)).any():
        raise DataError(
            f"Column {name!r} (stop) is missing in the last row of {subjects(data.ids[missing])}. Give everyone who "
            "goes on their planned end, on the data's clock."
        )
    known = ~np.isnan(ends)
    return np.where(known, ends, data.entry + (np.median((ends - data.entry)[known]) if known.any() else np.inf))


class Block(NamedTuple):
    """Some of the draws, with one sample of recruits and one filling of any missing values."""

    draws: Draws
    followed: Followed
    continuation: Continuation


@dataclass(frozen=True)
class Plan:
    going: np.ndarray  # For each of the study's subjects, as are their planned `ends`.
    ends: np.ndarray
    joining: np.ndarray  # For each recruit, the time from the cut.
    dropout: float
    closing: float | None  # The time left, if the planned ends all fall on one date.
    finished: int  # Those who would go on, but have reached their planned end.

    @classmethod
    def of(
        cls, data: Any, active: str | None, stop: float | str | None, recruits: int, accrual: float, dropout: float
    ) -> "Plan":
        require_count("recruits", recruits, 0, limits.ROWS)
        require_time("accrual", accrual)
        if accrual and not recruits:
            raise ModelError("accrual= is the time over which recruits join. Give recruits= too.")
        if isinstance(dropout, bool) or not isinstance(dropout, Real) or not 0 <= dropout < np.inf:
            raise ModelError(f"dropout must be a rate of 0 or more for each unit of time, not {dropout!r}.")
        followed = _still_followed(data, active)
        ends = _planned_ends(data, stop, followed)
        going = followed & (ends > data.exit)
        if not (going.any() or (recruits and (ends > data.entry).any())):
            raise ModelError(
                "Nobody goes on: everyone has died, left, is not active or has reached stop=, which is a time on the "
                "data's clock. Check active= and stop=, or give recruits=."
            )
        left, planned = (ends - data.exit)[going], (ends - data.entry)[going]
        common = isinstance(stop, str) and len(left) > 1 and np.ptp(left) < 1e-6 * left.max() < np.ptp(planned)
        joining = (accrual or 0.0) * (np.arange(recruits) + 0.5) / max(recruits, 1)
        closing = float(left.mean()) if common else None
        return cls(going, ends, joining, float(dropout), closing, int((followed & ~going).sum()))

    @property
    def size(self) -> int:
        return int(self.going.sum()) + len(self.joining)

    def followed(self, data: Any, horizon: float, sources: np.ndarray) -> Followed:
        """Up to this long after the cut, with each recruit like one of the `sources`."""
        going = np.flatnonzero(self.going)
        people, joined = np.append(going, sources), np.append(np.zeros(len(going)), self.joining)
        start = np.append(data.exit[going], data.entry[sources])
        if self.closing is None:
            end = np.minimum(start + horizon - joined, self.ends[people])
        else:
            end = start + min(horizon, self.closing) - joined
        if not (end > start).any():
            raise ModelError(f"Nobody is followed in the first {horizon:g} after the cut. Give a longer horizon.")
        return Followed(*(column[end > start] for column in (people, start, end, joined)))

    def until(self, followed: Followed, rng: np.random.Generator) -> np.ndarray:
        """The ends of follow-up in one run, with those who are lost at random."""
        if not self.dropout:
            return followed.end
        return np.minimum(followed.end, followed.start + rng.exponential(1 / self.dropout, len(followed.end)))

    def blocks(self, draws: Draws, horizon: float, rng: np.random.Generator, copies: int = 1) -> Iterator[Block]:
        """Each block's people come this many times over, one copy after another."""
        data, count = draws.study.data, len(self.joining)
        pool = np.zeros(0, int)  # Shuffled copies of the cohort, so that over the blocks everyone is drawn as often.
        for block in draws.in_blocks(rng, several=count > 0):
            while len(pool) < count:
                pool = np.append(pool, rng.permutation(data.n_subjects))
            followed, pool = self.followed(data, horizon, pool[:count]), pool[count:]
            followed = Followed(*(np.tile(column, copies) for column in followed))
            yield Block(block, followed, block.study.replicator().continued(followed))

    def notes(self, study: Study) -> Iterator[str]:
        """What was assumed, for the printed projection."""
        data = study.data
        text = f"{counted(int(self.going.sum()), 'subject')} of {data.n_subjects:,} go on, each from their last row"
        yield text + (f", and {self.finished:,} more have reached their planned end." if self.finished else ".")
        if count := len(self.joining):
            span = self.joining[0] + self.joining[-1]
            when = wording.in_unit(f"evenly over {span:g}", data) if span else "at once"
            left = "" if self.closing is None else wording.in_unit(f"{self.closing:g}", data)
            closing = left and f" All follow-up ends {left} after the cut."
            yield f"{counted(count, 'recruit')} join {when}, each like one of the cohort at entry.{closing}"
        if self.dropout:
            rate = f"{self.dropout:g} per {wording.rate_unit(data)}"
            yield f"Subjects are lost at random at a rate of {rate}, besides any hazard of drop-out."
        elif not study.dropouts:
            yield "Nobody drops out, since the model has no hazard of drop-out and no rate was given as dropout=."
        if study.event_types and (data.start < data.entry[data.subject]).any():
            yield "The totals include the events in rows before entry."
        if data.weights is not None:
            yield "The totals count each subject once. The weights bear only on the parameters."
        if data.last_alive is not None:
            yield "Deaths to come are counted when they happen, and not when a contact would find them."
