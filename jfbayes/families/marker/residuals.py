"""A marker study's expected deaths given the covariates, and each subject's fitted trajectory."""

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from jfbayes.data.spans import Spans
from jfbayes.families.marker.bound import BoundMarkerModel
from jfbayes.interface.residuals import Residuals
from jfbayes.likelihood.arrays import Values
from jfbayes.tables.columns import find_column


class MarkerResiduals(Residuals):
    def __init__(self, study: BoundMarkerModel, values: Values) -> None:
        self.study, self.values = study, values

    def log_likelihood(self, values: Values) -> np.ndarray:
        return self.study.likelihood.pointwise(values)

    def expected(self, process: str, pieces: Spans) -> np.ndarray:
        mean, sd = (self.study.x["survival"] @ self.values["survival"])[pieces.subject], self.values["sigma_survival"]
        before, after = (log_ndtr((mean - self.study.spec.scale.forward(t)) / sd) for t in pieces.clock)
        return before - after

    def covariates(self, name: str) -> pd.DataFrame:
        study, data = self.study, self.study.data
        role, rows = ("survival", data.first_rows) if name in study.causes else ("marker", study.measured)
        columns = [find_column(data.frame, column, role) for column in study.designs[role].columns]
        return data.frame[[column for column in columns if column != data.roles["time"]]].take(rows)

    def fitted(self, marker: str) -> np.ndarray:
        study, data = self.study, self.study.data
        effects = study.subjects(data).effect_means(self.values)[data.subject[study.measured]]
        return study.x["marker"] @ self.values["marker"] + (study.x["random"] * effects).sum(axis=1)
