from collections.abc import Callable

import numpy as np

from jfbayes.likelihood.arrays import Array, namespace
from jfbayes.likelihood.frailties.base import Frailty, History
from jfbayes.likelihood.integrand import TINY, Integrand
from jfbayes.likelihood.parameters import Parameter
from jfbayes.likelihood.quadrature import STANDARD, Rule


class NoFrailty(Frailty):
    """u = v = 1, so there is nothing to integrate."""

    dimensions = 0

    @classmethod
    def parameters(cls, joint: bool) -> list[Parameter]:
        return []

    def integrand(self, history: History) -> tuple[Integrand, Array]:
        raise TypeError("A point mass has no density.")

    def log_k(self, history: History, rule: Rule = STANDARD, needed: Array | None = None) -> Array:
        return 0 * (history.events + history.deaths) - history.rate - history.hazard

    def log_some(self, window: Array, hazard: Array, rule: Rule = STANDARD) -> Array:
        xp = namespace(window)
        return xp.log(TINY - xp.expm1(-window)) - hazard

    def mixture(self, history: History) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        return np.ones(1), lambda hazard: np.exp(history.hazard - hazard)[None]

    def draw(self, rng: np.random.Generator, history: History) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(np.broadcast(*history).shape), np.zeros(np.broadcast(*history).shape)
