"""The two ends of `simulate` for multi-state data: where the subjects begin, and the table of their stays."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.data.events import EventData
from jfbayes.data.readers.states import from_states
from jfbayes.data.transitions import StateGraph
from jfbayes.errors import DataError
from jfbayes.hazards.spec import HazardsSpec
from jfbayes.interface.cohorts import Time, people
from jfbayes.tables.columns import fold

_RECORDED = "recorded from"  # The column that keeps the time at which a subject's rows are to start.


class StatePlan(NamedTuple):
    graph: StateGraph
    initial: Any
    weights: str | None

    def read(self, spec: HazardsSpec, table: pd.DataFrame, time_unit: str | None = None) -> EventData:
        roles = {name: name for name in ("id", "start", "stop", "entry", "to")} | {"state": "from"}
        leaves = {name: name for name in spec.dropouts}
        options = {"transitions": self.graph, "weights": self.weights, "time_unit": time_unit}
        return from_states(roles | options | {"source": table, "dropout": leaves.get("dropout") or leaves or None})

    def follow_up(
        self,
        spec: HazardsSpec,
        subjects: Any,
        reserved: Sequence[str],
        start: Time | None,
        entry: Time | None,
        stop: Time,
    ) -> EventData:
        """A row for each subject from the origin, since whole lives are drawn to see where they are at entry."""
        begin = (spec.origin or 0.0) if start is None else start
        times = {"entry": begin if entry is None else entry, "start": begin, "stop": stop}
        frame, graph = people(subjects, ["from", "to", *spec.dropouts, *reserved], None, **times), self.graph
        if (frame["entry"] < frame["start"]).any():
            raise DataError("With transitions=, start cannot be after entry: the state would be unknown in between.")
        given = [name for name in frame.columns if fold(name) == fold(graph.column)]
        if self.initial is None and given:
            first = graph.places(frame[given[0]])
        else:
            first = np.full(
                len(frame), 0 if self.initial is None else graph.place(self.initial, "initial", living=True)
            )
        origin = frame["start"].min() if spec.origin is None else spec.origin
        columns = {_RECORDED: frame["start"], "start": np.minimum(origin, frame["start"]), "from": graph.factor(first)}
        frame = frame.drop(columns=given).assign(**columns, to=None, **dict.fromkeys(spec.dropouts, 0))
        return dataclasses.replace(self.read(spec, frame), exposed=None)  # Anyone may come to be at risk of any move.

    def table(self, drawn: EventData, kept: np.ndarray) -> pd.DataFrame:
        """The rows of those who were selected, as `read_states` takes them."""
        assert drawn.state is not None
        states, since = np.array([*self.graph.states, None], object), drawn.frame[_RECORDED].to_numpy()
        last, moved = np.diff(drawn.subject, append=-1) != 0, drawn._next_state != drawn.state
        columns = {"start": np.maximum(drawn.start, since), "stop": drawn.stop, "from": states[drawn.state]}
        columns["to"] = states[np.where(moved, drawn._next_state, -1)]
        for place, name in enumerate(drawn.reasons):
            columns[name] = 1 * (last & (np.asarray(drawn.reason)[drawn.subject] == place))
        return drawn.frame.drop(columns=_RECORDED).assign(**columns)[kept[drawn.subject] & (drawn.stop > since)]
