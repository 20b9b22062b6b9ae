"""A hazard's curved terms, and the log ratio of its rate between two sets of covariates. `HazardsStudy` calls it."""

from typing import Any

import numpy as np
import pandas as pd

from jfbayes.errors import ModelError
from jfbayes.formulas import reading
from jfbayes.formulas.expressions import column_names, derivation
from jfbayes.formulas.terms import parse_terms
from jfbayes.hazards.terms.groups import Groups
from jfbayes.hazards.terms.smooth import Smooth
from jfbayes.hazards.terms.user import UserTerm
from jfbayes.interface.study import Shapes
from jfbayes.likelihood.arrays import Quantity
from jfbayes.likelihood.process import Covariates


def shapes_of(hazard: Any) -> Shapes:
    """`hazard` is a `BoundHazard`."""
    design, smooths = hazard.design, [term for term in hazard.terms if isinstance(term, Smooth)]
    straight = {frozenset(p) for term in smooths for p in parse_terms(term.argument.lines, "hazard").products}
    factors = {f"{hazard.name}[{name}]": reading.factors(design, name) for name in design.names}
    curved = [name for each in factors.values() for factor in each if factor.basis for name in factor.reads]
    curved += [name for term in smooths for name in term.curved]
    curved += [name for term in hazard.terms if isinstance(term, UserTerm) for name in term.columns]
    together = [
        {n for text in product for n in column_names(design.terms.factors[text])} for product in design.terms.products
    ]
    together += [set(term.columns) for term in hazard.terms if isinstance(term, Smooth | UserTerm)]
    columns = hazard.columns()
    return Shapes(
        hazard.name,
        tuple(name for name in dict.fromkeys(curved) if not derivation(name)),
        {
            name: tuple(c for c in columns if c != name and any({c, name} <= each for each in together))
            for name in columns
        },
        frozenset(label for label, each in factors.items() if any(factor.basis for factor in each)),
        frozenset(label for label, each in factors.items() if frozenset(f.text for f in each) in straight),
    )


def _in_typical_groups(hazard: Any, frame: pd.DataFrame) -> Covariates:
    rows = hazard.covariates(frame)
    for term, column in zip(hazard.terms, rows.shifts, strict=True):
        if isinstance(term, Groups):
            column[:, 0] = term.levels.new
    return rows


def log_ratio(hazard: Any, frame: pd.DataFrame, reference: pd.DataFrame) -> Quantity:
    """Of the rate at each row of `frame` to that at the same row of `reference`."""
    one, other = _in_typical_groups(hazard, frame), _in_typical_groups(hazard, reference)
    pairs: dict[str, tuple[Any, Any]] = {
        "changes with time. See effect()": (one.varying, other.varying),
        "makes strata, each with its own baseline. See baselines()": (one.stratum, other.stratum),
        "depends on a marker's value": ([link.x for link in one.links], [link.x for link in other.links]),
    }
    for reason, (first, second) in pairs.items():
        if not np.array_equal(first, second):
            raise ModelError(f"In the {hazard.name} hazard this column has no one shape: its effect {reason}.")
    return lambda values: hazard.process.linear(values, one) - hazard.process.linear(values, other)
