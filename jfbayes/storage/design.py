"""The saved form of a `StudyDesign`, which `storage.fits` puts in the manifest."""

from typing import Any

import jax
import numpy as np

from jfbayes.errors import DataError
from jfbayes.interface.design import DefaultPrior, StudyDesign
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


def pack(design: StudyDesign) -> dict[str, Any]:
    def part(fields: dict[str, Any]) -> dict[str, Any]:
        return jax.tree.map(lambda leaf: leaf if isinstance(leaf, str) else np.asarray(leaf).tolist(), fields)

    return {
        "defaults": {key: getattr(design.defaults, field) for key, field in _DEFAULTS.items()},
        "origin": design.origin,
        "knots": design.knots,
        "imputation": design.imputation,
        "learned": design.learned,
        "priors": {name: {"words": p.words, "parts": list(map(part, p.parts))} for name, p in design.priors.items()},
    }


def unpack(saved: dict[str, Any]) -> StudyDesign:
    def part(form: dict[str, Any]) -> dict[str, Any]:
        if form["family"] not in _FAMILIES:
            raise DataError(f"The saved fit has a default prior of the unknown kind {form['family']!r}. Refit it.")
        fields = {"family": form["family"], "arguments": tuple(np.array(each, float) for each in form["arguments"])}
        if "links" in form:
            fields["links"] = {name: np.array(weights, float) for name, weights in form["links"].items()}
        return fields | {name: np.array(form[name], float) for name in ("offset", "scale") if name in form}

    defaults = Defaults(**{_DEFAULTS[key]: value for key, value in saved["defaults"].items()})
    priors = {
        name: DefaultPrior(tuple(p["words"]), tuple(map(part, p["parts"]))) for name, p in saved["priors"].items()
    }
    return StudyDesign(defaults, saved["origin"], saved["knots"], priors, saved.get("imputation", {}), saved["learned"])
