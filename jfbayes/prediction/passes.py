"""One run of the engine through a grid, from which a predictor reads every curve that asked for it."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jfbayes.interface.curves import Batch, Path
from jfbayes.interface.time_grid import TimeGrid
from jfbayes.prediction import engine
from jfbayes.prediction.cell import GapClock, Move, Read, ReadingTerm, System
from jfbayes.prediction.rates import Nodes, Series

_EXPONENTIAL = 3  # The work on one exponential of a stay's law, in units of that on a state.

Masses = Sequence[np.ndarray]  # For each state, and then any amplitude: (nodes, draws, 1 or people).
Starts = Callable[[Batch], Iterable[tuple[Nodes, Masses]]]


class SeriesSource(NamedTuple):
    series: Series
    process: str | None  # Whose multiplier it takes.
    at_nodes: Callable[[Nodes, np.ndarray], np.ndarray] | None = None  # For one that is not linear in a multiplier.


def at_wanted(series: Series, grid: TimeGrid) -> Series:
    """A series that is known only at the wanted times, which all people share, with 0 at the grid's others."""

    def spread(batch: Batch, points: range) -> np.ndarray:
        known = series(batch, points)
        whole = np.zeros((grid.times.shape[1], *known.shape[1:]))
        whole[grid.wanted[0]] = known
        return whole

    return spread


class Pass:
    def __init__(self, grid: TimeGrid, people: int, starts: Starts) -> None:
        self.grid, self.people, self._starts = grid, people, starts
        self.moves: tuple[tuple[Move, ...], ...] = ((),)
        self.clock: GapClock | None = None
        self._tables: dict[Hashable, Series] = {}
        self._sources: dict[Hashable, SeriesSource] = {}
        self._readings: list[tuple[ReadingTerm, ...]] = []

    def series(self, key: Hashable, make: Callable[[], SeriesSource]) -> int:
        """The place of a series among the engine's, to which it is added if it is new."""
        if key not in self._sources:
            self._sources[key] = make()
        return list(self._sources).index(key)

    def table(self, key: Hashable, make: Callable[[], Series]) -> int:
        """The same, for a cumulative rate by the length of a stay."""
        if key not in self._tables:
            self._tables[key] = make()
        return list(self._tables).index(key)

    def read(self, terms: Iterable[ReadingTerm]) -> Path:
        """A level at each time if the terms are read at the END of cells, and otherwise a running total."""
        if (reading := tuple(terms)) not in self._readings:
            self._readings.append(reading)
        place = self._readings.index(reading)

        def curve(batch: Batch) -> np.ndarray:
            def at_stride(every: int) -> np.ndarray:
                cells = self.cells(batch, every)[place]
                return cells.copy() if reading and reading[0].read is Read.END else cells.cumsum(axis=-1)

            exact = len(self.moves) == 1 and all(term.read is Read.END for term in reading)
            return at_stride(1) if exact else self.grid.extrapolated(at_stride)

        return Path(self.grid, lambda batch: batch.shared((self, place), lambda: curve(batch)))

    def work(self) -> float:
        states = len(self.moves) + (
            _EXPONENTIAL * len(System(self.moves, ()).timed) * self.clock.size if self.clock else 0
        )
        return self.people * self.grid.times.shape[1] * states * (1.5 if self.grid.smooth else 1.0)

    def cells(self, batch: Batch, every: int) -> np.ndarray:
        """The readings, as (readings, draws, people, cells), on every time or every other. An empty cell is first."""

        def run() -> np.ndarray:
            total, present = np.zeros((2, 1))
            for _, masses, _, readings in self.groups(batch, every):
                total, present = total + readings, present + sum(mass.sum(axis=0) for mass in masses[: len(self.moves)])
            return np.moveaxis(total / present, 0, -1)

        return batch.shared((self, "cells", every, len(self._readings)), run)

    def groups(self, batch: Batch, every: int) -> Iterator[tuple[Nodes, Masses, np.ndarray, np.ndarray]]:
        """The masses at the start and at the end, and the readings, for a few nodes at a time."""
        shape, sources = (len(batch), self.people), list(self._sources.values())
        times = np.append(0, np.arange(0, self.grid.times.shape[1], every))
        system, waiting = System(self.moves, tuple(self._readings) or ((),), self.clock), deque[tuple[Nodes, Masses]]()

        def batched(array: np.ndarray) -> np.ndarray:
            return np.broadcast_to(array, (*array.shape[:-2], *shape)).reshape(*array.shape[:-2], -1)

        def runs() -> Iterator[engine.Run]:
            points, series = None, dict[int, np.ndarray]()
            for nodes, masses in self._starts(batch):
                for i, source in enumerate(sources):
                    if source.at_nodes is not None:
                        series[i] = batched(source.at_nodes(nodes, source.series(batch, nodes.points))[times])
                    elif nodes.points != points:
                        series[i] = batched(source.series(batch, nodes.points)[times])
                points = nodes.points
                multipliers = [
                    np.ones(nodes.weights.shape) if source.process is None else nodes.multipliers[source.process]
                    for source in sources
                ]
                multipliers += [table(batch, nodes.points) for table in self._tables.values()]
                waiting.append((nodes, masses))
                yield list(map(batched, multipliers)), list(map(batched, masses)), list(series.values())

        for ends, readings in engine.advance_each(system, runs(), len(batch) * self.people):
            nodes, masses = waiting.popleft()
            yield nodes, masses, ends.reshape(*ends.shape[:-1], *shape), readings.reshape(*readings.shape[:-1], *shape)
