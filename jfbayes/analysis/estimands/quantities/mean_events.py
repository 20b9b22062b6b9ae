"""The mean number of events by each time, and its area. `fit.mean_events` and `contrasts` ask for them."""

import numpy as np

from jfbayes.analysis.estimands.quantities.base import Additive, Area, Scope
from jfbayes.errors import ModelError
from jfbayes.interface.curves import Path, Predictor


class MeanEvents(Additive):
    """The expected number of events in one unit, allowing for death."""

    def paths(self, scope: Scope, predictor: Predictor, times: np.ndarray, dense: bool) -> list[Path]:
        if scope.cause is not None:
            raise ModelError("A count of events has no cause=. Use event=, or incidence(cause=...).")
        return [predictor.mean_events(times, name) for name in scope.events]

    def label(self, scope: Scope) -> str:
        noun = "events" if scope.event or scope.study.once else "recurrences"
        if scope.study.terms.graph is not None and len(scope.events) > 1:
            noun = "moves of all kinds between living states"
        return f"Expected {noun}{scope.net_suffix}{scope.subject}"


class MeanEventsArea(Area):
    curve = MeanEvents()

    def label(self, scope: Scope) -> str:
        return f"Area under the mean count{scope.net_suffix}{scope.subject}"
