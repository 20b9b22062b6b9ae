"""Gamma frailty's integrals in a large cohort, which differ in one cumulative hazard, by interpolation in a table.

A cell of the table whose own differences show an error over a tenth of the rule's bound is not used: those
integrals, and any off the table, are made directly.
`GammaFrailty` calls it. See "The integral" in docs/methods.md.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfbayes.likelihood import common_nodes
from jfbayes.likelihood.arrays import BLOCK, ZERO, Array, constant, fusion_barrier, namespace, take
from jfbayes.likelihood.integrand import Integrand

STEP, _TOLERANCE = 0.125, 1e-6
_ERROR = 0.0049  # Of a quintic through six points, in its middle cell, for each unit of the sixth difference.
# From the values around a cell to the coefficients on it, highest power first.
_POLYNOMIALS = {order: np.linalg.inv(np.vander(np.arange(order + 1.0) - order // 2)) for order in (3, 5)}
_EVENTS = 40  # A table of gamma integrals has room for counts below this.
MARGIN = 7  # The nodes that a table needs beyond its cells: two before, and five after.

Rows = list[Array]  # The values and any scores, each (blocks, BLOCK). A stack of them would take longer to make.


def _read(table: Array, cell: Array, t: Array, order: int = 5) -> tuple[Array, Array | float]:
    """The value and slope at t in each cell, which starts at node `cell + 2`. A cubic will do for a derivative."""
    first, count = (5 - order) // 2, len(table) - 6
    stencils = namespace(table).stack([table[first + i : first + i + count] for i in range(order + 1)])
    value, *lower = (take(row, cell) for row in _POLYNOMIALS[order] @ stencils)
    slope = 0.0
    for coefficient in lower:
        value, slope = value * t + coefficient, slope * t + value
    return value, slope / STEP


def _error(table: Array) -> Array:
    xp = namespace(table)
    return fusion_barrier(_ERROR * xp.abs(xp.diff(table, 6)))


def _direct(found: Rows, wanted: Array, k: Array, power: Array, events: Array, deaths: Array, level: Array) -> Rows:
    """`found`, with the wanted blocks integrated directly."""
    blocks = jnp.nonzero(wanted, size=len(wanted))[0]

    def integrate(i: jax.Array, found: list[jax.Array]) -> list[jax.Array]:
        block = blocks[i]
        f = Integrand(k + events[block] + power * deaths[block], 0.0, k, (level[block],), (power,))
        value, by_linear, _, by_rate, by_level, by_power = common_nodes.with_scores(
            f.broadcast(jnp, common=True), np.ones(BLOCK, bool)
        )
        rows = [value, by_linear + by_rate, by_power + deaths[block] * by_linear, by_level]
        return [whole.at[block].set(row) for whole, row in zip(found, rows, strict=False)]

    return jax.lax.fori_loop(0, wanted.sum(), integrate, found)


def _integrals(k: Array, power: Array, level: Array, events: Array, deaths: Array, needed: Array, rows: int) -> Rows:
    """The log integral, for arrays of (blocks, BLOCK). With 4 `rows`, its derivatives in k, the power and the level."""
    xp, read = namespace(level), min(rows, 3)
    listed, cells, classes = (events < _EVENTS) & (deaths < 2), BLOCK - MARGIN + 1, np.arange(2 * _EVENTS)
    member = xp.where(listed, 2 * events + deaths, 0).astype("int32")  # Of data alone, so a loop finds it only once.
    used = xp.zeros(len(classes), bool).at[member.ravel()].set(True, mode="promise_in_bounds")
    # The nodes are at multiples of the step, so that the interpolant does not move with the parameters.
    bottom = xp.floor(level.max() / STEP) - cells + 1
    table_events, table_deaths = xp.divmod(classes, 2)
    nodes = xp.tile(STEP * (bottom - 2 + np.arange(BLOCK)), (len(classes), 1))
    tables = _direct([xp.zeros(nodes.shape)] * read, used, k, power, table_events, table_deaths, nodes)
    tables = [table.ravel() for table in tables]
    position = level / STEP - bottom
    whole = xp.floor(xp.where(position > 0, position, 0.0))
    cell, t = member * BLOCK + xp.minimum(whole, cells - 1).astype("int32"), xp.maximum(position - whole, 0.0)
    value, slope = _read(tables[0], cell, t)
    found: Any = [value, *(_read(table, cell, t, 3)[0] for table in tables[1:]), slope][:rows]
    missed = needed & ~(listed & (position >= 0) & (take(_error(tables[0]), cell) < _TOLERANCE))
    return _direct(found, missed.any(axis=1), k, power, events, deaths, level)


@jax.custom_jvp
def _value(k: Array, power: Array, level: Array, events: Array, deaths: Array, needed: Array) -> Array:
    return _integrals(k, power, level, events, deaths, needed, 1)[0]


@_value.defjvp
def _value_and_change(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    k, power, level, events, deaths, needed = constant(primals)
    value, *scores = _integrals(k, power, level, events, deaths, needed, 4)
    return value, sum((score * change for score, change in zip(scores, tangents[:3], strict=True)), ZERO)


def of_gamma(k: Array, power: Array | float, events: Array, deaths: Array, level: Array, needed: Array) -> Array:
    """The log integral of Integrand(k + events + power * deaths, 0, k, (level,), (power,)), in compiled code.

    The counts are whole numbers, and the arrays hold whole blocks. Only first derivatives are right.
    """
    xp = namespace(level)
    columns = (xp.broadcast_to(column, needed.shape).reshape(-1, BLOCK) for column in (level, events, deaths, needed))
    return _value(k, xp.asarray(power, float), *columns).reshape(needed.shape)
