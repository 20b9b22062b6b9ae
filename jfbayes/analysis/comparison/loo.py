"""Leave-one-subject-out cross-validation, and the ranking of fits. `fit.loo` and `jf.compare` call it."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from jfbayes import limits
from jfbayes.analysis.comparison import pointwise
from jfbayes.analysis.draws import Draws
from jfbayes.errors import ModelError, require_count, subjects, warn
from jfbayes.inference.sampling import datatree, pareto


def require_predictive(study: Any, what: str) -> None:
    if study.has_jumps:
        raise ModelError(
            f"{what} is not defined with a Breslow baseline: a subject left out takes their own jumps along, and the "
            "rest give their event times no probability. Compare with a Spline() or Piecewise() baseline."
        )


def affordable(draws: int) -> int:
    """How many subjects' log-likelihoods are held at once."""
    return max(100, limits.CELLS_BY_DEFAULT // draws)


def loo(draws: Draws, chains: int, whole: np.ndarray | None, subsample: int | None, efficiency: float) -> Any:
    """ArviZ's PSIS-LOO, on `whole` or else on a subsample corrected by every subject's fit at the posterior mean."""
    import arviz_stats
    import xarray as xr

    study, count = draws.study, draws.study.data.n_subjects
    if subsample is not None:
        require_count("subsample", subsample, 10, limits.ROWS)
    size = count if whole is not None else min(count, subsample or affordable(len(draws)))
    chosen = np.sort(np.random.default_rng(0).permutation(count)[:size])  # The same for every fit, so that they pair.
    data = study.data if size == count else study.data.subset(chosen)
    terms = whole if whole is not None else pointwise.matrix(draws, data)
    weighted = terms if study.weights is None else terms * np.maximum(study.weights[chosen], 1e-9)
    if (undefined := ~np.isfinite(terms).all(axis=0)).any():
        raise ModelError(
            f"The likelihood of {subjects(data.ids[undefined])} is 0 or undefined in some draws, so leave-one-out "
            "cannot be computed. See fit.diagnose(), and tighten the priors of any parameter that runs off."
        )
    axes = {"outcome": {"subject": data.ids}}
    group = datatree.dataset({"outcome": weighted.reshape(chains, -1, size)}, axes, copy=False)
    log_weights, shapes = np.empty(weighted.shape, order="F"), np.empty(size)
    for i, own in enumerate(weighted.T):
        log_weights[:, i], shapes[i] = pareto.smoothed(-own, efficiency)
    smoothing: dict[str, Any] = {
        "log_weights": group["outcome"].copy(deep=False, data=log_weights.reshape(chains, -1, size)),
        "pareto_k": xr.DataArray(shapes, {"subject": group["subject"]}),
    }
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="arviz_stats")  # The warning below names the subjects.
        result = arviz_stats.loo(
            xr.DataTree.from_dict({"log_likelihood": group}), pointwise=True, reff=efficiency, **smoothing
        )
    if (covariates := pointwise.of_covariates(draws, data)) is not None:
        terms = terms - covariates
    if study.weights is not None or covariates is not None:
        _weigh(result, terms, log_weights, np.ones(size) if data.weights is None else data.weights)
    if (unreliable := shapes > result.good_k).any():
        warn(
            f"Leaving out {subjects(data.ids[unreliable])} changes the posterior too much for PSIS-LOO to be reliable."
        )
    surrogate = _at_mean(draws) if size < count else None
    result.subject_terms = (np.asarray(result.elpd_i), surrogate, chosen)
    return result if surrogate is None else _subsampled(result, study.data.ids)


def _at_mean(draws: Draws) -> np.ndarray:
    study, mean = draws.study, {name: np.mean(array, axis=0) for name, array in draws.stack.items()}
    if (covariates := study.of_covariates(data := study.data)) is None:
        return study.pointwise(mean)
    covariate_terms = covariates.pointwise(mean)[: data.n_subjects]
    return study.pointwise(mean) - covariate_terms * (1.0 if data.weights is None else data.weights)


