"""The median survival time, which a fit's predictions ask for."""

import numpy as np

from jfbayes.analysis.estimands.quantities.base import Estimand, Scope
from jfbayes.interface.curves import Curves, Predictor


class Median(Estimand):
    """The median time of death. Standardised, it is the mean of the rows' medians."""

    timed = False

    def parts(self, scope: Scope, predictor: Predictor, times: np.ndarray) -> Curves:
        return predictor.median()

    def label(self, scope: Scope) -> str:
        return "Median survival"
