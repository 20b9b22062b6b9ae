"""A regression on covariates that belong to a whole subject, as those of cure and of the population's ratio do."""

import numpy as np

from jfbayes.data.records import ids_by_row
from jfbayes.errors import ModelError
from jfbayes.formulas import design as formulas
from jfbayes.hazards.records import Records
from jfbayes.interface.binding import by_subject, moments
from jfbayes.interface.design import StudyDesign
from jfbayes.likelihood.parameters import REAL, Parameter, coefficients, part


class PersonFormula:
    def __init__(self, text: str, argument: str, records: Records, study_design: StudyDesign) -> None:
        ids = ids_by_row(records.data)
        self.design, self.matrix = study_design.formula(text, records.frame, role=argument, intercept=True, ids=ids)
        if not self.design.names:
            raise ModelError(f'The {argument} formula has no terms. Use {argument}="1" for one value for everyone.')
        self._people = self.matrix[records.data.first_rows]

    def parameter(self, name: str, level_sd: float, effect_sd: float) -> Parameter:
        """The intercept's prior holds at the mean covariates, and a slope's is for one sd of its covariate."""
        labels = self.design.names
        constant = int(labels[0] == "Intercept")
        mean, sd, prior_sd = moments(self._people[:, constant:], np.ones(len(self._people)))
        links = {name: np.append(0.0, -mean)}
        intercept = part(name, REAL, "Normal", 0.0, level_sd, links=links) if constant else None
        return coefficients(name, labels, effect_sd / prior_sd, 1 / sd, intercept)

    def by_subject(self, records: Records) -> np.ndarray:
        rows = self.design.matrix(records.data.frame, ids_by_row(records.data))
        return by_subject(records.data, rows, self.design.names, f"the {self.design.role} formula")

    def require_rank(self) -> None:
        formulas.check_rank(self.design, self.matrix, self.design.role, with_constant=False)
