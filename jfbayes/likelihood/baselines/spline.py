"""The B-spline baseline of a `Hazard`, with its integral as a table. See "The integral" in docs/methods.md."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import jax
import numpy as np

from jfbayes.binning import bins_of
from jfbayes.errors import ModelError, require_choice, require_count
from jfbayes.likelihood.arrays import Array, Values, fusion_barrier, is_jax, namespace, pytree, static, take
from jfbayes.likelihood.baselines import base
from jfbayes.likelihood.defaults import DEFAULTS, Defaults
from jfbayes.likelihood.parameters import SD, Parameter, Shrunk, scalar

_CELLS = 16  # Cells between two knots. In each, the rate is the polynomial through its values at these points.
_FEW_CELLS = 100  # Whose running sum is taken as a matrix product, which compiles quicker.
_MANY_TIMES = 20_000
_POINTS = (1 + np.polynomial.legendre.leggauss(6)[0]) / 2
# From those values to the coefficients of that polynomial's integral, from the first power up.
_INTEGRATED = np.linalg.inv(np.vander(_POINTS, increasing=True)) / np.arange(1, len(_POINTS) + 1)[:, None]
_WALK_RULE = "a second-order random walk with sd roughness, around a line whose level is {}"


@dataclass(frozen=True)
class Spline(base.Baseline):
    """A B-spline on the log rate. Past its end the rate stays at its last value.

    Args:
        knots: The interior knots.
        degree: The degree of the polynomial pieces.
        intervals: Instead of `knots`, cut at quantiles of the event times into this many (default 3, or 8 if smooth).
        smooth: Give the coefficients a second-order random-walk prior, whose `roughness` is learned from the data.
        end: Where the spline ends, by default with the data. Give it and `knots` to carry coefficients to other data.

    Example:
        >>> jf.Hazard("treatment", jf.Spline(smooth=True))
    """

    knots: Sequence[float] | None = None
    degree: int = 3
    intervals: int | None = None
    smooth: bool = False
    end: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "knots", base.checked_knots(self.knots, self.intervals))
        require_count("degree", self.degree, 1, 5)
        if self.end is not None and not (isinstance(self.end, Real) and 0 < self.end < np.inf):
            raise ModelError(f"end must be a positive time, not {self.end!r}.")
        require_choice("smooth", self.smooth, (True, False))

    def place(self, exposure: base.Exposure) -> base.Expansion:
        from scipy.interpolate import BSpline  # Slow to import, and other baselines do without it.

        if self.end is not None:
            if self.end <= exposure.start:
                raise ModelError(f"The spline's end must be after its start, {exposure.start:g}.")
            exposure = exposure._replace(end=float(self.end))
        usual = exposure.defaults.smooth_intervals if self.smooth else exposure.defaults.spline_intervals
        edges = base.edges(exposure, self.knots, self.intervals or usual)
        size = len(edges) + self.degree - 1
        if self.smooth and size < 3:
            raise ModelError("A smooth spline needs three coefficients or more. Add a knot, or raise the degree.")
        basis = BSpline(np.pad(edges, self.degree, mode="edge"), np.eye(size), self.degree)
        cells = np.append(np.linspace(edges[:-1], edges[1:], _CELLS, endpoint=False).T, edges[-1])
        taylor = np.stack([basis(cells, order) / math.factorial(order) for order in range(self.degree + 1)])
        taylor[1:, -1] = 0.0
        widths = np.append(np.diff(cells), cells[-1] - cells[-2])
        scales = np.tile(widths, (len(_POINTS), 1))
        scales[1:, -1] = 0.0  # The last cell has no end, so its higher powers must be 0 beyond rounding.
        return _Polynomials(cells, taylor, np.outer(_POINTS, widths), scales, self.smooth)

    def in_words(self) -> str:
        degree = {1: "linear", 2: "quadratic", 3: "cubic"}.get(self.degree, f"degree-{self.degree}")
        return f"a {'penalised ' if self.smooth else ''}{degree} B-spline"

    def prior_rules(self, defaults: Defaults = DEFAULTS) -> dict[str, str]:
        if self.smooth:
            return {
                "roughness": f"HalfNormal({defaults.roughness_sd:g})",
                "log_rate": _WALK_RULE.format(base.level_rule(defaults)),
            }
        return {"log_rate": base.levels_rule(defaults)}


@pytree
class _Polynomials(base.Expansion):
    """The spline as one polynomial in each small cell, so that a time needs a cell and an offset and no basis."""

    cells: Array
    taylor: Array  # (power, cell, coefficient)
    points: Array  # Where the rate is interpolated, as offsets: (point, cell).
    scales: Array  # Each cell's width, for each power of the cumulative rate.
    smooth: bool = static()
    affine = True

    def parameters(self, exposure: base.Exposure) -> list[Parameter]:
        return _random_walk(exposure, self.labels()) if self.smooth else [base.levels(exposure, self.labels())]

    def labels(self) -> tuple[str, ...]:
        # A coefficient is named by the time that it most affects, so it cannot be mistaken for another spline's.
        degree = len(self.taylor) - 1
        centres = np.convolve(np.pad(self.cells[::_CELLS], degree - 1, mode="edge"), np.ones(degree) / degree, "valid")
        return tuple(f"near {time}" for time in base.time_labels(centres))

    def joints(self) -> np.ndarray:
        return self.cells[_CELLS::_CELLS]

    def knots(self) -> np.ndarray:
        return self.cells[_CELLS:-1:_CELLS]

    def _cell_and_offset(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cell = bins_of(self.cells[1:], times, side="right")
        return cell, times - self.cells.take(cell)

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cell, offset = self._cell_and_offset(times)
        return cell.astype(np.int32), offset / self.scales[0].take(cell)

    def locate_rate(self, times: np.ndarray) -> np.ndarray:
        cell, offset = self._cell_and_offset(times)
        basis, offset = self.taylor[-1].take(cell, axis=0), np.repeat(offset[..., None], self.taylor.shape[-1], -1)
        for power in self.taylor[-2::-1]:
            basis *= offset
            basis += power.take(cell, axis=0)
        return basis

    basis = locate_rate

    def log_rate(self, p: Values, at: Array) -> Array:
        return at @ p["log_rate"]

    def _table(self, p: Values) -> Array:
        """A column for each cell: the cumulative rate as a polynomial in the share of the cell that has passed."""
        xp = namespace(p)
        rates = xp.exp(_horner(self.taylor @ p["log_rate"], self.points))
        rises = _INTEGRATED @ rates * self.scales
        if xp is not np and (cells := len(self.cells)) <= _FEW_CELLS:
            return xp.vstack([rises.sum(axis=0) @ np.tri(cells, k=-1).T, rises])
        return xp.vstack([xp.concatenate([np.zeros(1), xp.cumsum(rises[:, :-1].sum(axis=0))]), rises])

    def cumulative(self, p: Values, at: tuple[Array, Array]) -> Array:
        return _read(self._table(p), *at)

    def between(self, p: Values, lower: tuple[Array, Array], upper: tuple[Array, Array]) -> Array:
        table = self._table(p)
        return _read(table, *upper) - _read(table, *lower)

    def inverse(self, p: Values, cumulative: np.ndarray) -> np.ndarray:
        table = self._table(p)
        cell = bins_of(table[0, 1:], cumulative, side="left")
        rises, wanted = table[1:].take(cell, axis=1), cumulative - table[0, cell]
        slopes = (table[1:] * np.arange(1, len(table))[:, None]).take(cell, axis=1)
        most = np.where(cell < len(self.cells) - 1, 1.0, np.inf)
        share = np.clip(wanted / rises.sum(axis=0), 0, most)
        for _ in range(6):  # Newton's method.
            step = (share * _horner(rises, share) - wanted) / _horner(slopes, share)
            share = np.clip(share - np.nan_to_num(step), 0, most)
            if not (np.abs(step) > 1e-5).any():  # The next would be about its square.
                break
        return self.cells[cell] + share * self.scales[0, cell]


def _horner(polynomial: Array | Sequence[Array], x: Array) -> Array:
    *lower, value = polynomial
    for coefficient in reversed(lower):
        value = value * x + coefficient
    return value


def _polynomial_at(table: Array, cell: Array, share: Array) -> Array:
    return fusion_barrier(_horner([take(row, cell) for row in table], share))  # A row at a time vectorises.


def _with_change(at: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    """The change takes whole columns, so that the gradient is one scatter. Times have no derivative."""
    (table, cell, share), xp = at, namespace(at)
    if share.size > _MANY_TIMES:  # Tied to the parameters, the powers are not kept from one gradient to the next.
        share = share + 0 * table[0, 0]
    powers = xp.stack([share**power for power in range(len(table))], axis=-1)
    return _traced(*at), (take(changes[0].T, cell) * powers).sum(axis=-1)


_traced = jax.custom_jvp(_polynomial_at)
_traced.defjvp(_with_change)


def _read(table: Array, cell: Array, share: Array) -> Array:
    if is_jax(table):
        return _traced(table, cell, share)
    value = table[-1].take(cell := cell.astype(np.intp))
    for row in table[-2::-1]:  # In place, since a check reads millions.
        value *= share
        value += row.take(cell)
    return value


def _random_walk(exposure: base.Exposure, labels: tuple[str, ...]) -> list[Parameter]:
    name, size, defaults = f"{exposure.process}_roughness", len(labels), exposure.defaults
    roughness = scalar(name, SD, "HalfNormal", defaults.roughness_sd, scale=0.3, nuisance=True)
    _, strengths, wiggles = np.linalg.svd(np.diff(np.eye(size), 2, axis=0), full_matrices=False)
    line = np.linalg.qr(np.vander(np.arange(size), 2, increasing=True))[0]
    steady = np.sqrt(size) * np.pad([defaults.level_sd, defaults.wiggle_sd], (0, size - 2))
    wiggly, basis = np.pad(1 / strengths[::-1], (2, 0)), np.column_stack([line, wiggles[::-1].T])
    errors = np.sqrt(size / (len(exposure.event_times) + 1)) * np.linspace(1, 5, size)
    walk = base.log_rates(exposure, steady, wiggly, kind=Shrunk, sd=(roughness.name, 0), scale=errors, basis=basis)
    text = _WALK_RULE.format(base.level_rule(defaults, exposure))
    return [roughness._replace(smoothing=True), Parameter(walk.name, labels, (walk,), (text,), nuisance=True)]
