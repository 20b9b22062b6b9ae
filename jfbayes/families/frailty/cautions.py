"""What the data cannot tell about selection, cure and a second frailty."""

import numpy as np

from jfbayes.errors import subjects
from jfbayes.families.frailty.bound import BoundFrailty
from jfbayes.interface.spec import short_call
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.frailties import History


def unseen_windows(study: BoundFrailty) -> list[str]:
    data, window = study.data, study.windows(study.own)
    if window is None:
        return []
    unseen = (data.start[data.first_rows] >= window.stop) & (window.stop > study.origin)
    if not unseen.any() or study.once.issuperset(window.types):
        return []
    return [
        f"No row covers the window of {short_call(study.spec.ascertainment)} for {subjects(data.ids[unseen])}, so "
        "their selection is not corrected for. Start their rows at the beginning of the time that is known to be free "
        "of events."
    ]


def masked_cure(study: BoundFrailty, values: Values) -> list[str]:
    found = []
    if study.spec.cure is not None and (unmasked := _still_event_free(study, values)) > 0.1:
        found.append(
            f"Follow-up is too short to tell cure from low frailty: {unmasked:.0%} of typical subjects who are not "
            "cured would still have had no event near its end. The cure fraction rests on the frailty distribution "
            "and the baselines; compare frailty families before you report it."
        )
    return found


def vague_rho(study: BoundFrailty, draws: Values) -> list[str]:
    found = []
    if "rho" in study.rows:
        lower, upper = np.nanquantile(draws["rho"], [0.025, 0.975])
        prior = study.spec.priors.get("rho")
        least, most = np.nanquantile(draws["theta_terminal"], [0.025, 0.975])
        if (
            upper - lower > 0.5
            or most > 8 * least
            or (prior is not None and np.std(draws["rho"]) > 0.8 * _prior_sd(study))
        ):
            found.append(
                f"The data barely inform rho (95% interval {lower:.2f} to {upper:.2f}): with one death a subject, it "
                "trades off against theta_terminal. It leans on both priors: try others, or fix it."
            )
    return found


def _prior_sd(study: BoundFrailty) -> float:
    grid = np.linspace(-1, 1, 2001)[1:-1]
    prior = study.spec.priors["rho"]
    inside = grid[np.asarray(prior.support(grid))]
    weights = np.exp(np.asarray(prior.log_prob(inside)))
    return float(np.sqrt(np.cov(inside, aweights=weights, ddof=0)))


def _still_event_free(study: BoundFrailty, values: Values) -> float:
    end, totals = np.quantile(study.data.exit, 0.95), {}
    for name in study.outcomes:
        hazard = study.hazards[name]
        times = np.array([[[study.origin]], [[end]]]) - study.origin * hazard.gap
        stratum = study.own.covariates[name].stratum
        typical = hazard.typical(None if stratum is None else int(np.bincount(stratum).argmax()))
        totals[name] = hazard.process.growth(typical, *times)(values).item()
    return float(np.exp(study.exact.frailty(values).log_k(History({}, totals))))
