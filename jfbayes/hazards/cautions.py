"""After a fit: what its data turned out unable to tell."""

import numpy as np

from jfbayes.errors import listing
from jfbayes.hazards.bound import BoundHazards
from jfbayes.likelihood.arrays import Values


def after_fit(study: BoundHazards, draws: Values) -> list[str]:
    found = []
    powers = [label for label, (parameter, _) in study.rows.items() if parameter.name == "gamma"]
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
    return found


def _spread(study: BoundHazards, draws: Values, label: str) -> float:
    return float(np.std(draws["gamma"][:, study.rows[label][1]]))
