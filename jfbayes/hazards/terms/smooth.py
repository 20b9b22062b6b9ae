"""The term s(x): a natural cubic spline whose curvature is penalised. Its straight line is an ordinary coefficient.

See "Hierarchical terms" in docs/methods.md. `BoundHazard` applies it.
"""

import re

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy.interpolate import CubicSpline

from jfbayes import limits
from jfbayes.data.records import ids_by_row
from jfbayes.errors import DataError
from jfbayes.formulas.hierarchical import SmoothTerm
from jfbayes.hazards.terms.base import Setting, Term
from jfbayes.interface.methods_text import MethodsText
from jfbayes.likelihood.arrays import Array, Values, pytree, static
from jfbayes.likelihood.parameters import REAL, VARIANCE, Parameter, Shrunk, part
from jfbayes.tables.columns import Ids, find_column

_FEWEST_VALUES = 4
_ROUGHNESS = 1.0  # The prior mean of a curve's sd about its straight line, on the log scale.
_RULE = f"Exponential({1 / _ROUGHNESS:g})"


@pytree
class _Expansion:
    name: str = static()

    def __call__(self, values: Values, column: Array) -> Array:
        return column @ values[self.name]


@pytree
class _Wiggles(Shrunk):
    """Its coordinates are centred where a rough normal likelihood, with this score at 0, would put the posterior."""

    score: Array | float = 0.0

    def shift(self, values: Values) -> Array:
        return self.score * self.spread(values) ** 2

    def default(self, values: Values) -> dist.Distribution:
        return dist.Normal(-self.shift(values), self._widths(values))


def wiggles(knots: np.ndarray) -> tuple[CubicSpline, np.ndarray]:
    """Curves that are uncorrelated over the knots, with each other and with a line; and their prior sds.

    They diagonalise the integral of the squared second derivative (the Demmler-Reinsch basis), the smoothest first.
    """
    bends = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(knots, 2)
    left, right, widths = bends[:-1], bends[1:], np.diff(knots)[:, None]
    penalty = (widths * left).T @ (2 * left + right) + (widths * right).T @ (left + 2 * right)
    curved = np.linalg.qr(np.column_stack([np.ones(len(knots)), knots - knots.mean()]), mode="complete").Q[:, 2:]
    stiffness, directions = np.linalg.eigh(curved.T @ penalty @ curved)
    heights = curved @ directions * np.sqrt(len(knots))
    heights *= np.sign(np.cos(np.arange(len(knots))) @ heights)  # Any machine must choose the same signs.
    sds = np.maximum(stiffness, 1e-14 * stiffness[-1]) ** -0.5
    return CubicSpline(knots, heights, bc_type="natural"), sds / np.linalg.norm(sds)


