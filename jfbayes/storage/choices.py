"""The schema of what a spec left open: the origin, the knots and the default priors, as the fit resolved them."""

from typing import Any

import numpy as np

from jfbayes.errors import DataError
from jfbayes.interface.study import DefaultPrior, StudyDesign
from jfbayes.likelihood.defaults import Defaults

# Only these can be named in a file, so a file cannot reach any other code.
_FAMILIES = {"Normal", "HalfNormal", "LogNormal", "Gamma", "LogGamma", "Beta", "Uniform"}
# The format's key for each of today's fields.
_DEFAULTS = {
    "effect_sd": "effect_sd",
    "widest_effect_sd": "widest_effect_sd",
    "recurring_share": "recurring_share",
    "drift_sd": "drift_sd",
    "centre_sd": "centre_sd",
    "cure_effect_sd": "cure_effect_sd",
    "cure_level_sd": "cure_level_sd",
    "frailty_sd": "frailty_sd",
    "second_frailty_sd": "second_frailty_sd",
    "power_sd": "power_sd",
    "level_sd": "level_sd",
    "wiggle_sd": "wiggle_sd",
    "roughness_sd": "roughness_sd",
    "log_shape_sd": "log_shape_sd",
    "slope_sd": "slope_sd",
    "jump_events": "jump_events",
    "marker_sd": "marker_sd",
    "steps": "steps",
    "spline_intervals": "spline_intervals",
    "smooth_intervals": "smooth_intervals",
}


def pack(choices: StudyDesign) -> dict[str, Any]:
    def part(family: str, arguments: tuple[np.ndarray, ...], offset: np.ndarray) -> dict[str, Any]:
        return {"family": family, "arguments": [argument.tolist() for argument in arguments], "offset": offset.tolist()}

    return {
        "defaults": {key: getattr(choices.defaults, field) for key, field in _DEFAULTS.items()},
        "origin": choices.origin,
        "knots": dict(choices.knots),
        "imputation": dict(choices.imputation),
        "priors": {
            name: {"words": p.words, "parts": [part(*each) for each in p.parts]} for name, p in choices.priors.items()
        },
    }


def unpack(saved: dict[str, Any]) -> StudyDesign:
    def part(form: dict[str, Any]) -> tuple[str, tuple[np.ndarray, ...], np.ndarray]:
        if form["family"] not in _FAMILIES:
            raise DataError(f"The saved fit has a default prior of the unknown kind {form['family']!r}. Refit it.")
        return (
            form["family"],
            tuple(np.array(each, float) for each in form["arguments"]),
            np.array(form["offset"], float),
        )

    defaults = Defaults(**{_DEFAULTS[key]: value for key, value in saved["defaults"].items()})
    priors = {
        name: DefaultPrior(tuple(p["words"]), tuple(map(part, p["parts"]))) for name, p in saved["priors"].items()
    }
    return StudyDesign(defaults, saved["origin"], saved["knots"], priors, saved.get("imputation", {}))
