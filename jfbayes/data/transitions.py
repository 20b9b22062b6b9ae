"""The states of a multi-state table, and the moves that are possible between them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.data.flags import require_few_types
from jfbayes.errors import DataError, ModelError, listing, suggestion
from jfbayes.tables.cells import code_key, label

STATE = "state"  # The factor that holds the current state, in data from `read_states`.
_EXAMPLE = '{"admission": ("home", "hospital"), "death": (["home", "hospital"], "dead")}'


class Transition(NamedTuple):
    """One kind of move. Its states are places among the graph's."""

    name: str
    origins: tuple[int, ...]
    target: int


class StateGraph(NamedTuple):
    """States and their transitions, as plain values. The living states come first, and the absorbing ones last."""

    states: tuple[str, ...]
    living: int
    transitions: tuple[Transition, ...]
    column: str = STATE
    # For `Episodes`, the move that ends one. It restarts no gap clock, and is not among the recurrences.
    episode_end: str | None = None

    @classmethod
    def from_plain(cls, plain: Sequence[Any]) -> Self:
        states, living, transitions, *rest = plain
        return cls(tuple(states), living, tuple(Transition(n, tuple(o), t) for n, o, t in transitions), *rest)

    @classmethod
    def declared(cls, transitions: Any) -> Self:
        """The graph that a user's `transitions=` describes."""
        if isinstance(transitions, cls):
            return transitions
        if not isinstance(transitions, Mapping) or not transitions:
            raise DataError(f"transitions must give each move a name and its two states, as in {_EXAMPLE}.")
        moves = {name: _ends(name, given) for name, given in transitions.items()}
        spelt: dict[Any, str] = {}
        for state in (state for origins, target in moves.values() for state in (*origins, target)):
            spelt.setdefault(code_key(state), state)
        moves = {n: ([spelt[code_key(o)] for o in origins], spelt[code_key(t)]) for n, (origins, t) in moves.items()}
        left = {state for origins, _ in moves.values() for state in origins}
        return cls.of([state for state in spelt.values() if state in left], moves)

    @classmethod
    def of(cls, living: Sequence[str], moves: Mapping[str, tuple[Sequence[str], str]]) -> Self:
        require_few_types(moves, "The table of moves")
        states = list(dict.fromkeys([*living, *(target for _, target in moves.values())]))
        if len(states) > limits.TYPES:
            raise DataError(f"There are {len(states):,} states, and the limit is {limits.TYPES}. Merge some.")
        owners: dict[tuple[str, str], str] = {}
        for name, (origins, target) in moves.items():
            for origin in origins:
                if origin == target:
                    raise DataError(f"The transition {name!r} leads from {origin!r} to itself, which is no move.")
                if (other := owners.setdefault((origin, target), name)) != name:
                    raise DataError(
                        f"The move from {origin!r} to {target!r} is in both {other!r} and {name!r}. Keep it in one; "
                        "to tell causes apart, give each a state of its own."
                    )
        transitions = (
            Transition(name, tuple(sorted({states.index(origin) for origin in origins})), states.index(target))
            for name, (origins, target) in moves.items()
        )
        return cls(tuple(states), len(living), tuple(transitions))

    def as_given(self) -> dict[str, tuple[list[str], str]]:
        """The graph in the form of `transitions=`."""
        return {t.name: ([self.states[o] for o in t.origins], self.states[t.target]) for t in self.transitions}

    @property
    def events(self) -> tuple[Transition, ...]:
        """The moves to living states, in the order of the data's types."""
        return tuple(move for move in self.transitions if move.target < self.living)

    @property
    def causes(self) -> tuple[Transition, ...]:
        """The moves to absorbing states, in the order of the data's causes."""
        return tuple(move for move in self.transitions if move.target >= self.living)

    def open_in(self, moves: Sequence[Transition]) -> np.ndarray:
        """Whether each of these moves is possible in each living state, as (states, moves)."""
        found = [[state in move.origins for move in moves] for state in range(self.living)]
        return np.array(found, bool).reshape(self.living, len(moves))

    @property
    def entered(self) -> np.ndarray:
        """Whether some move leads into each living state."""
        return np.isin(np.arange(self.living), [move.target for move in self.events])

    def factor(self, places: np.ndarray) -> pd.Categorical:
        return pd.Categorical.from_codes(places, pd.Index(self.states[: self.living]))

    def find(self, state: Any) -> int:
        """A state's place, however it is spelt, or -1."""
        keys = [code_key(name) for name in self.states]
        return keys.index(code_key(state)) if code_key(state) in keys else -1

    def place(self, state: Any, argument: str, *, living: bool = False) -> int:
        """The place of a state that a user named."""
        known = self.states[: self.living] if living else self.states
        if not 0 <= (place := self.find(state)) < len(known):
            kind = "a state in which people live" if living else "a state of these data"
            raise ModelError(f"{argument}={state!r} is not {kind}. {suggestion(state, known)}")
        return place

    def places(self, column: pd.Series) -> np.ndarray:
        """The living state in each row of a user's column."""
        codes, values = pd.factorize(column, use_na_sentinel=False)
        return np.array([self.place(value, str(column.name), living=True) for value in values], int)[codes]


def _ends(name: Any, given: Any) -> tuple[list[str], str]:
    pair = isinstance(given, tuple | list) and len(given) == 2 and pd.api.types.is_scalar(given[1])
    origins = (list(given[0]) if pd.api.types.is_list_like(given[0]) else [given[0]]) if pair else []
    states = [*origins, given[1]] if origins else [None]
    if not isinstance(name, str) or not name.strip() or any(pd.isna(s) is not False or not label(s) for s in states):
        raise DataError(
            f"transitions has {name!r}: {str(given)[:60]}. Give each move a name, the state or list of states that it "
            f"leaves, and the one state that it enters, as in {_EXAMPLE}."
        )
    return [label(origin) for origin in origins], label(given[1])


def refuse_visits(how: str) -> ModelError:
    return ModelError(
        f"States that are seen only at visits are not supported, so {how} cannot be used with them. Any number of "
        "moves may lie between two visits, and the likelihood here needs the time of each. For one onset between "
        "visits, use read_subjects with jf.Between."
    )


def describe(graph: StateGraph | None) -> str:
    """Words for a graph, for a message."""
    return "no states" if graph is None else f"the moves {listing([move.name for move in graph.transitions], 8)}"
