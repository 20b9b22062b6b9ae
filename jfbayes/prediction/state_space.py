"""The living states that a prediction follows: one, unless rates depend on previous events."""

from collections.abc import Iterator, Sequence

import numpy as np

from jfbayes.errors import ModelError
from jfbayes.hazards.study import HazardsStudy
from jfbayes.prediction.people import People, State


class StateSpace:
    def __init__(self, study: HazardsStudy, people: People) -> None:
        self.study, self.counting = study, study.states
        self.order: list[State] = [()]  # Every move leads to a later state.
        self.first = [np.ones(1)]  # For each state, who starts in it.
        if (counting := self.counting) is not None:
            if any(hazard.gap for hazard in study.hazards.values()):
                raise ModelError(
                    "Predictions are not supported for previous() together with the gap clock: the forward equations "
                    'would have to follow the time of the last event too. Use clock="calendar". Estimates and check() '
                    "work on either clock."
                )
            counts = people.counts or dict.fromkeys(study.event_types, np.zeros(1, int))
            starts = np.minimum(counting.of(dict(counts)), counting.enough)
            self.order = counting.reachable(map(tuple, starts.tolist()))
            self.first = [1.0 * (starts == state).all(axis=1) for state in self.order]
        self.stateful = counting is not None
        self.fresh = [all(self.is_open(name, state) for name in study.once) for state in self.order]

    def is_open(self, process: str, state: State) -> bool:
        return self.counting is None or not self.counting.has_had(process, state)

    def seen_by(self, process: str, state: State) -> State:
        """The part of a state on which a process's rate depends."""
        return state if self.counting is None else self.counting.seen_by(process, state)

    def moves(self, state: State, ending: Sequence[str]) -> Iterator[tuple[str, int | None]]:
        """The processes that lead out of a state, each with the place of the next state, or None."""
        yield from ((name, None) for name in (*ending, *self.study.causes) if self.is_open(name, state))
        if (counting := self.counting) is not None:
            for name in self.study.event_types:
                if name not in ending and self.is_open(name, state) and (after := counting.after(state, name)) != state:
                    yield name, self.order.index(after)
