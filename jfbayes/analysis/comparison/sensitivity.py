"""Power-scaling: how far each estimate moves when the prior or the likelihood is raised to a power near 1.

`fit.sensitivity` calls it.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from jfbayes.errors import listing, warn
from jfbayes.inference.horseshoe import UnderHorseshoe
from jfbayes.inference.sampling import datatree
from jfbayes.likelihood.parameters import VARIANCE, Shrunk

THRESHOLD = 0.05
_POWERS = (0.99, 1.01)


def _is_flat(log_density: np.ndarray) -> bool:
    return bool(np.ptp(log_density) < 1e-9)


def _chosen_priors(study: Any, values: dict[str, np.ndarray], has_ours: bool) -> np.ndarray:
    """The log prior to scale. A power of a density depends on its scale, so each is taken as it was stated."""
    terms = datatree.log_prior(study, values)
    for part in study.layout.parts if has_ours else ():
        is_variance = part.support == VARIANCE and part.name in study.layout.scalars
        if part.custom is None and (part.family == "LogNormal" or is_variance):
            # The defaults are for the log of a shape and the root of a variance.
            terms[part.name] = terms[part.name] + np.log(values[part.name]) / (2 if is_variance else 1)
        if part.custom is None and isinstance(part, Shrunk):
            # Given its sd, a random walk or a centre's effect is part of the model. Scaling it would swamp the rest.
            for name in (part.term, *(part.hyperparameters[1:] if isinstance(part, UnderHorseshoe) else ())):
                terms.pop(name, None)
    if flat := [name for name, term in terms.items() if _is_flat(term)]:
        warn(
            f"The prior of {listing(flat)} is flat, and so is every power of it: sensitivity() cannot tell whether its "
            "bounds matter. Try other bounds with compare_priors."
        )
    return sum(terms.values(), np.zeros(next(iter(values.values())).shape[:2]))


def _sensitivities(draws: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    from arviz_stats.base import array_stats

    def weights(power: float) -> np.ndarray:
        logs = array_stats.power_scale_lw(log_density, alpha=power, axis=(0, 1))
        # Older ArviZ gives NaN for a tail with repeated draws, which is then left unsmoothed.
        return softmax(logs if np.isfinite(logs).all() else (power - 1) * log_density)

    if _is_flat(log_density):  # Equal weights move nothing, and ArviZ cannot fit a tail to them.
        return np.zeros(draws.shape[-1])
    lower, upper = map(weights, _POWERS)
    return np.array(
        [array_stats.power_scale_sense(column, lower, upper, *_POWERS) for column in np.moveaxis(draws, -1, 0)]
    )


def power_scale(
    study: Any,
    values: dict[str, np.ndarray],
    log_likelihood: np.ndarray,
    quantities: dict[str, np.ndarray],
    has_ours: bool = True,
) -> pd.DataFrame:
    """ArviZ's power-scaling sensitivity. Every array leads with (chains, draws).

    `has_ours` is false for draws of a user's NumPyro model that has priors of its own in the place of the study's.
    """
    varying = [label for label, draws in quantities.items() if np.ptp(draws) != 0]
    stacked = np.stack([quantities[label] for label in varying], axis=-1)
    stacked = (stacked - stacked.mean(axis=(0, 1))) / stacked.std(axis=(0, 1))
    totals = {"prior": _chosen_priors(study, values, has_ours), "likelihood": log_likelihood}
    with np.errstate(all="ignore"):
        columns = {group: _sensitivities(stacked, total) for group, total in totals.items()}
    table = pd.DataFrame(columns, index=varying).reindex(list(quantities), fill_value=0.0)
    leans, informed = table["prior"] > THRESHOLD, table["likelihood"] > THRESHOLD
    verdicts = {
        "could not be computed": table.isna().any(axis=1),
        "possible prior-data conflict": leans & informed,
        "strong prior, weak data": leans,
    }
    return table.assign(diagnosis=np.select(list(verdicts.values()), list(verdicts), "ok"))
