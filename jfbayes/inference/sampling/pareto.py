"""Pareto-smoothed importance weights for `importance` and the analyses, with a k that is never good by accident."""

from contextlib import suppress

import numpy as np

_FLOOR, _EQUAL = -700.0, 1e-12


def smoothed(log_weights: np.ndarray, efficiency: float = 1.0) -> tuple[np.ndarray, float]:
    """Normalised log weights, and their tail's Pareto k. With no tail to fit, they stay raw and k is infinite."""
    from arviz_stats.base import array_stats

    finite = np.isfinite(log_weights)
    raw = log_weights if (usual := finite.all()) else np.where(finite, log_weights, -np.inf)
    raw = np.maximum(raw - (raw.max() if usual or finite.any() else 0.0), _FLOOR)
    if usual and raw.min() > -_EQUAL:
        return _normalised(raw), 0.0
    if usual or (log_weights < np.inf).all():
        with np.errstate(all="ignore"), suppress(ValueError):  # ArviZ refuses a tail that is short or all ties.
            # Its routine is written for leave-one-out, and takes the negative of a log weight.
            logs, pareto_k = array_stats.psislw(-raw, r_eff=efficiency)
            if np.isfinite(logs.sum() + pareto_k):
                return _normalised(logs), float(pareto_k)
    return _normalised(raw), np.inf


def _normalised(logs: np.ndarray) -> np.ndarray:
    """For logs whose largest is between the floor and 0. It is several times as quick as SciPy's log_softmax."""
    return logs - np.log(np.exp(logs).sum())
