"""Aalen and Johansen's estimate of the chance of being in each state, with each subject's influence on it.

`jf.observed` and the predictive check call it. Under independent censoring it is right whether or not the moves are
Markov, and the influences give a variance that is too.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from jfbayes.data.records import run_starts

_JUMPS_AT_ONCE = 20_000


class Stays(NamedTuple):
    """Time in a state, on (lower, upper], in order within a subject. `after` is the state then, or the same one."""

    subject: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    state: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, data: Any) -> Self:
        return cls(data.subject, data.start, data.stop, data.state, data._next_state)

    def select(self, which: np.ndarray) -> Self:
        return type(self)(*(column[which] for column in self))

    def since(self, times: np.ndarray) -> Self:
        """The parts after each subject's time. Moves at one instant become one, to the state in which they end."""
        lower = np.maximum(self.lower, times[self.subject])
        lasting = self.upper > lower
        closing = np.flatnonzero(np.append(lasting[1:] | (np.diff(self.subject) != 0), True))
        after = self.after[closing[np.searchsorted(closing, np.arange(len(lower)))]]
        return self._replace(lower=lower, after=after).select(lasting)


def _products(matrices: np.ndarray) -> np.ndarray:
    """The running products of a stack of matrices, in as few steps as its length has binary digits."""
    if len(matrices) == 1:
        return matrices
    found = matrices.copy()
    found[1::2] = _products(matrices[:-1:2] @ matrices[1::2])
    found[2::2] = found[1:-1:2] @ matrices[2::2]
    return found


class AalenJohansen:
    def __init__(self, stays: Stays, entry: np.ndarray, start: float, states: int, weights: np.ndarray) -> None:
        """The curve begins with those who are under observation at `start`, in their shares."""
        self.start, self.states, self.weights = start, states, weights
        self.stays = seen = stays.since(np.maximum(entry, start))
        self.first = np.full(len(entry), -1)  # Each one's state at the start.
        last = np.append(run_starts(stays.subject)[1:], len(stays.subject)) - 1
        at_once = (entry == start) & (stays.upper[last] == start)  # Their whole record lies in that instant.
        self.first[at_once] = stays.after[last][at_once]
        self.first[seen.subject[seen.lower == start]] = seen.state[seen.lower == start]

    def estimate(
        self, times: np.ndarray, chosen: np.ndarray, *, area: bool = False, errors: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The chance of each of the `chosen` columns of states, or the area under one, and their standard errors."""
        stays, size, weights = self.stays, self.states + 1, self.weights  # The last place adds up the area.
        wanted = np.maximum(times, self.start)
        jumps = np.union1d(stays.upper[(stays.after != stays.state) & (stays.upper < wanted.max())], wanted)
        places = [np.searchsorted(jumps, end, "right") for end in (stays.lower, stays.upper)]
        growth = np.append(chosen[:, 0], 0.0) * np.diff(jumps, prepend=self.start)[:, None] * area
        readings = np.eye(size)[:, -1:] if area else np.pad(chosen, ((0, 1), (0, 0)))
        present = np.eye(size)[self.first] * (weights * (self.first >= 0))[:, None]
        chance = present.sum(axis=0) / present.sum()
        influence = (present - present.sum(axis=1, keepdims=True) * chance) / present.sum() if errors else None
        ends, first = np.searchsorted(jumps, wanted) + 1, 0
        values, spreads = np.zeros((2, len(times), readings.shape[1]))
        # Influences are carried from each wanted time to the next. Without them, a run can go through many.
        breaks = np.append(np.arange(_JUMPS_AT_ONCE, len(jumps), _JUMPS_AT_ONCE), len(jumps))
        for last in np.union1d(ends, breaks) if errors else breaks:
            inside = np.flatnonzero((places[0] < last) & (places[1] > first))
            lower, upper = (np.clip(each[inside], first, last) - first for each in places)
            part = stays.select(inside)
            moved = (part.after != part.state) & (part.upper <= jumps[last - 1])
            path, influence = self._through(part, lower, upper, moved, growth[first:last], chance, influence)
            reached = (ends > first) & (ends <= last)
            values[reached], chance, first = path[ends[reached] - first - 1] @ readings, path[-1], last
            if influence is not None:
                spreads[reached] = np.linalg.norm(influence @ readings, axis=0)
        return values.T, spreads.T

    def _through(
        self,
        stays: Stays,
        lower: np.ndarray,
        upper: np.ndarray,
        moved: np.ndarray,
        growth: np.ndarray,
        chance: np.ndarray,
        influence: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The chances after each of a run of jumps. A stay is at risk of those from `lower` until before `upper`."""
        (count, size), weights, identity = growth.shape, self.weights[stays.subject], np.eye(growth.shape[1])
        entering, leaving = (np.bincount(i * size + stays.state, weights, (count + 1) * size) for i in (lower, upper))
        at_risk = (entering - leaving).reshape(-1, size).cumsum(axis=0)[:-1]
        each = np.divide(1.0, at_risk, out=np.zeros(at_risk.shape), where=at_risk > 1e-9 * at_risk.max(initial=0))
        when, origin, target = upper[moved] - 1, stays.state[moved], stays.after[moved]
        rates = np.bincount((when * size + origin) * size + target, weights[moved], count * size * size)
        rates = rates.reshape(count, size, size) * each[..., None]
        rates.reshape(count, -1)[:, :: size + 1] -= (rates.reshape(-1, size) @ np.ones(size)).reshape(count, size)
        steps = identity + rates
        steps[..., -1] += growth
        whole = _products(steps)
        if influence is None:
            return chance @ whole, None
        shares = np.vstack([chance, chance @ whole[:-1]]) * each
        onward = np.concatenate([_products(steps[::-1].swapaxes(1, 2))[-2::-1].swapaxes(1, 2)[: count - 1], [identity]])
        expected = np.pad((shares[..., None] * (rates @ onward)).cumsum(axis=0), ((1, 0), (0, 0), (0, 0)))
        parts = expected[lower, stays.state] - expected[upper, stays.state]
        parts[moved] += shares[when, origin, None] * (onward[when, target] - onward[when, origin])
        added = [np.bincount(stays.subject, weights * column, len(influence)) for column in parts.T]
        return chance @ whole, influence @ whole[-1] + np.transpose(added)
