"""Scores of forecasts from a landmark, weighted by the inverse probability of censoring.

`landmark` and `differences` call it.
"""

from typing import NamedTuple

import numpy as np


class Window:
    """Subjects who are all under observation at a landmark, and are followed towards `end`."""

    def __init__(self, exit: np.ndarray, died: np.ndarray, end: float) -> None:
        self.died = died & (exit <= end * (1 + 1e-12))
        self.known = self.died | (exit >= end * (1 - 1e-12))  # The sum of landmark and horizon may be rounded.
        self._step = np.unique(np.where(self.known & ~self.died, np.inf, exit), return_inverse=True)[1]

    def weights(self, subject_weights: np.ndarray) -> np.ndarray:
        """`own` over the Kaplan-Meier chance of being uncensored, or 0 if censored. At a tie, death comes first."""
        lost, leaving = np.bincount(self._step, subject_weights * ~self.known), np.bincount(self._step, subject_weights)
        staying = np.append(np.cumsum(leaving[::-1])[::-1][1:], 0.0)
        followed = np.cumprod(np.divide(staying, staying + lost, out=np.ones(len(lost)), where=staying > 0))
        return subject_weights * self.known / np.append(1.0, followed)[self._step]


class Pairs(NamedTuple):
    """One quantity for each subject. `outcome` is not used for the censored."""

    predicted: np.ndarray
    outcome: np.ndarray
    binary: bool


def auc(ranks: np.ndarray, cases: np.ndarray, controls: np.ndarray) -> float:
    """The chance that a case has a higher rank than a control, with ties as half. Both are given as weights."""
    cases, controls = np.bincount(ranks, cases), np.bincount(ranks, controls)
    return float(cases @ (np.cumsum(controls) - controls / 2) / (cases.sum() * controls.sum()))


class Scorer:
    def __init__(self, pairs: Pairs) -> None:
        self.pairs, self.ranks = pairs, np.unique(pairs.predicted.round(12), return_inverse=True)[1]

    def __call__(self, subject_weights: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        predicted, outcome, binary = self.pairs
        shares = weights / weights.sum()
        mean = shares @ outcome
        error, null = shares @ (outcome - predicted) ** 2, shares @ (outcome - mean) ** 2
        if binary:
            found = {
                "auc": auc(self.ranks, shares * outcome, shares * (1 - outcome)),
                "brier": error,
                "brier_null": null,
            }
        else:
            found = {"rmse": np.sqrt(error), "rmse_null": np.sqrt(null)}
        return found | {
            "explained": 1 - error / null,
            "observed": mean,
            "predicted": subject_weights @ predicted / subject_weights.sum(),
        }
