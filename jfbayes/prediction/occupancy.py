"""Predictions for people who move between states: where they are, for how long, and how often they move.

It is every family's predictor for multi-state data. See "States" in docs/methods.md.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jfbayes.errors import ModelError, warn
from jfbayes.hazards.records import Records
from jfbayes.hazards.simulation.simulator import refuse_gaps_that_jump
from jfbayes.interface.curves import POPULATION, Batch, CountLaw, Curves, Path, no_joint_law
from jfbayes.interface.time_grid import Resolution, TimeGrid
from jfbayes.prediction import sojourns
from jfbayes.prediction.cell import GapClock, Move, Read, ReadingTerm
from jfbayes.prediction.passes import Pass, SeriesSource, Starts
from jfbayes.prediction.people import State
from jfbayes.prediction.predictor import EnginePredictor
from jfbayes.prediction.rates import Rates, Series

_EVEN_CELLS = 24  # Besides those that are crowded at the start. A short stay's occupancy lags by part of a cell.
_INSTANT = 1e-6  # The time over which a rate is taken, as a share of the time since the start.
_ERROR, _SMALL_ERROR = 3e-4, 3e-3  # The second is that lag.
_LARGE_JUMP = 0.04  # The share of those in a state who move at one time, on average over the moves.
_MOVING = "for people who move between states"


def _usual_jump(records: Records, name: str) -> float:
    risk, (times, moves) = records.at_risk[name], np.unique(records.occurrences(name).upper, return_counts=True)
    exposed = np.searchsorted(np.sort(risk.lower), times) - np.searchsorted(np.sort(risk.upper), times)
    return float(np.average(moves / exposed.clip(1), weights=moves))


class StatePredictor(EnginePredictor):
    def __init__(self, rates: Rates) -> None:
        assert rates.study.moves is not None
        self.moves = rates.study.moves
        super().__init__(rates)
        self.error = max(self.error, _ERROR)
        self.small_error = _SMALL_ERROR

    def _require_supported(self) -> None:
        study, timed = self.study, self.space.timed
        study.require_followable()
        refuse_gaps_that_jump(study)
        for name in (name for name in study.event_types if study.hazards[name].process.curve.discrete):
            if (jump := _usual_jump(study.records, name)) > _LARGE_JUMP:
                warn(
                    f"The Breslow baseline of {name!r} has large jumps, since few are at risk of it or many moves are "
                    f"tied. The curves then understate its rate, by about {1 + np.expm1(-jump) / jump:.0%}. Use "
                    "Piecewise() or Spline()."
                )
        for name in timed:
            if study.hazards[name].spec.parsed.links:
                raise ModelError(
                    f"Predictions are not supported for the {name} hazard, which is on the gap clock and linked to a "
                    'marker: every stay must have the same rates. Use clock="calendar". Estimates and check() work.'
                )
            if self.moves.graph.episode_end is not None and self.moves.open[name][0]:
                raise ModelError(
                    f"Predictions are not supported for the {name} hazard: with Episodes, its gap clock runs from the "
                    "last episode's start, through two states. Read the rows with read_states, whose clock starts "
                    'again in each, or use clock="calendar". Estimates and check() work.'
                )
            self.people.steady(study.covariates_of((name,)), "a move on the gap clock")
        if timed and self.people.leaving is not None:
            raise ModelError(
                "after_dropout= is not supported for moves on the gap clock: a stay's rates would change on the way. "
                'Use clock="calendar".'
            )

    def grid(
        self, times: np.ndarray, processes: Iterable[str], since: np.ndarray | None = None, more: Any = ()
    ) -> TimeGrid:
        """Crowded at the start whenever that is, since a first stay may be short."""
        start, resolution = self.start if since is None else since, self.people.resolution
        cells = resolution.cells
        shares = np.linspace(0, 1, _EVEN_CELLS + 1) if cells is None else np.linspace(0, 1, 3 * cells + 1) ** 2.5
        extra = start + (times.max(axis=1, keepdims=True) - start) * shares[1:-1]
        rough = resolution if cells is None else Resolution(1, None, resolution.second_order)

        def through(*edges: np.ndarray) -> TimeGrid:
            wanted = np.hstack([np.broadcast_to(each, (len(extra), each.shape[1])) for each in edges])
            return self._grid(wanted, processes, start, more, rough)

        grid, steps = through(times, extra), np.diff(times[0])
        many = cells is not None and cells <= 8 and len(extra) == 1 and len(steps) > 3 * cells
        if not (many and grid.smooth and 0 <= np.ptp(steps) < 1e-9 * steps[0]):
            return grid._replace(wanted=grid.wanted[:, : times.shape[1]])

        def places(grid: TimeGrid) -> np.ndarray:
            return np.searchsorted(grid.times[0], times - 1e-7 * steps[0])

        # Of many even times, every other one can be the middle of a cell, which halves the work.
        edges = (times[:, ::2], times[:, -1:], extra[:, np.diff(extra[0], prepend=start[0]) < 2 * steps[0]])
        grid = through(*edges)
        grid = through(*edges, times[:, grid.times[0, places(grid)[0]] > times[0] + 1e-7 * steps[0]])
        return grid._replace(wanted=places(grid))

    def _longest(self) -> float:
        """The longest stay that can begin and be asked about."""
        first = self.study.origin if self.space.selected else self.start
        return float(np.max(self.people.end - first)) or 1.0

    def _time(self, run: Pass) -> int:
        times = (run.grid.times - run.grid.times[:, :1]).T[:, None, None] / self._longest()
        return run.series("time", lambda: SeriesSource(lambda batch, points: times, None))

    def _move(self, run: Pass, name: str, state: State, to: int | None) -> Move:
        move = super()._move(run, name, state, to)
        if name not in self.space.timed or state.first_stay:
            return move
        lengths = sojourns.basis(sojourns.size_for(self.people.resolution.cells)).lengths[None] * self._longest()
        seen, zero = self.space.seen_by(name, state), np.zeros((1, 1))

        def table() -> Series:
            growth = self.rates.growth(name, [seen], zero, lengths, zero)

            def stacked(batch: Batch) -> np.ndarray:
                return np.minimum(batch.each(growth), 1e100).transpose(3, 0, 1, 2)

            return lambda batch, points: batch.shared((self, name, seen), lambda: stacked(batch))

        return move._replace(table=run.table((name, seen), table))

    def _system(self, grid: TimeGrid, ending: Sequence[str], starts: Starts, lead_in: bool = False) -> Pass:
        run = super()._system(grid, ending, starts, lead_in)
        if any(move.table is not None for moves in run.moves for move in moves):
            run.clock = GapClock(sojourns.size_for(self.people.resolution.cells), self._time(run), lead_in)
        return run

    def _in_state(self, state: str) -> list[int]:
        return [i for i, each in enumerate(self.space.order) if self.moves.graph.states[each.place] == state]

    def occupancy(self, times: np.ndarray, state: str) -> Path:
        run = self._levels(times, ())
        if (causes := self.moves.absorbing(self.study.causes).get(state)) is None:
            chance = run.read(ReadingTerm(Read.END, place) for place in self._in_state(state))
        else:
            others = self.people.paths is not None and self.study.excess in causes
            chance = self._flow(run, [*causes, POPULATION] if others else causes)
        return chance.then(lambda curve: np.clip(curve, 0.0, 1.0))

    def time_in(self, times: np.ndarray, state: str) -> Curves:
        if state in self.moves.absorbing(self.study.causes):
            return self.occupancy(times, state).area
        run = self._levels(times, ())
        spent = run.read([ReadingTerm(Read.FLOW, place, self._time(run)) for place in self._in_state(state)])
        return lambda batch: np.maximum(spent.at(batch), 0.0) * self._longest()

    def patient_weighted_rate(self, times: np.ndarray, events: Sequence[str], death: float) -> Curves:
        raise no_joint_law(_MOVING)

    def count_law(self, marks: np.ndarray, events: Sequence[str]) -> CountLaw:
        raise no_joint_law(_MOVING)

    def mean_events(self, times: np.ndarray, event: str) -> Path:
        return self._flow(self._levels(times, ()), [event]).then(lambda curve: np.maximum(curve, 0.0))

    def hazard(self, times: np.ndarray, process: str) -> Curves:
        """The rate among all the living, whatever their states, as the slope of the mean count."""
        self._require_rate(process)
        width = _INSTANT * np.where(times > self.start, times - self.start, _INSTANT * self._longest())
        lower = np.maximum(times - width, self.start)
        upper = np.where(times > self.start, times, self.start + np.maximum(width, 1e3 * np.spacing(self.start)))
        run = self._levels(np.hstack([lower, upper]), ())
        others = self.people.paths is not None and process == self.study.excess
        count = self._flow(run, [process, POPULATION] if others else [process])
        alive = run.read(ReadingTerm(Read.END, place) for place in range(len(self.space.order)))

        def curves(batch: Batch) -> np.ndarray:
            (before, after), living = np.split(count.at(batch), 2, axis=-1), np.split(alive.at(batch), 2, axis=-1)[1]
            return np.stack([np.maximum(after - before, 0.0) / (upper - lower) / living, living])

        return curves
