"""The gamma distribution, for frailty="gamma", with its closed forms. See "The integral" in docs/methods.md."""

import math

import jax
import numpy as np

from jfbayes.likelihood import rejection, tabulation
from jfbayes.likelihood.arrays import BLOCK, ZERO, Array, is_jax, namespace
from jfbayes.likelihood.frailties.base import ByProcess, Frailty, History, log_of
from jfbayes.likelihood.integrand import TINY, Integrand
from jfbayes.likelihood.quadrature import STANDARD, Rule

_TABLE_PAYS = 15_000  # Integrals. A table takes 144 for each count of events that occurs, with a death or without.
_SHIFT = 10


class GammaFrailty(Frailty):
    """u is gamma with mean 1 and variance theta. Where every power is 0 or 1, its integrals are closed."""

    def density(self) -> tuple[Integrand, Array]:
        k = 1 / self.theta
        return Integrand(k, 0.0, k), namespace(k).log(k / (2 * np.pi)) / 2 - _stirling(k)

    def log_k(self, history: History, rule: Rule = STANDARD, needed: Array | None = None) -> Array:
        if hazards := self._cumulative_hazard_terms(*history):
            first, *others = hazards
            suits_table = is_jax(self.values) and rule.is_standard and not others and first in history.totals
            if suits_table and needed is not None and needed.size >= _TABLE_PAYS and not needed.size % BLOCK:
                return self._from_table(history, first, needed)
            return super().log_k(history, rule, needed)
        xp, k = namespace(self.values, history), 1 / self.theta
        count, rate = self._sum(history.counts, 1.0), self._sum(history.totals, 1.0) + np.zeros(history.shape)
        moment = (k + count - 0.5) * xp.log1p(count / k) - count + _stirling(k + count) - _stirling(k)
        return moment - (k + count) * xp.log1p(rate / k) - self._sum(history.totals, 0.0)

    def _from_table(self, history: History, process: str, needed: Array) -> Array:
        """The log integral from a table. With u in units of its rate, it depends on two counts and one hazard."""
        xp, k, power = namespace(self.values), 1 / self.theta, self.power(process)
        events, deaths = self._sum(history.counts, 1.0), history.counts.get(process, ZERO)
        scale = xp.log1p(self._sum(history.totals, 1.0) * self.theta)
        level = log_of(history.totals[process]) - power * scale
        integral = tabulation.of_gamma(k, power, events, deaths, level, needed)
        return self.density()[1] + integral - (k + events + power * deaths) * scale - self._sum(history.totals, 0.0)

    def draw_quickly(self, rng: np.random.Generator, history: History) -> np.ndarray:
        return rejection.draw_from_gamma(rng, self.integrand(history)[0])[None]

    def log_at_least_one(self, window: ByProcess, history: History, rule: Rule = STANDARD) -> Array:
        if self._cumulative_hazard_terms(window, *history):
            return super().log_at_least_one(window, history, rule)
        xp, (shape, rate) = namespace(self.values, window), (1 / self.theta + self._sum(x, 1.0) for x in history)
        some = -xp.expm1(-shape * xp.log1p(self._sum(window, 1.0) / rate) - self._sum(window, 0.0))
        return self.log_k(history) + xp.log(some + TINY)


def _stirling(x: Array) -> Array:
    """log Gamma(x) less Stirling's formula. Differences of log Gamma lose every digit as theta tends to 0.

    The series is taken further out, and brought back by the recurrence. That compiles far quicker than log Gamma.
    """
    return _traced(x) if is_jax(x) else _remainder(x)


def _remainder(x: Array) -> Array:
    xp, near, far = namespace(x), 1 / x, 1 / (x + _SHIFT)
    series = far * (1 / 12 - far**2 * (1 / 360 - far**2 * (1 / 1260 - far**2 / 1680)))
    rising = xp.log1p(_SHIFT * near) * (x + _SHIFT - 0.5) - _SHIFT
    return series + rising - xp.log(math.prod(1 + step * near for step in range(1, _SHIFT)))


def _slope(x: Array) -> Array:
    """In one piece, or each of the recurrence's factors would be compiled and kept on its own."""
    near, far = 1 / x, 1 / (x + _SHIFT)
    series = -(far**2) * (1 / 12 - far**2 * (1 / 120 - far**2 * (1 / 252 - far**2 / 240)))
    rising = namespace(x).log1p(_SHIFT * near) - _SHIFT * near * (1 - far / 2)
    return series + rising + near * sum(step / (x + step) for step in range(1, _SHIFT))


_traced = jax.custom_jvp(_remainder)
_traced.defjvp(lambda at, change: (_remainder(*at), _slope(*at) * change[0]))
