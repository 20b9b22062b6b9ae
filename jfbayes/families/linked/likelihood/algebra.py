"""Small matrices, one for each subject on the last axis, in few enough operations to compile quickly."""

import jax
import numpy as np

from jfbayes.likelihood.arrays import Array, is_jax, namespace
from jfbayes.likelihood.matrices import collect, eliminate


def contract(left: Array, right: Array) -> Array:
    """The sum of products over a short first axis. XLA fuses this, and is slow to reduce an axis."""
    return sum(a * b for a, b in zip(left, right, strict=True))


def times(left: Array, right: Array) -> Array:
    return contract(left.swapaxes(0, 1)[:, :, None], right[:, None])


def _eliminated(matrix: Array) -> Array:
    xp, size = namespace(matrix), len(matrix)
    identity = np.eye(size)[..., None] + xp.zeros(matrix.shape)
    return eliminate(xp.concatenate([matrix, identity], axis=1), size)


def _backward(root: Array, change: Array) -> tuple[Array]:
    """Three products, in place of the loop's own derivative, which is five times as slow."""
    lower, turned = (np.tri(len(root)) - np.eye(len(root)) / 2)[..., None], root.swapaxes(0, 1)
    return (-times(turned, times(lower * times(change, turned), root)),)


_traced = jax.custom_vjp(_eliminated)
_traced.defvjp(lambda matrix: (_eliminated(matrix),) * 2, _backward)


def inverse_root(matrix: Array) -> Array:
    """The inverse of a symmetric matrix's lower Cholesky factor."""
    return _traced(matrix) if is_jax(matrix) else _eliminated(matrix)


def log_determinant(triangle: Array) -> Array:
    return sum(namespace(triangle).log(triangle[i, i]) for i in range(len(triangle)))


def leading(matrix: Array, count: int) -> Array:
    """Orthonormal rows near a matrix's leading eigenvectors, which span its range if there are enough of them."""
    xp, size = namespace(matrix), len(matrix)
    identity, start = np.eye(size)[..., None], np.sqrt(np.arange(2.0, size + 2))
    matrix = matrix / (xp.trace(matrix) + 1e-30) + 1e-10 * identity * 0.5 ** np.arange(size)[:, None]

    def step(rest: Array, _: Array) -> tuple[Array, Array]:
        vector = contract(rest, start)
        for _ in range(4):
            vector = contract(rest, contract(matrix, vector))
            vector = vector / xp.sqrt(contract(vector, vector))
        vector = contract(rest, vector)  # Once more, for rounding, where the matrix is all but 0 on the rest.
        return rest - vector[:, None] * vector, vector

    return collect(step, identity + xp.zeros(matrix.shape), count)
