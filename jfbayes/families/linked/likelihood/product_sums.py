"""Sums over times at the points of a product rule, where an exponential is the product of one from each factor.

A subject then needs as many exponentials as the two factors have nodes, and not as many as their pairs.
The likelihood's terms and the responses call it. See "Methods" in docs/models/linked-markers.md.
"""

from functools import reduce
from operator import mul

import jax
import jax.numpy as jnp
import numpy as np

from jfbayes.families.linked.likelihood import sums
from jfbayes.families.linked.likelihood.affine import Affine, bounded_exp
from jfbayes.families.linked.likelihood.algebra import summed
from jfbayes.families.linked.likelihood.sums import GROUP
from jfbayes.likelihood.arrays import Array, fusion_barrier, is_jax, namespace

_LARGEST = (60.0, 27.0)  # Of the two exponents, so that a group's product stays finite.


def _factors(points: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The first coordinate's values and the other coordinates', if the points are every pair of those."""
    if points.shape[1] < 2 or not 1 < (width := int((points[:, 0] == points[0, 0]).sum())) < len(points):
        return None
    first, rest = points[::width, 0], points[:width, 1:]
    pairs = np.column_stack([np.repeat(first, width), np.tile(rest, (len(first), 1))])
    return (first, rest) if np.array_equal(pairs, points) else None


def cost(points: np.ndarray) -> int:
    """How many exponentials each time takes."""
    return len(points) if (factors := _factors(points)) is None else sum(map(len, factors))


def exp(exponent: Affine, points: np.ndarray) -> Array:
    """The sum of exponentials over times, as (points, subjects). It is a matrix product for each subject."""
    if (factors := _factors(points)) is None:
        return sums.total(sums.exp, exponent, points)
    first, rest = factors
    level, leading, others = fusion_barrier([exponent.level.T, exponent.slopes[0].T, exponent.slopes[1:].T])
    left = bounded_exp(level[:, None] + first[:, None] * leading[:, None])
    return (left @ bounded_exp(others @ rest.T)).reshape(len(level), -1).T


def _logs(*exponents: Array) -> tuple[Array, list[Array]]:
    xp = namespace(exponents)
    left, right = fusion_barrier(
        [xp.exp(xp.clip(x, -300.0, most)) for x, most in zip(exponents, _LARGEST, strict=True)]
    )
    a, b = (x.reshape(len(x), GROUP, -1, x.shape[-1]) for x in (left, right))
    factors = (1 + a[:, None, member] * b[:, member] for member in range(GROUP))
    return summed(xp.log(reduce(mul, factors)), 2), [left, right]


def _backward(kept: list[Array], change: Array) -> tuple[jax.Array, jax.Array]:
    """A node of the first factor at a time, so that no array has every point and time."""
    left, right = kept

    def step(total: jax.Array, node: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
        odds = node[0] * right
        shares = node[1][:, None] * odds / (1 + odds)
        return total + shares, jnp.tensordot(np.ones(len(shares)), shares, 1)

    return jax.lax.scan(step, jnp.zeros(right.shape), (left, change))[::-1]


_traced = jax.custom_vjp(lambda left, right: _logs(left, right)[0])
_traced.defvjp(_logs, _backward)


def log1p_exp(exponent: Affine, points: np.ndarray) -> Array:
    if (factors := _factors(points)) is None:
        return sums.total(sums.log1p_exp, exponent, points)
    first, rest = factors
    level, leading, others = fusion_barrier([exponent.level, exponent.slopes[0], exponent.slopes[1:]])
    left, right = level + first[:, None, None] * leading, namespace(exponent).tensordot(rest, others, 1)
    return (_traced(left, right) if is_jax(exponent) else _logs(left, right)[0]).reshape(len(points), -1)
