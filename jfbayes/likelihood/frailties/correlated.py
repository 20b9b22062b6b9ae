"""Two correlated log-normal frailties, for frailty="correlated". See "The integral" in docs/methods.md."""

from collections.abc import Sequence

import numpy as np

from jfbayes.likelihood import quadrature, rejection
from jfbayes.likelihood.arrays import ZERO, Array, Values, namespace, pytree
from jfbayes.likelihood.defaults import Defaults
from jfbayes.likelihood.frailties.base import SMALLEST_VARIANCE, FrailtyNodes, History, Loading, log_of, variance
from jfbayes.likelihood.frailties.lognormal import LogNormalFrailty
from jfbayes.likelihood.integrand import Integrand
from jfbayes.likelihood.parameters import CORRELATION, Parameter, Part, scalar
from jfbayes.likelihood.quadrature import STANDARD, Rule


@pytree
class _AlongRidge(Part):
    """The data fix rho * sqrt(theta_terminal) far better than either factor, so that is the coordinate."""

    def spread(self, values: Values) -> Array:
        return self.scale * 0.3 / (0.2 + values["rho"] ** 2)


def _normal_rule(beside: int, sd: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log weights for the noise, in even steps that resolve a sharp fall as a rule of this length does."""
    reach, step = (4.5, 1.2) if beside <= STANDARD.nodes else (5.5, 0.8) if beside <= 2 * STANDARD.nodes else (6.5, 0.6)
    half = int(np.ceil(reach / np.clip(step / np.nan_to_num(sd, nan=1.0), 0.15, step + 0.2)))
    x = np.linspace(-reach, reach, 2 * half + 1)
    return x, -(x**2) / 2 - np.logaddexp.reduce(-(x**2) / 2)


class CorrelatedFrailty(LogNormalFrailty):
    """The last process, death, has its own frailty v: log v = gamma * log u + independent normal noise.

    The noise is integrated out in a table that all subjects share, which leaves one integral a subject and
    stays accurate as rho tends to 1.
    """

    dimensions = 2

    @classmethod
    def parameters(cls, loadings: Sequence[Loading], defaults: Defaults) -> list[Parameter]:
        rho = scalar("rho", CORRELATION, "Uniform", -1.0, 1.0)._replace(needs="theta")
        # One death a subject hardly bounds theta_terminal, and a wider prior would inflate it and so shrink rho.
        second = variance("theta_terminal", defaults.second_frailty_sd, _AlongRidge)
        return [*super().parameters(loadings[:-1], defaults), rho, second]

    @property
    def _death(self) -> str:
        return self.loadings[-1].process

    @property
    def spread(self) -> Array:
        return self.values["theta_terminal"] * (1 - self.values["rho"] ** 2) + SMALLEST_VARIANCE

    def power(self, process: str) -> Array | float:
        if process != self._death:
            return super().power(process)
        ratio = (self.values["theta_terminal"] + SMALLEST_VARIANCE) / self.theta
        return self.values["rho"] * namespace(ratio).sqrt(ratio)

    def log_multiplier(self, process: str, effects: Array | Sequence[Array]) -> Array | float:
        return effects[1] if process == self._death else super().log_multiplier(process, effects)

    def integrand(self, history: History) -> tuple[Integrand, Array]:
        # The factor v**deaths tilts the noise, which only moves its mean.
        f, constant = super().integrand(history.plus(totals={self._death: ZERO}))
        deaths = history.counts.get(self._death, 0.0)
        levels = (*f.levels[:-1], f.levels[-1] + deaths * self.spread)
        return f._replace(levels=levels), constant + deaths**2 * self.spread / 2

    def _noise(self, history: History, shared: np.ndarray) -> Integrand:
        deaths, total = (side.get(self._death, ZERO) for side in history)
        return Integrand(deaths, 1 / self.spread, 0.0, (log_of(total) + shared,), (1.0,))

    def nodes(self, history: History, rule: Rule) -> FrailtyNodes:
        """A product rule. The first frailty's nodes are placed as if the noise lowered the hazard, to reach far."""
        sd, (deaths, total) = np.sqrt(self.spread), (side.get(self._death, ZERO) for side in history)
        others = History(*({name: x for name, x in side.items() if name != self._death} for side in history))
        others = others.plus(*self.no_history(History({}, history.totals).shape))
        softened = others.plus({self._death: deaths}, {self._death: total * np.exp(-2 * sd)})
        w, width = quadrature.grid(super().integrand(softened)[0], rule, None).nodes(rule.nodes)
        (f, constant), (noise, log_shares) = super().integrand(others), _normal_rule(rule.nodes, np.nanmax(sd))
        second = self.power(self._death) * w + sd * noise[:, None, None]
        log_weights = constant + f.terms(w, None)[0] + np.log(width) + log_shares[:, None, None]
        log_weights = log_weights + deaths * second - total * np.exp(np.minimum(second, 300.0))
        return FrailtyNodes((w[None], second), log_weights)

    def draw(self, rng: np.random.Generator, history: History) -> np.ndarray:
        (w,) = super().draw(rng, history)
        shared = self.power(self._death) * w
        return np.stack([w, shared + rejection.draw(rng, self._noise(history, shared), None)])

    def latent(self, noise: Array, history: History) -> tuple[Array, Array]:
        xp, ((w,), log_density) = namespace(noise), super().latent(noise, history)
        second = self.power(self._death) * w + xp.sqrt(self.spread) * noise[1]
        return xp.stack([w, second]), log_density - (noise[1] ** 2 + np.log(2 * np.pi)) / 2
