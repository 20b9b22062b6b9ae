"""A frailty specification bound to an event table: its parameters and its likelihood."""

from functools import cached_property

import numpy as np

from jfbayes.data.events import EventData
from jfbayes.data.records import ids_by_row
from jfbayes.families.frailty import assembly, selection
from jfbayes.families.frailty.likelihood import JointLikelihood
from jfbayes.families.frailty.spec import FrailtySpec
from jfbayes.hazards import requirements
from jfbayes.hazards.person_formula import PersonFormula
from jfbayes.hazards.records import Records
from jfbayes.hazards.study import HazardsStudy
from jfbayes.hazards.unknown_times.completions import FINER, complete
from jfbayes.hazards.unknown_times.mixture import Mixture
from jfbayes.interface.binding import by_subject
from jfbayes.interface.study import Study
from jfbayes.likelihood.arrays import Quantity, pad, padded_size
from jfbayes.likelihood.frailties import FAMILIES
from jfbayes.likelihood.parameters import Parameter
from jfbayes.likelihood.quadrature import STANDARD


class BoundFrailty(HazardsStudy, Study):
    spec: FrailtySpec
    latent_name = "frailty"
    scalar_latent = True

    def _formulas(self) -> list[str]:
        return [*super()._formulas(), self.spec.cure or "1"]

    def _own_parameters(self) -> list[Parameter]:
        self.cure_design = None
        if self.spec.cure is None:
            return []
        formula = PersonFormula(self.spec.cure, "cure", self.own)
        self.cure_design, self.own.cure = formula.design, formula.matrix
        return [formula.parameter("cure", self.defaults.cure_level_sd, self.defaults.cure_effect_sd)]

    def _with_covariates(self, records: Records) -> Records:
        records = super()._with_covariates(records)
        if self.cure_design is not None:
            records.cure = self.cure_design.matrix(records.frame, ids_by_row(records.data))
        return records

    @cached_property
    def likelihood(self) -> JointLikelihood | Mixture:
        return self.likelihood_for(self.data)

    @cached_property
    def exact(self) -> JointLikelihood:
        """The likelihood as if every time were known. Its frailty and selection hold even if some are not."""
        return self.likelihood_of(self.own) if isinstance(self.likelihood, Mixture) else self.likelihood

    def likelihood_for(self, data: EventData, fineness: float = 1.0) -> JointLikelihood | Mixture:
        recorded = self.likelihood_of(self.records(data))
        if (completions := complete(self, data, fineness)) is None:
            return recorded
        copies = self.likelihood_of(self.records(completions.data))
        return Mixture.of(copies.copies_of(recorded, completions.owner), completions)

    def coarse_and_fine(self, data: EventData, latent: bool) -> tuple[Quantity, Quantity]:
        coarse = self.likelihood if data is self.data else self.likelihood_for(data)
        fine = self.likelihood_for(data, FINER) if isinstance(coarse, Mixture) else coarse
        return coarse.pointwise, lambda values: fine.pointwise(values, STANDARD.finer())

    def likelihood_of(self, records: Records, *, selected: bool = True) -> JointLikelihood:
        """Without `selected` the ascertainment rule is left out."""
        data, size = records.data, padded_size(records.data.n_subjects)
        requirements.require_possible(self.hazards, records)
        if (window := self.windows(records) if selected else None) is not None:
            selection.require_agreement(records, window, self.has_events)
        observed = tuple(
            assembly.final(hazard, records, size) if hazard.final else assembly.recurrent(hazard, records, size, window)
            for hazard in self.hazards.values()
        )
        background, cure = self.background(records, size), None
        if self.cure_design is not None and records.cure is not None:
            cure = pad(by_subject(data, records.cure, self.cure_design.names, "the cure formula"), size)
        family, real = FAMILIES[self.spec.frailty], np.arange(size) < data.n_subjects
        return JointLikelihood(family, self.spec.loadings, real, observed, self.excess, background, cure)

    def latent_labels(self) -> tuple[str, ...]:
        names = [loading.process for loading in self.spec.loadings]
        return (names[0], names[-1])[: FAMILIES[self.spec.frailty].dimensions]

    def windows(self, records: Records) -> selection.Windows | None:
        return selection.windows(self.spec, records.data)
