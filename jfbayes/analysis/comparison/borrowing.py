"""How much of a borrowed prior a fit kept. `fit.borrowing`, the methods text and the report call it."""

from typing import Any

import numpy as np
import pandas as pd

from jfbayes.inference import priors
from jfbayes.inference.borrowed import Borrowed, NormalMixture

_COLUMNS = ["effective_sample_size", "prior_weight", "posterior_weight"]
_APART = 0.3  # Standard errors between the ends of two intervals, from which a reader would see a difference.


def borrowed_priors(fit: Any) -> dict[str, Borrowed]:
    """By the label of each coefficient that was fitted under one."""
    if not fit._knows_priors or getattr(fit, "method", None) == "mle":
        return {}
    program = fit._study.program
    returned = {key: program.typical(key) for key in program.outline.keys} if program else {}
    table = {key: priors.unwrapped(prior) for key, prior in (returned | dict(fit.model.prior_table)).items()}
    found = {label: table.get(label, table.get(parameter.name)) for label, (parameter, _) in fit._study.rows.items()}
    return {label: prior for label, prior in found.items() if isinstance(prior, Borrowed)}


def posterior_of_estimate(prior: Borrowed, mode: float, se: float) -> NormalMixture:
    """The posterior with all its modes, from one of them. The likelihood is taken to be normal."""
    slope, bend = prior._mixture.derivatives(mode)
    precision = np.maximum(se**-2.0 + bend, 1e-12)
    return prior._mixture.updated(mode - slope / precision, precision**-0.5)


def _weight(fit: Any, label: str, prior: Borrowed) -> float:
    study, draws = fit._study, fit._draws
    if draws.point is None:
        shares = prior._mixture.shares(study.table(fit._as_sampled)[..., list(study.rows).index(label)]).mean((0, 1))
    else:
        shares = posterior_of_estimate(prior, *fit.summary().loc[label, ["estimate", "se"]]).weights
    return float(shares[prior._borrowed].sum())


def table(fit: Any) -> pd.DataFrame:
    found = borrowed_priors(fit)
    rows = [[prior.effective_sample_size, 1 - prior.robust, _weight(fit, name, prior)] for name, prior in found.items()]
    return pd.DataFrame(rows, list(found), _COLUMNS, dtype=float)


def cautions(fit: Any) -> tuple[str, ...]:
    """Conflicts with the earlier studies, and estimates whose one normal misses the shape of the posterior."""
    found = []
    for label, prior in borrowed_priors(fit).items():
        if (weight := _weight(fit, label, prior)) < (1 - prior.robust) / 2:
            found.append(
                f"The data conflict with the earlier studies on {label!r}: the weight of the borrowed part fell from "
                f"{1 - prior.robust:.2f} to {weight:.2g}."
            )
        if fit.data.weights is not None and prior.robust:
            found.append(
                f"With weights, the borrowed part's weight for {label!r} is approximate, and so is the posterior under "
                "a conflict: the sandwich corrects the spread at one mode, and not the shares of two."
            )
        if fit._draws.point is not None and np.isfinite((row := fit.summary().loc[label])["se"]):
            posterior = posterior_of_estimate(prior, row["estimate"], row["se"])
            ends = np.array([posterior.quantile(share) for share in (0.025, 0.975)])
            if np.abs(ends - row[["lower", "upper"]].to_numpy(float)).max() > _APART * row["se"]:
                found.append(
                    f"Under its borrowed prior, the posterior of {label!r} is far from normal: its 95% interval is "
                    f"about {ends[0]:.3g} to {ends[1]:.3g}, and not the one at this mode. Use sample()."
                )
    return tuple(found)
