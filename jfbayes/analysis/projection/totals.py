"""The events to come in many courses of a study, and the totals and times that follow. `fit.project` calls it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.analysis import wording
from jfbayes.analysis.draws import Draws, require_cells, tails
from jfbayes.analysis.estimands import cautions
from jfbayes.analysis.projection.plan import Plan
from jfbayes.errors import ModelError, quietly, warn
from jfbayes.inference.progress import if_slow
from jfbayes.interface.replicator import MOST_EVENTS

# In a cohort that is not small, a few courses share each draw and one run, since a run's overhead outweighs its work.
_SMALL, _BATCH, _LEAST_DRAWS, _MOST_COPIES = 100, 8000, 250, 4
_FAR = 0.25  # The share of the follow-up to come that may lie past the data without a warning.


@contextmanager
def simulating() -> Iterator[None]:
    """Each warning is given once, however many blocks of draws repeat it."""
    try:
        with np.errstate(all="ignore"), quietly() as notes:
            yield
    except FloatingPointError:
        raise ModelError(
            "Some of the fit's draws are too extreme to continue the study from. Use tighter priors, or sample()."
        ) from None
    for text in dict.fromkeys(notes):
        warn(text)


class Courses(NamedTuple):
    seen: dict[str, int]  # By hazard.
    times: dict[str, list[np.ndarray]]  # In each course, the new events' times from the cut, in order.
    horizon: float
    open_ended: bool  # Whether someone could be followed beyond it.
    notes: tuple[str, ...]

    def totals(self, name: str, horizons: np.ndarray) -> np.ndarray:
        """An array of (courses, horizons)."""
        reach = horizons * (1 + 1e-12)
        return self.seen[name] + np.array([times.searchsorted(reach, "right") for times in self.times[name]])

    def table(self, horizons: np.ndarray, level: float) -> pd.DataFrame:
        tables = []
        for name in self.seen:
            totals = self.totals(name, horizons)
            lower, upper = np.quantile(totals, tails(level), axis=0, method="inverted_cdf")
            columns = {"estimate": totals.mean(axis=0), "lower": lower, "upper": upper}
            tables.append(pd.DataFrame({"horizon": horizons, "event": name} | columns))
        return pd.concat(tables).sort_values("horizon", kind="stable", ignore_index=True)

    def reached(self, total: int, names: Sequence[str]) -> np.ndarray:
        """When these hazards' events together reach a total in each course, which is infinite if they do not."""
        place = total - sum(self.seen[name] for name in names) - 1
        merged = (np.concatenate(each) for each in zip(*(self.times[name] for name in names), strict=True))
        return np.array([np.partition(times, place)[place] if place < len(times) else np.inf for times in merged])


def _extrapolation(start: np.ndarray, end: np.ndarray, data: Any) -> tuple[str, ...]:
    last, unit = data.exit.max(), data.time_unit
    share = (end - np.maximum(start, last)).clip(0).sum() / (end - start).sum()
    text = (
        f"The data end at {wording.when(last, unit)}, and {max(share, 0.01):.0%} of the planned follow-up lies past "
        f"that, up to {wording.when(end.max(), unit)}. There the baselines are extrapolated."
    )
    if share > _FAR:
        warn(text)
    return (text,) if share else ()


def courses(draws: Draws, plan: Plan, horizon: float, count: int, rng: np.random.Generator) -> Courses:
    study, size = draws.study, plan.size
    copies = max(min(size // _SMALL, _BATCH // size, count // _LEAST_DRAWS, _MOST_COPIES), 1)
    chosen = draws.at((np.arange(batches := -(-count // copies)) + 0.5) / batches)
    with quietly():
        seen = {name: len(events.row) for name, events in draws.filled().study.replicator().real.events.items()}
    times: dict[str, list[np.ndarray]] = {name: [] for name in seen}
    runs = ((values, block) for block in plan.blocks(chosen, horizon, rng, copies) for values in block.draws)
    with simulating():
        for number, (values, (_, followed, continuation)) in enumerate(if_slow(runs, "Projecting", batches)):
            future = continuation.run(values, plan.until(followed, rng), rng)
            for name, (subject, time) in future.events.items():
                time, copy = time - (followed.start - followed.joined)[subject], subject * copies // len(followed.end)
                times[name] += [np.sort(time[copy == each]) for each in range(min(copies, count - number * copies))]
            if future.capped:
                warn(f"In some courses, some subjects were held to about {MOST_EVENTS:,} further events.")
            if not number:
                cells = count * sum(len(each[0]) for each in times.values())
                require_cells(cells, "This projection", "Use fewer replicates, or a shorter horizon.")
        for caution in cautions.of_states(study):
            warn(caution)
    open_ended = (followed.end - followed.start + followed.joined).max() > horizon * (1 - 1e-9)
    notes = _extrapolation(followed.start, followed.end, study.data)
    return Courses(seen, times, horizon, bool(open_ended or plan.joining.max(initial=0.0) > horizon), notes)
