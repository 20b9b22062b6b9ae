import numpy as np

from jfbayes.analysis.estimands.base import Area, Estimand, Scope
from jfbayes.interface.curves import Outlook
from jfbayes.likelihood.arrays import Quantity


class Incidence(Estimand):
    """The chance of a cause of death, or of a first event, in the presence of whatever competes with it."""

    net = False
    integrals = 140

    def parts(self, scope: Scope, outlook: Outlook, times: np.ndarray) -> Quantity:
        return outlook.incidence(times, scope.outcomes, scope.first_of)

    def label(self, scope: Scope) -> str:
        return f"Cumulative incidence{' (net)' * scope.is_net}{scope.subject}"


class TimeLost(Area):
    curve = Incidence()
    net = False
    integrals = 500

    def label(self, scope: Scope) -> str:
        return f"Time lost{' (net)' * scope.is_net}{scope.subject}"
