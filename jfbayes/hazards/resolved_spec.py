"""A fitted study's specification with what the data decided written in, so that its parameters suit other data."""

from dataclasses import replace
from typing import Any

from jfbayes.hazards.bound import BoundHazards
from jfbayes.hazards.hazard import Hazard
from jfbayes.hazards.spec import HazardsSpec
from jfbayes.hazards.terms import Smooth
from jfbayes.likelihood.baselines import Spline


def _hazard(study: BoundHazards, name: str) -> Hazard:
    hazard, knots, end = study.spec.hazards[name], study.design.knots, study.hazards[name].end

    def placed(key: str, shape: Any) -> Any:
        shape = replace(shape, knots=knots[key], intervals=None) if key in knots else shape
        return replace(shape, end=shape.end or end) if isinstance(shape, Spline) else shape

    varying = {key: placed(f"{name}[{key}]", shape) for key, shape in (hazard.varying or {}).items()}
    formula = hazard.formula
    for term in (term for term in study.hazards[name].terms if isinstance(term, Smooth)):
        formula = formula.replace(term.argument.text, term.with_knots())
    return replace(hazard, formula=formula, baseline=placed(name, hazard.baseline), varying=varying or None)


def pinned(study: BoundHazards) -> HazardsSpec:
    def hazards(names: tuple[str, ...], unnamed: str) -> Any:
        return _hazard(study, unnamed) if names == (unnamed,) else {name: _hazard(study, name) for name in names}

    kinds = {unnamed: hazards(names, unnamed) for names, _, unnamed in study.kinds(study.event_table)}
    return replace(study.spec, **kinds, origin=study.origin)
