"""The marker family's side of the interface."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jfbayes.data.markers import MarkerData
from jfbayes.errors import DataError, ModelError, counted
from jfbayes.families.marker.bound import BoundMarkerModel
from jfbayes.families.marker.curves import MarkerPredictor
from jfbayes.families.marker.random_effects import MarkerSubjects
from jfbayes.families.marker.simulation import MarkerReplicator
from jfbayes.formulas import design as formulas
from jfbayes.interface.binding import fingerprint
from jfbayes.interface.curves import Conditions
from jfbayes.interface.study import Forecaster, Forecasts
from jfbayes.likelihood.arrays import Values


class MarkerStudy(BoundMarkerModel):
    def screen(self) -> list[str]:
        for role, design in self.designs.items():
            formulas.check_rank(design, self.x[role], role, with_constant=False)
        if not self.data.died.any():
            column = next(column for role, column in self.data.roles.items() if role.startswith("terminal"))
            raise DataError(f"Column {column!r} has no deaths at all. Check its codes.")
        return []

    def notes(self) -> list[str]:
        absent = len(self.data.time) - len(self.y)
        unmeasured = int((self.likelihood.visits[: self.data.n_subjects] == 0).sum())
        note = (
            f"The marker is missing in {counted(absent, 'row')}, and {counted(unmeasured, 'subject')} had no "
            "measurement. Everyone still counts for survival."
        )
        return [*self.data.notes, note] if absent else list(self.data.notes)

    def cautions(self, values: Any, draws: Any) -> list[str]:
        data = self.data
        if self.spec.delayed_entry == "naive" or not (data.entry > 0).any():
            return []
        early = np.sort(data.entry)[min(max(10, data.n_subjects // 20), data.n_subjects) - 1]
        unseen = ndtr(self.likelihood.standardised(values, self.spec.scale.forward(early)))[: data.n_subjects].mean()
        if early == 0 or unseen < 0.1:
            return []
        return [
            f"Few subjects are observed early: only {(data.entry < early).sum()} entered before time {early:.3g}, "
            f"by when the fit has {unseen:.0%} of the population dead. That left tail rests on the model alone, and so "
            "do the population's mean trajectory and median survival. Report results among those alive (alive_at=)."
        ]

    def conditioning(self) -> dict[str, Any]:
        data = self.data
        return {
            "the outcomes modelled": ("marker", "survival"),
            "the subjects or their outcomes": fingerprint(data.ids, data.entry, data.exit, data.died, np.sort(self.y)),
            "the weights": data.weights is not None and fingerprint(data.weights),
            "the treatment of delayed entry": bool((data.entry > 0).any() and self.spec.delayed_entry == "naive"),
        }

    def columns(self, net: bool = True, markers: bool = False) -> dict[str, str]:
        # A trajectory sets the time of measurement itself.
        return {
            column: f"the {role} formula"
            for role in (self.designs if markers else ["survival"])
            for column in self.designs[role].columns
            if role == "survival" or column != self.data.roles["time"]
        }

    def predictor(self, frame: pd.DataFrame, conditions: Conditions) -> MarkerPredictor:
        if conditions.frailty is not None:
            raise ModelError("A marker model has no frailty. Use forecast() for a subject with measurements.")
        if conditions.changes is not None:
            raise ModelError("A marker model's covariates cannot change, so it takes no Schedule. Use a JointModel.")
        start, x = np.array([[conditions.alive_at or 0.0]]), self.designs["survival"].matrix(frame)
        return MarkerPredictor(self, x, start, frame=frame, selected=conditions.alive_at is not None)

    def forecasts(self, data: MarkerData, landmark: np.ndarray, ahead: np.ndarray, net: bool) -> Forecaster:
        alive = dataclasses.replace(data, exit=landmark, cause=np.full(len(landmark), -1))
        likelihood, count = self.likelihood_for(alive, until=landmark), data.n_subjects

        def measured(values: Values) -> tuple[np.ndarray, np.ndarray]:
            mean, sd = likelihood.conditional(values).survival
            return mean[:count, None], sd[:count, None]

        predictor = MarkerPredictor(self, likelihood.survival[:count], landmark[:, None], measured)
        death = predictor.incidence(landmark[:, None] + ahead, self.causes)
        return lambda resolution: Forecasts(("death",), lambda batch: death.at(batch)[None], predictor.work())

    def subjects(self, data: MarkerData) -> MarkerSubjects:
        return MarkerSubjects(self, data)

    def replicator(self) -> MarkerReplicator:
        return MarkerReplicator(self)
