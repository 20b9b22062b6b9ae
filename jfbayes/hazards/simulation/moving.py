"""What the simulator adds for multi-state data: where everyone is, and the rows that record their moves."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from jfbayes.data.events import EventData
from jfbayes.data.records import DROPOUT
from jfbayes.data.spans import Spans
from jfbayes.hazards.bound import BoundHazards
from jfbayes.hazards.records import Records, places
from jfbayes.hazards.simulation.sequential import Competitor
from jfbayes.hazards.states import CountStates, CovariatesByState
from jfbayes.interface.replicator import Outcome
from jfbayes.likelihood.process import Covariates

Lookup = Callable[[dict[str, np.ndarray], np.ndarray], Covariates]


def covariates_in_each_state(study: BoundHazards, name: str) -> Lookup:
    """A hazard's covariates for the table's rows, which come once for each living state if it depends on that."""
    moves, frame = study.records.moves, study.records.data.frame
    assert moves is not None
    if moves.reads_state(name):
        frame = pd.concat([moves.in_state(name, frame, p) for p in range(moves.graph.living)], ignore_index=True)
    if study.spec.previous_counts():
        return CovariatesByState(CountStates(study), name, frame)
    table = study.hazards[name].covariates(frame)
    return lambda counts, rows: table.take(rows)


class Whereabouts:
    """Each subject's state during one run. It makes the processes of the race depend on that."""

    def __init__(self, records: Records, racers: Mapping[str, Competitor], rows: np.ndarray, moved: np.ndarray) -> None:
        """Everyone is where their one of these rows is spent, or where it leads if they have `moved`."""
        data, moves = records.data, records.moves
        assert moves is not None
        assert data.state is not None
        self._moves, self._owner = moves, data.subject
        moved = moved & data.event[rows]
        self._place = np.where(moved, data._next_state[rows], data.state[rows])
        self.racers = {name: self._confined(name, racer) for name, racer in racers.items()}
        for name, racer in self.racers.items():
            if racer.hazard.gap:
                racer.zero[:] = np.where(
                    moved & records.restarts(name)[rows], data.stop[rows], records.zeros(name)[rows]
                )

    def _confined(self, name: str, racer: Competitor) -> Competitor:
        possible, stride = self._moves.open[name], len(self._owner) * self._moves.reads_state(name)

        def exposed(spans: Spans) -> np.ndarray:
            return possible[self._place[spans.subject]] & (racer.exposed(spans) if racer.hazard.final else True)

        def covariates(counts: dict[str, np.ndarray], rows: np.ndarray) -> Covariates:
            return racer.covariates(counts, rows + stride * self._place[self._owner[rows]])

        return racer._replace(exposed=exposed, covariates=covariates)

    def move(self, name: str, subjects: np.ndarray, times: np.ndarray) -> None:
        if name in self._moves.target:
            self._place[subjects] = self._moves.target[name]
            for racer in self.racers.values() if name != self._moves.graph.episode_end else ():
                racer.zero[subjects] = times * racer.hazard.gap


def state_table(records: Records, planned: Spans, outcome: Outcome) -> EventData:
    """The planned rows, which reach every exit, cut at each move. Moves at one time keep a row each, in their order."""
    data, spec, moves = records.data, records.spec, records.moves
    assert moves is not None
    assert data.state is not None
    graph, found = moves.graph, [outcome.events[name] for name in spec.event_types]
    kinds = [graph.events.index(moves.transitions[name][0]) for name in spec.event_types]
    subject, real_row, stop = (np.concatenate([each[i] for each in (*found, planned)]) for i in (0, 1, 3))
    kind = np.repeat([*kinds, -1], [len(each.row) for each in (*found, planned)])
    order = np.lexsort((real_row, kind < 0, stop, subject))
    subject, stop, kind = subject[order], stop[order], kind[order]
    again = np.append(False, (np.diff(subject) == 0) & (np.diff(stop) == 0))  # A planned row that ended in a move.
    subject, stop, kind = (
        each[~again | (kind >= 0) | (stop == outcome.exit[subject])] for each in (subject, stop, kind)
    )
    source = np.searchsorted(planned.subject + 1j * planned.upper, subject + 1j * stop)  # By subject, and then time.
    row, first, last = planned.row[source], np.diff(subject, prepend=-1) != 0, np.diff(subject, append=-1) != 0
    reason = None if data.reason is None else np.full(data.n_subjects, -1)
    for name in spec.dropouts:
        reason[outcome.events[name].subject] = places(name, data.reasons, DROPOUT)[0]  # type: ignore[index]
    table = dataclasses.replace(
        data,
        frame=data.frame.take(row).reset_index(drop=True),
        subject=subject,
        unit=data.unit[row],
        start=np.where(first, planned.lower[source], np.roll(stop, 1)),
        stop=stop,
        terminal=last & outcome.died[subject],
        tally=(kind[:, None] == np.arange(len(data.types))).astype(data.tally.dtype),
        exit=outcome.exit,
        reason=reason,
    )._from_states(data.state[data.first_rows])
    # A hazard that pools causes stands for the first of them that can happen in the state.
    causes = np.full((len(spec.causes) + 1, graph.living), -1)
    for index, name in enumerate(spec.causes):
        for move in reversed(moves.transitions[name]):
            causes[index, list(move.origins)] = graph.causes.index(move)
    assert table.state is not None
    return dataclasses.replace(table, cause=causes[outcome.cause, table.state[last]])
