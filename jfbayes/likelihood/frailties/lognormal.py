import numpy as np

from jfbayes.likelihood.arrays import Array, namespace
from jfbayes.likelihood.frailties.base import Frailty, History
from jfbayes.likelihood.integrand import Integrand


class LogNormalFrailty(Frailty):
    """log u is normal with mean 0 and variance theta, and v = u**gamma."""

    def integrand(self, history: History) -> tuple[Integrand, Array]:
        linear = history.events + self.gamma * history.deaths
        constant = -namespace(self.values).log(2 * np.pi * self.theta) / 2 - history.rate
        return Integrand(linear, 1 / self.theta, history.rate, history.log_hazard, self.gamma), constant
