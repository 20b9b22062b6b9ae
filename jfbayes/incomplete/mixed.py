"""A study of subjects with blanks, made from a study of complete data and the copies in which they are filled."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.records import run_starts
from jfbayes.hazards.unknown_times.completions import Completions
from jfbayes.hazards.unknown_times.mixture import MixedSubjects, Mixture, one_each
from jfbayes.incomplete.likelihood import Given
from jfbayes.inference.target import Likelihood, Purpose
from jfbayes.interface.curves import Batch, Conditions, Predictor
from jfbayes.interface.individuals import Subjects
from jfbayes.interface.replicator import Replicator
from jfbayes.interface.study import Copies, Forecaster, Forecasts, Study
from jfbayes.interface.time_grid import Resolution
from jfbayes.likelihood.arrays import Values

Mixer = Callable[[Likelihood | Given], Mixture]  # From the copies' likelihood to the subjects'.


class MixedStudy(Study):
    def __init__(self, spec: Any, data: Any, complete: Study) -> None:
        """`complete` has learned the designs, knots and priors. It answers whatever does not depend on the blanks."""
        self.spec, self.data, self.complete, self.parameters = spec, data, complete, complete.parameters
        self.program = complete.program
        self.design, self.terms, self.observation = complete.design, complete.terms, complete.observation
        self.origin, self.defaults, self.leading = complete.origin, complete.defaults, complete.leading
        self.event_types, self.causes, self.dropouts = complete.event_types, complete.causes, complete.dropouts
        self.markers, self.once, self.excess = complete.markers, complete.once, complete.excess
        self.frail, self.has_jumps = complete.frail, complete.has_jumps
        self.latent_name, self.scalar_latent = complete.latent_name, complete.scalar_latent

    def memberships(self, data: Any) -> dict[str, np.ndarray]:
        return self.complete.memberships(data)

    @abstractmethod
    def _completed(self, data: Any, dense: bool = False) -> tuple[Completions, Mixer]: ...

    @abstractmethod
    def _has_blanks(self, data: Any) -> bool: ...

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.likelihood_for(self.data)

    def likelihood_for(self, data: Any) -> Mixture:
        completions, mixed = self._completed(data)
        return mixed(self.complete.likelihood_for(completions.data))

    def copies(self, data: Any, dense: bool = False) -> Copies:
        completions, mixed = self._completed(data, dense)
        return Copies(completions.data, completions.owner, mixed(self.complete.likelihood_for(completions.data)).shares)

    def filled(self, values: Values | None, rng: np.random.Generator) -> Study:
        if values is None:
            return self.complete
        data, owner, shares = self.copies(self.data, dense=True)
        return self.complete.with_covariates(data._of_subjects(one_each(owner, shares(values), rng)))

    def subjects(self, data: Any) -> Subjects:
        if not self._has_blanks(data):
            return self.complete.subjects(data)
        completions, mixed = self._completed(data)
        copies = completions.data
        recorded = self.complete.subjects(copies.subset(run_starts(completions.owner)))
        return MixedSubjects(recorded, self.complete.subjects(copies), mixed(self.complete.likelihood_for(copies)))

    def forecasts(self, data: Any, landmark: np.ndarray, ahead: np.ndarray, net: bool) -> Forecaster:
        """A copy's weight takes in the record up to the landmark, and nothing later."""
        if not self._has_blanks(data):
            return self.complete.forecasts(data, landmark, ahead, net)
        completions, mixed = self._completed(data)
        forecaster = self.complete.forecasts(completions.data, landmark[completions.owner], ahead, net)
        mixture = mixed(Given.of(np.zeros(len(completions.owner))))

        def made(resolution: Resolution) -> Forecasts:
            each = forecaster(resolution)

            def curves(batch: Batch) -> np.ndarray:
                found = each.curves(batch)
                terms = np.zeros(found.shape[1:3]) if each.evidence is None else each.evidence(batch)
                mixtures = (replace(mixture, exact=Given.of(term)) for term in terms)
                draws = enumerate(zip(mixtures, batch.draws, strict=True))
                return np.stack([part.mean(values, found[:, i], -2) for i, (part, values) in draws], axis=1)

            return each._replace(curves=curves, evidence=None)

        return made

    def findings(self, values: Values) -> list[str]:
        return self.complete.findings(values) and self.filled(values, np.random.default_rng(0)).findings(values)

    def notes(self) -> list[str]:
        return self.complete.notes()

    @property
    def form(self) -> Purpose:
        return self.complete.form

    def with_covariates(self, data: Any) -> Study:
        return self.complete.with_covariates(data)

    def latent_labels(self) -> tuple[str, ...]:
        return self.complete.latent_labels()

    def screen(self) -> list[str]:
        return self.complete.screen()

    def cautions(self, values: Values, draws: Values) -> list[str]:
        return self.complete.cautions(values, draws)

    def predictor(self, frame: pd.DataFrame, conditions: Conditions) -> Predictor:
        return self.complete.predictor(frame, conditions)

    def replicator(self) -> Replicator:
        """Only its real outcome is of use. A check replicates the `filled` study."""
        return self.complete.replicator()
