"""A `JointModel`'s correlations of random effects under an LKJ prior. See "Correlations" in docs/methods.md."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.special import betaln

from jfbayes.families.linked.likelihood.algebra import inverse_root, log_determinant
from jfbayes.inference.layout import Layout
from jfbayes.likelihood.arrays import Array, Values, namespace, pytree
from jfbayes.likelihood.correlation import correlation_matrix, correlation_row
from jfbayes.likelihood.parameters import CORRELATION, Parameter, Part, part

CORRELATIONS = "correlation"


def _size(vector: Array) -> int:
    return round((1 + np.sqrt(1 + 8 * vector.shape[-1])) / 2)


def _places(size: int) -> np.ndarray:
    """A matrix for each correlation, with a 1 in its place. They are in the order of the upper triangle's rows."""
    rows, columns = np.triu_indices(size, 1)
    return np.eye(size)[rows, :, None] * np.eye(size)[columns, None]


def _matrix(vector: Array) -> Array:
    return correlation_matrix(vector, list(combinations(range(_size(vector)), 2)))


def root(vector: Array) -> Array:
    """The lower Cholesky factor of the correlation matrix."""
    matrix = _matrix(vector)
    return np.tri(len(matrix)) * (matrix @ inverse_root(matrix[..., None])[..., 0].T)


@pytree
class _AllRows(Part):
    """All the rows at once, with their coordinates and their density, in a fraction of the operations to compile."""

    def forward(self, z: Array, values: Values, softplus: bool) -> tuple[Array, Array]:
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
class _Uniform(_AllRows):
    """All the rows under LKJ(1), which needs no determinant to be compiled."""

    def log_prior(self, value: Array, values: Values) -> Array:
        return self.arguments[1].sum()


def in_one_part(layout: Layout) -> Layout:
    """The layout with the rows as one part, if no correlation is fixed or has a prior of its own."""
    rows = [piece for piece in layout.parts if piece.name == CORRELATIONS and piece.custom is None]
    if len(rows) < 2 or sum(row.size for row in rows) < len(layout.template[CORRELATIONS]):
        return layout
    shapes = np.concatenate([row.arguments[0] for row in rows])
    kind = _Uniform if shapes[-1] == 1 else _AllRows
    whole = part(CORRELATIONS, CORRELATION, "LKJ", shapes, -betaln(0.5, shapes), kind=kind)
    kept = (piece for piece in layout.parts if piece is rows[0] or piece.name != CORRELATIONS)
    return replace(layout, parts=tuple(whole if piece is rows[0] else piece for piece in kept))


def parameter(effects: Sequence[str]) -> Parameter:
    pairs = list(combinations(range(len(effects)), 2))
    rows = (tuple(i for i, pair in enumerate(pairs) if pair[0] == row) for row in range(len(effects) - 1))
    parts = tuple(correlation_row(CORRELATIONS, index, {CORRELATIONS: pairs}) for index in rows)
    return Parameter(CORRELATIONS, tuple(map(", ".join, combinations(effects, 2))), parts, ("LKJ(1)",))
