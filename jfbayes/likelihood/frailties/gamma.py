import numpy as np

from jfbayes.likelihood.arrays import Array, namespace, special
from jfbayes.likelihood.frailties.base import Frailty, History
from jfbayes.likelihood.integrand import TINY, Integrand
from jfbayes.likelihood.quadrature import STANDARD, Rule


class GammaFrailty(Frailty):
    """u is gamma with mean 1 and variance theta, and v = u**gamma."""

    def integrand(self, history: History) -> tuple[Integrand, Array]:
        k = 1 / self.theta
        linear = history.events + self.gamma * history.deaths + k
        constant = namespace(k).log(k / (2 * np.pi)) / 2 - _stirling(k) - history.rate
        return Integrand(linear, 0.0, history.rate + k, history.log_hazard, self.gamma), constant

    def log_k(self, history: History, rule: Rule = STANDARD, needed: Array | None = None) -> Array:
        if self.power not in (0.0, 1.0):
            return super().log_k(history, rule, needed)
        xp, k = namespace(self.values, history), 1 / self.theta
        count, rate = history.events + self.gamma * history.deaths, history.rate + self.gamma * history.hazard
        moment = (k + count - 0.5) * xp.log1p(count / k) - count + _stirling(k + count) - _stirling(k)
        return moment - (k + count) * xp.log1p(rate / k) - (1 - self.gamma) * history.hazard

    def log_some(self, window: Array, hazard: Array, rule: Rule = STANDARD) -> Array:
        if self.power not in (0.0, 1.0):
            return super().log_some(window, hazard, rule)
        xp, k = namespace(self.values, window), 1 / self.theta
        some = -xp.expm1(-k * xp.log1p(window / (k + self.gamma * hazard)))
        return self.log_k(History(0.0, 0.0, 0.0, hazard)) + xp.log(some + TINY)


def _stirling(x: Array) -> Array:
    """log Gamma(x) less Stirling's formula. Differences of log Gamma lose every digit as theta tends to 0."""
    xp = namespace(x)
    small, inverse = xp.where(x < 30, x, 30.0), 1 / xp.where(x < 30, 30.0, x)
    direct = special(x).gammaln(small) - (small - 0.5) * xp.log(small) + small - np.log(2 * np.pi) / 2
    series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 * (1 / 1260 - inverse**2 / 1680)))
    return xp.where(x < 30, direct, series)
