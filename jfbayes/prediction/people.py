"""Those whom a predictor follows: settings of the covariates for a curve, or subjects with a past for a forecast."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.data import mortality
from jfbayes.errors import DataError, ModelError, listing
from jfbayes.hazards.records import Records
from jfbayes.hazards.study import HazardsStudy
from jfbayes.interface.curves import Changes, Conditions, Leaving, no_states
from jfbayes.interface.time_grid import FULL, Resolution
from jfbayes.likelihood.arrays import Quantity
from jfbayes.tables.columns import find_column, fold


class State(NamedTuple):
    counts: tuple[int, ...] = ()  # Of previous events.
    left: bool = False
    place: int = 0  # Among the states of multi-state data.
    first_stay: bool = False  # Whether its gap clock started at a known time, as it has until the first move.


class Past(NamedTuple):
    """What was seen of some people up to their landmark. A person may be one of a subject's units."""

    records: Records
    likelihood: Any  # The family's, of those records.
    subject: np.ndarray
    latest: pd.DataFrame  # The subject's latest row, whose covariates death and drop-out take.
    counts: Mapping[str, np.ndarray]  # Events by type.
    zeros: Mapping[str, np.ndarray]  # When each gap clock last restarted.
    state: np.ndarray | None = None  # In multi-state data, where they are.


class People(NamedTuple):
    frame: pd.DataFrame  # A row each, unless there are `changes`.
    start: np.ndarray  # A column, or one value for all.
    paths: Any = None  # The population's mortality, if it counts.
    frailty: tuple[float, ...] | None = None  # A known one.
    past: Past | None = None  # Without one, they are only known to be alive, and free of any once-only event.
    resolution: Resolution = FULL
    changes: Changes | None = None
    breaks: tuple[float, ...] = ()
    factor: Quantity | None = None  # Each person's, on the population's mortality.
    leaving: Leaving | None = None
    end: np.ndarray | float = np.inf  # The last time that will be asked for.
    initial: int | None = None  # The state that all are in at the start.

    @classmethod
    def of(cls, study: HazardsStudy, frame: pd.DataFrame, conditions: Conditions) -> "People":
        """People of whom nothing is known but that they are alive."""
        given, rates = conditions.frailty, None if conditions.net else study.spec.population_rates
        if given is not None and not study.frail and given != (1.0,):
            raise ModelError("This model has no frailty. Leave out frailty=.")
        if given is not None and (min(given) <= 0 or len(given) > max(1, len(study.spec.frailty_processes))):
            raise ModelError("frailty must be one positive multiplier, such as 1, or a pair for correlated frailties.")
        start = np.array([[study.origin if conditions.alive_at is None else conditions.alive_at]])
        people = cls(frame, start, None, given, None, conditions.resolution, conditions.changes, conditions.breaks)
        people = people._replace(leaving=conditions.leaving, end=conditions.end)
        if conditions.initial is not None:
            if study.moves is None:
                raise no_states("initial=")
            people = people._replace(initial=study.moves.graph.place(conditions.initial, "initial", living=True))
        columns = () if rates is None else [rates] if isinstance(rates, str) else rates.columns
        first = people.steady(columns, "the population's rates")
        if rates is not None and study.ratio is not None:
            rows = people.steady(study.ratio.design.columns, "the population_ratio formula")
            people = people._replace(factor=study.population_factor(rows))
        return people._replace(paths=mortality.for_prediction(rates, first, start[0], conditions.end))

    @property
    def size(self) -> int:
        return len(self.frame) if self.changes is None else int(self.changes.opens.sum())

    def processes(self, study: HazardsStudy) -> tuple[str, ...]:
        """The processes whose rates their future depends on."""
        return study.outcomes + study.dropouts * (self.leaving is not None)

    def shares(self, study: HazardsStudy, initial: int | None) -> np.ndarray:
        """The chance of beginning in each living state, as (1 or people, states)."""
        data = study.event_table
        assert data.graph is not None
        each, column = np.eye(data.graph.living), data.graph.column
        if self.past is not None:
            return each[np.asarray(self.past.state)]
        if initial is not None:
            return each[[initial]]
        if fold(column) in map(fold, self.frame.columns):
            first = self.steady([column], "the state that a curve begins in")
            return each[data.graph.places(first[find_column(first, column, "the first state")])]
        return study.first_states()[None]

    def in_state(self, state: State) -> "People":
        """The same people, with the covariates that they have in that state."""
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
