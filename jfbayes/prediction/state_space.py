"""The living states that a predictor follows: one, unless rates depend on previous events or on having left."""

from collections.abc import Iterator, Sequence

import numpy as np

from jfbayes.errors import ModelError
from jfbayes.hazards.study import HazardsStudy
from jfbayes.prediction.people import People, State


class StateSpace:
    def __init__(self, study: HazardsStudy, people: People) -> None:
        self.study, self.counting, self.leaving = study, study.states, people.leaving
        self.order = [State()]  # Every move leads to a later state.
        self.first = [np.ones(1)]  # For each state, who starts in it.
        if (counting := self.counting) is not None:
            if any(hazard.gap for hazard in study.hazards.values()):
                raise ModelError(
                    "Predictions are not supported for previous() together with the gap clock: the forward equations "
                    'would have to follow the time of the last event too. Use clock="calendar". Estimates and check() '
                    "work on either clock."
                )
            counts = people.past.counts if people.past else dict.fromkeys(study.event_types, np.zeros(1, int))
            starts = np.minimum(counting.of(dict(counts)), counting.enough)
            self.order = list(map(State, counting.reachable(map(tuple, starts.tolist()))))
            self.first = [1.0 * (starts == state.counts).all(axis=1) for state in self.order]
        if self.leaving is not None:
            self.first += [np.zeros(1)] * len(self.order)
            self.order += [state._replace(left=True) for state in self.order]
        self.several = counting is not None or self.leaving is not None
        self.processes = people.processes(study)
        self.fresh = [all(self.is_open(name, state) for name in study.once) for state in self.order]

    def is_open(self, process: str, state: State) -> bool:
        return self.counting is None or not self.counting.has_had(process, state.counts)

    def seen_by(self, process: str, state: State) -> State:
        """The part of a state on which a process's covariates depend."""
        counts = () if self.counting is None else self.counting.seen_by(process, state.counts)
        return State(counts, state.left and self.leaving is not None and self.leaving.frame is not None)

    def moves(self, state: State, ending: Sequence[str], may_leave: bool) -> Iterator[tuple[str, int | None]]:
        """The processes that lead out of a state, each with the place of the next state, or None."""
        yield from ((name, None) for name in (*ending, *self.study.causes) if self.is_open(name, state))
        if (counting := self.counting) is not None:
            for name in (name for name in self.study.event_types if name not in ending and self.is_open(name, state)):
                if (after := counting.after(state.counts, name)) != state.counts:
                    yield name, self.order.index(State(after, state.left))
        if may_leave and self.leaving is not None and not state.left:
            yield from ((name, self.order.index(state._replace(left=True))) for name in self.study.dropouts)
