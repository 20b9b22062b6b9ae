"""Pohar Perme's estimate of net survival, and the deaths that the population's rates predict.

`jf.observed` and the predictive check call it.
"""

from typing import Any

import numpy as np

from jfbayes.analysis import nonparametric
from jfbayes.analysis.draws import require_cells
from jfbayes.data.spans import Spans

_CELLS = 64
_HEAVY_SHARE, _HEAVY_RATIO = 0.1, 10  # One subject's share of the weight at risk, and that over their own share.


def _cumulative(paths: Any, size: int, knots: np.ndarray) -> np.ndarray:
    require_cells(8 * size * len(knots), "This estimate", "Use a sample of the subjects, or fewer times.")
    totals = paths.cumulative(np.broadcast_to(knots, (size, len(knots))))
    return totals - totals[:, :1]


class PoharPerme:
    """Each subject stands for 1 / their expected survival since `start`, taken as linear between knots.

    While nobody enters or leaves, the weighted population hazard integrates to the log of the growth of the total
    weight. So the estimate has no error from a grid of times.
    """

    def __init__(
        self, paths: Any, weights: np.ndarray, members: np.ndarray, start: float, end: float, factor: Any = 1.0
    ) -> None:
        """`factor` is each subject's on the population's rates."""
        self.members, self.knots = members, np.linspace(start, max(end, start + 1e-9), _CELLS + 1)
        totals = (_cumulative(paths, len(weights), self.knots) * np.reshape(factor, (-1, 1)))[members]
        self.inflated = weights[members, None] * np.exp(np.minimum(totals, 300.0))

    def steady_until(self, entry: np.ndarray, exit: np.ndarray) -> float:
        """The last knot before one unlikely survivor, such as a centenarian, comes to stand for much of the cohort."""
        present = (entry[self.members, None] <= self.knots) & (self.knots <= exit[self.members, None])
        shares, at_start = (
            w * present / ((w * present).sum(axis=0) + 1e-300) for w in (self.inflated, self.inflated[:, :1])
        )
        heavy = ((shares > _HEAVY_SHARE) & (shares > _HEAVY_RATIO * at_start)).any(axis=0)
        return self.knots[heavy.argmax() - 1] if heavy.any() else np.inf

    def _between(self, left: np.ndarray, right: np.ndarray, cells: np.ndarray, times: np.ndarray) -> np.ndarray:
        share = (times - self.knots[cells]) / (self.knots[1] - self.knots[0])
        return left * (1 - share) + right * share

    def _at_risk(self, entry: np.ndarray, exit: np.ndarray, times: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The weight of those at risk at these increasing times, at both ends of each time's cell."""
        knots, inflated = self.knots, self.inflated
        present = (entry[:, None] <= knots[:-1]) & (knots[:-1] < exit[:, None])
        opening = np.array(
            [np.einsum("ik,ik->k", present, inflation) for inflation in (inflated[:, :-1], inflated[:, 1:])]
        )
        # Each cell has its own running sum: a weight goes on growing after its subject has left, and would swamp one.
        moves, (who, leaves) = np.append(entry, exit), np.divmod(np.arange(2 * len(exit)), len(exit))[::-1]
        cell, after = np.searchsorted(knots, moves, "right") - 1, np.searchsorted(times, moves, "right")
        inside = (cell >= 0) & (after < len(times)) & (moves > knots[cell])
        changes = inflated[who[inside], cell[inside] + [[0], [1]]] * (1 - 2 * leaves[inside])
        steps = np.array([np.bincount(after[inside], change, len(times)) for change in changes])
        parts = np.split(steps, np.flatnonzero(np.diff(cells)) + 1, axis=1)
        return opening[:, cells] + np.hstack([part.cumsum(axis=1) for part in parts])

    def estimate(
        self, entry: np.ndarray, exit: np.ndarray, died: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Net survival, and the standard error of its logarithm. The arrays are of all subjects."""
        knots, (entry, exit, died) = self.knots, (each[self.members] for each in (entry, exit, died))
        dead = np.flatnonzero(died & (exit > np.maximum(entry, knots[0])) & (exit <= knots[-1]))
        points = np.unique(np.clip(np.concatenate([knots, entry, exit, times]), knots[0], knots[-1]))
        cells, steps = np.searchsorted(knots, points[1:]) - 1, np.arange(len(points) - 1)
        left, right = self._at_risk(entry, exit, points[1:], cells)
        occupied = nonparametric.at_risk(entry, exit, points[1:]) > 0
        first, last = (np.where(occupied, self._between(left, right, cells, t), 1.0) for t in (points[:-1], points[1:]))
        at = np.searchsorted(points[1:], exit[dead])
        left, right = self.inflated[dead, cells[at]], self.inflated[dead, cells[at] + 1]
        shares = self._between(left, right, cells[at], exit[dead]) / last[at]
        survival = np.cumprod(np.maximum(1 - np.bincount(at, shares, len(steps)), 0.0) * last / first)
        variance, wanted = (
            np.cumsum(np.bincount(at, shares**2, len(steps))),
            np.searchsorted(points[1:], times, "right"),
        )
        return np.append(1.0, survival)[wanted], np.sqrt(np.append(0.0, variance)[wanted])


def expected_deaths(paths: Any, size: int, alive: Spans, times: np.ndarray) -> tuple[Spans, np.ndarray]:
    """Fractions of a death, each in the middle of a short piece of a subject's follow-up, and their sizes."""
    knots = np.union1d(np.linspace(alive.lower.min(), max(times.max(), alive.lower.min()), _CELLS + 1), times)
    rates = np.diff(_cumulative(paths, size, knots)) / np.diff(knots)
    pieces = alive.within(upper=np.full(size, knots[-1])).cut(knots)
    middle = (pieces.lower + pieces.upper) / 2
    cells = np.searchsorted(knots, pieces.upper) - 1
    return pieces._replace(upper=middle), rates[pieces.subject, cells] * (pieces.upper - pieces.lower)
