"""Turnbull's estimate of survival from times that lie in intervals, with delayed entry and weights.

`jf.observed` and `plot.kaplan_meier` call it. It is found as jumps of the cumulative hazard, in which the log-
likelihood is concave. With exact times it is Kaplan-Meier's.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

_CERTAIN = 40.0  # A jump that nobody survives.
_WARM_STEPS = 50


class CensoringIntervals(NamedTuple):
    """For each subject: no event from `entry` to `lower`, and one by `upper`, which is infinite if none was seen."""

    entry: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def _covering(first: np.ndarray, after: np.ndarray, amounts: np.ndarray, size: int) -> np.ndarray:
    """At each index, the sum of the amounts of the ranges that hold it."""
    return np.cumsum(np.bincount(first, amounts, size + 1) - np.bincount(after, amounts, size + 1))[:size]


def _jumps(risk: np.ndarray, first: np.ndarray, after: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`risk` is the weight known to survive each jump, and each event is at one of a range of jumps."""
    size = len(risk)

    def totals(jumps: np.ndarray) -> np.ndarray:
        cumulative = np.append(0.0, np.cumsum(jumps))
        return np.maximum(cumulative[after] - cumulative[first], 1e-12)

    def pull(jumps: np.ndarray) -> np.ndarray:
        return _covering(first, after, weights / np.expm1(np.minimum(totals(jumps), 500.0)), size)

    jumps, inside = np.full(size, 1 / size), _covering(first, after, weights, size)
    for _ in range(_WARM_STEPS):  # Expectation-maximisation, which starts well and ends slowly.
        jumps = jumps * (pull(jumps) + inside) / (risk + inside)
    bend = weights / (2 * np.sinh(np.minimum(totals(jumps), 500.0) / 2)) ** 2
    scale = 1 / np.sqrt(np.maximum(_covering(first, after, bend, size), 1e-6))

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        unscaled = x * scale
        return risk @ unscaled - weights @ np.log(-np.expm1(-totals(unscaled))), (risk - pull(unscaled)) * scale

    options = {"ftol": 0.0, "gtol": 1e-8, "maxiter": 5000, "maxcor": 20}
    bounds = optimize.Bounds(0.0, np.inf)
    return scale * optimize.minimize(loss, jumps / scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x


class Turnbull:
    """The data say how much is lost in each of some stretches of time, and not when: it is taken to be lost evenly."""

    def __init__(self, seen: CensoringIntervals, weights: np.ndarray, start: float) -> None:
        kept = (seen.upper > seen.entry) & (weights > 0)
        (entry, lower, upper), weights = (each[kept] for each in seen), weights[kept] / weights[kept].mean()
        lower, event = np.minimum(lower, np.nextafter(upper, -np.inf)), np.isfinite(upper)
        points = np.unique(np.concatenate([entry, lower, upper[event]]))
        self.start, self.end = start, points[-1]
        candidate = np.isin(points[:-1], lower) & np.isin(points[1:], np.append(upper, entry))
        first, after = (np.searchsorted(points, end[event]) for end in (lower, upper))
        candidate &= _covering(first, after, np.ones(len(first)), len(points) - 1) > 0.5
        left, right = points[:-1][candidate], points[1:][candidate]

        entered, first, after = (np.searchsorted(right, end, "right") for end in (entry, lower, upper))
        risk = _covering(entered, first, weights, len(right))
        certain = _covering(entered, first, np.ones(len(first)), len(right)) < 0.5
        passed, free = np.append(0, np.cumsum(certain)), np.append(0, np.cumsum(~certain))
        event &= passed[after] == passed[first]  # A jump that nobody is known to survive explains the others in full.
        jumps = np.full(len(right), _CERTAIN)
        if not certain.all():
            jumps[~certain] = _jumps(risk[~certain], free[first[event]], free[after[event]], weights[event])
        used = jumps > 1e-10
        self.left, self.right, self.jumps, self._free = left[used], right[used], jumps[used], ~certain[used]

        # Each subject's score, and the information, in the cumulative hazard after each free jump.
        place, size = np.append(0, np.cumsum(used & ~certain)), self._free.sum()
        steps = sparse.eye_array(size + 1, format="csr")[:, 1:]
        lived, within = (steps[place[b]] - steps[place[a]] for a, b in ((entered, first), (first, after)))
        totals = np.where(event, within @ np.cumsum(self.jumps[self._free]), 500.0).clip(1e-12, 500.0)
        self._scores = sparse.diags_array(weights / np.expm1(totals)) @ within - sparse.diags_array(weights) @ lived
        information = within.T @ sparse.diags_array(weights / (2 * np.sinh(totals / 2)) ** 2) @ within
        self._solve = splu(sparse.csc_array(information + 1e-9 * sparse.eye_array(size))).solve if size else np.array

    def lost(self, time: float, area: bool = False) -> tuple[float, float]:
        """The share lost between the start and this time, or the area under that; with its standard error.

        The error takes the stretches as known, and so is rough where they are few and wide.
        """
        left = np.maximum(self.left, self.start)
        width = np.maximum(self.right - left, 1e-300)
        counted = np.clip((self.right - left) / (self.right - self.left), 0.0, 1.0)
        share = np.clip(time - left, 0.0, width) / width
        # As if all that is lost in a stretch went at one time, anywhere in it.
        unplaced = width**2 * (share**3 / 3 - share**4 / 4) if area else share * (1 - share)
        share = share**2 * width / 2 + np.maximum(time - self.right, 0.0) if area else share
        surviving = np.exp(-np.cumsum(counted * self.jumps))
        if time > self.end and surviving.min(initial=1.0) > 1e-12:
            return np.nan, np.nan
        slopes = (counted * np.cumsum((surviving * -np.diff(share, append=0.0))[::-1])[::-1])[self._free]
        influence = self._scores @ self._solve(-np.diff(slopes, append=0.0))
        mass = -np.diff(surviving, prepend=1.0)
        return float(mass @ share), float(np.sqrt(influence @ influence + mass**2 @ unplaced))
