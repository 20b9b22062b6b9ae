"""Survival and restricted mean times. A fit's curve methods, `contrasts` and the report ask for them."""

import numpy as np

from jfbayes.analysis.estimands.quantities.base import Additive, Area, Scope
from jfbayes.analysis.estimands.thresholds import PROBABILITY
from jfbayes.errors import ModelError
from jfbayes.interface.curves import Path, Predictor


class Survival(Additive):
    """Alive; with an event, alive and free of it; with a cause, not dead of it."""

    scale = PROBABILITY

    def paths(self, scope: Scope, predictor: Predictor, times: np.ndarray, dense: bool) -> list[Path]:
        if scope.cause is None:
            return [predictor.survival(times, scope.first_of, dense)]
        return [predictor.incidence(times, scope.outcomes, dense=dense).then(lambda dead: 1 - dead)]

    def label(self, scope: Scope) -> str:
        if not scope.study.causes:
            return f"Probability of no {'event' if scope.study.once else 'recurrence'}{scope.subject}"
        name = "Net survival" if scope.is_net else "Survival"
        return (
            f"Probability of no exit by {scope.cause}"
            if scope.cause
            else f"{name} free of {scope.event}"
            if scope.event
            else name
        )


class RestrictedMean(Area):
    curve = Survival()

    def label(self, scope: Scope) -> str:
        what = "survival" if scope.study.causes else "time to first recurrence"
        without = f" without {name}" if (name := scope.event or scope.cause) else ""
        return f"Restricted mean {'net ' if scope.is_net else ''}{what}{without}"


class AliveAfter(Additive):
    """Alive, and past a first event of one type."""

    def paths(self, scope: Scope, predictor: Predictor, times: np.ndarray, dense: bool) -> list[Path]:
        if scope.event is None:
            raise ModelError('after=True is the time alive after an event. Name it, as in event="recurrent".')
        return [
            predictor.survival(times, (), dense),
            predictor.survival(times, scope.first_of, dense).then(np.negative),
        ]

    def label(self, scope: Scope) -> str:
        return f"{'Net survival' if scope.is_net else 'Survival'} after {scope.event}"


class TimeAfter(Area):
    curve = AliveAfter()

    def label(self, scope: Scope) -> str:
        return f"Restricted mean {'net ' if scope.is_net else ''}time alive after {scope.event}"
