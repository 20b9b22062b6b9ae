"""The counts of previous events on which rates depend, as a finite set of states."""

import threading
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import product
from math import prod

import jax
import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.errors import ModelError
from jfbayes.formulas.expressions import Equals, Node, children, column_names, derived_name, is_arithmetic
from jfbayes.formulas.factors import Evaluator
from jfbayes.formulas.terms import parse_terms
from jfbayes.hazards.bound import BoundHazards
from jfbayes.interface.replicator import MOST_EVENTS
from jfbayes.likelihood.process import Covariates

State = tuple[int, ...]
_GROWING = threading.Lock()  # A check's threads share a table of covariates, which grows as states are reached.
_GRID = 2_000_000  # Combinations of counts on which an expression is evaluated.


def _last_changes(node: Node, most: Mapping[str, int]) -> Iterator[tuple[str, int]]:
    """For each largest part of an expression that is made of counts alone, the last count at which it changes.

    A rate depends on the counts only through these parts, so the answer holds for any values of the other columns.
    """
    names = list(dict.fromkeys(column_names(node)))
    if names and most.keys() >= set(names) and is_arithmetic(node) and prod(most[n] + 1 for n in names) <= _GRID:
        grid = np.indices([most[name] + 1 for name in names])
        columns = {name: pd.Series(counts.ravel()) for name, counts in zip(names, grid, strict=True)}
        with np.errstate(all="ignore"):
            values = Evaluator(columns, {}, False, "hazard").numbers(node, "").reshape(grid.shape[1:])
            for axis, name in enumerate(names):
                yield name, int(np.nonzero(np.diff(values, axis=axis))[axis].max(initial=0)) + 1
    elif isinstance(node, Equals):
        yield from ((name, most[name]) for name in names if name in most)
    else:
        for child in children(node):
            yield from _last_changes(child, most)


class CountStates:
    """A state has a number for each counter. A count stops at the most that the fit saw: beyond it the data say
    nothing, and a rate that rose with every event would reach infinity in a finite time.
    """

    def __init__(self, study: BoundHazards) -> None:
        self.study, used = study, study.spec.previous_counts()
        self.counters = {derived_name("previous", name): (name,) for name in sorted(study.once)} | used
        self.most = np.array(
            [(study.most_counts[c] if study.has_events else MOST_EVENTS) if c in used else 1 for c in self.counters]
        )

    def of(self, counts: dict[str, np.ndarray]) -> np.ndarray:
        """Each row's state, from its events of each type."""
        return np.minimum(
            np.column_stack([sum(counts[name] for name in types) for types in self.counters.values()]), self.most
        )

    def covariates(self, name: str, frame: pd.DataFrame, state: Iterable[int]) -> Covariates:
        return self.study.hazards[name].covariates(frame.assign(**dict(zip(self.counters, state, strict=True))))

    def seen_by(self, name: str, state: State) -> State:
        """The state with 0 for the counters that a hazard does not use."""
        used = self.study.spec.previous_counts((name,))
        return tuple(count * (column in used) for column, count in zip(self.counters, state, strict=True))

    def has_had(self, name: str, state: State) -> bool:
        return name in self.study.once and state[list(self.counters).index(derived_name("previous", name))] > 0

    @cached_property
    def enough(self) -> np.ndarray:
        """The count from which a higher one changes no rate, as 1 is for I(previous() > 0)."""
        most, enough = dict(zip(self.counters, self.most, strict=True)), dict.fromkeys(self.counters, 1)
        texts = [text for hazard in self.study.spec.hazards.values() for text in hazard.parsed.formulas]
        for node in (node for text in texts for node in parse_terms(text, "hazard").factors.values()):
            for name, count in _last_changes(node, most):
                enough[name] = max(enough[name], count)
        return np.array(list(enough.values()))

    def after(self, state: State, name: str) -> State:
        steps = [name in types for types in self.counters.values()]
        return tuple(np.minimum(np.add(state, steps), self.enough).tolist())

    def reachable(self, starts: Iterable[State]) -> list[State]:
        """The states that can be reached, ordered so that every event leads to a later state or to the same one."""
        found = waiting = set(starts)
        while waiting:
            moves = product(waiting, self.study.event_types)
            waiting = {self.after(state, name) for state, name in moves if not self.has_had(name, state)} - found
            if len(found := found | waiting) > limits.STATES:
                raise ModelError(
                    f"The counts of previous events make over {limits.STATES:,} states to follow. Bound them in the "
                    "formulas, as in minimum(previous(), 3)."
                )
        return sorted(found, key=lambda state: (sum(state), state))


class CovariatesByState:
    """One hazard's covariates for any row of a frame in any state, each state's built when it is first reached."""

    def __init__(self, states: CountStates, name: str, frame: pd.DataFrame) -> None:
        self._states, self._name, self._frame = states, name, frame
        self._places: dict[State, int] = {}
        self._table: Covariates | None = None

    def _place(self, state: State) -> int:
        if (state := self._states.seen_by(self._name, state)) not in self._places:
            new = self._states.covariates(self._name, self._frame, state)
            self._table = (
                new if self._table is None else jax.tree.map(lambda *two: np.concatenate(two), self._table, new)
            )
            self._places[state] = len(self._places) * len(self._frame)
        return self._places[state]

    def __call__(self, counts: dict[str, np.ndarray], rows: np.ndarray) -> Covariates:
        states = self._states.of(counts)
        _, first, which = np.unique(np.ravel_multi_index(states.T, self._states.most + 1), True, True)
        with _GROWING:
            places = np.array([self._place(tuple(state)) for state in states[first].tolist()])
            table = self._table
        assert table is not None
        return table.take(places[which] + rows)
