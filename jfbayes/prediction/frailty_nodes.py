"""Nodes of the frailty for a batch of draws, given each person's history."""

from collections.abc import Iterable

import numpy as np

from jfbayes.interface.curves import Batch
from jfbayes.likelihood.frailties import Frailty, History
from jfbayes.likelihood.quadrature import Rule

_LARGEST = 100.0  # Of a log multiplier.


def in_lanes(frailty: Frailty, batch: Batch, people: int) -> Frailty:
    """The frailty with each draw's parameters repeated for these people, on a last axis."""
    names = batch.stack.keys() & {"theta", "rho", "theta_terminal", *(own.parameter for own in frailty.loadings)}
    return type(frailty)({name: np.repeat(batch.stack[name].T, people, axis=-1) for name in names}, frailty.loadings)


def spread_of(frailty: Frailty) -> float:
    """How far the frailty spreads a log rate. The further, the more sharply survival falls between two nodes."""
    if not frailty.dimensions:
        return 0.0
    powers = [np.sqrt(frailty.theta) * np.abs(frailty.power(own.process)) for own in frailty.loadings]
    return float(np.nan_to_num(np.nanmax(powers)))


def weighted(
    frailty: Frailty, history: History, rule: Rule, processes: Iterable[str]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Log weights that add up to K, and the processes' multipliers: (second frailty's nodes, first's, lanes)."""
    effects, log_weights = frailty.nodes(history, rule)
    return log_weights, {
        name: np.broadcast_to(np.exp(np.minimum(frailty.log_multiplier(name, effects), _LARGEST)), log_weights.shape)
        for name in processes
    }
