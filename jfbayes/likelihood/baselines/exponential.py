"""The constant baseline, which users give to a `Hazard` as `Exponential`."""

from dataclasses import dataclass

import numpy as np

from jfbayes.likelihood.arrays import Array, Values, namespace, pytree
from jfbayes.likelihood.baselines.base import Baseline, Curve, Exposure, level, level_rule
from jfbayes.likelihood.defaults import DEFAULTS, Defaults
from jfbayes.likelihood.parameters import Parameter


@dataclass(frozen=True)
class Exponential(Baseline):
    """A constant rate, exp(log_rate).

    Example:
        >>> jf.Hazard("treatment", jf.Exponential())
    """

    def place(self, exposure: Exposure) -> Curve:
        return _Constant()

    def in_words(self) -> str:
        return "a constant (exponential)"

    def prior_rules(self, defaults: Defaults = DEFAULTS) -> dict[str, str]:
        return {"log_rate": level_rule(defaults)}


@pytree
class _Constant(Curve):
    affine = True

    def parameters(self, exposure: Exposure) -> list[Parameter]:
        return [level(exposure)]

    def log_rate(self, p: Values, at: Array) -> Array:
        return p["log_rate"] + 0 * at

    def cumulative(self, p: Values, at: Array) -> Array:
        return namespace(p).exp(p["log_rate"]) * at

    def inverse(self, p: Values, cumulative: np.ndarray) -> np.ndarray:
        return cumulative * np.exp(-p["log_rate"])
