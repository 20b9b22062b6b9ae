"""From each older format to the next. A step works on the manifest and arrays alone, and is never changed."""

from collections.abc import Callable
from typing import Any

import numpy as np

Groups = dict[str, dict[str, np.ndarray]]

# Format 1 did not record its knots or default priors. These numbers, which its only release used, determine them.
_DEFAULTS_OF_1 = {
    "effect_sd": 2.5,
    "widest_effect_sd": 2.5,
    "recurring_share": 1.0,
    "cure_effect_sd": 1.25,
    "cure_level_sd": 1.5,
    "frailty_sd": 2.0,
    "second_frailty_sd": 1.0,
    "power_sd": 2.0,
    "level_sd": 5.0,
    "wiggle_sd": 2.5,
    "roughness_sd": 1.0,
    "log_shape_sd": 1.0,
    "slope_sd": 2.5,
    "jump_events": 0.1,
    "marker_sd": 2.5,
    "steps": 10,
    "spline_intervals": 3,
    "smooth_intervals": 8,
}


def _from_1(manifest: dict[str, Any], groups: Groups) -> None:
    """Its one kind of recurrence and one of death become lists of one."""
    manifest["family"] = manifest.pop("model_kind")
    if manifest["family"] == "frailty":
        manifest["model"]["default_priors"] = "diffuse"
    manifest["choices"] = {"defaults": _DEFAULTS_OF_1, "origin": None, "knots": {}, "priors": {}}
    values, forms, arrays = manifest["data"]["values"], manifest["data"]["arrays"], groups["jfbayes_data"]
    for name, form in forms.items():
        form["shape"] = [len(arrays[name])]
    values["causes"] = ["terminal"] * ("terminal" in values["roles"])
    arrays["cause"], forms["cause"] = arrays.pop("died").astype(np.int64) - 1, forms.pop("died") | {"dtype": "<i8"}
    if manifest["data"]["kind"] == "events":
        values |= {"types": ["recurrent"] * ("event" in values["roles"]), "counted": False}
        arrays["tally"] = arrays.pop("event")
        forms["tally"] = forms.pop("event") | {"dtype": "<i4", "shape": [len(arrays["tally"]), len(values["types"])]}


def _from_2(manifest: dict[str, Any], groups: Groups) -> None:
    """Format 3 only adds keys, and what a file lacks of them has its default."""


def _from_3(manifest: dict[str, Any], groups: Groups) -> None:
    """Format 3 did not record levels or transforms, so they are learned from its data."""
    manifest["choices"]["learned"] = {}


_STEPS: dict[int, Callable[[dict[str, Any], Groups], None]] = {1: _from_1, 2: _from_2, 3: _from_3}
FORMAT = len(_STEPS) + 1


def upgrade(version: int, manifest: dict[str, Any], groups: Groups) -> None:
    for step in range(version, FORMAT):
        _STEPS[step](manifest, groups)
