"""A frailty specification bound to an event table: its parameters and its likelihood."""

from functools import cached_property

import numpy as np

from jfbayes.data.events import EventData
from jfbayes.data.records import ids_by_row
from jfbayes.errors import ModelError
from jfbayes.families.frailty import assembly, selection
from jfbayes.families.frailty.likelihood import JointLikelihood
from jfbayes.families.frailty.spec import FrailtySpec
from jfbayes.formulas import design as formulas
from jfbayes.hazards import requirements
from jfbayes.hazards.records import Records
from jfbayes.hazards.study import HazardsStudy
from jfbayes.interface.binding import by_subject, moments
from jfbayes.interface.study import Study
from jfbayes.likelihood.arrays import pad, padded_size
from jfbayes.likelihood.frailties import FAMILIES
from jfbayes.likelihood.parameters import REAL, Parameter, coefficients, part


class BoundFrailty(HazardsStudy, Study):
    spec: FrailtySpec
    latent_name = "frailty"
    scalar_latent = True

    def _formulas(self) -> list[str]:
        return [*super()._formulas(), self.spec.cure or "1"]

    def _own_parameters(self) -> list[Parameter]:
        own, self.cure_design = self.own, None
        if self.spec.cure is None:
            return []
        ids = ids_by_row(own.data)
        self.cure_design, own.cure = formulas.learn(self.spec.cure, own.frame, role="cure", intercept=True, ids=ids)
        return [self._cure_parameter(self.cure_design.names, own.cure[own.data.first_rows])]

    def _cure_parameter(self, labels: tuple[str, ...], x: np.ndarray) -> Parameter:
        if not labels:
            raise ModelError('The cure formula has no terms. Use cure="1" for one probability of cure.')
        constant = int(labels[0] == "Intercept")
        mean, sd, prior_sd = moments(x[:, constant:], np.ones(len(x)))
        links = {"cure": np.append(0.0, -mean)}
        intercept = part("cure", REAL, "Normal", 0.0, self.defaults.cure_level_sd, links=links) if constant else None
        return coefficients("cure", labels, self.defaults.cure_effect_sd / prior_sd, 1 / sd, intercept)

    def _with_covariates(self, records: Records) -> Records:
        records = super()._with_covariates(records)
        if self.cure_design is not None:
            records.cure = self.cure_design.matrix(records.frame, ids_by_row(records.data))
        return records

    @cached_property
    def likelihood(self) -> JointLikelihood:
        return self.likelihood_for(self.data)

    def likelihood_for(self, data: EventData) -> JointLikelihood:
        return self.likelihood_of(self.records(data))

    def likelihood_of(self, records: Records, *, selected: bool = True) -> JointLikelihood:
        """Without `selected` the ascertainment rule is left out."""
        data, size = records.data, padded_size(records.data.n_subjects)
        requirements.require_possible(self.hazards, records)
        if (window := self.windows(records) if selected else None) is not None:
            selection.require_agreement(records, window, self.has_events)
        observed = tuple(
            assembly.terminal(hazard, records, size)
            if hazard.terminal
            else assembly.recurrent(hazard, records, size, window)
            for hazard in self.hazards.values()
        )
        log_population, cure = self.log_population(data, size), None
        if self.cure_design is not None and records.cure is not None:
            cure = pad(by_subject(data, records.cure, self.cure_design.names, "the cure formula"), size)
        family, real = FAMILIES[self.spec.frailty], np.arange(size) < data.n_subjects
        return JointLikelihood(family, self.spec._loadings, real, observed, self.excess, log_population, cure)

    def latent_labels(self) -> tuple[str, ...]:
        names = list(self.hazards)
        return (names[0], names[-1])[: FAMILIES[self.spec.frailty].dimensions]

    def windows(self, records: Records) -> selection.Windows | None:
        return selection.windows(self.spec, records.data)
