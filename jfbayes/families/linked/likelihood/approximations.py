"""Gaussian approximations to the terms that are not normal in the effects. They place the latent form's noise.

Any placement leaves the posterior as it is. A good one makes the noise nearly independent of the parameters.
`anchoring` fits them. See "Latent form" under "Methods" in docs/models/linked-markers.md.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

from jfbayes.families.linked.likelihood.affine import Affine
from jfbayes.families.linked.likelihood.algebra import contract, product
from jfbayes.families.linked.likelihood.rates import Factors
from jfbayes.likelihood.arrays import Array, fusion_barrier, namespace


class Quadratic(NamedTuple):
    """A log density in the effects b from the `first` on: level + b @ pull - b @ precision @ b / 2."""

    first: int
    level: Array | float
    pull: Array
    precision: Array

    def of(self, effects: Array) -> Array:
        b = effects[self.first :][: len(self.pull)]
        return self.level + contract(b, self.pull - contract(b[:, None], self.precision) / 2)


def summed(terms: Sequence[Quadratic], effects: int) -> tuple[Array | float, Array, Array]:
    """The level, the pull and the precision of all the terms, over all the effects."""
    xp = namespace(terms)
    placed = [(term, (term.first, effects - term.first - len(term.pull))) for term in terms]
    pull = reduce(add, (xp.pad(term.pull, (gap, (0, 0))) for term, gap in placed))
    precision = reduce(add, (xp.pad(term.precision, (gap, gap, (0, 0))) for term, gap in placed))
    return sum(term.level for term in terms), pull, precision


class ReadingsApproximation(NamedTuple):
    """Each measurement as a normal one. Its precision is `weight` over the square of the marker's unit."""

    weight: Array  # (visits, subjects)
    value: Array

    def quadratic(self, first: int, random: Array, level: Array, unit: Array | float) -> Quadratic:
        """`random` has the marker's own columns, as (visits, effects, subjects)."""
        weighted = self.weight[:, None] * random
        pull = fusion_barrier(contract(weighted, (self.value - level)[:, None]))
        precision = fusion_barrier(contract(weighted[:, :, None], random[:, None]))
        return Quadratic(first, 0.0, pull / unit**2, precision / unit**2)


class ProcessApproximation(NamedTuple):
    """A process's time at risk as one normal measurement of a mean log rate, which moves with the links."""

    shares: Array  # Of each node in that mean: (times, subjects).
    weight: Array
    pull: Array  # The measurement times its weight.
    counted: Array  # The chance that the events came from this process.

    def quadratic(self, exposure: Factors, events: Affine | None) -> Quadratic:
        level, slopes = fusion_barrier(exposure.mean(self.shares))
        pull = product(self.pull - self.weight * level, slopes)
        pull = pull + (self.counted * events.slopes[:, 0] if events else 0.0)
        return Quadratic(0, 0.0, pull, product(self.weight * slopes[:, None], slopes[None]))


class GaussianApproximations(NamedTuple):
    markers: dict[str, ReadingsApproximation]
    processes: dict[str, ProcessApproximation]
