import numpy as np

from jfbayes.analysis.estimands.base import Area, Estimand, Scope
from jfbayes.errors import ModelError
from jfbayes.interface.curves import Outlook
from jfbayes.likelihood.arrays import Quantity


class MeanEvents(Estimand):
    """The expected number of events in one unit, allowing for death."""

    integrals = 70
    counting = True

    def parts(self, scope: Scope, outlook: Outlook, times: np.ndarray) -> Quantity:
        if scope.cause is not None:
            raise ModelError("A count of events has no cause=. Use event=, or incidence(cause=...).")
        by_type = [outlook.mean_events(times, name) for name in scope.events]
        return lambda values: np.sum([each(values) for each in by_type], axis=0)

    def label(self, scope: Scope) -> str:
        noun = "events" if scope.event or scope.study.once else "recurrences"
        return f"Expected {noun}{' (net)' * scope.is_net}{scope.subject}"


class MeanEventsArea(Area):
    curve = MeanEvents()
    integrals = 200
    counting = True

    def drivers(self, scope: Scope) -> tuple[str, ...]:
        return (*scope.events, *scope.study.causes)

    def label(self, scope: Scope) -> str:
        return f"Area under the mean count{' (net)' * scope.is_net}{scope.subject}"
