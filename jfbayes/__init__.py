"""Bayesian joint frailty models for recurrent events and death, and a joint model of a marker and survival."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from jfbayes._version import __version__
from jfbayes.errors import DataError, JfbayesWarning, ModelError

if _TYPE_CHECKING:
    from jfbayes import plot
    from jfbayes.analysis.observed.curves import observed
    from jfbayes.analysis.planning.replicates import replicate
    from jfbayes.api.borrowing import borrow
    from jfbayes.api.fits.estimate import Estimate
    from jfbayes.api.fits.posterior import Posterior
    from jfbayes.api.fits.ranking import compare
    from jfbayes.api.loading import load
    from jfbayes.api.models.frailty_model import FrailtyModel
    from jfbayes.api.models.joint_model import JointModel
    from jfbayes.api.models.marker_model import MarkerModel
    from jfbayes.data.datasets import dataset
    from jfbayes.data.life_tables import LifeTable
    from jfbayes.data.readers.between import Between
    from jfbayes.data.readers.episodes import Episodes
    from jfbayes.data.readers.events import read_events
    from jfbayes.data.readers.markers import read_markers
    from jfbayes.data.readers.one_row import read_subjects
    from jfbayes.data.readers.states import read_states
    from jfbayes.data.schedule import Schedule
    from jfbayes.families.linked.marker import Marker
    from jfbayes.hazards.hazard import Hazard
    from jfbayes.hazards.selection.rules import AtLeastOneEvent, NoEventBefore
    from jfbayes.inference.horseshoe import Horseshoe
    from jfbayes.likelihood.baselines import Breslow, Exponential, Gompertz, Piecewise, Spline, Weibull

__all__ = [
    "AtLeastOneEvent",
    "Between",
    "Breslow",
    "DataError",
    "Episodes",
    "Estimate",
    "Exponential",
    "FrailtyModel",
    "Gompertz",
    "Hazard",
    "Horseshoe",
    "JfbayesWarning",
    "JointModel",
    "LifeTable",
    "Marker",
    "MarkerModel",
    "ModelError",
    "NoEventBefore",
    "Piecewise",
    "Posterior",
    "Schedule",
    "Spline",
    "Weibull",
    "__version__",
    "borrow",
    "compare",
    "dataset",
    "load",
    "observed",
    "plot",
    "read_events",
    "read_markers",
    "read_states",
    "read_subjects",
    "replicate",
]

# Names load on first use, so that the command line's help does not wait for JAX.
_HOMES = {
    "analysis.observed.curves": "observed",
    "analysis.planning.replicates": "replicate",
    "data.schedule": "Schedule",
    "data.datasets": "dataset",
    "data.readers.between": "Between",
    "data.readers.episodes": "Episodes",
    "data.readers.one_row": "read_subjects",
    "data.readers.events": "read_events",
    "data.readers.states": "read_states",
    "data.life_tables": "LifeTable",
    "data.readers.markers": "read_markers",
    "api.borrowing": "borrow",
    "api.fits.estimate": "Estimate",
    "api.fits.posterior": "Posterior",
    "api.fits.ranking": "compare",
    "likelihood.baselines": "Breslow Exponential Gompertz Piecewise Spline Weibull",
    "api.loading": "load",
    "hazards.hazard": "Hazard",
    "inference.horseshoe": "Horseshoe",
    "hazards.selection.rules": "AtLeastOneEvent NoEventBefore",
    "api.models.frailty_model": "FrailtyModel",
    "api.models.joint_model": "JointModel",
    "families.linked.marker": "Marker",
    "api.models.marker_model": "MarkerModel",
}


def __getattr__(name: str) -> object:
    if name == "plot":
        return _import_module("jfbayes.plot")
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(_import_module(f"jfbayes.{module}"), name)
    raise AttributeError(f"module 'jfbayes' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
