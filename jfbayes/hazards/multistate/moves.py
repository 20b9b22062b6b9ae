"""A model's hazards as moves in its data's graph of states: where each is at risk, and where it leads."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from jfbayes.data.events import EventData
from jfbayes.data.transitions import Transition
from jfbayes.errors import ModelError, listing
from jfbayes.formulas.terms import parse_terms
from jfbayes.hazards.spec import HazardsSpec
from jfbayes.tables.columns import find_column, fold


class ModelMoves:
    def __init__(self, spec: HazardsSpec, data: EventData, pooled: Mapping[str, Sequence[int]]) -> None:
        """`pooled` has, for each event type and cause of the model, its places among those of the data."""
        assert data.graph is not None
        self.graph = graph = data.graph
        self.transitions: dict[str, list[Transition]] = {
            name: [(graph.causes if name in spec.causes else graph.events)[place] for place in places]
            for name, places in pooled.items()
        }
        self.open = {name: graph.open_in(moves).any(axis=1) for name, moves in self.transitions.items()}
        self.open |= {name: np.ones(graph.living, bool) for name in spec.dropouts}
        self.target = {name: self.transitions[name][0].target for name in spec.event_types}
        self.missing = [m.name for m in graph.events if not any(m in moves for moves in self.transitions.values())]
        self._reading = {
            name
            for name, hazard in spec.hazards.items()
            if any(fold(c) == fold(graph.column) for f in hazard.parsed.formulas for c in parse_terms(f, name).names)
        }
        felt = self._reading or any(not self.open[n].all() or spec.hazards[n].clock == "gap" for n in spec.causes)
        # Curves can do without the states if no rate depends on them. Episodes with no hazard of ending get a warning.
        self.ignored = bool(self.missing) and not felt and (not spec.event_types or self.missing == [graph.episode_end])

    def restarts(self, data: EventData) -> np.ndarray:
        """The rows after which the gap clock starts again."""
        return data.event if self.graph.episode_end is None else data.tally[:, 0] > 0

    def reads_state(self, name: str) -> bool:
        return name in self._reading

    def at_risk_frame(self, name: str, frame: pd.DataFrame, *, pretend: bool = False) -> pd.DataFrame:
        """The frame with only those states in which a hazard is at risk, so that only they are its factor's levels.

        A simulation starts in few states, and must `pretend` to have seen them all.
        """
        if name not in self._reading or (self.open[name].all() and not pretend):
            return frame
        allowed, state = np.flatnonzero(self.open[name]), frame[self.graph.column].cat.codes.to_numpy()
        state = np.resize(allowed, len(frame)) if pretend else np.where(self.open[name][state], state, allowed[0])
        return frame.assign(**{self.graph.column: self.graph.factor(state)})

    def in_state(self, name: str, frame: pd.DataFrame, place: int) -> pd.DataFrame:
        """The frame with everyone in one state, or if the hazard is not at risk there, in the first in which it is."""
        if name not in self._reading:
            return frame
        place = place if self.open[name][place] else int(self.open[name].argmax())
        return frame.assign(**{self.graph.column: self.graph.factor(np.full(len(frame), place))})

    def absorbing(self, causes: Sequence[str]) -> dict[str, list[str]]:
        """The model's absorbing states, each with its causes. A hazard that pools causes pools their states."""
        found: dict[str, list[str]] = {}
        for name in causes:
            states = dict.fromkeys(self.graph.states[move.target] for move in self.transitions[name])
            found.setdefault(" or ".join(states), []).append(name)
        return found

    def require_followable(self, state_columns: Iterable[str]) -> None:
        """Refuse a curve or a simulation that could not take people from state to state."""
        if self.missing:
            raise ModelError(
                f"The model has no hazard for {listing(self.missing)}, so curves and simulations cannot follow people "
                "from state to state. Give recurrent= a hazard for every move. The fit's rates and ratios are right."
            )
        for name in state_columns:
            raise ModelError(
                f"Column {name!r} only says which state a subject is in, but curves and simulations would hold it "
                f"fixed. Write the formula with the factor {self.graph.column} in its place, as in "
                f"I({self.graph.column} == {self.graph.states[self.graph.living - 1]!r})."
            )

    def state_columns(self, data: EventData, columns: Iterable[str]) -> list[str]:
        """Those of these covariates that only say which state a subject is in."""
        assert data.state is not None
        moved, found = np.flatnonzero((np.diff(data.subject) == 0) & (np.diff(data.state) != 0)), []
        for name in (find_column(data.frame, column, "a hazard") for column in columns):
            codes = pd.factorize(data.frame[name])[0]
            of_state = np.zeros(self.graph.living, int)
            of_state[data.state] = codes
            if name != self.graph.column and (of_state[data.state] == codes).all() and np.diff(codes)[moved].any():
                found.append(name)
        return found
