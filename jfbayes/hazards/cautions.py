"""After a fit: what its data turned out unable to tell."""

import jax
import numpy as np

from jfbayes.errors import listing
from jfbayes.hazards.bound import BoundHazards
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.frailties import History
from jfbayes.likelihood.parameters import Part
from jfbayes.likelihood.population import POPULATION

_PRIOR_SHARE = 0.25  # Of the posterior's precision.


def after_fit(study: BoundHazards, values: Values, draws: Values) -> list[str]:
    found = _masked_cure(study, values)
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
    return found + _ratio_from_prior(study, draws) + _vague_rho(study, draws)


def _masked_cure(study: BoundHazards, values: Values) -> list[str]:
    if study.cure is None:
        return []
    end, totals = np.quantile(study.event_table.exit, 0.95), {}
    for name in study.outcomes:
        hazard, stratum = study.hazards[name], study.records.covariates[name].stratum
        times = np.array([[[study.origin]], [[end]]]) - study.origin * hazard.gap
        typical = hazard.typical(None if stratum is None else int(np.bincount(stratum).argmax()))
        totals[name] = hazard.process.growth(typical, *times)(values).item()
    if (event_free := np.exp(study.exact.frailty(values).log_k(History({}, totals)))) <= 0.1:
        return []
    return [
        f"Follow-up is too short to tell cure from low frailty: {event_free:.0%} of typical subjects who are not "
        "cured would still have had no event near its end. The cure fraction rests on the frailty distribution "
        "and the baselines; compare frailty families before you report it."
    ]


def _vague_rho(study: BoundHazards, draws: Values) -> list[str]:
    if "rho" not in study.rows:
        return []
    lower, upper = np.nanquantile(draws["rho"], [0.025, 0.975])
    least, most = np.nanquantile(draws["theta_terminal"], [0.025, 0.975])
    chosen = (part for part in study.layout.parts if part.name == "rho" and part.custom is not None)
    as_prior = any(np.var(draws["rho"]) > 0.8**2 * _prior_variance(part) for part in chosen)
    if not (upper - lower > 0.5 or most > 8 * least or as_prior):
        return []
    return [
        f"The data barely inform rho (95% interval {lower:.2f} to {upper:.2f}): with one death a subject, it "
        "trades off against theta_terminal. It leans on both priors: try others, or fix it."
    ]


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
            ratio = draws[POPULATION][:, index] - (part.shift(draws) if part.custom is None else 0.0)
            share = ratio.var(axis=0) / _prior_variance(part)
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
