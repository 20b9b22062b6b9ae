"""A process with a few states, and what one cell of time does to it. `engine` runs it through a grid.

In a cell the rates keep their proportions and arrivals are even, which loses no mass however large a rate is.
"""

from collections import defaultdict
from collections.abc import Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from jfbayes.likelihood.arrays import Array, namespace
from jfbayes.prediction import sojourns

_SMALL = 1e-3  # Below this cumulative rate, a series keeps the digits that a difference would lose.

Arrays = Sequence[Array]


class Read(Enum):
    """What a reading weighs its series by, in each cell."""

    FLOW = "the mean mass, for the growth of a cumulative rate"
    END = "the mass at the end, for the series there"
    EXITS = "the mass that leaves, for the series' mean"


class Move(NamedTuple):
    series: int
    to: int | None  # Another state, or None for out of the process.
    table: int | None = None  # On the gap clock, the place of its cumulative rate by the length of the stay.


class ReadingTerm(NamedTuple):
    read: Read
    state: int
    series: int | None = None  # None stands for 1.


class GapClock(NamedTuple):
    """How a system follows the time since entering a state."""

    size: int  # The number of exponentials in a stay's law.
    series: int  # The one that is time itself.
    carried: bool = False  # Whether the amplitudes at the end are wanted, to go on from.


class System(NamedTuple):
    moves: tuple[tuple[Move, ...], ...]  # Out of each state.
    readings: tuple[tuple[ReadingTerm, ...], ...]  # Each is a sum of terms, over the nodes.
    clock: GapClock | None = None

    @property
    def timed(self) -> list[int]:
        """The states that have a move on the gap clock."""
        return [state for state, moves in enumerate(self.moves) if any(move.table is not None for move in moves)]

    @property
    def progressive(self) -> bool:
        """Whether one sweep over the states will do."""
        back = any(m.to is not None and m.to <= state for state, moves in enumerate(self.moves) for m in moves)
        return not back and self.clock is None


class Occupants(NamedTuple):
    masses: Arrays  # (nodes, batch) for each state.
    amplitudes: Sequence[Arrays] = ()  # The exponentials' real and imaginary parts, for each of the `timed` states.


Weights = list[dict[Any, Array]]  # For each state, by `Read`; and by its series, the flow of a move on the gap clock.


def _staying(rates: Arrays, xp: Any) -> tuple[Array, Array, Array, Array]:
    """The cumulative rate of leaving, the chance of staying, its mean over the cell, and the mean of that."""
    leaving = xp.minimum(sum(rates[1:], rates[0]), 1e300) if rates else xp.zeros(())
    small, stay, inverse = leaving < _SMALL, xp.exp(-leaving), 1 / xp.maximum(leaving, _SMALL)
    late = 1 / 2 - leaving * (1 / 6 - leaving / 24)
    mean_stay = xp.where(small, 1 - leaving * late, (1 - stay) * inverse)
    return leaving, stay, mean_stay, xp.where(small, late, (1 - mean_stay) * inverse)


def _swept(system: System, rates: list[Arrays], masses: Arrays) -> Weights:
    arrivals: dict[int, Array] = {}
    weights: Weights = []
    for state, (mass, moves) in enumerate(zip(masses, system.moves, strict=True)):
        leaving, stay, mean_stay, late = _staying(rates[state], namespace(masses))
        present, mass = mass * mean_stay, mass * stay
        if state in arrivals:
            present, mass = present + arrivals[state] * late, mass + arrivals[state] * mean_stay
        for move, rate in zip(moves, rates[state], strict=True):
            if move.to is not None:
                arrivals[move.to] = arrivals.get(move.to, 0.0) + rate * present
        weights.append({Read.FLOW: present, Read.END: mass, Read.EXITS: present * leaving})
    return weights


class _Fate(NamedTuple):
    """What becomes of some mass in a state, in one cell."""

    present: Array
    remaining: Array
    exits: Arrays  # By each move.


def _fates(moves: Sequence[Move], rates: Arrays, mass: Array, passage: sojourns.Passage | None) -> tuple[_Fate, _Fate]:
    """Those of the mass that is there at the start, and of one unit that arrives."""
    if passage is None:
        _, stay, mean_stay, late = _staying(rates, namespace(mass))
        present = mass * mean_stay
        held = _Fate(present, mass * stay, [rate * present for rate in rates])
        return held, _Fate(late, mean_stay, [rate * late for rate in rates])
    found = []
    wholes: list[Any] = [mass, 1.0]
    for side, whole in enumerate(wholes):
        present, timed = passage.present[side], (pair[side] for pair in passage.exits)
        exits = [rate * present if move.table is None else next(timed) for move, rate in zip(moves, rates, strict=True)]
        found.append(_Fate(present, whole - sum(exits), exits))
    return found[0], found[1]


