"""The log-normal distribution, for frailty="lognormal". See "The frailty likelihood" in docs/methods.md."""

import numpy as np

from jfbayes.likelihood.arrays import Array, namespace
from jfbayes.likelihood.frailties.base import Frailty
from jfbayes.likelihood.integrand import Integrand


class LogNormalFrailty(Frailty):
    """log u is normal with mean 0 and variance theta."""

    def density(self) -> tuple[Integrand, Array]:
        return Integrand(0.0, 1 / self.theta, 0.0), -namespace(self.values).log(2 * np.pi * self.theta) / 2
