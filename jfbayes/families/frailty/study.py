"""The frailty family's side of the interface."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data import mortality
from jfbayes.data.events import EventData
from jfbayes.errors import ModelError
from jfbayes.families.frailty import cautions, selection
from jfbayes.families.frailty.bound import BoundFrailty
from jfbayes.families.frailty.frailties import FrailtySubjects
from jfbayes.families.frailty.prediction import forecasts
from jfbayes.families.frailty.prediction.joint_outlook import JointOutlook
from jfbayes.families.frailty.prediction.outlook import FrailtyOutlook
from jfbayes.families.frailty.prediction.path_outlook import PathOutlook
from jfbayes.families.frailty.prediction.people import People
from jfbayes.families.frailty.simulation.replicator import FrailtyReplicator
from jfbayes.formulas import design as formulas
from jfbayes.hazards.states import States
from jfbayes.interface.binding import fingerprint
from jfbayes.interface.curves import Conditions
from jfbayes.interface.study import Forecasts
from jfbayes.likelihood.arrays import Values


class FrailtyStudy(BoundFrailty):
    def screen(self) -> list[str]:
        if self.cure_design is not None and self.own.cure is not None:
            formulas.check_rank(self.cure_design, self.own.cure, "cure", with_constant=False)
        return super().screen() + cautions.unseen_windows(self)

    def cautions(self, values: Values, draws: Values) -> list[str]:
        return cautions.masked_cure(self, values) + super().cautions(values, draws) + cautions.vague_rho(self, draws)

    def conditioning(self) -> dict[str, Any]:
        window = self.windows(self.own)
        rule = window and (window.needs_event, window.types, fingerprint(*window[:2]))
        return super().conditioning() | {"the ascertainment rule": rule}

    def columns(self, net: bool = True, markers: bool = False) -> dict[str, str]:
        cure = dict.fromkeys(self.cure_design.columns if self.cure_design else (), "the cure formula")
        return super().columns() | cure | super().columns(net)

    def selected_at(self, data: EventData) -> np.ndarray:
        window = selection.windows(self.spec, data)
        return np.maximum(data.entry, window.stop) if window else data.entry

    @cached_property
    def _states(self) -> States:
        return States(self)

    def _outlook(self, people: People) -> FrailtyOutlook:
        return PathOutlook(self, people, self._states) if self.spec._counters() else JointOutlook(self, people)

    def outlook(self, frame: pd.DataFrame, conditions: Conditions) -> FrailtyOutlook:
        given, start = (
            conditions.frailty,
            np.array([[self.origin if conditions.alive_at is None else conditions.alive_at]]),
        )
        if given is not None and not self.frail and given != (1.0,):
            raise ModelError("This model has no frailty. Leave out frailty=.")
        if given is not None and (min(given) <= 0 or len(given) > max(1, len(self.latent_labels()))):
            raise ModelError("frailty must be one positive multiplier, such as 1, or a pair for correlated frailties.")
        fresh = frame.assign(**dict.fromkeys(self.spec._counters(), 0))
        covariates = {name: hazard.covariates(fresh) for name, hazard in self.hazards.items()}
        cure = None if self.cure_design is None else self.cure_design.matrix(frame)
        paths = mortality.for_prediction(None if conditions.net else self.spec._rates, frame, start[0], conditions.end)
        return self._outlook(People(frame, covariates, cure, start, paths, given))

    def forecasts(self, data: EventData, landmark: np.ndarray, ahead: np.ndarray, net: bool) -> Forecasts:
        return forecasts.forecasts(self, self._outlook, data, landmark, ahead, net)

    def subjects(self, data: EventData) -> FrailtySubjects:
        return FrailtySubjects(self, data)

    def replicator(self) -> FrailtyReplicator:
        return FrailtyReplicator(self)
