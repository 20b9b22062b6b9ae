"""The frailty family's side of the interface."""

from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.events import EventData
from jfbayes.families.frailty import cautions, selection
from jfbayes.families.frailty.bound import BoundFrailty
from jfbayes.families.frailty.frailties import FrailtySubjects
from jfbayes.families.frailty.prediction import forecasts
from jfbayes.families.frailty.prediction.outlook import FrailtyOutlook
from jfbayes.families.frailty.prediction.rates import FrailtyRates
from jfbayes.families.frailty.simulation.replicator import FrailtyReplicator
from jfbayes.formulas import design as formulas
from jfbayes.hazards.unknown_times.completions import complete
from jfbayes.hazards.unknown_times.mixture import MixedSubjects, Mixture
from jfbayes.interface.binding import fingerprint
from jfbayes.interface.curves import Conditions
from jfbayes.interface.individuals import Subjects
from jfbayes.interface.study import Forecaster
from jfbayes.likelihood.arrays import Values
from jfbayes.prediction.people import People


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

    def outlook(self, frame: pd.DataFrame, conditions: Conditions) -> FrailtyOutlook:
        people, cure = People.of(self, frame, conditions, len(self.latent_labels())), None
        fresh = frame.assign(**dict.fromkeys(self.spec.previous_counts(), 0))
        covariates = {name: self.hazards[name].covariates(fresh) for name in people.processes(self)}
        if self.cure_design is not None:
            cure = self.cure_design.matrix(people.steady(self.cure_design.columns, "the cure formula"))
        return FrailtyOutlook(self, FrailtyRates(self, people, covariates, cure))

    def forecasts(self, data: EventData, landmark: np.ndarray, ahead: np.ndarray, net: bool) -> Forecaster:
        return forecasts.forecaster(self, data, landmark, ahead, net)

    def subjects(self, data: EventData) -> Subjects:
        if (completions := complete(self, data)) is None:
            return FrailtySubjects(self, data)
        exact = FrailtySubjects(self, completions.data)
        return MixedSubjects(FrailtySubjects(self, data), exact, Mixture.of(exact.likelihood, completions))

    def with_covariates(self, data: EventData) -> "FrailtyStudy":
        return self.over(data)

    def replicator(self) -> FrailtyReplicator:
        return FrailtyReplicator(self)
