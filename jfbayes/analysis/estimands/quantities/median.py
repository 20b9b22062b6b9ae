import numpy as np

from jfbayes.analysis.estimands.quantities.base import Estimand, Scope
from jfbayes.interface.curves import Curves, Outlook


class Median(Estimand):
    """The median time of death. Standardised, it is the mean of the rows' medians."""

    timed = False

    def parts(self, scope: Scope, outlook: Outlook, times: np.ndarray) -> Curves:
        return outlook.median()

    def label(self, scope: Scope) -> str:
        return "Median survival"
