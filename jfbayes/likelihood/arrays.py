"""The array helpers with which all numerical code is written once, for both JAX and NumPy.

Fitting traces it with JAX. Predictions and simulations, whose shapes change at every call, run it on
NumPy arrays, and so need no compilation for each model.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

IMPOSSIBLE = -1e30  # log 0, kept finite so that derivatives are.
ZERO = np.broadcast_to(0.0, ())  # The start of a sum of arrays that may be empty. It is read-only.

# JAX's arrays are used through the same interface, so the type checker takes them for NumPy's. Code that only ever
# runs under JAX says `jax.Array`.
Array: TypeAlias = np.ndarray
Values: TypeAlias = Mapping[str, Array]
Quantity: TypeAlias = Callable[[Values], np.ndarray]  # Any function of one draw.
T = TypeVar("T")

_PLAIN = {np.ndarray, np.float64, float, int, bool, str, type(None)}
BLOCK = 144  # Subjects integrated together: few enough for the processor's cache, and a multiple of its vectors.


def static(**options: Any) -> Any:
    """A field of a `pytree` that shapes the compiled code, so that a new value compiles anew."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass whose arrays reach compiled code as arguments."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def is_jax(*trees: Any) -> bool:
    # Predictions ask this thousands of times a second, and a set of types is far quicker than isinstance(jax.Array).
    leaves = trees if _PLAIN.issuperset(map(type, trees)) else jax.tree.leaves(trees)
    return not _PLAIN.issuperset(map(type, leaves)) and any(isinstance(leaf, jax.Array) for leaf in leaves)


def namespace(*trees: Any) -> Any:
    return jnp if is_jax(*trees) else np


def special(*trees: Any) -> Any:
    return jax.scipy.special if is_jax(*trees) else scipy.special


def constant(tree: T) -> T:
    """The same values, with no derivative."""
    return jax.lax.stop_gradient(tree) if is_jax(tree) else tree


def fusion_barrier(tree: T) -> T:
    """The same arrays, behind a barrier that keeps XLA from computing them anew for each element."""
    return jax.lax.optimization_barrier(tree) if is_jax(tree) else tree


def asinh(x: Array) -> Array:
    """The inverse hyperbolic sine, for x of 0 or more."""
    xp = namespace(x)
    return xp.log(x + xp.sqrt(1 + x * x))


def take(table: Array, index: Array) -> Array:
    """Rows of a table at indices that are known to be in range."""
    if (xp := namespace(table, index)) is not np:
        return xp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return table.take(index, axis=0)


def sum_by(values: Array, group: Array, size: int) -> Array:
    if (xp := namespace(values, group)) is not np:
        return xp.zeros(size).at[group].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
    return np.bincount(group, values, size).astype(float)


def max_by(values: Array, group: Array, size: int) -> Array:
    """Each group's largest value, which is IMPOSSIBLE for an empty group."""
    if (xp := namespace(values, group)) is not np:
        return xp.full(size, IMPOSSIBLE).at[group].max(values, mode="promise_in_bounds", wrap_negative_indices=False)
    np.maximum.at(found := np.full(size, IMPOSSIBLE), group, values)
    return found


def iterate(step: Callable[[T], tuple[T, Array]], start: T, most: int) -> T:
    """Apply `step`, which returns the next value and whether to go on, until it stops."""
    if is_jax(start):
        return jax.lax.while_loop(
            lambda state: state[1] & (state[2] < most),
            lambda state: (*step(state[0]), state[2] + 1),
            (start, np.array(True), 0),
        )[0]
    for _ in range(most):
        start, unfinished = step(start)
        if not unfinished:
            break
    return start


def padded_size(size: int) -> int:
    """The next of a few standard sizes, so that similar data sets share compiled code."""
    blocks = max(1, -(-size // BLOCK))
    step = 1 << (blocks - 1).bit_length()
    if blocks > 64:  # Here memory matters more than a compilation.
        step //= 16
    return BLOCK * step * -(-blocks // step)


def padded_rows(count: int, size: int) -> int:
    """The standard size for rows that are summed into `size` subjects.

    A small study's cost is its compilation, which few sizes let it share. A larger one's is in its rows.
    """
    if size <= 2 * BLOCK:
        return padded_size(max(count, 2 * size))
    whole = padded_size(max(count, size))
    return 3 * whole // 4 if max(count, size) <= 3 * whole // 4 else whole


def pad(tree: T, size: int) -> T:
    """Lengthen every array with copies of its last row, which are as safe to compute on as real rows."""

    def lengthen(array: np.ndarray) -> np.ndarray:
        widths = [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1)
        return np.pad(array, widths, mode="edge" if len(array) else "constant")

    return jax.tree.map(lengthen, tree)
