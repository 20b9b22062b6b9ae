"""A marker study continued past its last rows: deaths and further measurements, given each subject's own."""

import dataclasses

import numpy as np

from jfbayes.data.records import TERMINAL
from jfbayes.families.marker.bound import BoundMarkerModel
from jfbayes.families.marker.likelihood import MarkerLikelihood, loadings
from jfbayes.interface.continuation import Continuation, Followed, Future, further_visits
from jfbayes.interface.replicator import Measurements
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.matrices import solve_upper
from jfbayes.randomness import normal_above


def _measurements(study: BoundMarkerModel) -> Measurements:
    return Measurements(study.data.subject[study.measured], study.data.time[study.measured], study.y)


class MarkerContinuation(Continuation):
    def __init__(self, study: BoundMarkerModel, followed: Followed) -> None:
        data = study.data._of_subjects(followed.people)
        y, measured = study.response(data)
        known = data.time[measured] <= followed.start[data.subject[measured]]
        y, measured = y[known], measured[known]
        x = study.matrices_at(data.frame.iloc[measured], data.time[measured])
        start = np.maximum(followed.start, 1e-9 * followed.end)  # The transform of time may be infinite at 0.
        data = dataclasses.replace(data, exit=start, cause=np.full(len(start), -1))
        self.study, self.past = (
            study,
            study.over(data, y, measured, x | {"survival": study.x["survival"][followed.people]}),
        )
        self._latest = data.first_rows  # The rows whose covariates further visits have.
        np.maximum.at(self._latest, data.subject[measured], measured)

    def _drawn(self, values: Values, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's time of death and random effects, given their measurements and that they are alive."""
        likelihood, start = self.past.likelihood, self.past.data.exit
        given = likelihood.conditional(values)
        mean, sd = given.survival
        score = normal_above(rng, (likelihood.standardised(values, likelihood.exit) - mean) / sd)
        noise = np.vstack([rng.standard_normal((likelihood.latent_dimensions, len(score))), score])
        normals = np.array(solve_upper(given.factor, list(given.solved + noise)))[:, : len(start)]
        transformed = self.past.x["survival"] @ values["survival"] + values["sigma_survival"] * normals[-1]
        death = np.maximum(self.study.spec.scale.inverse(transformed), np.nextafter(start, np.inf))
        return death, (loadings(values) @ normals).T

    def run(self, values: Values, until: np.ndarray, rng: np.random.Generator) -> Future:
        death = self._drawn(values, rng)[0]
        return Future({TERMINAL: (np.flatnonzero(death <= until), death[death <= until])})

    def likelihood_so_far(self) -> MarkerLikelihood:
        return self.past.likelihood

    def likelihood_after(self, values: Values, until: np.ndarray, rng: np.random.Generator) -> MarkerLikelihood:
        past, data, (death, effects) = self.past, self.past.data, self._drawn(values, rng)
        exit = np.minimum(death, until)
        subject, time = further_visits(_measurements(self.study), _measurements(past), data.exit, exit)
        x = past.matrices_at(data.frame.iloc[self._latest[subject]], time)
        mean = x["marker"] @ values["marker"] + (x["random"] * effects[subject]).sum(axis=1)
        # The likelihood reads only the subject of a measured row, so a further visit can stand on the latest one.
        return past.over(
            dataclasses.replace(data, exit=exit, cause=(death <= until) - 1),
            np.append(past.y, rng.normal(mean, values["sigma_marker"])),
            np.append(past.measured, self._latest[subject]),
            past.x | {role: np.vstack([past.x[role], matrix]) for role, matrix in x.items()},
        ).likelihood
