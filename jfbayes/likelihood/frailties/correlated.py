import numpy as np

from jfbayes.likelihood import rejection
from jfbayes.likelihood.arrays import Array, Values, namespace, pytree
from jfbayes.likelihood.frailties.base import SMALLEST_VARIANCE, History, variance
from jfbayes.likelihood.frailties.lognormal import LogNormalFrailty
from jfbayes.likelihood.integrand import Integrand
from jfbayes.likelihood.parameters import CORRELATION, Parameter, Part, scalar


@pytree
class _AlongRidge(Part):
    """The data fix rho * sqrt(theta_terminal) far better than either factor, so that is the coordinate."""

    def spread(self, values: Values) -> Array:
        return self.scale * 0.3 / (0.2 + values["rho"] ** 2)


class CorrelatedFrailty(LogNormalFrailty):
    """log u and log v are bivariate normal, written as log v = gamma * log u + independent noise.

    The noise is integrated out in a table that all subjects share, which leaves one integral a subject and
    stays accurate as rho tends to 1.
    """

    dimensions = 2

    @classmethod
    def parameters(cls, joint: bool) -> list[Parameter]:
        rho = scalar("rho", CORRELATION, "Uniform", -1.0, 1.0)
        # One death a subject hardly bounds theta_terminal, and a wider prior would inflate it and so shrink rho.
        return [variance("theta"), rho, variance("theta_terminal", 1.0, _AlongRidge)]

    @property
    def gamma(self) -> Array:
        ratio = (self.values["theta_terminal"] + SMALLEST_VARIANCE) / self.theta
        return self.values["rho"] * namespace(ratio).sqrt(ratio)

    @property
    def spread(self) -> Array:
        return self.values["theta_terminal"] * (1 - self.values["rho"] ** 2) + SMALLEST_VARIANCE

    def integrand(self, history: History) -> tuple[Integrand, Array]:
        # The factor v**deaths tilts the noise, which only moves its mean.
        f, constant = super().integrand(history)
        return f._replace(
            hazard=f.hazard + history.deaths * self.spread
        ), constant + history.deaths**2 * self.spread / 2

    def draw(self, rng: np.random.Generator, history: History) -> tuple[np.ndarray, np.ndarray]:
        w, shared = super().draw(rng, history)
        noise = Integrand(history.deaths, 1 / self.spread, 0.0, history.log_hazard + shared, 1.0)
        return w, shared + rejection.draw(rng, noise, None)

    def latent(self, noise: Array, history: History) -> tuple[Array, Array, Array]:
        w, shared, log_density = super().latent(noise, history)
        own = namespace(noise).sqrt(self.spread) * noise[1]
        return w, shared + own, log_density - (noise[1] ** 2 + np.log(2 * np.pi)) / 2
