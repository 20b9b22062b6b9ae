"""The specification of a joint model for a marker and survival."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import boxcox, xlogy

from jfbayes.errors import ModelError, require_choice
from jfbayes.formulas.design import check_formula, refuse_hazard_terms, split_response
from jfbayes.interface.spec import Priors, Spec
from jfbayes.likelihood.defaults import DEFAULTS


@dataclass(frozen=True)
class TimeScale:
    """g(t) = t, or the Box-Cox transform (t**power - 1) / power, which is the log at power 0."""

    power: float | None

    def forward(self, times: np.ndarray) -> np.ndarray:
        return times if self.power is None else boxcox(times, self.power)

    def log_slope(self, times: np.ndarray) -> np.ndarray:
        return 0 * times if self.power is None else xlogy(self.power - 1, times)

    def inverse(self, transformed: np.ndarray) -> np.ndarray:
        """Times, with 0 and infinity for what lies outside g's range."""
        if self.power is None:
            return np.maximum(transformed, 0.0)
        with np.errstate(divide="ignore", over="ignore"):
            return (
                np.exp(transformed)
                if self.power == 0
                else np.maximum(1 + self.power * transformed, 0.0) ** (1 / self.power)
            )


@dataclass(frozen=True, repr=False)
class MarkerSpec(Spec):
    family_name = "marker"

    marker: str
    random: str = "1"
    survival: str = "1"
    _: KW_ONLY
    transform: str | float = "log"
    delayed_entry: str = "adjust"
    fixed: Mapping[str, Any] = field(default_factory=dict)
    priors: Priors = field(default_factory=dict)
    missing: str = "error"

    def __post_init__(self) -> None:
        for role, formula in self.formulas.items():
            check_formula(formula, role)
            refuse_hazard_terms(formula, role)
        check_formula(f"I({self.response})", "marker")
        if isinstance(self.transform, bool) or not isinstance(self.transform, Real):
            require_choice("transform", self.transform, ("log", "identity"))
        elif not abs(float(self.transform)) <= 5:
            raise ModelError(f"A Box-Cox power must lie between -5 and 5, not {self.transform!r}.")
        self._check_shared()
        if self.imputes:
            raise ModelError(
                "A MarkerModel does not impute. Give it a list of completed data sets, or use a JointModel."
            )

    @property
    def response(self) -> str:
        return split_response(self.marker)[0]

    @property
    def formulas(self) -> dict[str, str]:
        return {"marker": split_response(self.marker)[1], "random": self.random, "survival": self.survival}

    @property
    def scale(self) -> TimeScale:
        return TimeScale(
            {"log": 0.0, "identity": None}[self.transform] if isinstance(self.transform, str) else float(self.transform)
        )

    def prior_rules(self) -> dict[str, str]:
        width = DEFAULTS.marker_sd
        regression = (
            "Normal(mean {0}, {1:g} sd {0}) at the mean covariates; Normal(0, {2:g} sd {0} / sd) for each column"
        )
        return {
            "marker": regression.format("y", 2 * width, width),
            "survival": regression.format("g(T)", 2 * width, width),
            "sigma_marker": f"HalfNormal({width:g} sd y)",
            "sigma_survival": f"HalfNormal({width:g} sd g(T))",
            "sigma_random": f"HalfNormal({width:g} times the effect that alone would move the marker by sd y)",
            "rho": "LKJ(1), jointly with correlation",
            "correlation": "LKJ(1), jointly with rho",
        }

    def outline(self) -> dict[str, str]:
        scale = (
            f"{self.transform} scale" if isinstance(self.transform, str) else f"Box-Cox scale, power {self.transform:g}"
        )
        return {
            "marker": self.marker,
            "random": self.random,
            "survival": f"{self.survival or '1'}; normal on the {scale}",
            "delayed entry": "adjusted" if self.delayed_entry == "adjust" else "naive: truncation ignored",
        }
