"""What a family hands to the prediction engine: nodes of some people's random effects, and their rates at those."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import NamedTuple

import jax
import numpy as np

from jfbayes.data.spans import on_clock
from jfbayes.hazards.study import HazardsStudy
from jfbayes.interface.curves import Batch
from jfbayes.interface.time_grid import TimeGrid
from jfbayes.likelihood.arrays import Quantity, Values
from jfbayes.likelihood.process import Covariates
from jfbayes.prediction.people import People, State


class Nodes(NamedTuple):
    """A few nodes of the random effects. Arrays are (nodes, draws, 1 or people). The cured have multipliers of 0."""

    weights: np.ndarray
    multipliers: Mapping[str, np.ndarray]  # Of each process's rate.
    points: range  # Nodes with the same points have the same series.


# At the points of some nodes: (times, 1 or nodes, draws, 1 or people).
Series = Callable[[Batch, range], np.ndarray]


class Rates(ABC):
    error = 0.0  # Of the full rules, as in `Predictor`.

    def __init__(self, study: HazardsStudy, people: People) -> None:
        self.study, self.people, self.covariates = study, people, cache(self._covariates)
        fresh = State((0,) * len(study.states.counters) if study.states else ())
        used = people.processes(study) if people.past is None else study.hazards
        self.unseen = tuple(name for n in used for name in study.hazards[n].unseen(self.covariates(n, fresh)))
        self.cure = None  # The design of the log odds of cure. At a given frailty, curves are for those not cured.
        if study.cure is not None and people.frailty is None:
            self.cure = study.cure.design.matrix(people.steady(study.cure.design.columns, "the cure formula"))
        # What they have come through since the origin. With several states, the engine finds the survivors itself.
        self.survived: list[str] = []
        if (
            people.past is None
            and study.states is None
            and study.moves is None
            and study.selects_survivors(people.start)
        ):
            self.survived = [name for name, h in study.hazards.items() if h.terminal or (h.once and not h.gap)]

    @abstractmethod
    def size(self) -> float:
        """Roughly how many nodes there are."""

    @abstractmethod
    def nodes(self, batch: Batch) -> Iterable[Nodes]:
        """The random effects' nodes, given the past or life at the start. The weights need not add up to 1."""

    @abstractmethod
    def cumulative(self, process: str, state: State, grid: TimeGrid) -> Series:
        """A process's cumulative rate since the grid's first time."""

    @abstractmethod
    def rate(self, process: str, state: State, times: np.ndarray) -> Series: ...

    def work(self) -> float:
        """What the series cost at each node, in units of the engine's cells."""
        return 0.0

    def joints(self, process: str) -> np.ndarray:
        """Times that a grid needs, besides those at which the rate jumps."""
        return np.empty(0)

    def _covariates(self, process: str, state: State) -> Covariates:
        hazard, people = self.study.hazards[process], self.people.in_state(state)
        frame = people.past.latest if people.past and hazard.final else people.frame
        if (moves := self.study.records.moves) is not None:
            frame = moves.in_state(process, frame, state.place)
        return (
            self.study.states.covariates(process, frame, state.counts)
            if self.study.states
            else hazard.covariates(frame)
        )

    def zero(self, process: str) -> np.ndarray:
        """When the process's clock last restarted, as a column."""
        if not self.study.hazards[process].gap:
            return np.zeros((1, 1))
        if self.people.past is not None:
            return self.people.past.zeros[process]
        from_origin = self.study.moves is not None and self.study.selects_survivors(self.people.start)
        return np.array([[self.study.origin]]) if from_origin else self.people.start

    def growth(
        self, process: str, states: list[State], since: np.ndarray, times: np.ndarray, zero: np.ndarray | None = None
    ) -> Quantity:
        """The cumulative rate of a hazard that has no link to a marker, as (states, people, times)."""
        changes, zero = self.people.changes, self.zero(process) if zero is None else zero
        if changes is not None:  # Each row has its own stretch of the time.
            lower = np.where(changes.opens, -np.inf, changes.since)
            upper = np.where(np.roll(changes.opens, -1), np.inf, np.roll(lower, -1))
            since = np.maximum(since, lower[:, None])
            times = np.clip(times, since, np.maximum(since, upper[:, None]))
        ends = [on_clock(end + 0 * zero, zero) for end in (since, times)]
        rows = jax.tree.map(lambda *each: np.concatenate(each), *(self.covariates(process, state) for state in states))
        ends = [np.tile(end, (len(states), 1)) if len(end) > 1 else end for end in ends]
        growth = self.study.hazards[process].process.growth(rows, *ends)

        def by_person(values: Values) -> np.ndarray:
            found = growth(values).reshape(len(states), -1, times.shape[1])
            return found if changes is None else np.add.reduceat(found, np.flatnonzero(changes.opens), axis=1)

        return by_person
