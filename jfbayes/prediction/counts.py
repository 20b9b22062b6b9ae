"""Predictions that follow counts jointly with death: renewals on the gap clock, the win ratio, and rates while alive.

Given the random effects, counts are independent of death, so each is a mean over their nodes. See "Predictions" in
docs/methods.md.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

import numpy as np

from jfbayes import limits
from jfbayes.errors import ModelError
from jfbayes.hazards import count_law
from jfbayes.hazards.simulation.simulator import refuse_gaps_that_jump
from jfbayes.interface.curves import Batch, CountLaw, Curves, Path, no_joint_law
from jfbayes.interface.time_grid import TimeGrid
from jfbayes.prediction import renewals
from jfbayes.prediction.cell import Read, ReadingTerm
from jfbayes.prediction.passes import Pass, SeriesSource
from jfbayes.prediction.people import State
from jfbayes.prediction.predictor import EnginePredictor
from jfbayes.prediction.rates import Nodes, Series

_FIRST_INSTANT = 1e-7  # As a share of the shortest horizon. Before it, every rate is taken to be a power of time.
_GROWTH = 1.6  # Of the cells that follow.


class CountPredictor(EnginePredictor):
    def _since_start(self, process: str, times: np.ndarray) -> Series:
        whole = np.hstack([np.broadcast_to(self.start, (max(len(times), len(self.start)), 1)), times + 0 * self.start])
        series = self.rates.cumulative(process, State(), TimeGrid(whole, np.zeros((1, 0), int)))
        return lambda batch, points: series(batch, points)[1:]

    def _living(self, times: np.ndarray) -> Callable[[Batch], Iterator[tuple[Nodes, np.ndarray]]]:
        """The chance of being alive at nodes that differ in their rates of events: (nodes, draws, people, times)."""
        dying = {name: self._since_start(name, times) for name in self.study.causes}
        background = None if self.people.paths is None else self.background(times)

        def rates_of_events(nodes: Nodes) -> tuple:
            return nodes.points, *(nodes.multipliers[name].tobytes() for name in self.study.event_types)

        def living(batch: Batch) -> Iterator[tuple[Nodes, np.ndarray]]:
            for (points, *_), same in groupby(self.rates.nodes(batch), key=rates_of_events):
                alive = np.zeros((times.shape[1], 1, 1, 1))
                others = alive if background is None else background(batch, points)
                for nodes in same:
                    hazard = sum((nodes.multipliers[n] * total(batch, points) for n, total in dying.items()), others)
                    alive = alive + nodes.weights * np.exp(-hazard)
                yield nodes, np.moveaxis(alive, 0, -1)

        return living

    def mean_events(self, times: np.ndarray, event: str) -> Path:
        hazard, people = self.study.hazards[event], self.people
        if hazard.once or not hazard.gap:
            return super().mean_events(times, event)
        refuse_gaps_that_jump(self.study)
        if hazard.spec.parsed.links:
            raise ModelError(
                f"Mean counts are not supported for the {event} hazard, which is on the gap clock and linked to a "
                "marker: the renewal equation needs every gap to have the same rates. Survival and check() work."
            )
        if people.leaving is not None:
            raise ModelError(
                "after_dropout= is not supported for counts on the gap clock: the renewal equation needs rates that do "
                'not change on the way. Use clock="calendar".'
            )
        people.steady(hazard.columns(), "the gap clock's renewal equation")
        grid, origin = self.grid(times, [event, *self.study.causes]), np.zeros((1, 1))
        cells = min(8 * (people.resolution.cells or renewals.CELLS), renewals.CELLS)
        even, fine = renewals.gaps(max((times - self.start).max(), 1e-100), cells)
        anew = self.rates.growth(event, [State()], origin, np.append(even, fine)[None], origin)
        under_way = [self.rates.growth(event, [State()], self.start, ends) for ends in (self.start + even, grid.times)]
        living = self._living(self.start + even)
        self._other_work, self.error = self._other_work + 6 * cells * people.size, 1e-3

        def curve(batch: Batch) -> np.ndarray:
            later, start = np.split(batch.each(anew)[0], [len(even)], axis=-1)
            first, wanted = (np.minimum(batch.each(growth)[0], 1e100) for growth in under_way)
            total = np.zeros((*first.shape[:-1], cells))
            for nodes, alive in living(batch):
                scales = nodes.multipliers[event][..., None]
                found = renewals.events(scales, first, later, start, fine)
                halfway = (alive[..., 1:] + alive[..., :-1]) / 2
                total += np.where(halfway * (1 + scales) > 1e-12, found * halfway, 0).sum(axis=0)
            return renewals.up_to(total, first, wanted, (grid.times - self.start) / even[1])

        return Path(grid, lambda batch: batch.shared((self, event, grid.times.tobytes()), lambda: curve(batch)))

    def _require_poisson(self, events: Sequence[str]) -> None:
        if self.space.several:
            raise no_joint_law(f"where rates depend on {'previous() events' if self.space.counting else 'having left'}")
        if any(self.study.hazards[name].gap and name not in self.study.once for name in events):
            raise no_joint_law("for events on the gap clock, whose counts are not Poisson given the random effects")

    def _per_time(self, run: Pass, event: str | None, scale: float) -> int:
        """The series of one type's mean count, or of 1 for None, over the time lived."""
        lived = (run.grid.times - self.start).T[:, None, None]
        rate = np.divide(scale, lived, out=np.zeros(lived.shape), where=lived > 0)
        if event is None:
            return run.series(("per time", scale), lambda: SeriesSource(lambda batch, points: rate, None))
        total = self.rates.cumulative(event, State(), self.events_first(run.grid, event))
        if event in self.study.once:
            source = SeriesSource(
                total, None, lambda nodes, totals: -np.expm1(-nodes.multipliers[event] * totals) * rate
            )
        else:
            source = SeriesSource(lambda batch, points: total(batch, points) * rate, event)
        return run.series((event, "per time"), lambda: source)

    def patient_weighted_rate(self, times: np.ndarray, events: Sequence[str], death: float) -> Curves:
        """The dead's part is an integral on cells that shrink towards the start, where it can diverge."""
        self._require_poisson(events)
        lengths, rough = (times - self.start)[times > self.start], self.people.resolution.cells
        growth = _GROWTH if rough is None else _GROWTH ** max(1.0, 12 / rough)
        first, last = _FIRST_INSTANT * lengths.min(initial=np.inf), lengths.max(initial=0.0)
        steps = np.log(0.1 * last / first) / np.log(growth) if len(lengths) and self.study.causes else 0
        steps = steps if rough is None or self.singular else min(steps, 3)  # Enough to tell whether it diverges.
        near = self.start[0] + first * growth ** np.arange(steps)
        run = self.run(grid := self.grid(times, [*events, *self.study.causes], more=near))
        counted = [self._per_time(run, name, 1.0) for name in events]
        living = run.read(ReadingTerm(Read.END, 0, series) for series in counted)
        counted += [self._per_time(run, None, death)] if death else []
        dead = run.read([ReadingTerm(Read.EXITS, 0, series) for series in counted])
        edges = np.searchsorted(grid.times[0], near[:3])

        def curves(batch: Batch) -> np.ndarray:
            found = living.at(batch)
            if len(edges):
                early = (whole := dead.curve(batch))[..., edges]
                head = count_law.before_first_cell(np.diff(early[..., :2]), np.diff(early[..., 1:]), growth)
                found = found + head + grid.at(whole) - early[..., :1]
            return np.where(times > self.start, found, np.nan)

        return curves

    def count_law(self, marks: np.ndarray, events: Sequence[str]) -> CountLaw:
        self._require_poisson(events)
        by_type, living = {n: self._since_start(n, marks.reshape(1, -1)) for n in events}, self._living(marks[-1:])
        self._other_work += self.people.size * marks.size * (1 if len(events) == 1 else 4)

        def law(batch: Batch) -> Iterator[np.ndarray]:
            if (size := 100 * self.people.size * marks.size) > limits.CELLS_ON_REQUEST // 4:
                raise ModelError(
                    f"Each draw of this prediction would hold {size:,} numbers. Use fewer rows, or fewer times."
                )
            laws = []
            for nodes, alive in living(batch):
                flat = {name: series(batch, nodes.points) for name, series in by_type.items()}
                totals = {
                    n: np.moveaxis(each.reshape(*marks.shape, *each.shape[1:]), 1, -1) for n, each in flat.items()
                }
                multipliers = {name: nodes.multipliers[name][..., None] for name in events}
                laws.append(count_law.law(alive, multipliers, totals, self.study.once))
            return (sum(terms[1:], terms[0]) for terms in zip(*laws, strict=False))

        return law
