"""The baseline whose log rate is linear in time, which users give to a `Hazard` as `Gompertz`."""

from dataclasses import dataclass

import numpy as np

from jfbayes.likelihood.arrays import Array, Values, namespace, pytree
from jfbayes.likelihood.baselines.base import Baseline, Curve, Exposure, level, level_rule
from jfbayes.likelihood.defaults import DEFAULTS, Defaults
from jfbayes.likelihood.parameters import REAL, Parameter, scalar


@dataclass(frozen=True)
class Gompertz(Baseline):
    """The rate is exp(log_rate + slope * t).

    Example:
        >>> jf.Hazard("treatment", jf.Gompertz())
    """

    def place(self, exposure: Exposure) -> Curve:
        return _Growth(np.float64(exposure.start))

    def in_words(self) -> str:
        return "a Gompertz"

    def prior_rules(self, defaults: Defaults = DEFAULTS) -> dict[str, str]:
        return {
            "slope": f"Normal(0, {defaults.slope_sd:g} / sd of the time at risk)",
            "log_rate": f"{level_rule(defaults)} and mean time at risk",
        }


@pytree
class _Growth(Curve):
    start: Array | float  # Integrating from here, and not from 0, keeps calendar years from overflowing.
    affine = True

    def parameters(self, exposure: Exposure) -> list[Parameter]:
        name, pace = f"{exposure.process}_slope", 1 / exposure.sd_time
        slope = scalar(name, REAL, "Normal", 0.0, exposure.defaults.slope_sd * pace, scale=pace, nuisance=True)
        return [slope, level(exposure, where=f" and time {exposure.mean_time:.3g}", slope=-exposure.mean_time)]

    def log_rate(self, p: Values, at: Array | float) -> Array:
        return p["log_rate"] + p["slope"] * at

    def cumulative(self, p: Values, at: Array) -> Array:
        xp = namespace(p)
        growth = p["slope"] * (at - self.start)
        small = xp.abs(growth) < 1e-4
        safe = xp.where(small, 1.0, growth)
        ratio = xp.where(small, 1 + growth / 2 + growth**2 / 6, xp.expm1(safe) / safe)
        return xp.exp(self.log_rate(p, self.start)) * (at - self.start) * ratio

    def inverse(self, p: Values, cumulative: np.ndarray) -> np.ndarray:
        steady = cumulative * np.exp(-self.log_rate(p, self.start))
        if p["slope"] == 0:
            return self.start + steady
        return self.start + np.log1p(np.maximum(p["slope"] * steady, -1 + 1e-16)) / p["slope"]
