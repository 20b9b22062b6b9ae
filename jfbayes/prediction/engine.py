"""The forward equations of a process with a few states, through a grid of times, at nodes of the random effects.

Every curve of every model with hazards comes from this one loop over `cell.step`. The last axis is the batch axis, of
people under draws. Blocks have a fixed size, so only the `System` causes a compilation.
`passes` calls it. See "Predictions" in docs/methods.md.
"""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfbayes.inference.compiling import WIDE_VECTORS, compile_for, prepare
from jfbayes.likelihood.arrays import Array
from jfbayes.prediction import cell
from jfbayes.prediction.cell import Arrays, Occupants, System

NODES = 24
_BLOCK_WIDTH, _CELLS = 256, 32
_TIMED_WIDTH = 32  # A stay on the gap clock has one more axis, and must still fit in the processor's cache.
_WORTH_COMPILING = 200_000  # Batch size times nodes times cells. Less than this runs on NumPy.
_MOST_COMPILED_STATES = 40  # The loop over states is unrolled.

Run = tuple[Arrays, Arrays, Arrays]  # The multipliers, masses and series of `advance`.


def _cells(
    system: System, multipliers: Arrays, laws: Any, occupants: Occupants, series: Arrays, cells: Array
) -> tuple[Occupants, Array]:
    decays = jnp.asarray(cell.decays_of(system, series))

    def step(index: Array, state: tuple[Occupants, Array]) -> tuple[Occupants, Array]:
        before, after = (
            [jax.lax.dynamic_index_in_dim(a, i, keepdims=False) for a in series] for i in (index, index + 1)
        )
        later, readings = cell.step(system, multipliers, laws, state[0], before, after, decays[index])
        return later, jax.lax.dynamic_update_index_in_dim(state[1], readings, index, 0)

    return jax.lax.fori_loop(0, cells, step, (occupants, jnp.zeros((_CELLS, len(system.readings), _width(system)))))


# On JAX 0.10, the other options of a fit's compiler slow the calendar clock, and double the gap clock's speed.
_block = jax.jit(_cells, static_argnums=0, compiler_options=WIDE_VECTORS)
_timed_block, _laws = compile_for(_cells), compile_for(cell.laws_of)


def _width(system: System) -> int:
    return _BLOCK_WIDTH if system.clock is None else _TIMED_WIDTH * (2 if system.clock.size <= 10 else 1)


def _filled(array: np.ndarray, *shape: int) -> np.ndarray:
    """The array, padded with zeros up to this shape. They have no mass, and so add nothing."""
    if array.shape == shape:
        return np.ascontiguousarray(array, float)
    whole = np.zeros(shape)
    whole[tuple(map(slice, array.shape))] = array
    return whole


def _occupants(system: System, masses: Arrays) -> Occupants:
    """Any rows after those of the states are amplitudes. Without them, nobody has entered a state yet."""
    if system.clock is None:
        return Occupants(list(masses[: len(system.moves)]), [])
    count, shape = len(system.moves), (len(system.timed), 2, system.clock.size, *masses[0].shape)
    amplitudes = np.reshape(masses[count:], shape) if masses[count:] else np.zeros(shape)
    return Occupants(list(masses[:count]), list(map(list, amplitudes)))