class Smooth(Term):
    def __init__(self, argument: SmoothTerm, setting: Setting) -> None:
        self.argument, self._setting, design = argument, setting, setting.design
        role, ids = f"{setting.process} smooth {argument.label}", ids_by_row(setting.data)
        self._x, matrix = design.formula(
            f"I({argument.expression})", setting.frame, role=role, intercept=False, ids=ids
        )
        self.knots = np.array(design.learn(f"{role} knots", lambda: argument.knots or self._placed(matrix[:, 0])))
        self._spline, self._sds = wiggles(self.knots)
        self._levels, self._by = None, tuple[str, ...]()
        if argument.by is not None:
            self._by = (find_column(setting.frame, argument.by.strip("`"), f"by= in {argument.label}"),)
            column = setting.frame[self._by[0]]
            if design.learn(f"{role} has levels", lambda: column.dtype.kind not in "iuf" or column.nunique() <= 2):
                self._levels = design.grouping([f"`{self._by[0]}`"], setting.frame, role, ids, limits.SMOOTH_LEVELS)
        self._name = f"{setting.process}_{'_'.join(re.findall(r'[^][/(),= `]+', argument.label))}"
        self._roughness = setting.reserve(f"{setting.process}_smooth_roughness", 1)
        self.shift, self.curved = _Expansion(self._name), self._x.columns
        self.columns = (*self.curved, *self._by)
        weights, basis = self._multipliers(setting.frame, ids) * setting.row_weights[:, None], self._basis(matrix[:, 0])
        shares = weights / weights.sum(axis=0) if self._levels or not self._by else setting.row_weights[:, None]
        self._means = np.array(
            design.learn(f"{role} means", lambda: (shares.T @ basis / shares.sum(axis=0)[:, None]).tolist())
        )
        self.typical = np.zeros(self._means.size)

    def _placed(self, x: np.ndarray) -> list[float]:
        """At the quantiles of the different values."""
        if len(values := np.unique(x)) < _FEWEST_VALUES:
            raise DataError(
                f"{self.argument.label} needs at least {_FEWEST_VALUES} different values, and its column has "
                f"{len(values)}. Make it a factor, as in C({self.argument.expression})."
            )
        if len(values) <= self.argument.size:
            return values.tolist()
        return np.quantile(values, np.linspace(0, 1, self.argument.size)).tolist()

    def _basis(self, x: np.ndarray) -> np.ndarray:
        inside = np.clip(x, self.knots[0], self.knots[-1])
        return self._spline(inside) + (x - inside)[:, None] * self._spline(inside, 1)

    def _multipliers(self, frame: pd.DataFrame, ids: Ids) -> np.ndarray:
        """What each curve is multiplied by: 1, an indicator of its level, or a numeric column."""
        if self._levels is not None:
            return np.eye(len(self._levels.levels))[self._levels.codes(frame, ids)]
        if not self._by:
            return np.ones((len(frame), 1))
        return frame[[find_column(frame, self._by[0], self.argument.label)]].to_numpy(float)

    @classmethod
    def formulas(cls, argument: SmoothTerm) -> list[str]:
        return [f"I({argument.expression})", argument.by or "1"]

    @classmethod
    def in_words(cls, argument: SmoothTerm, methods: MethodsText) -> str:
        by = f" for each {methods.labels.expression(argument.by)}" if argument.by else ""
        return f"a penalised natural cubic spline of {methods.labels.expression(argument.expression)}{by}"

    def column(self, frame: pd.DataFrame, ids: Ids) -> np.ndarray:
        centred = self._basis(self._x.matrix(frame, ids)[:, 0])[:, None] - self._means
        return (centred * self._multipliers(frame, ids)[..., None]).reshape(len(frame), self._means.size)

    def with_knots(self) -> str:
        """The term as a formula would have it, with these knots written in."""
        return f"{self.argument.label[:-1]}, knots={self.knots.tolist()})"

    def beyond(self, frame: pd.DataFrame) -> list[str]:
        x, (low, high) = self._x.matrix(frame)[:, 0], self.knots[[0, -1]]
        if not len(outside := x[(x < low - 1e-9 * (high - low)) | (x > high + 1e-9 * (high - low))]):
            return []
        return [
            f"{self.argument.label} was fitted from {low:.4g} to {high:.4g}. Beyond that, as at {outside[0]:.4g}, it "
            "goes on as a straight line, which the data cannot vouch for."
        ]

    def parameters(self) -> list[Parameter]:
        setting, (name, element), label = self._setting, self._roughness, self.argument.label
        levels = [f"{level}, " for level in self._levels.labels] if self._levels else [""]
        labels = tuple(f"{level}{number}" for level in levels for number in range(1, len(self._sds) + 1))
        basis = self.column(setting.frame, None)
        rough = {"scale": (setting.row_information @ basis**2 + 0.01) ** -0.5, "score": setting.row_scores() @ basis}
        size = 1.0
        if self._by and not self._levels:
            by = self._multipliers(setting.frame, None)
            size = setting.design.learn(f"{self._name} size", lambda: float(np.sqrt(np.mean(by**2))))
        sds = np.tile(self._sds, len(levels)) / size
        # It is placed as a variance is, by its root, which suits a posterior that is skewed far from 0.
        roughness = part(name, VARIANCE, "Gamma", 1.0, 1 / _ROUGHNESS, scale=0.3, index=(element,))
        curve = part(self._name, REAL, "Normal", 0.0, 0.0, sds, kind=_Wiggles, sd=self._roughness, **rough)
        words = f"normal, with sds in proportion to {setting.process}_roughness[{label}]"
        return [
            Parameter(name, (label,), (roughness,), (_RULE,), smoothing=True, label=f"{setting.process}_roughness"),
            Parameter(self._name, labels, (curve,), (words,), nuisance=True, of_smooth=True),
        ]

    @classmethod
    def prior_rules(cls, process: str, argument: SmoothTerm) -> dict[str, str]:
        return {f"{process}_roughness[{argument.label}]": _RULE}
