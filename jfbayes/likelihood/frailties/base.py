"""What every frailty distribution provides, given its integrand."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from jfbayes.likelihood import quadrature, rejection
from jfbayes.likelihood.arrays import Array, Values, namespace
from jfbayes.likelihood.integrand import TINY, Integrand, Table
from jfbayes.likelihood.parameters import REAL, VARIANCE, Parameter, Part, scalar
from jfbayes.likelihood.quadrature import STANDARD, Rule

SMALLEST_VARIANCE = 1e-10  # A floor: below it, rounding error would swamp the integrand.
_LOG_ZERO = -1e4


class History(NamedTuple):
    """What a subject's record says about the frailties u (recurrence) and v (death)."""

    events: Array
    deaths: Array
    rate: Array  # Cumulative recurrence rate at u = 1.
    hazard: Array  # Cumulative hazard of death at v = 1.

    @property
    def log_hazard(self) -> Array:
        xp = namespace(self)
        return xp.where(self.hazard > 0, xp.log(self.hazard + TINY), _LOG_ZERO)


def variance(name: str, width: float = 2.0, kind: type[Part] = Part) -> Parameter:
    """Gamma(1/2, 1 / (2 width**2)) on a variance is HalfNormal(width) on its square root."""
    parameter = scalar(name, VARIANCE, "Gamma", 0.5, 0.5 / width**2, scale=0.7, kind=kind)
    return parameter._replace(default=(f"{parameter.default[0]}, which is HalfNormal({width:g}) on its square root",))


@dataclass(frozen=True)
class Frailty(ABC):
    """A frailty distribution at given parameter values. `power` is gamma where that is known before fitting."""

    values: Values
    power: float | None
    dimensions: ClassVar[int] = 1

    @classmethod
    def parameters(cls, joint: bool) -> list[Parameter]:
        return [variance("theta"), *([scalar("gamma", REAL, "Normal", 0.0, 2.0)] if joint else [])]

    @property
    def theta(self) -> Array:
        return namespace(self.values).sqrt(self.values["theta"] ** 2 + SMALLEST_VARIANCE**2)

    @property
    def gamma(self) -> Array:
        return self.values["gamma"] if self.power is None else self.power

    @property
    def spread(self) -> Array | None:
        """The variance of log v given u, unless v is a function of u."""
        return None

    @abstractmethod
    def integrand(self, history: History) -> tuple[Integrand, Array]:
        """The log of K's integrand in w = log u, and the constant to add to it."""

    def log_k(self, history: History, rule: Rule = STANDARD, needed: Array | None = None) -> Array:
        """log E[u**events * v**deaths * exp(-rate*u - hazard*v)]."""
        f, constant = self.integrand(history)
        return constant + quadrature.log_integral(f, self.spread, rule, needed)

    def log_some(self, window: Array, hazard: Array, rule: Rule = STANDARD) -> Array:
        """log E[(1 - exp(-window*u)) * exp(-hazard*v)], integrated directly: a difference would lose digits."""
        xp = namespace(self.values, window)
        w, log_weight = self._weighted_nodes(History(0.0, 0.0, 0 * window, hazard + 0 * window), rule)
        peak = log_weight.max(axis=0)
        chance = -xp.expm1(-window * xp.exp(xp.minimum(w, 100.0)))
        return peak + xp.log((xp.exp(log_weight - peak) * chance).sum(axis=0) + TINY)

    def _table(self, rule: Rule = STANDARD) -> Table | None:
        return None if self.spread is None else quadrature.tabulate(self.spread, rule)

    def _weighted_nodes(self, history: History, rule: Rule) -> tuple[Array, Array]:
        f, constant = self.integrand(history)
        table = self._table(rule)
        wide = Rule(4 * rule.nodes, rule.drop + 15)  # Callers weight the right tail more than the integrand does.
        w, width = quadrature.grid(f, wide, table).nodes(wide.nodes)
        return w, constant + f.terms(w, table)[0] + namespace(width).log(width)

    def mixture(self, history: History) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Nodes u for one living subject, and each node's weight among those still alive at a total hazard."""
        w, log_weight = self._weighted_nodes(History(*np.atleast_1d(*history)), STANDARD)
        table = self._table()

        def death(hazard: np.ndarray) -> np.ndarray:
            return self.integrand(history._replace(hazard=hazard))[0].terms(w, table)[2][0]

        log_weight = log_weight - np.logaddexp.reduce(log_weight[:, 0]) - death(history.hazard)
        return np.exp(w[:, 0]), lambda hazard: np.exp(log_weight + death(hazard))

    def draw(self, rng: np.random.Generator, history: History) -> tuple[np.ndarray, np.ndarray]:
        """Exact draws of log u and log v, given each subject's history."""
        w = rejection.draw(rng, self.integrand(history)[0], self._table())
        return w, self.gamma * w

    def latent(self, noise: Array, history: History) -> tuple[Array, Array, Array]:
        """log u, log v and the log density of `noise`, for explicit frailties.

        The noise is placed by a rough guess at each subject's posterior, which frees it from theta, and bent
        by a softplus, which turns the posterior's exponential wall into a parabola.
        """
        xp = namespace(self.values, noise)
        shape = 1 / self.theta + history.events + self.gamma**2 * history.deaths
        pull = self.gamma * (history.deaths - history.hazard) / (shape + self.gamma**2 * history.hazard)
        centre = xp.log((1 / self.theta + history.events) / (1 / self.theta + history.rate)) + pull
        width = xp.sqrt(1 / shape)
        soft = xp.logaddexp(0.0, 0.7 * width * noise[0])
        w = centre + 2 * xp.log(soft / np.log(2.0))
        log_jacobian = xp.log(1.4 * width / soft) + 0.7 * width * noise[0] - soft
        f, constant = self.integrand(History(0.0, 0.0, 0.0, 0.0))
        return w, self.gamma * w, constant + f._replace(power=0.0).terms(w, None)[0] + log_jacobian
