"""The correlations of all random effects, under an LKJ prior that lets each be fixed on its own."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy.special import betaln

from jfbayes.families.linked.likelihood.algebra import inverse_root, log_determinant
from jfbayes.inference.layout import Layout
from jfbayes.likelihood.arrays import Array, Values, namespace, pytree
from jfbayes.likelihood.correlation import BoundedCorrelation
from jfbayes.likelihood.parameters import CORRELATION, Parameter, Part, part

CORRELATIONS = "correlation"


def _size(vector: Array) -> int:
    return round((1 + np.sqrt(1 + 8 * vector.shape[-1])) / 2)


def _places(size: int) -> np.ndarray:
    """A matrix for each correlation, with a 1 in its place. They are in the order of the upper triangle's rows."""
    rows, columns = np.triu_indices(size, 1)
    return np.eye(size)[rows, :, None] * np.eye(size)[columns, None]


def _matrix(vector: Array) -> Array:
    places = _places(size := _size(vector))
    return np.eye(size) + namespace(vector).tensordot(vector, places + places.swapaxes(1, 2), 1)


def _given_first(matrix: Array) -> Array:
    """What is left of the other effects' covariances once the first is known."""
    return matrix[..., 1:, 1:] - matrix[..., 1:, :1] * matrix[..., :1, 1:] / matrix[..., :1, :1]


def root(vector: Array) -> Array:
    """The lower Cholesky factor of the correlation matrix."""
    matrix = _matrix(vector)
    return np.tri(len(matrix)) * (matrix @ inverse_root(matrix[..., None])[..., 0].T)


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


@pytree
class _Whole(Part):
    """All the rows at once, with their coordinates and their density, in a fraction of the operations to compile."""

    def forward(self, z: Array, values: Values, gentle: bool) -> tuple[Array, Array]:
        """Each coordinate's tanh is a correlation given the effects before both."""
        xp, size = namespace(z), _size(z)
        places, log_rest = _places(size).swapaxes(1, 2), 2 * (np.log(2.0) - xp.logaddexp(z, -z))
        log_sd = xp.tensordot(log_rest, places @ np.triu(np.ones((size, size)), 1) / 2, 1)
        factor = (np.eye(size) + xp.tensordot(xp.tanh(z), places, 1)) * xp.exp(log_sd)
        reaches = places + places.sum(axis=1)[:, None] * np.eye(size)
        log_jacobian = log_rest + xp.tensordot(log_sd, reaches.transpose(1, 2, 0), 2)
        return xp.tensordot(factor @ factor.swapaxes(-1, -2), places.T, 2), log_jacobian

    def log_prior(self, value: Array, values: Values) -> Array:
        """The last row's shape is the LKJ concentration."""
        shapes, log_constant = self.arguments
        return log_constant.sum() - 2 * (shapes[-1] - 1) * log_determinant(inverse_root(_matrix(value)[..., None]))[0]


@pytree
class _Uniform(_Whole):
    """Under LKJ(1), which needs no determinant to be compiled."""

    def log_prior(self, value: Array, values: Values) -> Array:
        return self.arguments[1].sum()


def in_one_part(layout: Layout) -> Layout:
    """For a target, if no correlation is fixed or has a prior of its own."""
    rows = [own for own in layout.parts if isinstance(own, _Row) and own.custom is None]
    if len(rows) < 2 or sum(row.size for row in rows) < len(layout.template[CORRELATIONS]):
        return layout
    shapes = np.concatenate([row.arguments[0] for row in rows])
    kind = _Uniform if shapes[-1] == 1 else _Whole
    whole = part(CORRELATIONS, CORRELATION, "LKJ", shapes, -betaln(0.5, shapes), kind=kind)
    parts = (whole if own is rows[0] else own for own in layout.parts if own is rows[0] or not isinstance(own, _Row))
    return replace(layout, parts=tuple(parts))


def parameter(effects: Sequence[str]) -> Parameter:
    rows, parts = np.triu_indices(len(effects), 1)[0], []
    for row in range(len(effects) - 1):
        index, shape = tuple(np.flatnonzero(rows == row).tolist()), (len(effects) - row) / 2
        parts.append(part(CORRELATIONS, CORRELATION, "Beta", [shape] * len(index), shape, kind=_Row, index=index))
    labels = tuple(map(", ".join, combinations(effects, 2)))
    return Parameter(CORRELATIONS, labels, tuple(parts), ("LKJ(1)",))
