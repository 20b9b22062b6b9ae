"""The events that a model expects of its subjects given their records, from which `check` makes martingale residuals.

See "Predictive checks" in docs/methods.md. Each family adds score tests for the terms that it could have had.
"""

import numpy as np
import pandas as pd

from jfbayes.data.spans import Spans
from jfbayes.formulas.expressions import derivation
from jfbayes.hazards.bound import BoundHazards
from jfbayes.hazards.bound_hazard import term_of
from jfbayes.hazards.likelihood.mixture import DISEASE
from jfbayes.hazards.terms import UserTerm
from jfbayes.interface.residuals import Regressor, Residuals
from jfbayes.likelihood.arrays import Values
from jfbayes.tables.columns import find_column

_STEP = 0.01


class HazardsResiduals(Residuals):
    def __init__(self, study: BoundHazards, values: Values) -> None:
        self.study, self.records, self.values, names = study, study.records, values, list(study.hazards)
        self.blocks = list(study.random_effects(study.exact).posterior(values, rough=True))
        # Both are (points, subjects).
        self.by_disease = np.hstack([block.chances[DISEASE] for block in self.blocks])
        multipliers = np.concatenate([block.weighted_multipliers(names) for block in self.blocks], axis=-1)
        self.multipliers = dict(zip(names, multipliers, strict=True))

    def log_likelihood(self, values: Values) -> np.ndarray:
        return self.study.likelihood.pointwise(values)

    def expected(self, process: str, pieces: Spans) -> np.ndarray:
        hazard, count = self.study.hazards[process], len(pieces.row)
        parts = hazard.pieces(self.records, pieces._replace(subject=np.arange(count)))
        rates = hazard.increments(self.values, self.records.covariates[process].take(parts.row), parts)
        return np.bincount(parts.subject, rates, count) * self.multipliers[process].sum(axis=0)[pieces.subject]

    def explained(self, process: str) -> np.ndarray | None:
        return self.by_disease.sum(axis=0) if process == self.study.excess else None

    def covariates(self, name: str) -> pd.DataFrame:
        hazard, frame = self.study.hazards[name], self.records.frame
        of_functions = (column for term in hazard.terms if isinstance(term, UserTerm) for column in term.columns)
        columns = dict.fromkeys([*hazard.design.columns, *of_functions])
        return frame[[find_column(frame, column, name) for column in columns if not derivation(column)]]

    def variance_scores(self) -> np.ndarray | None:
        if not (self.study.frail and self.study.event_types):
            return None
        moved = {**self.values, "theta": self.values["theta"] + _STEP}
        return (self.log_likelihood(moved) - self.log_likelihood(self.values))[: self.study.data.n_subjects] / _STEP

    def clock(self, process: str) -> str | None:
        return self.study.hazards[process].spec.clock

    def regressors(self, process: str) -> list[Regressor]:
        """Those that the data give: a count of previous events or a link is an outcome."""
        hazard, x = self.study.hazards[process], self.records.covariates[process].x
        outcomes = [f"{function}(" for function, _ in hazard.spec.parsed.derived.values()]
        return [
            Regressor(label, term_of(label), x[:, column])
            for column, label in enumerate(hazard.names(hazard.steady))
            if not any(outcome in label for outcome in outcomes)
        ]
