"""What a frailty fit says about each of its subjects: frailty, cure, and residuals."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jfbayes.data import mortality
from jfbayes.data.events import EventData
from jfbayes.errors import ModelError, warn
from jfbayes.families.frailty.bound import BoundFrailty
from jfbayes.families.frailty.likelihood import Sums
from jfbayes.interface.individuals import Subjects
from jfbayes.likelihood.arrays import Quantity, Values
from jfbayes.likelihood.frailties import History


class _Record(NamedTuple):
    sums: Sums
    history: History  # Without the padding.
    other_cause: np.ndarray  # The chance that a death was not the disease's, for one who was not cured.
    cured: np.ndarray


class FrailtySubjects(Subjects):
    def __init__(self, study: BoundFrailty, data: EventData) -> None:
        self.study, self.records, self.count = study, study.records(data), data.n_subjects
        self.likelihood = study.exact if data is study.data else study.likelihood_of(self.records)
        self._real: Callable[[np.ndarray], np.ndarray] = lambda column: column[: self.count]

    def _record(self, values: Values) -> _Record:
        likelihood, sums = self.likelihood, self.likelihood.sums(values)
        other = cured = np.zeros(self.count)
        if likelihood.cure is not None or likelihood.excess is not None:
            routes = {name: self._real(chance) for name, chance in likelihood.route_probabilities(values, sums).items()}
            other, cured = routes.get("other", other), routes.get("cured", cured)
            other = other / np.maximum(other + routes["disease"], 1e-300)
        return _Record(sums, sums.history.each(self._real), other, cured)

    def cured(self, values: Values) -> np.ndarray:
        return super().cured(values) if self.likelihood.cure is None else self._record(values).cured

    def _means(self, values: Values, record: _Record, names: Sequence[str]) -> np.ndarray:
        """The mean multiplier of each of these processes given the record, for one who is not cured."""
        frailty, ways = self.likelihood.frailty(values), [(record.history, 1 - record.other_cause)]
        if record.other_cause.any():
            ways.append((self.likelihood.by_other_causes(record.history), record.other_cause))
        extra = dict(zip(names, np.eye(len(names) + 1)[1:, :, None], strict=True))
        log_ks = ((frailty.log_k(history.plus(extra)), chance) for history, chance in ways)
        return np.sum([chance * np.exp(log_k[1:] - log_k[0]) for log_k, chance in log_ks], axis=0)

    def effect_means(self, values: Values) -> np.ndarray:
        if not self.study.frail:
            raise ModelError("This model has no frailty.")
        return self._means(values, self._record(values), self.study.latent_labels()).T

    def draw_effects(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        _, history, other_cause, _ = self._record(values)
        if (name := self.study.excess) is not None:
            history = history.plus({name: -1.0 * (rng.random(self.count) < other_cause)})
        return np.exp(self.likelihood.frailty(values).draw(rng, history)).T

    def observed(self) -> dict[str, np.ndarray]:
        """Events that the likelihood is conditional on, such as those that led to selection, are left out."""
        records, window, found = self.records, self.study.windows(self.records), {}
        for name in self.study.hazards:
            events = records.occurrences(name)
            if records.given_history and name in records.tally:
                events = events.select(~records.before_entry(events))
            elif window is not None and name in window.types:
                events = events.select(~window.holds(events))
            found[name] = events.per_subject(self.count).astype(float)
        return found

    def background(self) -> dict[str, Quantity]:
        if self.study.excess is None:
            return {}
        if isinstance(self.study.spec.population_rates, str):
            warn(mortality.CONSTANT_RATE)
        return {self.study.excess: self.study.population_deaths(self.records.data)}

    def expected(self, values: Values) -> np.ndarray:
        record, names = self._record(values), list(self.study.hazards)
        history, _, given, window = record.sums
        exposure = [self._real(history.totals[n] - given.totals.get(n, 0.0) - window.get(n, 0.0)) for n in names]
        means = self._means(values, record, names) * (1 - record.cured)
        if self.study.cure_design is not None:
            log_k, own = self.likelihood.frailty(values).log_k, self.likelihood.if_cured(record.history)
            for name in self.likelihood.dropouts:
                means[names.index(name)] += record.cured * np.exp(log_k(own.plus({name: 1.0})) - log_k(own))
        return (means * exposure).T
