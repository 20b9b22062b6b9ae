"""Gamma frailty's integrals in a large cohort, which differ in one cumulative hazard, by interpolation in a table.

A cell of the table whose own differences show an error over a tenth of the rule's bound is not used: those
integrals, and any off the table, are made directly.
`GammaFrailty` calls it. See "The integral" in docs/methods.md.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jfbayes.likelihood import quadrature
from jfbayes.likelihood.arrays import BLOCK, Array, constant, namespace, take
from jfbayes.likelihood.integrand import Integrand
from jfbayes.likelihood.quadrature import STANDARD

STEP, _TOLERANCE = 0.125, 1e-6
_ERROR = 0.0049  # Of a quintic through six points, in its middle cell, for each unit of the sixth difference.
# From the values around a cell to the coefficients on it, highest power first.
_POLYNOMIALS = {order: np.linalg.inv(np.vander(np.arange(order + 1.0) - order // 2)) for order in (3, 5)}
_EVENTS = 40  # A table of gamma integrals has room for counts below this.
MARGIN = 7  # The nodes that a table needs beyond its cells: two before, and five after.


def _read(table: Array, cell: Array, t: Array, order: int = 5) -> tuple[Array, Array | float]:
    """The value and slope at t in each cell, which starts at node `cell + 2`. A cubic will do for a derivative."""
    first, count = (5 - order) // 2, len(table) - 6
    stencils = namespace(table).stack([table[first + i : first + i + count] for i in range(order + 1)])
    value, *lower = (take(row, cell) for row in _POLYNOMIALS[order] @ stencils)
    slope = 0.0
    for coefficient in lower:
        value, slope = value * t + coefficient, slope * t + value
    return value, slope / STEP


def _accurate(table: Array) -> Array:
    xp = namespace(table)
    return _ERROR * xp.abs(xp.diff(table, 6)) < _TOLERANCE


def _direct(found: Array, wanted: Array, k: Array, power: Array, events: Array, deaths: Array, level: Array) -> Array:
    """`found`, (4, blocks, BLOCK), with the wanted blocks integrated directly."""
    blocks = jnp.nonzero(wanted, size=len(wanted))[0]

    def integrate(i: jax.Array, found: jax.Array) -> jax.Array:
        block = blocks[i]
        f = Integrand(k + events[block] + power * deaths[block], 0.0, k, (level[block],), (power,)).broadcast(jnp)
        value, by_linear, _, by_rate, by_level, by_power = quadrature.with_scores(f, STANDARD, None)
        return found.at[:, block].set(
            jnp.stack([value, by_level, by_linear + by_rate, by_power + deaths[block] * by_linear])
        )

    return jax.lax.fori_loop(0, wanted.sum(), integrate, found)


def _with_scores(k: Array, power: Array, events: Array, deaths: Array, level: Array, needed: Array) -> Array:
    """The log integral, and its derivatives in the level, k and the power, for arrays of (blocks, BLOCK)."""
    xp = namespace(level)
    listed, cells, classes = needed & (events < _EVENTS) & (deaths < 2), BLOCK - MARGIN + 1, np.arange(2 * _EVENTS)
    member = xp.where(listed, 2 * events + deaths, 0).astype("int32")
    used = xp.zeros(len(classes), bool).at[member.ravel()].set(True, mode="promise_in_bounds")
    # The nodes are at multiples of the step, so that the interpolant does not move with the parameters.
    bottom = xp.floor(xp.where(listed, level, -1e3).max() / STEP) - cells + 1
    table_events, table_deaths = xp.divmod(classes, 2)
    nodes = xp.tile(STEP * (bottom - 2 + np.arange(BLOCK)), (len(classes), 1))
    tables = _direct(xp.zeros((4, *nodes.shape)), used, k, power, table_events, table_deaths, nodes).reshape(4, -1)
    position = level / STEP - bottom
    cell = xp.clip(xp.nan_to_num(position), 0, cells - 1).astype("int32")
    cell, t = member * BLOCK + cell, xp.clip(position - cell, 0.0, 1.0)
    found = xp.stack([*_read(tables[0], cell, t), *(_read(table, cell, t, 3)[0] for table in tables[2:])])
    missed = needed & ~(listed & (position >= 0) & take(_accurate(tables[0]), cell))
    return _direct(found, missed.any(axis=1), k, power, events, deaths, level)


def of_gamma(k: Array, power: Array | float, events: Array, deaths: Array, level: Array, needed: Array) -> Array:
    """The log integral of Integrand(k + events + power * deaths, 0, k, (level,), (power,)), in compiled code.

    The counts are whole numbers, and the arrays hold whole blocks. Only first derivatives are right.
    """
    xp = namespace(level)
    columns = (xp.broadcast_to(column, needed.shape).reshape(-1, BLOCK) for column in (events, deaths, level, needed))
    value, *scores = _with_scores(*constant([k, xp.asarray(power), *columns])).reshape(4, *needed.shape)
    return sum((score * (x - constant(x)) for score, x in zip(scores, (level, k, power), strict=True)), value)
