"""Pareto-smoothed importance weights for `importance` and the analyses, with a k that is never good by accident."""

from contextlib import suppress

import numpy as np
from scipy.special import log_softmax

_FLOOR, _EQUAL = -700.0, 1e-12


def smoothed(log_weights: np.ndarray, efficiency: float = 1.0) -> tuple[np.ndarray, float]:
    """Normalised log weights, and their tail's Pareto k. With no tail to fit, they stay raw and k is infinite."""
    from arviz_stats.base import array_stats

    finite = np.isfinite(log_weights)
    largest = log_weights[finite].max() if finite.any() else 0.0
    raw = np.maximum(np.where(finite, log_weights, -np.inf) - largest, _FLOOR)
    if finite.all() and np.ptp(raw) < _EQUAL:
        return log_softmax(raw), 0.0
    if (log_weights < np.inf).all():
        with np.errstate(all="ignore"), suppress(ValueError):  # ArviZ refuses a tail that is short or all ties.
            # Its routine is written for leave-one-out, and takes the negative of a log weight.
            logs, pareto_k = array_stats.psislw(-raw, r_eff=efficiency)
            if np.isfinite(logs).all() and np.isfinite(pareto_k):
                return log_softmax(logs), float(pareto_k)
    return log_softmax(raw), np.inf
