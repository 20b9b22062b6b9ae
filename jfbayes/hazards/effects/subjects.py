"""Each subject's random effects, chance of cure and expected events, for `frailties()` and `residuals()`."""

import numpy as np

from jfbayes.data import mortality
from jfbayes.errors import ModelError, warn
from jfbayes.hazards.bound import BoundHazards
from jfbayes.hazards.likelihood.mixture import CURED, DISEASE
from jfbayes.hazards.records import Records
from jfbayes.interface.individuals import Subjects
from jfbayes.likelihood.arrays import Quantity, Values


class HazardsSubjects(Subjects):
    def __init__(self, study: BoundHazards, records: Records) -> None:
        self.study, self.records = study, records
        self.likelihood = study.exact if records is study.records else study.likelihood_of(records)
        self.effects = study.random_effects(self.likelihood)

    def cured(self, values: Values) -> np.ndarray:
        if self.study.cure is None:
            return super().cured(values)
        return np.concatenate([block.chances[CURED].sum(axis=0) for block in self.effects.posterior(values)])

    def effect_means(self, values: Values) -> np.ndarray:
        if not self.study.latent_labels():
            raise ModelError("This model has no frailty.")
        found, names = [], self.study.spec.frailty_processes
        for block in self.effects.posterior(values):
            means = [*block.effects, *block.multipliers_if_uncured(names)]
            found.append(np.column_stack([(block.weights * each).sum(axis=0) for each in means]))
        return np.concatenate(found)

    def draw_effects(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        markers, log_frailty = self.effects.draw_posterior(values, rng)
        return np.vstack([markers, np.exp(log_frailty)]).T

    def observed(self) -> dict[str, np.ndarray]:
        """Events that the likelihood is conditional on, such as those that led to selection, are left out."""
        records, window, found = self.records, self.records.window, {}
        for name in self.study.hazards:
            events = records.occurrences(name)
            if records.given_history and name in records.tally:
                events = events.select(~records.before_entry(events))
            elif window is not None and name in window.types:
                events = events.select(~window.holds(events))
            found[name] = events.per_subject(records.data.n_subjects).astype(float)
        return found

    def background(self) -> dict[str, Quantity]:
        if self.study.excess is None:
            return {}
        if isinstance(self.study.spec.population_rates, str):
            warn(mortality.CONSTANT_RATE)
        return {self.study.excess: self.study.population_deaths(self.records.data)}

    def expected(self, values: Values) -> np.ndarray:
        found, names = [], list(self.study.hazards)
        for block in self.effects.posterior(values):
            totals, conditioned = block.components[DISEASE].history.totals, block.conditioned()
            exposures = (totals.get(name, 0.0) - conditioned.get(name, 0.0) for name in names)
            pairs = zip(exposures, block.weighted_multipliers(names), strict=True)
            found.append(np.column_stack([(exposure * multiplier).sum(axis=0) for exposure, multiplier in pairs]))
        return np.concatenate(found)