def _subsampled(part: Any, ids: np.ndarray) -> Any:
    """The result for a subsample, in the form by which ArviZ's `compare` knows one."""
    import xarray as xr
    from arviz_stats import utils

    exact, surrogate, chosen = part.subject_terms
    elpd, se, subsampling_se = total(exact, surrogate, chosen)

    def everyone(others: np.ndarray, sampled: Any) -> xr.DataArray:
        filled = np.array(others, float)
        filled[chosen] = sampled
        return xr.DataArray(filled, {"subject": np.array(ids, dtype=str)}, "subject")

    fields: dict[str, Any] = {field.name: getattr(part, field.name) for field in dataclasses.fields(part)} | {
        "elpd": elpd,
        "se": se,
        "p": part.p * len(ids) / len(chosen),
        "n_data_points": len(ids),
        # ArviZ leaves the other subjects NaN, from which its `compare` makes equal stacking weights.
        "elpd_i": everyone(surrogate + np.mean(exact - surrogate[chosen]), exact),
        "pareto_k": everyone(np.full(len(ids), np.nan), part.pareto_k),
        "elpd_loo_approx": everyone(surrogate, surrogate[chosen]),
        "loo_subsample_observations": chosen,
        "subsample_size": len(chosen),
        "subsampling_se": subsampling_se,
    }
    kind: Any = getattr(utils, "ELPDDataLOOSubsample", utils.ELPDData)  # Older versions have one class.
    result = kind(**fields)
    result.subject_terms = part.subject_terms
    return result


def _weigh(result: Any, terms: np.ndarray, log_weights: np.ndarray, weights: np.ndarray) -> None:
    """Leaving a subject out removes their whole weighted term. What is predicted is their outcome, then weighted."""
    each = weights * logsumexp(log_weights + terms, axis=0)
    result.elpd_i, (result.elpd, result.se, _) = result.elpd_i.copy(data=each), total(each, None, weights)
    result.p = float(weights @ (logsumexp(terms, axis=0) - np.log(len(terms))) - result.elpd)


def total(exact: np.ndarray, surrogate: np.ndarray | None, chosen: np.ndarray) -> tuple[float, float, float]:
    """A sum over all subjects, its standard error, and the error added by knowing only the chosen ones exactly."""
    if surrogate is None:
        return float(exact.sum()), float(np.sqrt(len(exact) * exact.var())), 0.0
    count, gap = len(surrogate), exact - surrogate[chosen]
    value = surrogate.sum() + count * gap.mean()
    squares = (surrogate**2).sum() + count * (exact**2 - surrogate[chosen] ** 2).mean()
    sampling = count * np.sqrt((1 - len(gap) / count) * gap.var(ddof=1) / len(gap))
    return float(value), float(np.sqrt(max(squares - value**2 / count, 0.0))), float(sampling)


def require_comparable(studies: Mapping[str, Any]) -> None:
    (first, study), *others = studies.items()
    reference = study.observation.conditioning()
    for name, other in others:
        for aspect, value in other.observation.conditioning().items():
            if reference.get(aspect) != value:
                raise ModelError(
                    f"{first!r} and {name!r} cannot be ranked: they differ in {aspect}, so their likelihoods are not "
                    "probabilities of the same thing. Compare their estimates or their predictive checks instead."
                )


def rank_by_loo(results: Mapping[str, Any]) -> pd.DataFrame:
    order = sorted(results, key=lambda name: -results[name].elpd)
    best, rows = results[order[0]].subject_terms, {}
    for name in order:
        result, (exact, surrogate, chosen) = results[name], results[name].subject_terms
        difference, error, sampling = total(exact - best[0], None if surrogate is None else surrogate - best[1], chosen)
        rows[name] = {"elpd": result.elpd, "se": result.se, "p_loo": result.p, "elpd_difference": difference}
        rows[name] |= {"difference_se": np.hypot(error, sampling), "max_pareto_k": float(result.pareto_k.max())}
    return pd.DataFrame.from_dict(rows, orient="index")