def _arrivals(system: System, fates: list[tuple[_Fate, _Fate]]) -> list[Array]:
    """The mass that enters each state in a cell, however often it comes round.

    This is Grassmann, Taksar and Heyman's elimination, which subtracts nothing and so keeps its digits in a fast cycle.
    """
    count, xp = len(fates), namespace(fates)
    direct: list[Any] = [0.0] * count
    onward: list[dict[int, Array]] = [{} for _ in fates]  # Where a unit that arrives goes next.
    settled, sources = [unit.remaining for _, unit in fates], defaultdict(set)
    for state, (moves, (held, unit)) in enumerate(zip(system.moves, fates, strict=True)):
        for move, first, later in zip(moves, held.exits, unit.exits, strict=True):
            if move.to is None:
                settled[state] = settled[state] + later
            else:
                direct[move.to], onward[state][move.to] = direct[move.to] + first, onward[state].get(move.to, 0) + later
                sources[move.to].add(state)
    visits: list[Any] = [1.0] * count
    for state in range(count):
        later_states = {to: share for to, share in onward[state].items() if to > state}
        if state in onward[state]:
            visits[state] = 1 / (xp.abs(sum(later_states.values(), settled[state])) + 1e-300)
        for to, share in later_states.items():
            direct[to] = direct[to] + direct[state] * (share * visits[state])
        for source in sorted(each for each in sources[state] if each > state):
            through = onward[source][state] * visits[state]
            settled[source] = settled[source] + through * settled[state]
            for to, share in later_states.items():
                onward[source][to] = onward[source].get(to, 0.0) + through * share
                sources[to].add(source)
    for state in reversed(range(count)):
        back = (direct[source] * onward[source][state] for source in sorted(sources[state]) if source > state)
        direct[state] = sum(back, direct[state]) * visits[state]
    return direct


def _coupled(
    system: System, rates: list[Arrays], laws: Sequence[sojourns.Law], before: Occupants, decays: Any
) -> tuple[Weights, Sequence[Arrays]]:
    passages = {}
    for state, law, amplitudes in zip(system.timed, laws, before.amplitudes, strict=True):
        others = (rate for move, rate in zip(system.moves[state], rates[state], strict=True) if move.table is None)
        passages[state] = sojourns.passage(law, amplitudes, decays, sum(others, np.zeros(())))
    fates = [_fates(moves, rates[i], before.masses[i], passages.get(i)) for i, moves in enumerate(system.moves)]
    arrivals, weights = _arrivals(system, fates), []
    for moves, (held, unit), arrived in zip(system.moves, fates, arrivals, strict=True):
        flows = zip(moves, held.exits, unit.exits, strict=True)
        weight: dict[Any, Array] = {
            m.series: first + arrived * later for m, first, later in flows if m.table is not None
        }
        weight[Read.FLOW] = held.present + arrived * unit.present
        weights.append(weight | {Read.END: held.remaining + arrived * unit.remaining})
    return weights, [
        [kept + arrivals[state] * gained for kept, gained in zip(each.kept, each.gained, strict=True)]
        for state, each in passages.items()
    ]


def laws_of(system: System, multipliers: Arrays, tables: Arrays) -> list[sojourns.Law]:
    """The law of a stay in each of the `timed` states. A table is (lengths, 1, batch)."""
    timed = ([move for move in system.moves[state] if move.table is not None] for state in system.timed)
    size = system.clock.size if system.clock else 0
    return [sojourns.law(size, [multipliers[m.series] * tables[m.table or 0] for m in moves]) for moves in timed]


def decays_of(system: System, series: Arrays) -> Any:
    """What a cell does to each exponential, if there are any, with the cells first."""
    clock = system.clock
    return np.zeros(len(series[0])) if clock is None else sojourns.decays(clock.size, series[clock.series])


def step(
    system: System,
    multipliers: Arrays,
    laws: Sequence[sojourns.Law],
    start: Occupants,
    before: Arrays,
    after: Arrays,
    decays: Any,
) -> tuple[Occupants, Array]:
    """The occupants at the cell's end, and its readings, from the series at both its ends."""
    xp, masses = namespace(start), start.masses
    steps = [end - begin for begin, end in zip(before, after, strict=True)]
    rates: list[Arrays] = [[multipliers[move.series] * steps[move.series] for move in moves] for moves in system.moves]
    if system.progressive:
        weights, amplitudes = _swept(system, rates, masses), start.amplitudes
    else:
        weights, amplitudes = _coupled(system, rates, laws, start, decays)
    ones = np.ones(len(masses[0]))  # XLA multiplies by a vector faster than it sums an axis.

    def value(term: ReadingTerm) -> Array:
        weight, i = weights[term.state][term.read], term.series
        if i is None:
            return ones @ weight
        if term.read is Read.FLOW and i in weights[term.state]:
            return ones @ weights[term.state][i]
        known = {Read.FLOW: steps[i], Read.END: after[i]}
        factor = known[term.read] if term.read in known else (before[i] + after[i]) / 2
        scaled = weight * multipliers[i]
        return factor[0] * (ones @ scaled) if len(factor) == 1 else ones @ (scaled * factor)

    nothing = xp.zeros(masses[0].shape[-1])
    readings = xp.stack([sum(map(value, terms), nothing) for terms in system.readings])
    return Occupants([weight[Read.END] for weight in weights], amplitudes), readings
