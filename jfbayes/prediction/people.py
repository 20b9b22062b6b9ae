"""Those whose future is wanted, and what a family says of them: nodes of their random effects, and their rates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.data import mortality
from jfbayes.errors import DataError, ModelError, listing
from jfbayes.hazards.study import HazardsStudy
from jfbayes.interface.curves import Batch, Changes, Conditions, Leaving
from jfbayes.interface.time_grid import FULL, Fineness, TimeGrid
from jfbayes.likelihood.arrays import Quantity
from jfbayes.tables.columns import find_column


class State(NamedTuple):
    counts: tuple[int, ...] = ()  # Of previous events.
    left: bool = False


class People(NamedTuple):
    """Settings of the covariates, or subjects with a known past."""

    frame: pd.DataFrame  # A row each, unless there are `changes`.
    start: np.ndarray  # A column, or one value for all.
    paths: Any = None  # The population's mortality, if it counts.
    frailty: tuple[float, ...] | None = None  # A known one.
    counts: Mapping[str, np.ndarray] | None = None  # Past events by type. None: free of any once-only event.
    zeros: Mapping[str, np.ndarray] | None = None  # When each gap clock last restarted, if not at the start.
    fineness: Fineness = FULL
    changes: Changes | None = None
    breaks: tuple[float, ...] = ()
    factor: Quantity | None = None  # Each person's, on the population's mortality.
    leaving: Leaving | None = None

    @classmethod
    def of(cls, study: HazardsStudy, frame: pd.DataFrame, conditions: Conditions, frailties: int) -> "People":
        """Of whom nothing is known but that they are alive."""
        given, rates = conditions.frailty, None if conditions.net else study.spec.population_rates
        if given is not None and not study.frail and given != (1.0,):
            raise ModelError("This model has no frailty. Leave out frailty=.")
        if given is not None and (min(given) <= 0 or len(given) > max(1, frailties)):
            raise ModelError("frailty must be one positive multiplier, such as 1, or a pair for correlated frailties.")
        start = np.array([[study.origin if conditions.alive_at is None else conditions.alive_at]])
        people = cls(frame, start, None, given, None, None, conditions.fineness, conditions.changes, conditions.breaks)
        people = people._replace(leaving=conditions.leaving)
        columns = () if rates is None else [rates] if isinstance(rates, str) else rates.columns
        first = people.steady(columns, "the population's rates")
        if rates is not None and study.ratio is not None:
            own = people.steady(study.ratio.design.columns, "the population_ratio formula")
            people = people._replace(factor=study.population_factor(own))
        return people._replace(paths=mortality.for_prediction(rates, first, start[0], conditions.end))

    @property
    def size(self) -> int:
        return len(self.frame) if self.changes is None else int(self.changes.opens.sum())

    def processes(self, study: HazardsStudy) -> tuple[str, ...]:
        """Those whose rates their future depends on."""
        return study.outcomes + study.dropouts * (self.leaving is not None)

    def in_state(self, state: State) -> "People":
        """With the covariates that they have there."""
        return self._replace(frame=self.leaving.frame) if self.leaving is not None and state.left else self

    def steady(self, columns: Iterable[str], role: str) -> pd.DataFrame:
        """Each person's first row, for a use in which these columns cannot change."""
        if self.changes is None:
            return self.frame
        names = list(dict.fromkeys(find_column(self.frame, name, role) for name in columns))
        levels = self.frame[names].groupby(self.changes.owner).nunique(dropna=False)
        if changing := [name for name in names if (levels[name] > 1).any()]:
            raise DataError(
                f"Column {listing(changing)} changes within a plan of the Schedule, but {role} needs one value a "
                "person. Give each plan a single value."
            )
        return self.frame[self.changes.opens].reset_index(drop=True)

    def row_at(self, times: np.ndarray) -> np.ndarray:
        """The row of the frame that holds up to each time, as (people, times). The first reaches back."""
        person = np.arange(self.size)[:, None] + np.zeros(times.shape, int)
        if self.changes is None:
            return person
        owner, since = self.changes
        # Complex numbers sort by their real part first, so this finds the person and then the time.
        found = np.searchsorted(owner + 1j * since, person + 1j * times) - 1
        return np.maximum(found, np.flatnonzero(self.changes.opens)[:, None])


class Nodes(NamedTuple):
    """A few nodes of the random effects. Arrays are (nodes, draws, 1 or people)."""

    weights: np.ndarray
    multipliers: Mapping[str, np.ndarray]  # Of each process's rate.
    points: range  # Nodes with the same points have the same series, and the same multipliers of the event types.


# At the points of some nodes: (times, 1 or nodes, draws, 1 or people).
Series = Callable[[Batch, range], np.ndarray]


class Rates(ABC):
    """What a family hands to the engine."""

    people: People
    unseen: tuple[str, ...]
    error = 0.0

    @abstractmethod
    def size(self) -> float:
        """Roughly how many nodes there are."""

    @abstractmethod
    def nodes(self, batch: Batch) -> Iterable[Nodes]:
        """Given the past, or given life at the start. The weights need not add up to 1."""

    @abstractmethod
    def cumulative(self, process: str, state: State, grid: TimeGrid) -> Series:
        """Since the grid's first time."""

    @abstractmethod
    def rate(self, process: str, state: State, times: np.ndarray) -> Series: ...

    def work(self) -> float:
        """For each node, what the series cost beside the engine's cells, in units of those."""
        return 0.0

    def joints(self, process: str) -> np.ndarray:
        """Times that a grid needs, besides those at which the rate jumps."""
        return np.empty(0)
