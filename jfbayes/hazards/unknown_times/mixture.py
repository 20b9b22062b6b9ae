"""What is known of subjects, as a sum over the completions of their records."""

from typing import Any, Self

import numpy as np

from jfbayes.data.records import run_starts
from jfbayes.hazards.unknown_times.completions import Completions
from jfbayes.interface.individuals import Subjects
from jfbayes.interface.replicator import Measurements
from jfbayes.likelihood.arrays import (
    IMPOSSIBLE,
    Array,
    Quantity,
    Values,
    constant,
    max_by,
    namespace,
    padded_size,
    pytree,
    sum_by,
    take,
)
from jfbayes.likelihood.quadrature import STANDARD, Rule


@pytree
class Mixture:
    """A likelihood of subjects, from any family's likelihood of their completions."""

    exact: Any
    real: Array
    owner: Array
    log_weight: Array
    first: Array  # Each subject's first completion.

    @classmethod
    def of(cls, exact: Any, completions: Completions) -> Self:
        _, owner, log_weight = completions
        count, spare = int(owner[-1]) + 1, (0, len(exact.real) - len(owner))
        subjects = np.arange(padded_size(count))
        first = np.searchsorted(owner, np.minimum(subjects, count - 1)).astype(np.int32)
        owner, log_weight = np.pad(owner, spare, "edge"), np.pad(log_weight, spare, constant_values=IMPOSSIBLE)
        return cls(exact, subjects < count, owner.astype(np.int32), log_weight, first)

    def log_weights(self, values: Values) -> Array:
        return self.log_weight

    def _summed(self, values: Values, terms: Array) -> Array:
        terms = terms + self.log_weights(values)
        xp, size = namespace(terms), len(self.real)
        peak = max_by(constant(terms), self.owner, size)
        total = sum_by(xp.exp(terms - take(peak, self.owner)), self.owner, size)
        return xp.where(self.real, peak + xp.log(xp.where(self.real, total, 1.0)), 0.0)

    def pointwise(self, values: Values, rule: Rule = STANDARD) -> Array:
        return self._summed(values, self.exact.pointwise(values, rule))

    def log_selected(self, values: Values, rule: Rule = STANDARD) -> Array:
        """It is the same for all of a subject's completions."""
        return self.exact.log_selected(values, rule)[self.first]

    def shares(self, values: Values) -> np.ndarray:
        """Each completion's chance, given its subject's record."""
        terms, real = self.exact.pointwise(values), self.exact.real
        return np.exp(terms + self.log_weights(values) - self._summed(values, terms)[self.owner])[real]

    def mean(self, values: Values, each: np.ndarray, axis: int = 0) -> np.ndarray:
        """Each subject's posterior mean of an array that has an axis of completions."""
        weighted = np.moveaxis(each, axis, -1) * self.shares(values)
        return np.moveaxis(np.add.reduceat(weighted, self.first[self.real], axis=-1), -1, axis)

    @property
    def latent_dimensions(self) -> int:
        return self.exact.latent_dimensions

    def latent(self, values: Values, noise: Array) -> tuple[Array, Array]:
        """A subject's completions share their noise and its placement, and so their effects."""
        terms, effects = self.exact.latent(values, noise[:, self.owner], take(self.first, self.owner))
        return self._summed(values, terms), effects[:, self.first]


def one_each(owner: np.ndarray, shares: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each subject, a completion drawn by its share."""
    return np.lexsort((rng.exponential(size=len(owner)) / (shares + 1e-300), owner))[run_starts(owner)]


class MixedSubjects(Subjects):
    """`recorded` reads the records as they stand, for what does not depend on the unknown times."""

    def __init__(self, recorded: Subjects, exact: Subjects, mixture: Mixture) -> None:
        self._recorded, self._exact, self._mixture, self._mean = recorded, exact, mixture, mixture.mean
        self._owner = mixture.owner[mixture.exact.real]

    def effect_means(self, values: Values) -> np.ndarray:
        return self._mean(values, self._exact.effect_means(values))

    def draw_effects(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        chosen = one_each(self._owner, self._mixture.shares(values), rng)
        return self._exact.draw_effects(values, rng)[chosen]

    def observed(self) -> dict[str, np.ndarray]:
        return self._recorded.observed()

    def expected(self, values: Values) -> np.ndarray:
        """Less the chance of an onset that no visit saw, so that a residual has a mean of 0."""
        seen, happened = (np.column_stack(list(version.observed().values())) for version in (self, self._exact))
        return self._mean(values, self._exact.expected(values) - happened) + seen

    def background(self) -> dict[str, Quantity]:
        def mixed(quantity: Quantity) -> Quantity:
            return lambda values: self._mean(values, quantity(values))

        return {name: mixed(quantity) for name, quantity in self._exact.background().items()}

    def cured(self, values: Values) -> np.ndarray:
        return self._mean(values, self._exact.cured(values))

    def measurements(self, marker: str) -> Measurements:
        return self._recorded.measurements(marker)

    def subject_trajectory(self, times: np.ndarray, marker: str, rng: np.random.Generator) -> tuple[Quantity, Quantity]:
        mean, drawn = self._exact.subject_trajectory(times[self._owner], marker, rng)
        return (
            lambda values: self._mean(values, mean(values)),
            lambda values: drawn(values)[one_each(self._owner, self._mixture.shares(values), rng)],
        )
