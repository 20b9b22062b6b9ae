"""No frailty at all, for frailty=None, behind the interface of the distributions."""

from collections.abc import Sequence

import numpy as np

from jfbayes.likelihood.arrays import Array, namespace
from jfbayes.likelihood.defaults import Defaults
from jfbayes.likelihood.frailties.base import ByProcess, Frailty, FrailtyNodes, History, Loading
from jfbayes.likelihood.integrand import TINY, Integrand
from jfbayes.likelihood.parameters import Parameter
from jfbayes.likelihood.quadrature import STANDARD, Rule


class NoFrailty(Frailty):
    """u = 1, so there is nothing to integrate."""

    dimensions = 0

    @classmethod
    def parameters(cls, loadings: Sequence[Loading], defaults: Defaults) -> list[Parameter]:
        return []

    def density(self) -> tuple[Integrand, Array]:
        raise TypeError("A point mass has no density.")

    def power(self, process: str) -> float:
        return 0.0

    def log_multiplier(self, process: str, effects: Array | Sequence[Array]) -> float:
        return 0.0

    def log_k(self, history: History, rule: Rule = STANDARD, needed: Array | None = None) -> Array:
        return np.zeros(history.shape) - sum(history.totals.values())

    def log_at_least_one(self, window: ByProcess, history: History, rule: Rule = STANDARD) -> Array:
        xp = namespace(window)
        return xp.log(TINY - xp.expm1(-sum(window.values()))) + self.log_k(history)

    def nodes(self, history: History, rule: Rule) -> FrailtyNodes:
        return FrailtyNodes((), self.log_k(history)[None, None])

    def draw(self, rng: np.random.Generator, history: History) -> np.ndarray:
        return np.zeros((0, *history.shape))
