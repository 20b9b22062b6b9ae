"""What checks need to know of a list of hazards, whichever family has them."""

import pandas as pd

from jfbayes.formulas.expressions import derivation
from jfbayes.hazards.bound import BoundHazards
from jfbayes.hazards.bound_hazard import term_of
from jfbayes.interface.residuals import Regressor, Residuals
from jfbayes.tables.columns import find_column


class HazardsResiduals(Residuals):
    events: BoundHazards

    def covariates(self, name: str) -> pd.DataFrame:
        frame, columns = self.events.own.frame, self.events.hazards[name].design.columns
        return frame[[find_column(frame, column, name) for column in columns if not derivation(column)]]

    def clock(self, process: str) -> str | None:
        return self.events.hazards[process].spec.clock

    def regressors(self, process: str) -> list[Regressor]:
        """Those that the data give: a count of previous events or a link is an outcome."""
        hazard, x = self.events.hazards[process], self.events.own.covariates[process].x
        outcomes = [f"{function}(" for function, _ in hazard.spec.parsed.derived.values()]
        labels = enumerate(hazard.names(hazard.steady))
        return [Regressor(own, term_of(own), x[:, i]) for i, own in labels if not any(o in own for o in outcomes)]
