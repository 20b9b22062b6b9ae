"""Estimates that assume no model: risk sets, survival under delayed entry, and censoring times.

The checks, the estimands and the observed curves share them.
"""

import numpy as np

from jfbayes.data.spans import Spans

_POINTS = 40


Weights = np.ndarray | None


def sums_at_risk(start: np.ndarray, stop: np.ndarray, times: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """The sum of the amounts, which may be rows, of the intervals (start, stop] that hold each time."""

    def before(ends: np.ndarray) -> np.ndarray:
        order = np.argsort(ends)
        totals = np.concatenate([np.zeros((1, *amounts.shape[1:])), np.cumsum(amounts[order], axis=0)])
        return totals[np.searchsorted(ends[order], times, side="left")]

    return before(start) - before(stop)


def at_risk(start: np.ndarray, stop: np.ndarray, times: np.ndarray, weights: Weights = None) -> np.ndarray:
    """How many intervals (start, stop] hold each time, or their total weight."""
    if weights is not None:
        return sums_at_risk(start, stop, times, weights)
    return np.searchsorted(np.sort(start), times, side="left") - np.searchsorted(np.sort(stop), times, side="left")


def increments(
    start: np.ndarray, stop: np.ndarray, events: np.ndarray, weights: Weights = None, event_weights: Weights = None
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct event times, and the events for each subject at risk there."""
    times, which = np.unique(events, return_inverse=True)
    counts, exposed = np.bincount(which, event_weights, len(times)), at_risk(start, stop, times, weights)
    return times, np.divide(counts, exposed, out=np.zeros(len(times)), where=exposed > 1e-9 * exposed.max(initial=0))


def _steps(jumps: np.ndarray, first: float, heights: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.append(first, heights)[np.searchsorted(jumps, times, side="right")]


def _deaths(entry: np.ndarray, exit: np.ndarray, died: np.ndarray, after: float, weights: Weights) -> tuple:
    seen = died & (exit > entry) & (exit > after)
    return increments(entry, exit, exit[seen], weights, None if weights is None else weights[seen])


def kaplan_meier(
    entry: np.ndarray,
    exit: np.ndarray,
    died: np.ndarray,
    times: np.ndarray,
    after: float = -np.inf,
    weights: Weights = None,
) -> np.ndarray:
    """The left-truncated product-limit estimate, among those alive at `after`."""
    jumps, hazard = _deaths(entry, exit, died, after, weights)
    return _steps(jumps, 1.0, np.cumprod(np.maximum(1 - hazard, 0.0)), times)


def aalen_johansen(
    entry: np.ndarray,
    exit: np.ndarray,
    died: np.ndarray,
    of_cause: np.ndarray,
    times: np.ndarray,
    after: float = -np.inf,
    weights: Weights = None,
) -> np.ndarray:
    """The left-truncated cumulative incidence of one cause, among those alive at `after`."""
    jumps, hazard = _deaths(entry, exit, of_cause, after, weights)
    alive = kaplan_meier(entry, exit, died, np.nextafter(jumps, -np.inf), after, weights)
    return _steps(jumps, 0.0, np.cumsum(alive * hazard), times)


def nelson_aalen(
    at_risk: Spans, events: Spans, times: np.ndarray, after: float = -np.inf, weights: Weights = None
) -> np.ndarray:
    """`weights` has one for each subject."""
    events = events.select(events.upper > after)
    span_weights = (None, None) if weights is None else (weights[at_risk.subject], weights[events.subject])
    jumps, rate = increments(at_risk.lower, at_risk.upper, events.upper, *span_weights)
    return _steps(jumps, 0.0, np.cumsum(rate), times)


def observed_range(start: np.ndarray, stop: np.ndarray, size: int | None = None) -> np.ndarray:
    """Where enough are at risk. Under delayed entry, one death among the first few would halve the whole curve."""
    times = np.unique(np.append(start, stop))
    exposed = at_risk(start, stop, times[1:])
    enough = np.flatnonzero(exposed >= min(10, max(1, (size or len(start)) // 10), exposed.max(initial=0)))
    return np.linspace(times[enough[0]], times[enough[-1] + 1], _POINTS + 1) if len(enough) else times


class Censoring:
    """When each subject's follow-up would have ended, had they lived.

    For those who died it is drawn from the Kaplan-Meier estimate of censoring, given that it is after their
    death. The clock is time since entry, or the data's own time if the censoring times are more alike on that.
    """

    def __init__(self, entry: np.ndarray, exit: np.ndarray, died: np.ndarray) -> None:
        on_data_clock = (~died).any() and np.std(exit[~died]) < np.std((exit - entry)[~died])
        self._zero = np.zeros(len(entry)) if on_data_clock else entry
        self._exit, self._died, ends = exit, died, exit - self._zero
        self._times = np.unique(np.append(ends[~died], ends.max()))
        _, hazard = increments(entry - self._zero, ends, ends[~died])
        # A risk set that empties must not end the curve for those who enter later.
        self._cumulative = np.cumsum(-np.log1p(-np.minimum(hazard, 1 - 1e-12)))
        self._reached = np.append(0.0, self._cumulative)[np.searchsorted(self._times, ends, side="left")]

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        index = np.searchsorted(self._cumulative, self._reached + rng.exponential(size=len(self._exit)))
        drawn = self._zero + self._times[np.minimum(index, len(self._times) - 1)]
        return np.where(self._died, np.clip(drawn, self._exit, self._exit.max()), self._exit)
