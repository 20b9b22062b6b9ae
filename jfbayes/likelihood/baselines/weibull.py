"""The baseline that is a power of time, which users give to a `Hazard` as `Weibull`."""

from dataclasses import dataclass

import numpy as np

from jfbayes.likelihood.arrays import Array, Values, namespace, pytree
from jfbayes.likelihood.baselines.base import Baseline, Curve, Exposure, level, level_rule
from jfbayes.likelihood.defaults import DEFAULTS, Defaults
from jfbayes.likelihood.parameters import POSITIVE, Parameter, scalar

_LOG_ZERO = -1e6  # Finite, so that the derivative in the shape is 0 and not NaN at time 0.


@dataclass(frozen=True)
class Weibull(Baseline):
    """The cumulative rate is exp(log_rate) * t**shape.

    Example:
        >>> jf.Hazard("treatment", jf.Weibull())
    """

    def place(self, exposure: Exposure) -> Curve:
        return _Power()

    def in_words(self) -> str:
        return "a Weibull"

    def prior_rules(self, defaults: Defaults = DEFAULTS) -> dict[str, str]:
        return {
            "shape": f"LogNormal(0, {defaults.log_shape_sd:g})",
            "log_rate": f"{level_rule(defaults)}, averaged up to the mean time at risk",
        }


@pytree
class _Power(Curve):
    singular_at_zero = True
    affine = True

    def parameters(self, exposure: Exposure) -> list[Parameter]:
        name, log_time = f"{exposure.process}_shape", np.log(exposure.mean_time)
        shape = scalar(name, POSITIVE, "LogNormal", 0.0, exposure.defaults.log_shape_sd, nuisance=True)
        return [shape, level(exposure, log_time, f", averaged up to time {exposure.mean_time:.3g}", shape=-log_time)]

    def locate(self, times: np.ndarray) -> np.ndarray:
        return np.log(times, out=np.full(np.shape(times), _LOG_ZERO), where=times > 0)

    def log_rate(self, p: Values, at: Array) -> Array:
        return p["log_rate"] + namespace(p).log(p["shape"]) + (p["shape"] - 1) * at

    def cumulative(self, p: Values, at: Array) -> Array:
        return namespace(p).exp(p["log_rate"] + p["shape"] * at)

    def inverse(self, p: Values, cumulative: np.ndarray) -> np.ndarray:
        return np.exp((self.locate(cumulative) - p["log_rate"]) / p["shape"])
