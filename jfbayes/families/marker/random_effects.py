"""What a marker fit says about each of its subjects: random effects and residuals."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jfbayes.data.markers import MarkerData
from jfbayes.families.marker.bound import BoundMarkerModel
from jfbayes.families.marker.curves import MarkerPredictor, mean_above
from jfbayes.families.marker.likelihood import loadings
from jfbayes.interface.individuals import Subjects
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.matrices import solve_upper
from jfbayes.randomness import normal_above


class MarkerSubjects(Subjects):
    def __init__(self, study: BoundMarkerModel, data: MarkerData) -> None:
        self.study, self.data, self.count = study, data, data.n_subjects
        self.likelihood = study.likelihood if data is study.data else study.likelihood_for(data)

    def _effects(self, values: Values, rng: np.random.Generator | None) -> np.ndarray:
        """A draw given the measurements and the exit, or with no generator the mean."""
        likelihood, given = self.likelihood, self.likelihood.conditional(values)
        mean, sd = given.survival
        score = (likelihood.standardised(values, likelihood.exit) - mean) / sd
        beyond = mean_above(score) if rng is None else normal_above(rng, score)
        shape = (likelihood.latent_dimensions, len(score))
        noise = np.vstack(
            [
                np.zeros(shape) if rng is None else rng.standard_normal(shape),
                np.where(likelihood.deaths > 0, score, beyond),
            ]
        )
        return (loadings(values) @ np.array(solve_upper(given.factor, list(given.solved + noise))))[:, : self.count].T

    def effect_means(self, values: Values) -> np.ndarray:
        return self._effects(values, None)

    def draw_effects(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        return self._effects(values, rng)

    def observed(self) -> dict[str, np.ndarray]:
        return {"terminal": self.data.died.astype(float)}

    def expected(self, values: Values) -> np.ndarray:
        """The cumulative hazard from entry to exit, given the covariates."""
        predictor = MarkerPredictor(self.study, self.likelihood.survival[: self.count], self.data.entry[:, None])
        return -predictor.log_survival(values, self.data.exit[:, None])

    def trajectory(self, times: np.ndarray, marker: str) -> Callable[[Values, np.ndarray], np.ndarray]:
        """Covariates other than time keep the value of the latest row."""
        subject = np.repeat(np.arange(self.count), times.shape[1])
        rows = _latest_rows(self.study, self.data, subject, times.ravel())
        x = self.study.matrices_at(self.data.frame.iloc[rows], times.ravel())
        return lambda values, drawn: (
            x["marker"] @ values["marker"] + (x["random"] * drawn[subject]).sum(axis=1)
        ).reshape(times.shape)


def _latest_rows(study: BoundMarkerModel, data: MarkerData, subject: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The last measured row at or before each time, or else the subject's first."""
    rows = study.response(data)[1]
    measured = pd.DataFrame({"subject": data.subject[rows], "time": data.time[rows], "row": rows})
    wanted = pd.DataFrame({"subject": subject.astype(measured["subject"].dtype), "time": times}).reset_index()
    latest = pd.merge_asof(wanted.sort_values("time"), measured.sort_values("time"), on="time", by="subject")
    first = np.array(data.first_rows)
    first[data.subject[rows[::-1]]] = rows[::-1]
    found = latest.sort_values("index")["row"].to_numpy(float)
    return np.where(np.isnan(found), first[subject], found).astype(int)
