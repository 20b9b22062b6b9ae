"""Cumulative incidence, and the time lost that is its area. A fit's curve methods and the report ask for them."""

import numpy as np

from jfbayes.analysis.estimands.quantities.base import Additive, Area, Scope
from jfbayes.analysis.estimands.thresholds import PROBABILITY
from jfbayes.interface.curves import Path, Predictor


class Incidence(Additive):
    """The chance of a cause of death, or of a first event, in the presence of whatever competes with it."""

    net = False
    scale = PROBABILITY

    def paths(self, scope: Scope, predictor: Predictor, times: np.ndarray, dense: bool) -> list[Path]:
        return [predictor.incidence(times, scope.outcomes, scope.first_of, dense)]

    def label(self, scope: Scope) -> str:
        return f"Cumulative incidence{scope.net_suffix}{scope.subject}"


class TimeLost(Area):
    curve = Incidence()
    net = False

    def label(self, scope: Scope) -> str:
        return f"Time lost{scope.net_suffix}{scope.subject}"
