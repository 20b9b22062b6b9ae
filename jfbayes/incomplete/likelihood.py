"""Likelihoods of subjects with blanks, from those of their copies."""

from typing import Self

import numpy as np

from jfbayes.hazards.unknown_times.mixture import Mixture
from jfbayes.incomplete.densities import Density
from jfbayes.inference.problem import SOURCE
from jfbayes.likelihood.arrays import Array, Values, namespace, pytree, static, sum_by
from jfbayes.likelihood.quadrature import STANDARD, Rule


@pytree
class Given:
    """Terms that take the place of the copies' likelihood, when they are at hand or do not matter."""

    real: Array
    terms: Array

    @classmethod
    def of(cls, terms: np.ndarray) -> Self:
        return cls(np.ones(len(terms), bool), terms)

    def pointwise(self, values: Values, rule: Rule = STANDARD) -> Array:
        return self.terms


@pytree
class Imputed(Mixture):
    """The density of a subject's outcomes jointly with what was seen of the covariates that are modelled."""

    densities: tuple[Density, ...] = ()

    def log_weights(self, values: Values) -> Array:
        return sum((density.log(values) for density in self.densities), self.log_weight)

    def latent(self, values: Values, noise: Array) -> tuple[Array, Array]:
        """The copies share their noise, but each places it, since a covariate moves what the effects must be.

        The effects are then those of a copy drawn by its share, for which the noise's last digits serve as chance.
        """
        xp, (terms, effects) = namespace(noise), self.exact.latent(values, noise[:, self.owner])
        total = self._summed(values, terms)
        passed = xp.cumsum(xp.exp(terms + self.log_weights(values) - total[self.owner]))
        chosen = xp.searchsorted(passed, np.arange(len(total)) + (noise[0] * 1e6 % 1).clip(1e-6, 1 - 1e-6))
        return total, effects[:, xp.minimum(chosen, len(terms) - 1)]


@pytree
class Paired(Mixture):
    """The user's imputations have allowed for the outcomes already, so a copy's share does not depend on its term.

    A draw goes with the data set that it was made from. Other values go with all of them alike.
    """

    source: Array | None = None  # Each copy's data set, or -1 for a subject's only copy.
    count: int = static(default=1)

    def _chances(self, values: Values) -> Array:
        xp, sets = namespace(values), values.get(SOURCE, np.zeros(self.count)) + 1e-100
        assert self.source is not None
        return xp.where(self.source < 0, 1.0, (sets / sets.sum())[self.source]) * self.exact.real

    def _summed(self, values: Values, terms: Array) -> Array:
        return sum_by(self._chances(values) * terms, self.owner, len(self.real))

    def shares(self, values: Values) -> np.ndarray:
        return self._chances(values)[self.exact.real]
