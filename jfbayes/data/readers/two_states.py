"""Episodes that end, as the two states of being between episodes and during one, for `read_subjects`."""

from dataclasses import replace

import numpy as np

from jfbayes.data.events import EventData
from jfbayes.data.readers.histories import HistoryRows, Spells
from jfbayes.data.records import TERMINAL
from jfbayes.data.transitions import StateGraph, Transition, refuse_visits
from jfbayes.tables.columns import fold

_STATES, _COLUMN = ("between", "during"), "episode"


def to_stays(entry: np.ndarray, exit: np.ndarray, spells: Spells) -> HistoryRows:
    """Follow-up, cut at each episode's start (type 0) and its end (type 1). One that lasts until exit has not ended."""
    subject, everyone = spells.subject, np.arange(len(exit))
    begins, lasts = spells.time > entry[subject], spells.until > entry[subject]
    ends = lasts & (spells.until < exit[subject])
    inside = np.bincount(subject[lasts & ~begins], minlength=len(exit))  # At entry.
    owner = np.concatenate([subject[begins], subject[ends], everyone])
    stop = np.concatenate([spells.time[begins], spells.until[ends], exit])
    event = np.repeat([0, 1, -1], [begins.sum(), ends.sum(), len(exit)])
    order = np.lexsort((stop, owner))  # It is stable, so at one time a start comes first and the exit last.
    owner, stop, event = owner[order], stop[order], event[order]
    first = np.r_[True, np.diff(owner) != 0]
    during = np.where(first, inside[owner] > 0, np.roll(event, 1) == 0)
    return HistoryRows(owner, np.where(first, entry[owner], np.roll(stop, 1)), stop, event, np.c_[~during, during])


def with_graph(data: EventData) -> EventData:
    """The data of `to_stays`, with their states. The new factor never hides a covariate."""
    if data.last_alive is not None:
        raise refuse_visits("died_after=")
    column, (begins, ends) = _COLUMN, data.types
    while fold(column) in map(fold, data.frame.columns):
        column += "_"
    dead = tuple("dead" if name == TERMINAL else f"dead ({name})" for name in data.causes)
    moves = [Transition(begins, (0,), 1), Transition(ends, (1,), 0)]
    moves += [Transition(name, (0, 1), 2 + place) for place, name in enumerate(data.causes)]
    graph = StateGraph((*_STATES, *dead), 2, tuple(moves), column, ends)
    assert data.exposed is not None
    state = data.exposed[:, 1].astype(int)
    return replace(data, graph=graph, state=state, frame=data.frame.assign(**{column: graph.factor(state)}))
