"""The living states that a predictor follows: one, unless people move, or rates depend on their past or on leaving."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from jfbayes import limits
from jfbayes.errors import ModelError
from jfbayes.hazards.bound_hazard import BoundHazard
from jfbayes.hazards.study import HazardsStudy
from jfbayes.likelihood.baselines import Exponential
from jfbayes.prediction.people import People, State


def _has_memory(hazard: BoundHazard) -> bool:
    """Whether a rate changes with the length of a stay."""
    constant = isinstance(hazard.spec.baseline, Exponential) and not (hazard.spec.varying or hazard.spec.parsed.links)
    return hazard.gap and not constant


class StateSpace:
    def __init__(self, study: HazardsStudy, people: People) -> None:
        self.study, self.counting, self.leaving, self.graph = study, study.states, people.leaving, study.moves
        self.order = [State()]  # Only the moves of a graph may lead to an earlier state.
        self.first = [np.ones(1)]  # For each state, who starts in it.
        self.timed = [name for name, hazard in study.hazards.items() if self.graph and _has_memory(hazard)]
        if (counting := self.counting) is not None:
            if self.graph is None and any(hazard.gap for hazard in study.hazards.values()):
                raise ModelError(
                    "Predictions are not supported for previous() together with the gap clock: the forward equations "
                    'would have to follow the time of the last event too. Use clock="calendar". Estimates and check() '
                    "work on either clock."
                )
            counts = people.past.counts if people.past else dict.fromkeys(study.event_types, np.zeros(1, int))
            starts = np.minimum(counting.of(dict(counts)), counting.enough)
            known = set(map(tuple, starts.tolist()))
            self.order = list(map(State, sorted(known) if self.graph else counting.reachable(known)))
            self.first = [1.0 * (starts == state.counts).all(axis=1) for state in self.order]
        self.several = counting is not None or self.leaving is not None or self.graph is not None
        self.processes = people.processes(study)
        # Whether the engine must run from the origin, to find who is there at the start.
        self.selected = people.past is None and study.selects_survivors(people.start)
        if self.graph is None:
            self.selected &= counting is not None
        else:
            latent = people.frailty is None and bool(study.latent_labels() or study.cure)
            self.selected &= people.initial is None or latent or counting is not None or bool(self.timed)
            self._spread_over(people.shares(study, people.initial if not self.selected else None))
        if self.leaving is not None:
            self.first += [np.zeros(1)] * len(self.order)
            self.order += [state._replace(left=True) for state in self.order]
        self._places = {state: place for place, state in enumerate(self.order)}
        self.fresh = [all(self.is_open(name, state) for name in study.once) for state in self.order]
        if self.graph is not None and people.initial is not None:
            self.fresh = [state.place == people.initial for state in self.order]
            if not any(self.fresh):
                name = self.graph.graph.states[people.initial]
                raise ModelError(f"Nobody can be in {name!r} at alive_at, given the states that they began in.")

    def _spread_over(self, shares: np.ndarray) -> None:
        """Put people in the graph's states, in these shares, and add every state that they can reach."""
        starts = {
            state._replace(place=place, first_stay=self._is_timed(place)): here * shares[:, place]
            for (state, here), place in product(zip(self.order, self.first, strict=True), range(shares.shape[1]))
        }
        found = waiting = {state for state, here in starts.items() if here.any()}
        while waiting:
            moves = product(waiting, self.study.event_types)
            waiting = {self._after(state, name) for state, name in moves if self.is_open(name, state)} - found
            if len(found := found | waiting) > limits.STATES:
                raise ModelError(
                    f"The states and the counts of previous events make over {limits.STATES:,} combinations to follow. "
                    "Bound the counts in the formulas, as in minimum(previous(), 3)."
                )
        self.order = sorted(found, key=lambda state: (not state.first_stay, sum(state.counts), state))
        self.first = [starts.get(state, np.zeros(1)) for state in self.order]

    def _is_timed(self, place: int) -> bool:
        return self.graph is not None and any(self.graph.open[name][place] for name in self.timed)

    def _after(self, state: State, name: str) -> State:
        counts = () if self.counting is None else self.counting.after(state.counts, name)
        return State(counts, state.left, 0 if self.graph is None else self.graph.target[name])

    def is_open(self, process: str, state: State) -> bool:
        if self.graph is not None:
            return bool(self.graph.open[process][state.place])
        return self.counting is None or not self.counting.has_had(process, state.counts)

    def seen_by(self, process: str, state: State) -> State:
        """The part of a state on which a process's covariates depend."""
        counts = () if self.counting is None else self.counting.seen_by(process, state.counts)
        place = state.place if self.graph is not None and self.graph.reads_state(process) else 0
        return State(counts, state.left and self.leaving is not None and self.leaving.frame is not None, place)

    def moves(self, state: State, ending: Sequence[str], may_leave: bool) -> Iterator[tuple[str, int | None]]:
        """The processes that lead out of a state, each with the place of the next state, or None."""
        yield from ((name, None) for name in (*ending, *self.study.causes) if self.is_open(name, state))
        if self.counting is not None or self.graph is not None:
            for name in (name for name in self.study.event_types if name not in ending and self.is_open(name, state)):
                if (after := self._after(state, name)) != state:
                    yield name, self._places[after]
        if may_leave and self.leaving is not None and not state.left:
            yield from ((name, self._places[state._replace(left=True)]) for name in self.study.dropouts)
