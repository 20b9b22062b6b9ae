"""A fit's accuracy: on new subjects, on its own, or on each fold of them after a refit without it.

`fit.accuracy` calls it.
"""

from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.analysis.accuracy import landmark
from jfbayes.analysis.accuracy.landmark import AccuracyResult, Basis, Period, Predictions
from jfbayes.analysis.draws import tails
from jfbayes.analysis.estimands import forecasts
from jfbayes.analysis.planning import replicates
from jfbayes.errors import ModelError, counted, quietly, require_count, warn
from jfbayes.inference.sampling.runner import require_executor
from jfbayes.randomness import generator


def _held_out(
    model: Any,
    data: Any,
    kept: np.ndarray,
    scored: np.ndarray,
    refit: tuple[str, dict[str, Any]],
    period: Period,
    draws: int | None,
) -> dict[str, Any]:
    with quietly():  # The fit itself has warned of these data, and a refit's verdict is reported.
        fit = getattr(model, refit[0])(data.subset(kept), **refit[1])
        found = landmark.predict(fit._draws, data.subset(scored & ~kept), period, draws)
    return {"predictions": found, "ok": fit.diagnose().ok}


def _folds(data: Any, scored: np.ndarray, folds: int, seed: int | None) -> np.ndarray:
    """Dealt in turn, so that each fold has its share of those who are scored, and of their deaths."""
    order = np.lexsort((generator(seed, "folds").random(data.n_subjects), data.cause, scored))
    return np.argsort(order) % folds


def _cross_validated(
    fit: Any, period: Period, folds: int, seed: int | None, executor: Executor | None, draws: int | None
) -> tuple[Predictions, int]:
    """Also gives the number of refits whose verdict has problems."""
    model, data, refit = fit.model, fit.data, fit._refit()
    if hasattr(model, "origin"):  # Whoever entered first may be left out.
        model = model.replace(origin=fit._study.origin)
    fold = _folds(data, scored := period.holds(fit._study, data), folds, seed)
    tasks = {str(k): (_held_out, model, data, fold != k, scored, refit, period, draws) for k in range(folds)}
    with quietly():
        results = [rows[0] for rows in replicates.run_tasks(tasks, executor, None).values()]
    for k, result in enumerate(results):
        if "error" in result:
            raise ModelError(f"Fold {k + 1} failed. {result['error']} More folds leave more subjects in each refit.")
    order = np.argsort(fold[scored], kind="stable")
    stacked = pd.concat([pd.DataFrame(result["predictions"]) for result in results]).set_axis(order).sort_index()
    return {name: stacked[name].to_numpy() for name in stacked}, sum(not result["ok"] for result in results)


def assess(
    fit: Any,
    source: Any,
    period: Period,
    folds: int | None,
    executor: Executor | None,
    level: float,
    draws: int | None,
    seed: int | None,
) -> AccuracyResult:
    study = fit._study
    tails(level)
    require_executor(executor)
    if folds is not None and source is not None:
        raise ModelError("folds= splits the fitted data. Give it or data=, not both.")
    if folds is not None and study.completed:
        raise ModelError(
            "folds= is not supported for completed data sets: their imputations have seen the outcomes of those who "
            'would be held out. Give new data, or fit with missing="impute".'
        )
    data = landmark.at_landmark(study, forecasts.chosen(study, source, None), period)
    if folds is not None:
        require_count("folds", folds, 2, data.n_subjects)
        predictions, doubtful = _cross_validated(fit, period, folds, seed, executor, draws)
        basis = f"Cross-validated in {folds} folds of whole subjects."
        if doubtful:
            warn(caution := f"The verdict has problems in {doubtful} of the {folds} refits.")
            basis += f" {caution}"
        return landmark.score(study, data, period, predictions, level, seed, Basis(basis))
    basis = "Measured on new subjects."
    if fitted := landmark.already_fitted(study, data):
        basis = f"Optimistic: measured on {counted(fitted, 'subject')} of the fitted data. Give new data, or folds=."
        warn(basis)
    predictions = landmark.predict(fit._draws, data, period, draws)
    return landmark.score(study, data, period, predictions, level, seed, Basis(basis, bool(fitted)))
