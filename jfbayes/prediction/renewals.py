"""Expected events on the gap clock, by the renewal equation, for `counts`. See "Predictions" in docs/methods.md."""

import numpy as np

CELLS = 128


def gaps(length: float, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """An even grid of gaps, and a geometric one inside its first cell."""
    even = np.linspace(0, length, cells + 1)
    return even, np.append(0.0, even[1] * np.geomspace(1e-7, 1, 40))


def events(scales: np.ndarray, first: np.ndarray, later: np.ndarray, start: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Expected events in each even cell, for each multiple in `scales` of a cumulative rate that restarts at events.

    Time is on a last axis. `first` is the cumulative rate of the gap under way and `later` that of a new gap, on the
    even grid; `start` is the latter on the `fine` grid. The equation is P(an event by t) = integral of S(t - s) dM(s).
    """

    def mean_survival(cumulative: np.ndarray) -> np.ndarray:
        step = np.maximum(scales * np.diff(cumulative), 1e-300)
        return np.exp(-scales * cumulative[..., :-1]) * -np.expm1(-step) / step

    survival = mean_survival(later)
    survival[..., 0] = np.maximum(mean_survival(start) @ np.diff(fine) / fine[-1], 1e-300)
    found, backwards = -np.expm1(-scales * first[..., 1:]), np.ascontiguousarray(survival[..., ::-1])
    for i in range(found.shape[-1]):
        found[..., i] = (found[..., i] - np.vecdot(found[..., :i], backwards[..., -1 - i : -1])) / survival[..., 0]
    return found


def up_to(cells: np.ndarray, first: np.ndarray, wanted: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Running totals at `places`, which are in units of a cell and where the cumulative rate is `wanted`.

    Within a cell, events follow the cumulative rate, which early on is far from linear in time.
    """
    cell = np.broadcast_to(np.minimum(places.astype(int), cells.shape[-1] - 1), wanted.shape)
    in_cell, before, lower, growth = (
        np.take_along_axis(array, cell, -1) for array in (cells, cells.cumsum(axis=-1) - cells, first, np.diff(first))
    )
    return before + in_cell * np.clip(np.where(growth > 0, (wanted - lower) / (growth + 1e-300), places - cell), 0, 1)
