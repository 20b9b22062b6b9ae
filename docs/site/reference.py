"""What the API reference holds. The site renders it, and tests/test_docstrings.py checks it."""

import inspect
from functools import cached_property

import jfbayes as jf
from jfbayes.api.fits.fit import Fit
from jfbayes.api.models.model import Model
from jfbayes.api.results.accuracy import Accuracy
from jfbayes.api.results.check import Check
from jfbayes.api.results.power import Power
from jfbayes.api.results.prior_comparison import PriorComparison
from jfbayes.api.results.projection import Projection
from jfbayes.api.results.subgroups import Subgroups
from jfbayes.api.results.tipping_point import TippingPoint
from jfbayes.data.events import EventData
from jfbayes.data.markers import MarkerData
from jfbayes.data.records import SubjectData
from jfbayes.families.linked.spec import JointSpec
from jfbayes.families.marker.spec import MarkerSpec
from jfbayes.hazards.selection.rules import SelectionRule
from jfbayes.inference.diagnostics import Diagnosis

BASELINES = [jf.Exponential, jf.Weibull, jf.Gompertz, jf.Piecewise, jf.Spline, jf.Breslow]
ERRORS = [jf.DataError, jf.ModelError, jf.JfbayesWarning]
RESULTS = [Diagnosis, Check, Accuracy, Power, PriorComparison, Projection, Subgroups, TippingPoint]
PAGES = {
    "Data": [
        *(jf.read_events, jf.read_subjects, jf.Episodes, jf.Between, jf.read_states, jf.read_markers),
        *(jf.Schedule, jf.dataset, jf.LifeTable),
        *(SubjectData, EventData, MarkerData),
    ],
    "Models": [jf.FrailtyModel, jf.JointModel, jf.MarkerModel, Model],
    "Parts of a model": [jf.Hazard, jf.Marker, *BASELINES, jf.AtLeastOneEvent, jf.NoEventBefore, jf.Horseshoe],
    "Fits": [Fit, jf.Posterior, jf.Estimate],
    "Functions": [jf.observed, jf.borrow, jf.compare, jf.load, jf.replicate],
    "Plots": [getattr(jf.plot, name) for name in jf.plot.__all__],
    "Results and errors": [*RESULTS, *ERRORS],
}
ITEMS = [item for items in PAGES.values() for item in items]
# Users are given these, and do not call the class.
NOT_CALLED = [
    SubjectData,
    EventData,
    MarkerData,
    jf.LifeTable,
    Model,
    Fit,
    jf.Posterior,
    jf.Estimate,
    *RESULTS,
    *ERRORS,
]
# The layers use these among themselves.
INTERNAL = {"hazards", "outline", "prior_outline", "prior_rules", "place", "place_strata", "formulas", "response"}
INTERNAL |= {"scale", "from_dict", "to_dict", "levels", "holding", "first_rows", "last_rows", "details", "headline"}
# A specification's parts, as the layers below read them. Its arguments are what is promised.
INTERNAL |= {name for kind in (JointSpec, MarkerSpec, jf.Hazard, jf.Marker, SelectionRule) for name in dir(kind)}


def members(item):
    """A class's methods and properties by name, less those that the reference has under its base class."""
    if not inspect.isclass(item) or item in ERRORS:
        return {}
    bases, found = [base for base in item.__mro__[1:] if base in ITEMS], {}
    for name in sorted({name for name in dir(item) if not name.startswith("_")} - INTERNAL):
        member = inspect.getattr_static(item, name)
        inherited = any(inspect.getattr_static(base, name, None) is member for base in bases)
        undocumented_override = not member.__doc__ and any(hasattr(base, name) for base in bases)
        if inherited or undocumented_override or getattr(member, "__isabstractmethod__", False):
            continue
        if inspect.isroutine(member) or isinstance(member, property | cached_property):
            found[name] = getattr(item, name)
    return found


def _directive(item):
    name = item.__name__
    if inspect.isfunction(item):
        return f".. autofunction:: jfbayes.{'plot.' * (item in PAGES['Plots'])}{name}\n"
    path = f"jfbayes.{name}" if name in jf.__all__ else f"{item.__module__}.{name}"
    lines = [f".. autoclass:: {path}{'()' * (item in NOT_CALLED)}"]
    if names := members(item):
        lines.append(f"   :members: {', '.join(names)}")
    return "\n".join(lines) + "\n"


def page(title):
    """In reStructuredText."""
    opening = f"{title}\n{'=' * len(title)}\n\nThe examples use :doc:`a few shared fits </docs/api>`.\n"
    return "\n".join([opening, *map(_directive, PAGES[title])])
