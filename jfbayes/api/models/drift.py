"""A design's false-positive rate and power under a borrowed prior. `model.operating_characteristics` calls it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy.special import ndtri

from jfbayes.analysis.draws import finite_numbers, require_probability
from jfbayes.api.fits.fit import Fit
from jfbayes.errors import ModelError, listing
from jfbayes.inference.borrowed import Borrowed

_USUAL_DRIFTS = (-0.6, -0.4, -0.2, 0.0, 0.2, 0.4, 0.6)
_FLAT = 10.0  # The sd of the prior under which each simulated study gives its own estimate.


def _true_effect(parameters: Any, test: str, changes: Mapping[str, float]) -> float:
    effect: Any
    if test in changes:
        effect = changes[test]
    elif isinstance(parameters, Fit):
        effect = parameters.summary().iloc[:, 0].get(test)
    else:
        effect = dict(parameters).get(test) if hasattr(parameters, "keys") else None
    if not isinstance(effect, int | float | np.number) or not effect:
        raise ModelError(f"Give the effect worth finding, other than 0, as changes={{{test!r}: ...}}.")
    return float(effect)


def table(
    model: Any, parameters: Any, size: int, test: str, drifts: Any, probability: float, options: dict[str, Any]
) -> pd.DataFrame:
    """Each study is fitted once without the prior. Its estimate then meets the prior at every drift in closed form."""
    borrowed = [key for key, prior in model.prior_table.items() if isinstance(prior, Borrowed)]
    if not isinstance(test, str) or test not in borrowed:
        raise ModelError(
            f"test={test!r} has no prior from jf.borrow in this model. Those that do: {listing(borrowed) or 'none'}."
        )
    if np.ndim(size) or "level" in options:
        raise ModelError("Give one size, and state the rule with probability= instead of level=.")
    require_probability("probability", probability, 0.975)
    prior, changes = model.priors[test], dict(options.pop("changes", None) or {})
    effect, part = _true_effect(parameters, test, changes), prior._borrowed_part
    earlier = float(part.weights @ part.means)
    drifts = (
        np.unique([*_USUAL_DRIFTS, -earlier, effect - earlier])
        if drifts is None
        else finite_numbers(drifts, "drifts must be numbers on the coefficient's scale, such as [-0.2, 0, 0.2]")
    )
    alone = model.replace(priors={**model.priors, test: dist.Normal(0.0, _FLAT)})

    columns, about = dict[str, Any](), {"earlier": earlier, "effect": effect, "probability": probability}
    for name, truth in (("false_positive", 0.0), ("power", effect)):
        studies = alone.power(parameters, size, test=test, changes=changes | {test: truth}, **options).studies
        count, done = len(studies), studies.dropna(subset=["lower", "upper"])
        estimate, se = done["estimate"].to_numpy(), (done["upper"] - done["lower"]).to_numpy() / (2 * ndtri(0.975))
        rates, weights = [], []
        for drift in drifts:
            means = prior._mixture.means.copy()
            means[prior._borrowed] += truth - drift - earlier
            posterior = prior._mixture._replace(means=means).updated(estimate, se)
            below = posterior.cdf(0.0)
            rates.append(np.sum((below if effect < 0 else 1 - below) > probability) / count)
            weights.append(posterior.weights[:, prior._borrowed].sum(axis=1).mean())
        columns |= {name: (rate := np.array(rates)), f"{name}_error": np.sqrt(rate * (1 - rate) / count)}
        columns[f"{name}_unborrowed"] = np.sum(np.sign(effect) * estimate / se > ndtri(probability)) / count
    result = pd.DataFrame(columns | {"posterior_weight": weights}, pd.Index(drifts, name="drift"))
    result.attrs = about
    return result
