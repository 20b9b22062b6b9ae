"""`jf.compare`, by which users rank fits of the same data."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jfbayes.analysis.accuracy import differences
from jfbayes.analysis.accuracy.landmark import AccuracyResult
from jfbayes.analysis.comparison import loo
from jfbayes.api.fits.estimate import Estimate
from jfbayes.api.fits.posterior import Posterior
from jfbayes.errors import ModelError, listing, warn


def compare(fits: Mapping[str, Any]) -> pd.DataFrame:
    """Rank named fits, best first: posteriors by leave-one-subject-out, and maximum likelihood fits by AIC.

    Fits whose likelihoods are not of the same outcomes under the same selection are refused.

    Given the results of `accuracy` instead, it sets each against the first, on the same bootstrap samples of subjects.

    Args:
        fits: Two or more fits of the same data, by name; or accuracies for the same subjects, landmark and horizon.

    Returns:
        A table with a row for each fit; or the difference in each measure of accuracy, with its interval.

    Example:
        >>> jf.compare({"free": estimate, "unrelated": model.replace(fixed={"gamma": 0}).optimize(data, method="mle")})
        >>> simple = model.replace(terminal="1").optimize(data)
        >>> asked = {"landmark": 12, "horizon": 12, "folds": 2, "seed": 1}
        >>> jf.compare({"simple": simple.accuracy(**asked), "full": estimate.accuracy(**asked)})
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise ModelError('Give two or more fits by name: jf.compare({"gamma": first, "lognormal": second}).')
    if all(isinstance(fit, AccuracyResult) for fit in fits.values()):
        return differences.paired(fits)
    posteriors = all(isinstance(fit, Posterior) for fit in fits.values())
    if not posteriors and not all(isinstance(fit, Estimate) and fit.method == "mle" for fit in fits.values()):
        raise ModelError(
            'Compare posteriors with each other, fits by method="mle" with each other, or accuracies with each other.'
        )
    for name, fit in fits.items():
        fit._require_records(f"Comparing {name!r} with other fits")
    loo.require_comparable({name: fit._study for name, fit in fits.items()})
    if doubtful := [name for name, fit in fits.items() if not fit.diagnose().ok]:
        warn(f"The verdict on {listing(doubtful)} has problems, so the ranking may be wrong. See diagnose().")
    if posteriors:
        size = loo.affordable(max(len(fit._draws) for fit in fits.values()))
        return loo.rank_by_loo(
            {name: fit.loo(subsample=size if size < fit.n_subjects else None) for name, fit in fits.items()}
        )
    if len({tuple(label for label, (p, _) in fit._study.rows.items() if p.of_covariate) for fit in fits.values()}) > 1:
        raise ModelError(
            "These fits model the covariates with blanks differently, and AIC would rank those models too. Give them "
            "the same missing= as a dict, or compare posteriors, which are ranked by the outcomes alone."
        )
    rows = {name: (fit.log_likelihood, len(fit._study.rows), fit.aic) for name, fit in fits.items()}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["log_likelihood", "parameters", "aic"]).sort_values(
        "aic"
    )
    return table.assign(aic_difference=table["aic"] - table["aic"].iloc[0])
