"""For multi-state data, the statistics of a check that look at where people are and for how long they stay."""

import threading
from collections.abc import Iterator
from functools import partial

import numpy as np

from jfbayes.analysis import nonparametric, wording
from jfbayes.analysis.checks.curves import Statistic, Subgroup
from jfbayes.analysis.checks.tallies import Blocks, Tally
from jfbayes.analysis.observed.aalen_johansen import AalenJohansen, Stays
from jfbayes.data.spans import Spans
from jfbayes.interface.replicator import Outcome

_LENGTHS = 'Put the moves out of it on clock="gap". If they are on it, give them more flexible baselines.'
_PLACES = "Try more flexible baselines for the moves into it and out of it, or mend any other flag first."


def _stays(group: Subgroup, seen: Outcome) -> Stays:
    """Each subject's whole stays, from an outcome's moves. All the absorbing states count as one."""
    study, data, count = group.study, group.study.data, len(seen.exit)
    targets = {move.name: move.target for move in data.graph.events}
    moves = [seen.events[name] for name in study.event_types]
    reached = [
        np.full(len(each.row), targets.get(name, data.graph.events[0].target))
        for name, each in zip(study.event_types, moves, strict=True)
    ]
    subject = np.concatenate([*(each.subject for each in moves), np.arange(count)])
    upper = np.concatenate([*(each.upper for each in moves), seen.exit])
    order = np.lexsort((np.concatenate([*(each.row for each in moves), np.full(count, np.inf)]), upper, subject))
    subject, upper = subject[order], upper[order]
    after = np.concatenate([*reached, np.where(seen.died, data.graph.living, -1)])[order]
    first, begin, state = (
        np.diff(subject, prepend=-1) != 0,
        *(np.resize(column[data.first_rows], count)[subject] for column in (data.start, data.state)),
    )
    state = np.where(first, state, np.roll(after, 1))
    return Stays(subject, np.where(first, begin, np.roll(upper, 1)), upper, state, np.where(after < 0, state, after))


class _Seen:
    """What the statistics of all the states share, in one outcome."""

    def __init__(self, statistics: "StayStatistics", outcome: Outcome) -> None:
        self.statistics, self.outcome, self.stays = statistics, outcome, _stays(statistics.group, outcome)
        self.entry = np.resize(statistics.data.entry, len(outcome.exit))
        subject, lower, upper, state, _ = self.stays
        # The stays on the clock of their own lengths, as far as that is recorded.
        self.lengths = Spans(subject, state, np.maximum(self.entry[subject] - lower, 0.0), upper - lower, 0 * lower)
        self._occupancy: np.ndarray | None = None

    def occupancy(self) -> np.ndarray:
        if self._occupancy is None:  # On Python 3.11, a cached_property would let only one thread in at a time.
            grid, states = self.statistics.grid, self.statistics.graph.living + 1
            estimator = AalenJohansen(self.stays, self.entry, grid[0], states, self.statistics.weights)
            self._occupancy = estimator.estimate(grid, np.eye(states), errors=False)[0]
        return self._occupancy


class StayStatistics:
    def __init__(self, group: Subgroup) -> None:
        self.group, self.data, self.graph = group, group.study.data, group.study.data.graph
        self.weights = group.members * (1.0 if group.weights is None else group.weights)
        self.grid = nonparametric.observed_range(group.entry, group.real.exit[group.members])
        self._latest = threading.local()

    def __iter__(self) -> Iterator[Statistic]:
        for place, name in enumerate(self.graph.states[: self.graph.living]):
            what = f"{self.data.time_unit or 'time units'} in {name!r}"
            moves = self.group.study.event_types
            probe = self.group.over_time(f"occupancy[{name}]", what, self.grid[1:-1], moves, _PLACES)
            axes = (self.group.time, f"Share in {name}")
            yield Statistic(probe, partial(self._occupancy, place), partial(self._time_in, place), self.grid, axes)
            spans, ended = self._lengths(place, self.group.real)
            mine = self.group.members[spans.subject]
            if not (ended & mine).any():
                continue
            grid = np.linspace(0, np.quantile(spans.upper[ended & mine], 0.95), len(self.grid))
            what, where = f"exits from {name!r}", wording.in_unit("after stays of {}", self.data)
            axes = (
                wording.time_label(self.data).replace("Time", "Length of stay", 1),
                f"Share still in {name}",
            )
            probe = self.group.probe(
                f"length of stay[{name}]", "stays", what, _LENGTHS, where, of=moves, edges=grid[1:-1], axis=axes[0]
            )
            yield Statistic(probe, partial(self._staying, place, grid), partial(self._ends, place, grid), grid, axes)

    def _of(self, seen: Outcome) -> _Seen:
        if (latest := getattr(self._latest, "seen", None)) is None or latest.outcome is not seen:
            latest = self._latest.seen = _Seen(self, seen)
        return latest

    def _occupancy(self, place: int, seen: Outcome) -> np.ndarray:
        return self._of(seen).occupancy()[place]

    def _time_in(self, place: int, seen: Outcome, blocks: Blocks) -> Tally:
        stays = (shared := self._of(seen)).stays.since(shared.entry)
        spans, blocks = (
            Spans(stays.subject, stays.state, stays.lower, stays.upper, 0 * stays.lower),
            blocks.within(self.group.members),
        )
        return Tally(
            blocks.time_at_risk(spans.select(stays.state == place), self.grid), blocks.time_at_risk(spans, self.grid)
        )

    def _lengths(self, place: int, seen: Outcome) -> tuple[Spans, np.ndarray]:
        """The stays in a state, and which ended."""
        stays, spans = (shared := self._of(seen)).stays, shared.lengths
        kept = np.flatnonzero((stays.state == place) & (spans.upper > spans.lower))
        return spans.select(kept), stays.after[kept] != place

    def _staying(self, place: int, grid: np.ndarray, seen: Outcome) -> np.ndarray:
        spans, ended = self._lengths(place, seen)
        return nonparametric.kaplan_meier(spans.lower, spans.upper, ended, grid, weights=self.weights[spans.subject])

    def _ends(self, place: int, grid: np.ndarray, seen: Outcome, blocks: Blocks) -> Tally:
        (spans, ended), blocks = self._lengths(place, seen), blocks.within(self.group.members)
        return Tally(blocks.events(spans.subject[ended], spans.upper[ended], grid), blocks.time_at_risk(spans, grid))
