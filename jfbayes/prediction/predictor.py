"""Survival, incidences, mean counts and hazards, as readings of the engine, for every curve and forecast.

Population curves and individual forecasts are the same calculation: the former have no past but having lived.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from jfbayes.errors import ModelError
from jfbayes.interface.curves import POPULATION, Batch, Curves, Path, Predictor
from jfbayes.interface.time_grid import Resolution, TimeGrid
from jfbayes.prediction.cell import Move, Read, ReadingTerm, System
from jfbayes.prediction.passes import Masses, Pass, SeriesSource, Starts, at_wanted
from jfbayes.prediction.people import State
from jfbayes.prediction.rates import Nodes, Rates, Series
from jfbayes.prediction.state_space import StateSpace


class EnginePredictor(Predictor):
    def __init__(self, rates: Rates) -> None:
        study = rates.study
        self.study, self.rates, self.people = study, rates, rates.people
        self.start, self.unseen, self.error = rates.people.start, rates.unseen, rates.error
        self.space = StateSpace(study, self.people)
        self._passes: dict[Hashable, Pass] = {}
        self._other_work = 0.0
        self.singular = any(hazard.process.curve.singular_at_zero for hazard in study.hazards.values())
        self._lead_in = None
        self._require_supported()
        if self.space.selected:
            grid = self.grid(self.start, study.outcomes, since=np.array([[study.origin]]))
            self._lead_in = self._system(grid, (), self._first_masses, lead_in=True)

    def _require_supported(self) -> None:
        """Refuse what the engine cannot follow, before any pass is laid out."""

    def work(self) -> float:
        passes = [*self._passes.values(), *filter(None, [self._lead_in])]
        return self.rates.size() * (sum(run.work() for run in passes) + self._other_work + self.rates.work())

    def _first_masses(self, batch: Batch) -> Iterator[tuple[Nodes, Masses]]:
        for nodes in self.rates.nodes(batch):
            yield nodes, [nodes.weights * here for here in self.space.first]

    def _starts(self, batch: Batch) -> Iterable[tuple[Nodes, Masses]]:
        """Who is there at the start. If rates depend on the path, the engine has to run from the origin to find out."""
        if (lead_in := self._lead_in) is None:
            return self._first_masses(batch)

        def arrived() -> Iterator[tuple[Nodes, Masses]]:
            fresh, timed = self.space.fresh, System(lead_in.moves, ()).timed
            fresh = [*fresh, *(fresh[state] for state in timed for _ in range(2 * lead_in.clock.size))]  # type: ignore[union-attr]
            strides = (lead_in.groups(batch, every) for every in ((1, 2) if lead_in.grid.smooth else (1,)))
            for fine, *coarse in zip(*strides, strict=True):
                ends = (4 * fine[2] - coarse[0][2]) / 3 if coarse else fine[2]
                yield fine[0], [mass * kept for mass, kept in zip(ends, fresh, strict=True)]

        return batch.shared((self, "starts"), lambda: list(arrived()))

    def grid(
        self, times: np.ndarray, processes: Iterable[str], since: np.ndarray | None = None, more: Any = ()
    ) -> TimeGrid:
        """The grid on which to integrate a curve that these processes drive. `more` has the times near the start."""
        return self._grid(times, processes, self.start if since is None else since, more, self.people.resolution)

    def _grid(
        self, times: np.ndarray, processes: Iterable[str], start: np.ndarray, more: Any, resolution: Resolution
    ) -> TimeGrid:
        hazards = [self.study.hazards[name] for name in (self.space.processes if self.space.several else processes)]
        zeros = [self.rates.zero(h.name)[0] if self.space.graph else self.start[0] * h.gap for h in hazards]
        breaks = [hazard.process.breaks() + zero for hazard, zero in zip(hazards, zeros, strict=True)]
        breaks += [self.rates.joints(hazard.name) for hazard in hazards]
        return TimeGrid.dense(
            start,
            times,
            np.concatenate([self.people.breaks, more, *breaks]),
            resolution,
            singular=self.singular,
            jumps=any(hazard.process.curve.discrete for hazard in hazards),
            steep=self.study.frail and self.people.past is None and self.singular and not len(more),
        )

    def background(self, times: np.ndarray) -> Series:
        """The population's cumulative hazard since the start."""

        @cache
        def whole() -> np.ndarray:
            ends = (np.broadcast_to(time, (self.people.size, time.shape[1])) for time in (times, self.start))
            return np.subtract(*map(self.people.paths.cumulative, ends)).T[:, None, None]

        return lambda batch, points: self._corrected(batch, whole())

    def _corrected(self, batch: Batch, table: np.ndarray) -> np.ndarray:
        """The life table's rates, whose last axes are for draws and people, times any factor on them."""
        return table if self.people.factor is None else table * batch.each(self.people.factor, axis=0)

    def _cumulative(self, run: Pass, name: str, state: State, grid: TimeGrid | None = None) -> int:
        if name == POPULATION:
            return run.series(name, lambda: SeriesSource(self.background(run.grid.times), None))
        return self._series(
            run, "cumulative", name, state, lambda seen: self.rates.cumulative(name, seen, grid or run.grid)
        )

    def _series(self, run: Pass, kind: str, name: str, state: State, make: Callable[[State], Series]) -> int:
        seen, leaving = self.space.seen_by(name, state), self.people.leaving
        scaled = state.left and leaving is not None and bool((leaving.factor != 1).any())

        def source() -> SeriesSource:
            series = make(seen)
            return SeriesSource((lambda *at: series(*at) * leaving.factor) if leaving and scaled else series, name)

        return run.series((kind, name, seen, scaled), source)

    def _move(self, run: Pass, name: str, state: State, to: int | None) -> Move:
        return Move(self._cumulative(run, name, state), to)

    def _system(self, grid: TimeGrid, ending: Sequence[str], starts: Starts, lead_in: bool = False) -> Pass:
        """Events of the types in `ending` take a person out, as death does.

        Before the start, nobody leaves, and the population's mortality says nothing of frailty.
        """
        run = Pass(grid, self.people.size, starts)
        others = [] if lead_in or self.people.paths is None else [(POPULATION, None)]
        run.moves = tuple(
            tuple(
                self._move(run, name, state, to)
                for name, to in [*self.space.moves(state, ending, not lead_in), *others]
            )
            for state in self.space.order
        )
        return run

    def run(self, grid: TimeGrid, ending: Sequence[str] = ()) -> Pass:
        key = (grid.times.tobytes(), grid.wanted.tobytes(), *ending)
        if key not in self._passes:
            self._passes[key] = self._system(grid, ending, self._starts)
        return self._passes[key]

    def _levels(self, times: np.ndarray, ending: Sequence[str], dense: bool = False) -> Pass:
        """A pass to be read at the ends of cells. With one state that is exact, so the wanted times are enough."""
        if dense or self.space.several:
            return self.run(self.grid(times, [*ending, *self.study.causes]), ending)
        return self.run(TimeGrid.through(self.start, times), ending)

    def survival(self, times: np.ndarray, events: Sequence[str] = (), dense: bool = False) -> Path:
        run = self._levels(times, events, dense)
        alive = run.read(ReadingTerm(Read.END, place) for place in range(len(self.space.order)))
        # Dividing by the first time's makes it exactly 1.
        return alive.then(lambda curve: np.clip(curve / curve[..., :1], 0.0, 1.0))

    def _flow(self, run: Pass, names: Iterable[str], grid: TimeGrid | None = None) -> Path:
        return run.read(
            ReadingTerm(Read.FLOW, place, self._cumulative(run, name, state, grid))
            for name in names
            for place, state in enumerate(self.space.order)
            if name == POPULATION or self.space.is_open(name, state)
        )

    def incidence(
        self, times: np.ndarray, outcomes: Sequence[str], events: Sequence[str] = (), dense: bool = False
    ) -> Path:
        exits = [*events, *self.study.causes, *([] if self.people.paths is None else [POPULATION])]
        if set(exits) <= set(outcomes):
            return super().incidence(times, outcomes, events, dense)
        return self._flow(self._levels(times, events, dense=True), [name for name in outcomes if name in exits])

    def mean_events(self, times: np.ndarray, event: str) -> Path:
        hazards, past = self.study.hazards, self.people.past
        if hazards[event].once and not self.space.counting:
            first = self.incidence(times, [event], [event], dense=True)
            return first if past is None else first.then(lambda chance: chance * (past.counts[event][:, None] == 0))
        grid = self.grid(times, [event, *self.study.causes])
        early = self.events_first(grid, event)
        counted = self._flow(self.run(grid), [event], early)
        # Jumps that were counted early still belong to the instant at the end of their cell.
        return (
            counted if early is grid else counted.then(lambda curve: np.repeat(curve[..., ::2], 2, axis=-1)[..., :-1])
        )

    def events_first(self, grid: TimeGrid, event: str) -> TimeGrid:
        """The grid for counting: where both have jumps, the events that are tied with a death come before it."""
        jumps, *deaths = (self.study.hazards[name].process.curve.discrete for name in (event, *self.study.causes))
        if self.space.counting or not (jumps and any(deaths)):
            return grid
        return grid._replace(times=np.repeat(grid.times[:, ::2], 2, axis=1)[:, 1:])

    def _require_rate(self, process: str) -> None:
        if self.study.hazards[process].process.curve.discrete:
            raise ModelError(
                "A Breslow baseline has jumps and no rate. Use survival() or mean_events(), or a Spline()."
            )

    def hazard(self, times: np.ndarray, process: str) -> Curves:
        hazard, space = self.study.hazards[process], self.space
        self._require_rate(process)
        run = self._levels(times, [process] if (hazard.gap or hazard.once) and not space.counting else [])
        states = [(place, state) for place, state in enumerate(space.order) if space.is_open(process, state)]

        def rate(seen: State) -> Series:
            return at_wanted(self.rates.rate(process, seen, times), run.grid)

        flow = run.read(
            [ReadingTerm(Read.END, place, self._series(run, "rate", process, state, rate)) for place, state in states]
        )
        at_risk = run.read(ReadingTerm(Read.END, place) for place, _ in states)
        other = np.zeros((1, 1, 1))
        if self.people.paths is not None and process == self.study.excess:
            other = self.people.paths.rate(np.broadcast_to(times, (self.people.size, times.shape[1]))).T[:, None]

        def curves(batch: Batch) -> np.ndarray:
            rate = flow.at(batch) / at_risk.at(batch) + np.moveaxis(self._corrected(batch, other), 0, -1)
            return np.stack([rate, at_risk.at(batch)])

        return curves
