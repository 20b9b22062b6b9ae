"""The times on which a curve is computed and integrated."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

_CELLS = 32
_EARLY = np.append(np.geomspace(1e-10, 1e-5, 10), [9e-5, 4.5e-4])


class Resolution(NamedTuple):
    """Rules that are shorter than the full ones, for which None stands."""

    cells: int | None = None  # Of a grid of times, besides those that the wanted times and the breaks make.
    nodes: int | None = None  # Of the random effects.
    second_order: bool = False  # Whether one point in a cell will do, as it may where many times are wanted.


FULL = Resolution()


class TimeGrid(NamedTuple):
    """Times from each row's start through the wanted ones, as (1 or rows, times).

    A `smooth` grid has each cell in two halves, for Richardson's extrapolation. Under a baseline with jumps, each cell
    is followed by an instant that holds them.
    """

    times: np.ndarray
    wanted: np.ndarray  # Places among the times.
    graded: bool = False  # Whether its cells are short enough to integrate over.
    smooth: bool = False

    @classmethod
    def through(cls, start: np.ndarray, wanted: np.ndarray, *others: np.ndarray) -> Self:
        """A grid with no times but these, for a curve that is exact at any."""
        rows = max(len(start), len(wanted))
        points = np.hstack([np.broadcast_to(part, (rows, part.shape[1])) for part in (start, wanted, *others)])
        order = np.argsort(points, axis=1, kind="stable")
        return cls(np.take_along_axis(points, order, axis=1), np.argsort(order, axis=1)[:, 1 : 1 + wanted.shape[1]])

    @classmethod
    def dense(
        cls,
        start: np.ndarray,
        wanted: np.ndarray,
        breaks: np.ndarray | None = None,
        resolution: Resolution = FULL,
        *,
        singular: bool = True,
        jumps: bool = False,
        steep: bool = False,
    ) -> Self:
        """Crowded at the start, where a rate may be `singular`. A rough one is so only if that is near time 0."""
        end, breaks = wanted.max(axis=1, keepdims=True), np.empty(0) if breaks is None else breaks
        if (cells := resolution.cells) is None:
            # If steep, the frailest die over many decades of time, in which a singular rate gives many events.
            shares = np.append(np.linspace(0, 1, _CELLS + 1)[1:-1] ** 3, _EARLY if steep else [])
            graded = start + (end - start) * shares
        else:
            first, last = (time ** (1 / (power := 3 if singular else 2)) for time in (start, end))
            graded = np.clip((first + (last - first) * np.arange(1, cells) / cells) ** power, start, end)
        breaks = np.unique(breaks[(breaks > start.min()) & (breaks < end.max())])
        edges, places, *_ = cls.through(start, wanted, graded, np.clip(breaks, start, end))
        if resolution.second_order and not jumps:
            return cls(edges, places, graded=True)
        times, lower, upper = np.repeat(edges, 2, axis=1)[:, :-1], edges[:, :-1], edges[:, 1:]
        times[:, 1::2] = np.maximum(upper * (1 - 1e-13), lower) if jumps else (lower + upper) / 2
        return cls(times, 2 * places, True, not jumps)

    def at(self, curve: np.ndarray) -> np.ndarray:
        """The wanted times, from an array that ends in (rows, times)."""
        if len(self.wanted) == 1:
            return curve[..., self.wanted[0]]
        return np.take_along_axis(curve, np.broadcast_to(self.wanted, (*curve.shape[:-1], self.wanted.shape[1])), -1)

    def integral(self, height: np.ndarray, measure: np.ndarray) -> np.ndarray:
        """The integral of height d(measure), up to each wanted time."""

        def trapezoids(every: int) -> np.ndarray:
            coarse = height[..., ::every]
            cells = np.diff(measure[..., ::every]) * (coarse[..., 1:] + coarse[..., :-1]) / 2
            return np.concatenate([0 * cells[..., :1], cells.cumsum(axis=-1)], axis=-1)

        return self.at(self.extrapolated(trapezoids))

    def extrapolated(self, curve: Callable[[int], np.ndarray]) -> np.ndarray:
        """A second-order curve after Richardson, from its values at every time and at every other one."""
        fine = curve(1)
        if self.smooth:
            change = (fine[..., ::2] - curve(2)) / 3
            fine[..., ::2] += change
            fine[..., 1::2] += (change[..., 1:] + change[..., :-1]) / 2
        return fine
