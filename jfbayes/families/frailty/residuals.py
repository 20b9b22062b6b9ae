"""A frailty study's expected events, at each subject's mean frailty given their record."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jfbayes.data.spans import Spans
from jfbayes.families.frailty.bound import BoundFrailty
from jfbayes.families.frailty.frailties import FrailtySubjects
from jfbayes.hazards.residuals import HazardsResiduals
from jfbayes.interface.residuals import Addition
from jfbayes.likelihood.arrays import Values

_SMALL = 0.01
_UNLIKELY = 30.0  # Odds against a record past which it is no further evidence of cure, so that no one subject decides.


class FrailtyResiduals(HazardsResiduals):
    def __init__(self, study: BoundFrailty, values: Values) -> None:
        self.events, self.study, self.values = study, study, values
        subjects, names = FrailtySubjects(study, study.data), list(study.hazards)
        self.record = record = subjects._record(values)
        self.multipliers = dict(zip(names, subjects._means(values, record, names) * (1 - record.cured), strict=True))
        for name in study.dropouts if record.cured.any() else ():  # The cured can leave too.
            total = record.history.totals[name] + 1e-300
            self.multipliers[name] = subjects.expected(values)[:, names.index(name)] / total

    def log_likelihood(self, values: Values) -> np.ndarray:
        return self.study.likelihood.pointwise(values)

    def expected(self, process: str, pieces: Spans) -> np.ndarray:
        hazard, count = self.study.hazards[process], len(pieces.row)
        parts = hazard.pieces(pieces._replace(subject=np.arange(count)))
        rates = hazard.increments(self.values, self.study.own.covariates[process].take(parts.row), parts)
        return np.bincount(parts.subject, rates, count) * self.multipliers[process][pieces.subject]

    def explained(self, process: str) -> np.ndarray | None:
        return (1 - self.record.other_cause) * (1 - self.record.cured) if process == self.study.excess else None

    def additions(self) -> Iterator[Addition]:
        study, (counts, totals) = self.study, self.record.history
        if not study.frail and study.event_types and study.windows(study.own) is None:
            names = [name for name in (*study.event_types, *study.causes) if name != study.excess]
            events, expected = (sum(side[name] for name in names) for side in (counts, totals))
            scores = (1 - self.record.cured) * ((events - expected) ** 2 - events)
            seen = "events cluster in some subjects {} than their covariates explain"
            yield Addition("frailty", "frailty", seen, 'Add frailty="gamma".', scores)
        yield from self._cure()

    def _cure(self) -> Iterator[Addition]:
        """The score for a chance of cure is how much likelier a small one makes the record."""
        likelihood, values = self.study.exact, self.values
        if likelihood.cure is not None:
            return
        curable = dataclasses.replace(likelihood, cure=np.ones((len(likelihood.real), 1)))
        gain = curable.pointwise({**values, "cure": np.log([_SMALL])}) - likelihood.pointwise(values)
        scores = np.expm1(np.minimum(gain, np.log1p(_UNLIKELY * _SMALL)))[: self.study.data.n_subjects]
        seen = "subjects stay free of every event {} often than expected"
        yield Addition("cured fraction", "cure", seen, 'Try cure="1", or another frailty=.', scores)
