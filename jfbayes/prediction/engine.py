"""The forward equations of a process with a few states, through a grid of times, at nodes of the random effects.

Every curve of every model with hazards comes from this one loop. In each cell of time the rates keep their
proportions and arrivals are even, which loses no mass however large a rate is. The last axis is the batch axis, of
people under draws. Blocks have a fixed size, so only the `System` causes a compilation.
`passes` calls it. See "Predictions" in docs/methods.md.
"""

from collections.abc import Iterable, Iterator, Sequence
from enum import Enum
from functools import partial
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jfbayes.inference.compiling import prepare
from jfbayes.likelihood.arrays import Array, namespace

NODES = 24
_BLOCK_WIDTH, _CELLS = 256, 32
_WORTH_COMPILING = 200_000  # Batch size times nodes times cells. Less than this runs on NumPy.
_MOST_COMPILED_STATES = 40  # The loop over states is unrolled.
_SMALL = 1e-3  # Below this cumulative rate, a series keeps the digits that a difference would lose.


class Read(Enum):
    """What a reading weighs its series by, in each cell."""

    FLOW = "the mean mass, for the growth of a cumulative rate"
    END = "the mass at the end, for the series there"
    EXITS = "the mass that leaves, for the series' mean"


class Move(NamedTuple):
    series: int
    to: int | None  # A later state, or None for out of the process.


class ReadingTerm(NamedTuple):
    read: Read
    state: int
    series: int | None = None  # None stands for 1.


class System(NamedTuple):
    moves: tuple[tuple[Move, ...], ...]  # Out of each state.
    readings: tuple[tuple[ReadingTerm, ...], ...]  # Each is a sum of terms, over the nodes.


Arrays = Sequence[Array]
Run = tuple[Arrays, Arrays, Arrays]  # The multipliers, masses and series of `advance`.


def _cell(system: System, multipliers: Arrays, masses: Arrays, before: Arrays, after: Arrays) -> tuple[Arrays, Array]:
    xp = namespace(masses)
    steps = [end - start for start, end in zip(before, after, strict=True)]
    arrivals: dict[int, Array] = {}
    weights: list[dict[Read, Array]] = []
    for state, (mass, moves) in enumerate(zip(masses, system.moves, strict=True)):
        rates = [multipliers[move.series] * steps[move.series] for move in moves]
        leaving = xp.minimum(sum(rates[1:], rates[0]), 1e300) if rates else xp.zeros(())
        small, stay, inverse = leaving < _SMALL, xp.exp(-leaving), 1 / xp.maximum(leaving, _SMALL)
        late = 1 / 2 - leaving * (1 / 6 - leaving / 24)
        mean_stay = xp.where(small, 1 - leaving * late, (1 - stay) * inverse)
        present, mass = mass * mean_stay, mass * stay
        if state in arrivals:
            present = present + arrivals[state] * xp.where(small, late, (1 - mean_stay) * inverse)
            mass = mass + arrivals[state] * mean_stay
        for move, rate in zip(moves, rates, strict=True):
            if move.to is not None:
                arrivals[move.to] = arrivals.get(move.to, 0.0) + rate * present
        weights.append({Read.FLOW: present, Read.END: mass, Read.EXITS: present * leaving})

    ones = np.ones(len(masses[0]))  # XLA multiplies by a vector faster than it sums an axis.

    def value(term: ReadingTerm) -> Array:
        weight, i = weights[term.state][term.read], term.series
        if i is None:
            return ones @ weight
        known = {Read.FLOW: steps[i], Read.END: after[i]}
        factor = known[term.read] if term.read in known else (before[i] + after[i]) / 2
        scaled = weight * multipliers[i]
        return factor[0] * (ones @ scaled) if len(factor) == 1 else ones @ (scaled * factor)

    nothing = xp.zeros(masses[0].shape[-1])
    readings = xp.stack([sum(map(value, terms), nothing) for terms in system.readings])
    return [weight[Read.END] for weight in weights], readings


@partial(jax.jit, static_argnums=0)
def _block(system: System, multipliers: Arrays, masses: Arrays, series: Arrays, cells: Array) -> tuple[Arrays, Array]:
    def step(cell: Array, state: tuple[Arrays, Array]) -> tuple[Arrays, Array]:
        ends = ([jax.lax.dynamic_index_in_dim(array, i, keepdims=False) for array in series] for i in (cell, cell + 1))
        masses, readings = _cell(system, multipliers, state[0], *ends)
        return masses, jax.lax.dynamic_update_index_in_dim(state[1], readings, cell, 0)

    return jax.lax.fori_loop(0, cells, step, (masses, jnp.zeros((_CELLS, len(system.readings), _BLOCK_WIDTH))))


def _filled(array: np.ndarray, *shape: int) -> np.ndarray:
    """The array, padded with zeros up to this shape. They have no mass, and so add nothing."""
    if array.shape == shape:
        return np.ascontiguousarray(array, float)
    whole = np.zeros(shape)
    whole[tuple(map(slice, array.shape))] = array
    return whole


def _compiled(system: System, multipliers: Arrays, masses: Arrays, series: Arrays) -> tuple[Arrays, Arrays]:
    """The masses at the end, and the readings of each run of cells."""
    nodes, cells = next(size for size in (1, 2, NODES // 2, NODES) if size >= len(masses[0])), len(series[0]) - 1
    multipliers, masses = ([_filled(array, nodes, _BLOCK_WIDTH) for array in side] for side in (multipliers, masses))
    found = []
    for first in range(0, cells, _CELLS):
        part = [
            _filled(array[first : first + _CELLS + 1], _CELLS + 1, nodes if array.shape[1] > 1 else 1, _BLOCK_WIDTH)
            for array in series
        ]
        masses, readings = _block(system, multipliers, masses, part, min(cells - first, _CELLS))
        found.append(readings)
    return masses, found


def _plain(system: System, multipliers: Arrays, masses: Arrays, series: Arrays) -> tuple[Arrays, Arrays]:
    found = []
    for cell in range(len(series[0]) - 1):
        ends = ([array[i] for array in series] for i in (cell, cell + 1))
        masses, readings = _cell(system, multipliers, masses, *ends)
        found.append(readings)
    return masses, [np.stack(found)]


def advance(system: System, multipliers: Arrays, masses: Arrays, series: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """The masses at the end, as (states, nodes, batch), and the readings, as (cells, readings, batch).

    `masses` and `multipliers` hold (nodes, batch) for each state and each series, with at most NODES nodes. A series
    is (times, nodes or 1, batch), and the times are the edges of the cells.
    """
    (nodes, batch), cells = masses[0].shape, len(series[0]) - 1
    compiled = nodes * batch * cells >= _WORTH_COMPILING and len(masses) <= _MOST_COMPILED_STATES
    solve, width = (_compiled, _BLOCK_WIDTH) if compiled else (_plain, 4 * _BLOCK_WIDTH)
    if compiled:
        prepare()
    blocks = [slice(first, min(first + width, batch)) for first in range(0, batch, width)]
    # All are started before any is waited for, so that XLA works while the next is being cut out.
    started = [
        solve(system, *([a[..., block] for a in side] for side in (multipliers, masses, series))) for block in blocks
    ]
    ends, readings = np.empty((len(masses), nodes, batch)), np.empty((cells, len(system.readings), batch))
    for block, (last, parts) in zip(blocks, started, strict=True):
        size, done = block.stop - block.start, 0
        ends[..., block] = [np.asarray(mass)[:nodes, :size] for mass in last]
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
    while together := list(islice(runs, max(_BLOCK_WIDTH // batch, 1))):
        yield from _side_by_side(system, together)
