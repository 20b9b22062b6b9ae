"""The correlations of all random effects, under an LKJ prior that lets each be fixed on its own."""

from collections.abc import Sequence
from itertools import combinations

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jfbayes.likelihood.arrays import Array, Values, namespace, pytree
from jfbayes.likelihood.correlation import BoundedCorrelation
from jfbayes.likelihood.parameters import CORRELATION, Parameter, part

CORRELATIONS = "correlation"


def _size(vector: Array) -> int:
    return round((1 + np.sqrt(1 + 8 * vector.shape[-1])) / 2)


def _matrix(vector: Array) -> Array:
    """The correlations are in the order of the upper triangle's rows."""
    size, count = _size(vector), vector.shape[-1]
    places = np.zeros((count, size, size))
    places[(np.arange(count), *np.triu_indices(size, 1))] = 1.0
    return np.eye(size) + namespace(vector).tensordot(vector, places + places.swapaxes(1, 2), 1)


def _given_first(matrix: Array) -> Array:
    """What is left of the other effects' covariances once the first is known."""
    return matrix[..., 1:, 1:] - matrix[..., 1:, :1] * matrix[..., :1, 1:] / matrix[..., :1, :1]


def root(vector: Array) -> Array:
    """The lower Cholesky factor of the correlation matrix."""
    matrix, columns, xp = _matrix(vector), [], namespace(vector)
    for effect in range(len(matrix)):
        columns.append(xp.concatenate([np.zeros(effect), matrix[0] / xp.sqrt(matrix[0, 0])]))
        matrix = _given_first(matrix)
    return xp.stack(columns, axis=1)


@pytree
class _Row(BoundedCorrelation):
    """One effect's correlations with those after it, each within the range that the rows before leave open."""

    def interval(self, values: Values) -> tuple[Array, Array]:
        vector, xp = values[self.name], namespace(values)
        rows, columns = (side[list(self.index or range(self.size))] for side in np.triu_indices(_size(vector), 1))
        left, chosen = _matrix(vector), np.eye(_size(vector) - rows[0])[:, columns - rows[0]]
        own = left[..., rows[0], rows[0] :] @ chosen
        for _ in range(rows[0]):
            left = _given_first(left)
        variances = (left * np.eye(len(chosen))).sum(axis=-1)
        middle, reach = own - left[..., 0, :] @ chosen, xp.sqrt(variances[..., :1] * variances @ chosen)
        if self.bounds is None:
            return middle - reach, middle + reach
        return xp.maximum(middle - reach, self.bounds[0]), xp.minimum(middle + reach, self.bounds[1])

    def log_prior(self, value: Array, values: Values) -> Array:
        """The beta density written out, since NumPyro's takes seconds to compile for each row."""
        if self.custom is not None:
            return super().log_prior(value, values)
        (lower, upper), shape = self.interval(values), self.arguments[0]
        width, log_gamma = upper - lower, gammaln(shape[0] * np.array([1.0, 2.0]))
        inside = (shape - 1) * jnp.log((value - lower) * (upper - value) / width**2) - jnp.log(width)
        return jnp.sum(inside + log_gamma[1] - 2 * log_gamma[0])


def parameter(effects: Sequence[str]) -> Parameter:
    rows, parts = np.triu_indices(len(effects), 1)[0], []
    for row in range(len(effects) - 1):
        index, shape = tuple(np.flatnonzero(rows == row).tolist()), (len(effects) - row) / 2
        parts.append(part(CORRELATIONS, CORRELATION, "Beta", [shape] * len(index), shape, kind=_Row, index=index))
    labels = tuple(map(", ".join, combinations(effects, 2)))
    return Parameter(CORRELATIONS, labels, tuple(parts), ("LKJ(1)",))
