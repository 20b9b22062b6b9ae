"""Differences in accuracy between forecasts of the same outcomes, on shared bootstrap samples.

`jf.compare` calls it.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jfbayes.analysis.accuracy.landmark import AccuracyResult, resampled, with_intervals
from jfbayes.analysis.accuracy.scores import Scorer
from jfbayes.errors import ModelError, listing, warn

_OF_THE_DATA = ("brier_null", "rmse_null", "observed")  # The same whatever the forecast.


def _shared_quantities(results: Mapping[str, AccuracyResult]) -> list[str]:
    (name, first), *others = results.items()
    shared = [q for q in first._scored.pairs if all(q in rival._scored.pairs for _, rival in others)]
    if not shared:
        raise ModelError(f"The accuracies {listing(results)} score no quantity in common.")
    for other, rival in others:
        a, b = first._scored, rival._scored
        for differs, what, remedy in (
            (
                (rival.landmark, rival.horizon) != (first.landmark, first.horizon),
                "landmarks or horizons",
                "the same two",
            ),
            (rival.level != first.level, "levels", "the same level="),
            (not np.array_equal(a.ids, b.ids), "subjects", "the same data="),
        ):
            if differs:
                raise ModelError(f"{name!r} and {other!r} have different {what}. Give both accuracies {remedy}.")
        outcomes = all(np.array_equal(a.pairs[q].outcome, b.pairs[q].outcome) for q in shared)
        if not (outcomes and np.array_equal(a.window.weights(a.weights), b.window.weights(b.weights))):
            raise ModelError(
                f"{name!r} and {other!r} score different outcomes, or weigh the subjects differently. Give both models "
                "the same causes and types of event, and the same data."
            )
    return shared


def paired(results: Mapping[str, AccuracyResult]) -> pd.DataFrame:
    shared, (reference, *others) = _shared_quantities(results), results
    if optimistic := [name for name, accuracy in results.items() if accuracy.optimistic]:
        warn(f"{listing(optimistic)} scored the fitted data, which favours the larger model. Give new data, or folds=.")
    if left := dict.fromkeys(q for accuracy in results.values() for q in accuracy._scored.pairs if q not in shared):
        warn(f"Not every accuracy has {listing(left)}, which the comparison leaves out.")
    scorers = {(name, q): Scorer(accuracy._scored.pairs[q]) for name, accuracy in results.items() for q in shared}
    first, rows = results[reference], []
    with np.errstate(all="ignore"):
        for weights in resampled(first._scored, 0):
            scores = {key: scorer(*weights) for key, scorer in scorers.items()}
            rows.append(
                {
                    (f"{name} - {reference}", q, measure): value - scores[reference, q][measure]
                    for name in others
                    for q in shared
                    for measure, value in scores[name, q].items()
                    if measure not in _OF_THE_DATA
                }
            )
    index = pd.MultiIndex.from_tuples(rows[0], names=["difference", "quantity", "measure"])
    return pd.DataFrame(with_intervals([list(row.values()) for row in rows], first.level), index)
