"""The thresholds under which `p_below` is a probability: their defaults, and their checks against a scale."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jfbayes.errors import ModelError, suggestion, warn

NO_EFFECT = {"difference": 0.0, "ratio": 1.0}
APPROXIMATE = (
    "This fit is from optimize, so p_below is a normal approximation. For a posterior probability, use model.sample."
)


class Scale(NamedTuple):
    """The open range of a quantity's values."""

    name: str
    lower: float = -np.inf
    upper: float = np.inf

    def of_contrast(self, contrast: str) -> "Scale":
        if contrast == "ratio":
            return RATIO if self.lower >= 0 else ANY
        return Scale("a difference of probabilities", -1.0, 1.0) if self == PROBABILITY else ANY

    def checked(self, threshold: Any, what: str) -> float:
        if isinstance(threshold, bool) or not isinstance(threshold, Real) or not np.isfinite(float(threshold)):
            raise ModelError(f"The threshold for {what} must be a number, not {threshold!r}.")
        if not self.lower < float(threshold) < self.upper:
            span = f"above {self.lower:g}" if self.upper == np.inf else f"between {self.lower:g} and {self.upper:g}"
            hint = " Give the ratio itself, such as 0.8, and not its log." if self == RATIO else ""
            hint = " Give a share, and not a percentage." if abs(float(threshold)) > self.upper else hint
            raise ModelError(f"The threshold for {what} is {threshold!r}, but {self.name} lies {span}.{hint}")
        return float(threshold)


ANY, POSITIVE = Scale("a number"), Scale("this quantity", 0.0)
RATIO, PROBABILITY = Scale("a ratio", 0.0), Scale("a probability", 0.0, 1.0)


def by_row(given: Any, scales: Mapping[Any, Scale]) -> np.ndarray:
    """Each row's threshold, by default that of no effect.

    One number is for the ratios, if there are any, since it cannot suit differences too. A row whose key is a tuple is
    also named by the first part of it.
    """
    found = {key: NO_EFFECT["ratio" if scale == RATIO else "difference"] for key, scale in scales.items()}
    heads = {key: key[0] if isinstance(key, tuple) else key for key in scales}
    if given is None:
        given = {}
    elif not hasattr(given, "items"):
        given = dict.fromkeys([key for key, scale in scales.items() if scale == RATIO] or scales, given)
    for name, threshold in sorted(given.items(), key=lambda item: isinstance(item[0], tuple)):
        if not (named := [key for key in scales if name in (heads[key], key[:2] if isinstance(key, tuple) else key)]):
            choices = suggestion(name, dict.fromkeys(heads.values()))
            raise ModelError(f"threshold names {name!r}, which is not a row of this table. {choices}")
        found |= {key: scales[key].checked(threshold, repr(heads[key])) for key in named}
    return np.array(list(found.values()))


def approximation(point: Any) -> dict[str, str]:
    """Warn if the fit is an estimate at this point, and return the same words for a table's `attrs`."""
    if point is None:
        return {}
    warn(APPROXIMATE)
    return {"p_below": APPROXIMATE}
