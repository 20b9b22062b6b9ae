"""The chance of being in a state, and the time spent in it or out of it, for a fit's predictions and `contrasts`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jfbayes.analysis.estimands.quantities.base import Estimand, Scope
from jfbayes.analysis.estimands.thresholds import PROBABILITY
from jfbayes.errors import ModelError, suggestion
from jfbayes.interface.curves import Curves, Predictor, no_states
from jfbayes.tables.cells import code_key


def named_states(given: Any, known: tuple[str, ...]) -> list[str]:
    """The states that `state=` names, as one or as a list, in the data's own spelling."""
    spelt = {code_key(name): name for name in known}
    for name in (names := list(given) if isinstance(given, list | tuple) else [given]) or [given]:
        if code_key(name) not in spelt:
            raise ModelError(f"state={name!r} is not one of the states. {suggestion(name, known)}")
    return list(dict.fromkeys(spelt[code_key(name)] for name in names))


@dataclass(frozen=True)
class _OfStates(Estimand):
    state: Any = None  # One, or a list that counts together.

    def _states(self, scope: Scope) -> list[str]:
        if not (known := scope.study.terms.state_names()):
            raise no_states("state=" if self.state is not None else "Occupancy")
        if scope.event is not None or scope.cause is not None:
            raise ModelError("The time in a state has no event= or cause=. Name the state with state=.")
        return list(known) if self.state is None else named_states(self.state, known)

    def _words(self, scope: Scope) -> str:
        return " or ".join(self._states(scope)) + scope.net_suffix


class Occupancy(_OfStates):
    """With no state, each of them has a curve."""

    scale = PROBABILITY

    def layers(self, scope: Scope) -> dict[str, list[str]]:
        return {"state": self._states(scope)} if self.state is None else {}

    def parts(self, scope: Scope, predictor: Predictor, times: np.ndarray) -> Curves:
        paths = [predictor.occupancy(times, state) for state in self._states(scope)]
        if self.state is None:
            return lambda batch: np.stack([path.at(batch) for path in paths])
        return lambda batch: np.sum([path.at(batch) for path in paths], axis=0)

    def label(self, scope: Scope) -> str:
        return f"Occupancy{scope.net_suffix}" if self.state is None else f"Occupancy of {self._words(scope)}"


class TimeInState(_OfStates):
    def parts(self, scope: Scope, predictor: Predictor, times: np.ndarray) -> Curves:
        curves = [predictor.time_in(times, state) for state in self._states(scope)]
        return lambda batch: np.sum([curve(batch) for curve in curves], axis=0)

    def label(self, scope: Scope) -> str:
        return f"Restricted mean time in {self._words(scope)}"
