"""Validated rows at risk with their recurrences and deaths, as the readers give them to a model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jfbayes import display
from jfbayes.data.records import RECURRENT, SubjectData, read_only
from jfbayes.data.sheets.visits import read_visits
from jfbayes.data.transitions import StateGraph
from jfbayes.data.visits import Visits


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EventData(SubjectData):
    """Rows at risk on (start, stop], sorted by subject, unit and time. The readers of events and states make them."""

    unit: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    terminal: np.ndarray
    types: tuple[str, ...]  # The kinds of recurrence: (RECURRENT,) if there is one with no name.
    tally: np.ndarray  # (rows, types): the events at `stop`, or if `counted` at unknown times in the row.
    counted: bool = False
    exposed: np.ndarray | None = None  # (rows, types): whether the row is at risk. None means always.
    visits: Visits | None = None
    # (subjects, types): the last visit that looked for the event and found none, or NaN if it is watched throughout.
    # An onset then lies between that and its row's `stop`.
    last_free: np.ndarray | None = None
    # Set where a row need not end at a visit: which were cut off from the next, whose counts cover them too.
    continued: np.ndarray | None = None
    graph: StateGraph | None = None  # Set if the types and causes are moves between states.
    state: np.ndarray | None = None  # The place, in the graph, of the state in which each row is spent.

    _ROW_ARRAYS: ClassVar[tuple[str, ...]] = (
        *("unit", "start", "stop", "terminal"),
        *("tally", "exposed", "continued", "state"),
    )
    _SUBJECT_ARRAYS: ClassVar[tuple[str, ...]] = (*SubjectData._SUBJECT_ARRAYS, "last_free")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.graph is not None:
            object.__setattr__(self, "graph", StateGraph.from_plain(self.graph))

    @cached_property
    def _next_state(self) -> np.ndarray:
        """The state that each row leaves its subject in, which may be an absorbing one."""
        assert self.graph is not None
        assert self.state is not None
        moved = self.tally @ np.array([move.target for move in self.graph.events], int)
        died = np.array([*(move.target for move in self.graph.causes), -1])[self.cause[self.subject]]
        return read_only(np.where(self.terminal, died, np.where(self.event, moved, self.state)))

    def _from_states(self, first: np.ndarray) -> Self:
        """The same moves, with each row in the state that they lead to from each subject's `first`."""
        assert self.graph is not None
        graph, opens = self.graph, np.diff(self.subject, prepend=-1) != 0
        moved = self.tally @ np.array([move.target for move in graph.events], int)
        latest = np.maximum.accumulate(np.arange(len(opens)) * (opens | np.roll(self.event, 1)))
        state = np.where(opens, first[self.subject], np.roll(moved, 1))[latest]
        frame = self.frame.assign(**{graph.column: graph.factor(state)})
        return replace(self, state=state, exposed=graph.open_in(graph.events)[state], frame=frame)

    @cached_property
    def event(self) -> np.ndarray:
        """Which rows have a recurrence of any type."""
        return read_only(self.tally.sum(axis=1) > 0)

    @property
    def last_rows(self) -> np.ndarray:
        """The index of each subject's death row, or else of the last row that ends at exit."""
        final = self.terminal | (~self.died[self.subject] & (self.stop == self.exit[self.subject]))
        return np.maximum.reduceat(np.where(final, np.arange(len(final)), -1), self.first_rows)

    def with_markers(
        self,
        source: Any,
        *,
        id: str | None = None,
        time: str,
        after_exit: str = "error",
        unmatched: str = "error",
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | int | None = None,
    ) -> Self:
        """The same data with a table of measurements beside them, for a `JointModel`.

        Args:
            source: A path or a frame with one row a visit, and a column a marker. A subject may have no row.
            id: The column that names the subject. Default: the same as in the table of events.
            time: The column of times of measurement, on the events' clock; or of dates, if theirs were.
            after_exit: "drop" leaves out, and reports, visits after the end of follow-up.
            unmatched: "drop" leaves out, and reports, visits of subjects who are not in the table of events.
            encoding, decimal, sheet: As for `read_events`.

        Returns:
            A new `EventData`.

        Example:
            >>> data.with_markers({"id": [2, 3, 3], "month": [0, 0, 2], "weight": [71, 80, 78]}, time="month")
        """
        options = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
        visits, notes = read_visits(self, source, id, time, after_exit, unmatched, options)
        return replace(self, visits=visits, notes=(*self.notes, *notes))

    def subset(self, keep: Any, note: str | None = None) -> Self:
        kept = super().subset(keep, note)
        if self.visits is None:
            return kept
        people = np.arange(self.n_subjects)[np.asarray(keep) if kept.n_subjects else []]
        return replace(kept, visits=self.visits.of_subjects(people))

    def _of_subjects(self, people: np.ndarray) -> Self:
        return replace(super()._of_subjects(people), visits=self.visits and self.visits.of_subjects(people))

    def _between(self, kind: int) -> bool:
        """Whether a type was read as `Between`."""
        return not self.counted and self.last_free is not None and not np.isnan(self.last_free[:, kind]).all()

    def counts(self) -> dict[str, float]:
        by_type = {f"recurrences ({name})": int(self.tally[:, i].sum()) for i, name in enumerate(self.types)}
        found = [kind for kind in range(len(self.types)) if self._between(kind)]
        return {
            "subjects": self.n_subjects,
            "recurrences": int(self.tally.sum()),
            **({} if self.types == (RECURRENT,) else by_type),
            **({"onsets between visits": int(self.tally[:, found].sum())} if found else {}),
            **self._exits(),
            **({} if self.visits is None else {"visits": int(np.isfinite(self.visits.time).sum())}),
            "late entries": self._late_entries(),
            "time at risk": float((self.stop - self.start).sum()),
            **self._time_by_type(),
        }

    def _time_by_type(self) -> dict[str, float]:
        if self.graph is not None and self.state is not None:
            times = np.bincount(self.state, self.stop - self.start, self.graph.living)
            return {f"time in {name}": float(time) for name, time in zip(self.graph.states, times, strict=False)}
        if self.exposed is None:
            return {}
        times = (self.stop - self.start) @ self.exposed
        return {f"time at risk ({name})": float(time) for name, time in zip(self.types, times, strict=True)}

    def _moves(self) -> pd.DataFrame:
        """The number of each move from each state, and its rate for the time spent there."""
        assert self.graph is not None
        assert self.state is not None
        states, size = self.graph.states, len(self.graph.states)
        numbers = np.bincount(self.state * size + self._next_state, minlength=size * size).reshape(size, size)
        times = np.bincount(self.state, self.stop - self.start, size)
        rows = [
            (name, states[origin], states[target], numbers[origin, target], times[origin] or np.nan)
            for name, origins, target in self.graph.transitions
            for origin in origins
        ]
        table = pd.DataFrame(rows, columns=["move", "from", "to", "number", "time"]).set_index("move")
        return table.assign(rate=table["number"] / table.pop("time")).rename_axis(None)

    @property
    def _gap_start(self) -> str:
        return "entering the state" if self.graph and self.graph.episode_end is None else super()._gap_start

    def _tables(self) -> display.Sections:
        return {} if self.graph is None else {"Moves": self._moves()}

    def _recurrences(self, chosen: np.ndarray) -> int | None:
        return int(self.tally[chosen[self.subject]].sum()) if self.types else None
