"""Integrals over time for predictions."""

from collections.abc import Callable

import numpy as np

_CELLS = 32
_EARLY = np.append(np.geomspace(1e-10, 1e-5, 10), [9e-5, 4.5e-4])
_RENEWAL_CELLS = 128


class TimeGrid:
    """Times from each row's start through the wanted ones, crowded at the start, where a Weibull rate is singular.

    Where the height to integrate jumps, the rule "left" is exact, and where the measure does, "right". The
    rule "middle" is for a height that both jumps and changes between its jumps.
    """

    def __init__(
        self,
        start: np.ndarray,
        wanted: np.ndarray,
        breaks: np.ndarray | None = None,
        rule: str = "smooth",
        cells: int | None = None,
        steep: bool = False,
    ) -> None:
        self.rule, breaks = rule, np.empty(0) if breaks is None else breaks
        end = wanted.max(axis=1, keepdims=True)
        graded = start + (end - start) * np.linspace(0, 1, _CELLS + 1)[:-1] ** 3
        if steep:  # The frailest die over many decades of time, in which a singular rate gives many events.
            graded = np.hstack([graded, start + (end - start) * _EARLY])
        if cells is not None:  # A rough grid, which is crowded only if it starts near time 0.
            roots = np.cbrt(start) + (np.cbrt(end) - np.cbrt(start)) * np.arange(cells) / cells
            graded = np.where(np.arange(cells) > 0, np.clip(roots**3, start, end), start)
        breaks = breaks[(breaks > start.min()) & (breaks < end.max())]
        points = np.concatenate([wanted, graded, np.clip(breaks, start, end)], axis=1)
        order = np.argsort(points, axis=1, kind="stable")
        edges = np.take_along_axis(points, order, axis=1)
        self._wanted = np.argsort(order, axis=1)[:, : wanted.shape[1]]
        self.times = np.repeat(edges, 2, axis=1)[:, :-1]
        self.times[:, 1::2] = (edges[:, 1:] + edges[:, :-1]) / 2

    def integrate(self, height: np.ndarray, measure: np.ndarray) -> np.ndarray:
        """The integral of height d(measure) up to each wanted time, from both on `times`."""
        if self.rule == "middle":
            return self._totals(height[:, 1::2] * np.diff(measure[:, ::2]), 1)
        if self.rule != "smooth":
            return self._totals((height[:, :-1] if self.rule == "left" else height[:, 1:]) * np.diff(measure))
        return self.refined(lambda every: trapezoids(height[:, every], measure[:, every]))

    def apportion(
        self, survival: np.ndarray, exits: list[tuple[np.ndarray, np.ndarray]], chosen: list[int]
    ) -> np.ndarray:
        """The part of survival's fall that goes to the chosen exits, each a height and a measure.

        Sharing out the exact fall makes survival and all the parts add up to 1.
        """

        def cells(every: slice) -> np.ndarray:
            flows = [trapezoids(height[:, every], measure[:, every]) for height, measure in exits]
            return -np.diff(survival[:, every]) * sum(flows[i] for i in chosen) / (sum(flows) + 1e-300)

        return self.refined(cells)

    def refined(self, cells: Callable[[slice], np.ndarray]) -> np.ndarray:
        """Sums up to each wanted time of a second-order rule's cells on a slice of `times`, after Richardson."""
        fine = self._totals(cells(slice(None)))
        return fine if self.rule != "smooth" else fine + (fine - self._totals(cells(slice(None, None, 2)), 1)) / 3

    def _totals(self, cells: np.ndarray, stride: int = 2) -> np.ndarray:
        return self.at_wanted(np.concatenate([0 * cells[..., :1], np.cumsum(cells, axis=-1)], axis=-1), stride)

    def at_wanted(self, curve: np.ndarray, stride: int = 2) -> np.ndarray:
        """From a curve on `times`, or with a stride of 1 on every other one of them."""
        if len(self._wanted) == 1:
            return curve[..., stride * self._wanted[0]]
        wanted = np.broadcast_to(stride * self._wanted, (*curve.shape[:-1], self._wanted.shape[1]))
        return np.take_along_axis(curve, wanted, axis=-1)


def trapezoids(height: np.ndarray, measure: np.ndarray) -> np.ndarray:
    return np.diff(measure) * (height[:, 1:] + height[:, :-1]) / 2


def renewal_times(length: float) -> tuple[np.ndarray, np.ndarray]:
    """An even grid of gaps, and a geometric one inside its first cell."""
    even = np.linspace(0, length, _RENEWAL_CELLS + 1)
    return even, np.append(0.0, even[1] * np.geomspace(1e-7, 1, 40))


def renewals(
    scales: np.ndarray, first: np.ndarray, later: np.ndarray, start: np.ndarray, fine: np.ndarray
) -> np.ndarray:
    """Expected events in each even cell, for each multiple in `scales` of a cumulative rate that restarts at events.

    `first` is the cumulative rate of the gap under way and `later` that of a new gap, on the even grid; `start`
    is the latter on the `fine` grid. The equation solved is P(an event by t) = integral of S(t - s) dM(s).
    """

    def mean_survival(cumulative: np.ndarray) -> np.ndarray:
        step = np.maximum(scales[:, None] * np.diff(cumulative), 1e-300)
        return np.exp(-scales[:, None] * cumulative[:-1]) * -np.expm1(-step) / step

    survival = mean_survival(later)
    survival[:, 0] = np.maximum(mean_survival(start) @ np.diff(fine) / fine[-1], 1e-300)
    some, events = -np.expm1(-scales[:, None] * first[1:]), np.zeros_like(survival)
    for i in range(_RENEWAL_CELLS):
        events[:, i] = (some[:, i] - np.vecdot(events[:, :i], survival[:, i:0:-1])) / survival[:, 0]
    return events