def _compiled(system: System, multipliers: Arrays, masses: Arrays, series: Arrays) -> tuple[Occupants, Arrays]:
    """The occupants at the end, and the readings of each run of cells."""
    nodes, cells = next(size for size in (1, 2, NODES // 2, NODES) if size >= len(masses[0])), len(series[0]) - 1
    width, tables = _width(system), multipliers[len(series) :]
    multipliers, masses = ([_filled(a, nodes, width) for a in side] for side in (multipliers[: len(series)], masses))
    laws = _laws(system, multipliers, [_filled(table, len(table), 1, width) for table in tables]) if tables else []
    occupants, found, block = _occupants(system, masses), [], _timed_block if tables else _block
    for first in range(0, cells, _CELLS):
        part = [
            _filled(array[first : first + _CELLS + 1], _CELLS + 1, nodes if array.shape[1] > 1 else 1, width)
            for array in series
        ]
        occupants, readings = block(system, multipliers, laws, occupants, part, min(cells - first, _CELLS))
        found.append(readings)
    return occupants, found


def _plain(system: System, multipliers: Arrays, masses: Arrays, series: Arrays) -> tuple[Occupants, Arrays]:
    occupants, laws, found = (
        _occupants(system, masses),
        cell.laws_of(system, multipliers, multipliers[len(series) :]),
        [],
    )
    for index in range(len(series[0]) - 1):
        before, after = ([array[i] for array in series] for i in (index, index + 1))
        decays = cell.decays_of(system, [array[index : index + 2] for array in series])[0]
        occupants, readings = cell.step(system, multipliers, laws, occupants, before, after, decays)
        found.append(readings)
    return occupants, [np.stack(found)]


def advance(system: System, multipliers: Arrays, masses: Arrays, series: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """The masses at the end, as (states, nodes, batch), and the readings, as (cells, readings, batch).

    `masses` and `multipliers` hold (nodes, batch) for each state and each series, with at most NODES nodes. A series
    is (times, nodes or 1, batch), and the times are the edges of the cells. On the gap clock, the moves' tables follow
    the multipliers, and any amplitudes that are carried follow the masses.
    """
    (nodes, batch), cells, clock = masses[0].shape, len(series[0]) - 1, system.clock
    if clock and nodes > (half := NODES // 2):  # A stay's code is slow to compile, so one size serves.

        def at(part: slice) -> Iterator[Arrays]:
            return ([a[..., part, :] if a.shape[-2] > 1 else a for a in side] for side in (multipliers, masses, series))

        first, second = (advance(system, *at(part)) for part in (slice(half), slice(half, None)))
        return np.concatenate([first[0], second[0]], axis=1), first[1] + second[1]
    amplitudes = 2 * clock.size * len(system.timed) if clock else 0
    compiled = nodes * batch * cells * (4 if clock else 1) >= _WORTH_COMPILING
    compiled &= len(system.moves) <= _MOST_COMPILED_STATES
    solve, width = (_compiled, _width(system)) if compiled else (_plain, 4 * _width(system))
    if compiled:
        prepare()
    blocks = [slice(first, min(first + width, batch)) for first in range(0, batch, width)]
    carried = amplitudes if clock and clock.carried else 0

    def started(block: slice) -> tuple[Occupants, Arrays]:
        last, parts = solve(system, *([a[..., block] for a in side] for side in (multipliers, masses, series)))
        return last if carried else Occupants(last.masses), parts

    ends, readings = (
        np.empty((len(system.moves) + carried, nodes, batch)),
        np.empty((cells, len(system.readings), batch)),
    )
    # All are started before any is waited for, so that XLA works while the next is being cut out.
    for block, (last, parts) in zip(blocks, list(map(started, blocks)), strict=True):
        size, done = block.stop - block.start, 0
        rows = [np.asarray(array).reshape(-1, *array.shape[-2:]) for array in jax.tree.leaves(last)]
        ends[..., block] = np.concatenate([array[:, :nodes, :size] for array in rows])
        for part in map(np.asarray, parts):
            readings[done : done + len(part), :, block] = part[: cells - done, :, :size]
            done += len(part)
    return ends, readings


def _side_by_side(system: System, runs: list[Run]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    if len(runs) == 1:
        yield advance(system, *runs[0])
        return
    counts, batch = [len(masses[0]) for _, masses, _ in runs], runs[0][1][0].shape[1]

    def joined(arrays: Arrays) -> np.ndarray:
        """Nodes that a run lacks have no mass."""
        nodes = max(counts) if any(array.shape[-2] > 1 for array in arrays) else 1
        whole = np.zeros((*arrays[0].shape[:-2], nodes, len(runs), batch))
        for i, (array, count) in enumerate(zip(arrays, counts, strict=True)):
            whole[..., :count, i, :] = array
        return whole.reshape(*whole.shape[:-2], -1)

    sides = ([joined(arrays) for arrays in zip(*side, strict=True)] for side in zip(*runs, strict=True))
    ends, readings = (np.split(array, len(runs), axis=-1) for array in advance(system, *sides))
    yield from ((end[:, :count], reading) for end, reading, count in zip(ends, readings, counts, strict=True))


def advance_each(system: System, runs: Iterable[Run], batch: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Runs with small batches go together, since a block's time hardly depends on how much of it is used."""
    runs = iter(runs)
    while together := list(islice(runs, max(_width(system) // batch, 1))):
        yield from _side_by_side(system, together)
