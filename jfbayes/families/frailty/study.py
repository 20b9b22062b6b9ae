"""A `FrailtyModel` bound to data. It adds to the shared core only how a frailty is integrated out, and drawn."""

from typing import Any

from jfbayes.data.events import EventData
from jfbayes.families.frailty import assembly
from jfbayes.families.frailty.likelihood import FrailtyLikelihood
from jfbayes.families.frailty.random_effects import Frailties
from jfbayes.families.frailty.rates import FrailtyRates
from jfbayes.families.frailty.spec import FrailtySpec
from jfbayes.hazards.effects.residuals import HazardsResiduals
from jfbayes.hazards.likelihood.risk_sets import RiskSet
from jfbayes.hazards.records import Records
from jfbayes.hazards.simulation import new_cohort
from jfbayes.hazards.simulation.replicator import HazardsReplicator
from jfbayes.hazards.simulation.simulator import Simulator
from jfbayes.hazards.unknown_times.completions import FINER, Completions
from jfbayes.hazards.unknown_times.mixture import Mixture
from jfbayes.likelihood.arrays import Quantity, Values
from jfbayes.likelihood.quadrature import STANDARD
from jfbayes.prediction.counts import CountPredictor
from jfbayes.prediction.occupancy import StatePredictor
from jfbayes.prediction.people import People
from jfbayes.prediction.predictor import EnginePredictor
from jfbayes.prediction.study import PredictingStudy
from jfbayes.randomness import generator


class FrailtyReplicator(HazardsReplicator):
    def residuals(self, values: Values) -> HazardsResiduals:
        return HazardsResiduals(self.study, values)


class FrailtyStudy(PredictingStudy):
    latent_name = "frailty"
    scalar_latent = True

    def latent_labels(self) -> tuple[str, ...]:
        return self.spec.frailty_processes

    def _assemble(self, records: Records, risk_sets: dict[str, RiskSet], refinement: float, **shared: Any) -> Any:
        size = len(shared["real"])
        processes = (assembly.process_rows(self.hazards[name], records, each, size) for name, each in risk_sets.items())
        return FrailtyLikelihood(**shared, processes=tuple(processes))

    def _likelihood_of_copies(self, records: Records, completions: Completions, refinement: float) -> FrailtyLikelihood:
        recorded = self.likelihood_of(records)
        return self.likelihood_of(self.read(completions.data)).copies_of(recorded, completions.owner)

    def coarse_and_fine(self, data: EventData, latent: bool) -> tuple[Quantity, Quantity]:
        coarse = self.likelihood if data is self.data else self.likelihood_for(data)
        fine = self.likelihood_for(data, FINER) if isinstance(coarse, Mixture) else coarse
        return coarse.pointwise, lambda values: fine.pointwise(values, STANDARD.finer())

    def random_effects(self, likelihood: FrailtyLikelihood) -> Frailties:
        return Frailties(likelihood)

    def _predictor(self, people: People) -> EnginePredictor:
        return (StatePredictor if self.moves else CountPredictor)(FrailtyRates(self, people))

    def replicator(self) -> FrailtyReplicator:
        return FrailtyReplicator(self)


def simulate(
    spec: FrailtySpec, subjects: Any, parameters: Any, plan: new_cohort.CohortPlan, seed: int | None, time_unit: Any
) -> EventData:
    simulator = Simulator(FrailtyStudy(spec, plan.follow_up(spec, subjects), events=False))
    cohort = new_cohort.simulate(simulator, parameters, plan, generator(seed, "simulate"))
    return plan.read(spec, cohort.table, time_unit)
