"""The correlations of random effects under an LKJ prior, in a form that lets each be fixed or given its own prior.

The method is the C-vine of Lewandowski, Kurowicka and Joe (2009): see "Correlations" in docs/methods.md. Both marker
families declare their correlations here, and `inference.layout` applies a user's LKJ prior to them.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln

from jfbayes.likelihood.arrays import Array, Values, namespace, pytree, static
from jfbayes.likelihood.parameters import CORRELATION, Part, part

Pair = tuple[int, int]  # A row of the correlation matrix, and a later column.


def correlation_matrix(entries: Array, pairs: Sequence[Pair]) -> Array:
    """The symmetric matrix that has each of the entries at its pair."""
    rows, columns = np.transpose(pairs)
    identity = np.eye(columns.max() + 1)
    places = identity[rows, :, None] * identity[columns, None]
    return identity + namespace(entries).tensordot(entries, places + places.swapaxes(1, 2), 1)


@pytree
class CorrelationRow(Part):
    """Correlations in one row of the matrix, each within the range that the rows before leave open.

    The place in that range is a partial correlation, and symmetric beta priors on these make up the LKJ prior.
    """

    # Every parameter that has entries in the matrix, with the pair of each of its elements.
    pairs: tuple[tuple[str, tuple[Pair, ...]], ...] = static(default=())

    @property
    def dimension(self) -> int:
        return 1 + max(column for _, pairs in self.pairs for _, column in pairs)

    def interval(self, values: Values) -> tuple[Array | float, Array | float]:
        xp, pairs = namespace(values), dict(self.pairs)
        (row, *_), columns = np.transpose([pairs[self.name][i] for i in self.index or range(self.size)])
        if not row:
            return super().interval(values)
        entries = xp.concatenate([values[name] for name in pairs], axis=-1)
        rest, chosen = correlation_matrix(entries, sum(pairs.values(), ())), np.eye(self.dimension)[row:, columns]
        current = rest[..., row, row:] @ chosen
        for _ in range(row):  # Whole matrices at a time: element by element, ten effects take minutes to compile.
            rest = rest[..., 1:, 1:] - rest[..., 1:, :1] * rest[..., :1, 1:] / rest[..., :1, :1]
        variances = (rest * np.eye(len(chosen))).sum(axis=-1)
        middle, reach = current - rest[..., 0, :] @ chosen, xp.sqrt(variances[..., :1] * variances @ chosen)
        if self.bounds is None:
            return middle - reach, middle + reach
        return xp.maximum(middle - reach, self.bounds[0]), xp.minimum(middle + reach, self.bounds[1])

    def default(self, values: Values) -> dist.Distribution:
        lower, upper = self.interval(values)
        stretch = dist.transforms.AffineTransform(lower, upper - lower, domain=dist.constraints.unit_interval)
        return dist.TransformedDistribution(dist.Beta(*self.arguments), stretch, validate_args=False)

    def log_prior(self, value: Array, values: Values) -> Array:
        """The beta density is written out, since NumPyro's takes seconds to compile for each row."""
        if self.custom is not None:
            return super().log_prior(value, values)
        xp, (lower, upper), shape = namespace(value), self.interval(values), self.arguments[0]
        width, log_gamma = upper - lower, gammaln(shape[0] * np.array([1.0, 2.0]))
        inside = (shape - 1) * xp.log((value - lower) * (upper - value) / width**2) - xp.log(width)
        return xp.sum(inside + log_gamma[1] - 2 * log_gamma[0])

    def with_concentration(self, concentration: float) -> "CorrelationRow":
        """The same row under LKJ(concentration) in the place of LKJ(1)."""
        return dataclasses.replace(self, arguments=tuple(shape + concentration - 1 for shape in self.arguments))


def correlation_row(name: str, index: tuple[int, ...] | None, pairs: Mapping[str, Sequence[Pair]]) -> Part:
    """The part for some elements of a parameter, or for all, which lie in one row. Its prior is a share of LKJ(1)."""
    chosen = [pairs[name][i] for i in index or range(len(pairs[name]))]
    dimension = 1 + max(column for listed in pairs.values() for _, column in listed)
    shapes, layout = [(dimension - row) / 2 for row, _ in chosen], tuple((n, tuple(p)) for n, p in pairs.items())
    return part(name, CORRELATION, "Beta", shapes, shapes, kind=CorrelationRow, index=index, pairs=layout)
