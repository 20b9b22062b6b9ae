"""Power-scaling: how far each estimate moves when the prior or the likelihood is raised to a power near 1.

`fit.sensitivity` calls it.
"""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from jfbayes import display
from jfbayes.analysis import wording
from jfbayes.errors import listing, warn
from jfbayes.inference.horseshoe import UnderHorseshoe
from jfbayes.inference.sampling import datatree
from jfbayes.likelihood.parameters import VARIANCE, Shrunk
from jfbayes.tables import cells

THRESHOLD, SLIGHT = 0.05, 0.1  # Of a sensitivity.
NOTICEABLE = 0.3  # The shift of an interval's end, in posterior sds, from which a reader would see a difference.
UNMOVED = (
    "No estimate moves enough to matter when the priors of this fit are made slightly stronger or weaker. A quite "
    "different prior may still move it."
)
_CONFLICT = "possible prior-data conflict"
_POWERS = (0.99, 1.01)


def _is_flat(log_density: np.ndarray) -> bool:
    return bool(np.ptp(log_density) < 1e-9)


def _chosen_priors(study: Any, values: dict[str, np.ndarray], has_ours: bool) -> dict[str, np.ndarray]:
    """The log priors to scale. A power of a density depends on its scale, so each is taken as it was stated."""
    terms = datatree.log_prior(study, values)
    for part in study.layout.parts if has_ours else ():
        is_variance = part.support == VARIANCE and part.name in study.layout.scalars
        if part.custom is None and (part.family == "LogNormal" or is_variance):
            # The defaults are for the log of a shape and the root of a variance.
            elements = values[part.name].reshape(*terms[part.name].shape, -1)
            logs = np.log(elements if part.index is None else elements[..., list(part.index)]).sum(axis=-1)
            terms[part.name] = terms[part.name] + logs / (2 if is_variance else 1)
        if part.custom is None and isinstance(part, Shrunk):
            # Given its sd, a random walk or a centre's effect is part of the model. Scaling it would swamp the rest.
            for name in (part.term, *(part.hyperparameters[1:] if isinstance(part, UnderHorseshoe) else ())):
                terms.pop(name, None)
    if flat := [name for name, term in terms.items() if _is_flat(term)]:
        warn(
            f"The prior of {listing(flat)} is flat, and so is every power of it: sensitivity() cannot tell whether its "
            "bounds matter. Try other bounds with compare_priors."
        )
    return terms


def _term_of(study: Any, label: str) -> str:
    """The term of the log prior that holds this row's own prior, or "". Its parameter may have other terms too."""
    if label not in study.rows:
        return ""
    parameter, element = study.rows[label]
    parts = (part for part in study.layout.parts if part.name == parameter.name)
    holding = (part.term for part in parts if part.index is None or element in part.index)
    return next(holding, parameter.name if parameter.site else "")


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


def interval_shift(scores: np.ndarray, log_prior: np.ndarray) -> float:
    """How far the farther end of a 95% interval moves as the prior's power goes from 1 to 0, to first order.

    `scores` are standardised draws. The derivative of a mean in the power is a covariance.
    """
    centred = log_prior - log_prior.mean()
    return float(abs(np.mean(centred * scores)) + 1.96 * abs(np.mean(centred * scores**2)) / 2)


def matters(table: pd.DataFrame) -> pd.Series:
    """The flagged rows, but for a slight conflict that the estimate's own prior has next to no part in."""
    slight = (table["interval_shift"] < NOTICEABLE) & (table["prior"] < SLIGHT)
    return (table["diagnosis"] != "ok") & ~(slight & (table["diagnosis"] == _CONFLICT))


def prediction_in_words(kind: str, curve: Any, row: int, step: int) -> str:
    """Such as "survival at 36 months, for sex = F", of one cell of a `RequestedCurve`."""
    when = partial(wording.when, unit=curve.study.data.time_unit)
    since = "" if curve.request.alive_at is None else f" from {when(curve.start)}"
    whom = (
        "all subjects"
        if curve.average
        else ", ".join(f"{k} = {cells.label(v.iloc[row])}" for k, v in curve.frame.items())
    )
    return f"{kind} at {when(curve.times[step])}{since}, for {whom}"


def _explained(words: dict[str, str], table: pd.DataFrame) -> tuple[str, display.Sections]:
    table = table.rename(index=words)
    flagged, large = table["diagnosis"] != "ok", matters(table)
    found = [] if flagged.any() else [UNMOVED]
    if (table["diagnosis"] == "priors not known").all():
        found, large = ["The priors are not known, so there is no verdict."], large & False
        flagged = large
    if large.any():
        found.append(f"The priors may matter for {listing(table.index[large], 12)}. Try others with compare_priors.")
    if (slight := flagged & ~large).any():
        found.append(f"The conflict in {listing(table.index[slight], 12)} is too slight to matter.")
    key = {
        "prior": f"How much the posterior changes as the priors are made slightly stronger or weaker. It has no unit, "
        f"and over {THRESHOLD} is flagged.",
        "likelihood": "The same for the data. If both are high, the two pull apart. If only prior is, "
        "the data say little.",
        "interval_shift": "Roughly how far an end of the 95% interval would move without the parameter's own "
        f"prior, or a prediction's without any, in posterior standard deviations. A conflict is slight if this is "
        f"under {NOTICEABLE} and prior is under {SLIGHT}.",
    }
    return "Sensitivity to the priors", {"What was found": found, "By power-scaling": table, display.KEY: key}


def power_scale(
    study: Any,
    values: dict[str, np.ndarray],
    log_likelihood: np.ndarray,
    quantities: dict[str, np.ndarray],
    has_ours: bool = True,
    words: dict[str, str] | None = None,
    borrowed: Collection[str] = (),
) -> pd.DataFrame:
    """ArviZ's power-scaling sensitivity. Every array leads with (chains, draws).

    `has_ours` is false for draws of a user's NumPyro model that has priors of its own in the place of the study's.
    `words` are printed in the place of some labels. Power-scaling takes any informative prior for a conflict, so the
    `borrowed` labels are left to the weight of their borrowed part.
    """
    varying = [label for label, draws in quantities.items() if np.ptp(draws) != 0]
    stacked = np.stack([quantities[label] for label in varying], axis=-1)
    stacked = (stacked - stacked.mean(axis=(0, 1))) / stacked.std(axis=(0, 1))
    terms = _chosen_priors(study, values, has_ours)
    totals = {"prior": sum(terms.values(), np.zeros(log_likelihood.shape)), "likelihood": log_likelihood}
    owners = [_term_of(study, label) for label in varying]
    with np.errstate(all="ignore"):
        columns = {group: _sensitivities(stacked, total) for group, total in totals.items()}
        shifts = [interval_shift(stacked[..., i], terms.get(name, totals["prior"])) for i, name in enumerate(owners)]
    table = pd.DataFrame(columns, index=varying).reindex(list(quantities), fill_value=0.0)
    leans, informed = table["prior"] > THRESHOLD, table["likelihood"] > THRESHOLD
    verdicts = {
        "could not be computed": table.isna().any(axis=1),
        "borrowed, and so meant to matter": leans & table.index.isin(list(borrowed)),
        _CONFLICT: leans & informed,
        "strong prior, weak data": leans,
    }
    table["diagnosis"] = np.select(list(verdicts.values()), list(verdicts), "ok")
    table["interval_shift"] = pd.Series(shifts, varying).reindex(table.index, fill_value=0.0)
    return display.Explained.of(table, partial(_explained, words or {}))
