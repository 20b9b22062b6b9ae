"""Sums over times of a function of an `Affine` at a rule's points, for the responses. A fit spends most time here."""

from collections.abc import Callable
from functools import partial, reduce
from operator import mul

import jax
import jax.numpy as jnp
import numpy as np

from jfbayes.families.linked.likelihood.affine import Affine, bounded_exp
from jfbayes.families.linked.likelihood.algebra import summed
from jfbayes.likelihood.arrays import Array, is_jax, namespace, special

GROUP = 8  # Logarithms are slow, so this many factors share one. Visits are padded to a multiple of it.
_TAIL = -35.0

Summand = Callable[[Array], tuple[Array, Array]]  # From (points, times, subjects) to the sum, and each derivative.


def _log_product(factors: Array) -> Array:
    groups = factors.reshape(len(factors), GROUP, -1, factors.shape[-1]).swapaxes(0, 1)
    return summed(namespace(factors).log(reduce(mul, groups)), 1)


def exp(x: Array) -> tuple[Array, Array]:
    return summed(terms := bounded_exp(x), 1), terms


def log1p_exp(x: Array) -> tuple[Array, Array]:
    factors = 1 + namespace(x).exp(namespace(x).clip(x, -700 / GROUP, 700 / GROUP))
    return _log_product(factors), 1 - 1 / factors


def log1p_square(x: Array) -> tuple[Array, Array]:
    return _log_product(factors := 1 + x * x), 2 * x / factors


def softplus(x: Array) -> tuple[Array, Array]:
    xp = namespace(x)
    small = xp.exp(-xp.abs(x))
    return xp.maximum(x, 0.0) + xp.log1p(small), xp.where(x > 0, 1.0, small) / (1 + small)


def log_normal_cdf(x: Array) -> tuple[Array, Array]:
    """Where the function would underflow, its logarithm goes on along its asymptote."""
    xp = namespace(x)
    near, far = xp.maximum(x, _TAIL), xp.minimum(x, _TAIL)
    share = special(x).erfc(-near / np.sqrt(2)) / 2
    slope = xp.exp(-(near**2) / 2) / np.sqrt(2 * np.pi) / share
    return xp.log(share) + (_TAIL - far) * (1 / _TAIL + (far + _TAIL) / 2), slope + _TAIL - far


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slope(function: Summand, x: Array) -> Array:
    return function(x)[0]


@_with_slope.defjvp
def _slope(function: Summand, at: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
    found, slopes = function(*at)
    return found, slopes * change[0]


def weighted(function: Summand, argument: Affine, points: np.ndarray, weights: Array) -> Array:
    """A weighted `total`, for a function that leaves its terms unsummed."""
    x = argument.at(points)
    return (weights * (_with_slope(function, x) if is_jax(x) else function(x)[0])).sum(axis=1)


def _forward(summand: Summand, points: Array, terms: Array) -> tuple[Array, tuple[Array, Array]]:
    found, slopes = summand(namespace(terms).tensordot(points, terms, 1))
    return found, (points, slopes)


def _backward(summand: Summand, kept: tuple[Array, Array], change: Array) -> tuple[None, jax.Array]:
    """One matrix product, which takes half the time of the derivative that JAX would derive."""
    points, slopes = kept
    return None, jnp.tensordot(points.T, slopes * change[:, None], 1)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _traced(summand: Summand, points: Array, terms: Array) -> Array:
    return _forward(summand, points, terms)[0]


_traced.defvjp(_forward, _backward)


def total(summand: Summand, argument: Affine, points: np.ndarray) -> Array:
    """The summand's sum over each subject's times, as (points, subjects)."""
    if not is_jax(argument):
        return summand(argument.at(points))[0]
    return _traced(summand, np.insert(points, 0, 1.0, axis=1), jnp.concatenate([argument.level[None], argument.slopes]))
