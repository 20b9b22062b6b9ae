"""The linked likelihood's small matrices, one for each subject on the last axis, in operations that compile fast."""

from functools import reduce
from operator import add, mul

import jax
import numpy as np

from jfbayes.likelihood.arrays import Array, fusion_barrier, is_jax, namespace
from jfbayes.likelihood.matrices import eliminate, scan

_SHORT = 40  # An axis up to this long is summed term by term, which XLA fuses. It is slow to reduce an axis.


def summed(terms: Array, axis: int) -> Array:
    if not is_jax(terms) or not 0 < terms.shape[axis] <= _SHORT:
        return terms.sum(axis=axis)
    return reduce(add, (jax.lax.index_in_dim(terms, i, axis, keepdims=False) for i in range(terms.shape[axis])))


def _products(left: Array, right: Array, axis: int) -> Array:
    """The products, summed over an axis that is kept."""
    if (size := max(left.shape[axis], right.shape[axis])) > _SHORT:
        return (left * right).sum(axis=axis, keepdims=True)
    slices = ([jax.lax.index_in_dim(x, i % x.shape[axis], axis) for i in range(size)] for x in (left, right))
    return reduce(add, map(mul, *slices))


def _contraction_backward(factors: tuple[Array, Array], change: Array) -> tuple[Array, ...]:
    """JAX would derive each term's share on its own, and pad it to the whole: far more to compile and to run."""
    found = []
    for factor, other in (factors, factors[::-1]):
        axes = [i for i in range(1, factor.ndim) if factor.shape[i] != other.shape[i] and factor.shape[i] == 1]
        product = _products(other, change[None], axes[0]) if axes else other * change
        found.append(product.sum(axis=tuple(axes[1:]), keepdims=True))
    return tuple(found)


@jax.custom_vjp
def _traced_contraction(left: Array, right: Array) -> Array:
    return _products(left, right, 0)[0]


_traced_contraction.defvjp(lambda *factors: (_traced_contraction(*factors), factors), _contraction_backward)


def contract(left: Array, right: Array) -> Array:
    """The sum of products over a short first axis."""
    if not is_jax(left, right):
        return np.einsum("i...,i...->...", left, right)
    rank = max(left.ndim, right.ndim)
    return _traced_contraction(*(x.reshape(len(x), *[1] * (rank - x.ndim), *x.shape[1:]) for x in (left, right)))


def product(left: Array, right: Array) -> Array:
    """The product, with a quicker derivative than `*`, where a factor is broadcast along a short axis."""
    return contract(left[None], right[None]) if is_jax(left, right) else left * right


def matmul(left: Array, right: Array) -> Array:
    return contract(left.swapaxes(0, 1)[:, :, None], right[:, None])


def gram(slopes: Array, weights: Array | float = 1.0) -> Array:
    """The weighted cross-products over times, of slopes that are (effects, times, subjects)."""
    weighted = fusion_barrier(slopes * weights).swapaxes(0, 1)
    return contract(weighted[:, :, None], slopes.swapaxes(0, 1)[:, None])


def _congruent(matrices: Array, root: Array) -> tuple[Array, tuple[Array, Array]]:
    half = namespace(matrices, root).tensordot(root.T, matrices, 1).swapaxes(0, 1)
    return namespace(half).tensordot(root.T, half, 1), (half, root)


def _congruent_backward(kept: tuple[Array, Array], change: Array) -> tuple[Array, jax.Array]:
    """A column at a time, since XLA is ten times slower at one product of two such wide matrices."""
    (half, root), change = kept, fusion_barrier((change + change.swapaxes(0, 1)) / 2)
    columns = [half.reshape(len(root), -1) @ row.ravel() for row in change]
    return _congruent(change, root.T)[0], 2 * jax.numpy.stack(columns, axis=1)


_traced_congruence = jax.custom_vjp(lambda matrices, root: _congruent(matrices, root)[0])
_traced_congruence.defvjp(_congruent, _congruent_backward)


def congruent(matrices: Array, root: Array) -> Array:
    """`root.T @ matrix @ root`, for symmetric matrices and one root."""
    return _traced_congruence(matrices, root) if is_jax(matrices, root) else _congruent(matrices, root)[0]


def _eliminated(matrix: Array) -> Array:
    xp, size = namespace(matrix), len(matrix)
    identity = np.eye(size)[..., None] + xp.zeros(matrix.shape)
    return eliminate(xp.concatenate([matrix, identity], axis=1), size)


def _backward(root: Array, change: Array) -> tuple[Array]:
    """Three products, in place of the loop's own derivative, which is five times as slow."""
    lower, turned = (np.tri(len(root)) - np.eye(len(root)) / 2)[..., None], root.swapaxes(0, 1)

    def by_rows(left: Array, right: Array) -> Array:
        """A matrix product as a loop, or XLA would compute each product anew for every element of the next."""
        return jax.lax.map(lambda row: contract(row[:, None], right), left)

    return (-matmul(turned, by_rows(lower * by_rows(change, turned), root)),)


_traced = jax.custom_vjp(_eliminated)
_traced.defvjp(lambda matrix: (_eliminated(matrix),) * 2, _backward)


def inverse_root(matrix: Array) -> Array:
    """The inverse of a symmetric matrix's lower Cholesky factor."""
    return _traced(matrix) if is_jax(matrix) else _eliminated(matrix)


def log_determinant(triangle: Array) -> Array:
    diagonal = contract(triangle, np.eye(len(triangle))[..., None])
    return contract(namespace(triangle).log(diagonal), np.ones(len(triangle)))


def leading_eigenvectors(matrix: Array, count: int) -> Array:
    """Orthonormal rows near a matrix's leading eigenvectors, which span its range if there are enough of them."""
    xp, size = namespace(matrix), len(matrix)
    identity, start = np.eye(size)[..., None], np.sqrt(np.arange(2.0, size + 2))
    matrix = matrix / (xp.trace(matrix) + 1e-30) + 1e-10 * identity * 0.5 ** np.arange(size)[:, None]

    def step(rest: Array, _: object) -> tuple[Array, Array]:
        def closer(vector: Array, _: object) -> tuple[Array, Array]:
            vector = contract(rest, contract(matrix, vector))
            return (vector / xp.sqrt(contract(vector, vector)),) * 2

        vector = scan(closer, contract(rest, start), 4)[-1]
        vector = contract(rest, vector)  # Once more, for rounding, where the matrix is all but 0 on the rest.
        return rest - vector[:, None] * vector, vector

    return scan(step, identity + xp.zeros(matrix.shape), count)
