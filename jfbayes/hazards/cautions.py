"""After a fit: what its data turned out unable to tell."""

import jax
import numpy as np

from jfbayes.errors import listing
from jfbayes.hazards.bound import BoundHazards
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.parameters import Part
from jfbayes.likelihood.population import POPULATION

_PRIOR_SHARE = 0.25  # Of the posterior's precision.


def after_fit(study: BoundHazards, draws: Values) -> list[str]:
    found = []
    powers = [label for label in study.rows if label.partition("[")[0] == "gamma"]
    if powers and "theta" in study.rows and np.quantile(draws["theta"], 0.025) < 0.05 * np.median(draws["theta"]):
        found.append(
            "theta is not clearly above 0, and without frailty gamma means nothing. Do not interpret gamma, and "
            "compare this fit with frailty=None."
        )
    elif powers != ["gamma"] and (vague := [label for label in powers if _spread(study, draws, label) > 1]):
        found.append(
            f"The data barely inform {listing(vague)}: its sd is above 1. Do not interpret it; fix it, or give it a "
            "prior that you can defend."
        )
    return found + _ratio_from_prior(study, draws)


def _spread(study: BoundHazards, draws: Values, label: str) -> float:
    parameter, element = study.rows[label]
    return float(np.std(draws[parameter.name].reshape(-1, len(parameter.row_labels))[:, element]))


def _ratio_from_prior(study: BoundHazards, draws: Values) -> list[str]:
    """Only the spread of the population's rates tells their factor from the excess hazard."""
    leaning = []
    for part in study.layout.parts:
        if part.name == POPULATION:
            labels = next(p.row_labels for p in study.parameters if p.name == POPULATION)
            index = list(part.index or range(part.size))
            own = draws[POPULATION][:, index] - (part.shift(draws) if part.custom is None else 0.0)
            share = own.var(axis=0) / _prior_variance(part)
            leaning += [labels[i] for i, each in zip(index, share, strict=True) if each > _PRIOR_SHARE]
    if not leaning:
        return []
    return [
        f"The data can hardly tell {listing(leaning)} from the excess hazard: they say less than three times what its "
        "prior does. Net survival and the excess hazard ratios lean on that prior, so try others."
    ]


def _prior_variance(part: Part) -> np.ndarray:
    if part.custom is None:
        return part.arguments[1] ** 2
    return np.var(np.asarray(part.custom.sample(jax.random.key(0), (2000,))), axis=0)
