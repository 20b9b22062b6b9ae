"""The score tests that `check` adds for a `FrailtyModel`: for a frailty that it lacks, and for a cure fraction."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jfbayes.hazards.effects.residuals import HazardsResiduals
from jfbayes.hazards.likelihood.mixture import CURED, DISEASE
from jfbayes.interface.residuals import Addition

_SMALL = 0.01
_UNLIKELY = 30.0  # Odds against a record past which it is no further evidence of cure, so that no one subject decides.


class FrailtyResiduals(HazardsResiduals):
    def additions(self) -> Iterator[Addition]:
        study, (posterior,) = self.study, self.blocks
        if not study.frail and study.event_types and self.records.window is None:
            names = [name for name in study.outcomes if name != study.excess]
            events, expected = (sum(side[name] for name in names) for side in posterior.components[DISEASE].history)
            scores = np.ravel(1 - posterior.chances.get(CURED, 0.0)) * ((events - expected) ** 2 - events)
            seen = "events cluster in some subjects {} than their covariates explain"
            yield Addition("frailty", "frailty", seen, 'Add frailty="gamma".', scores)
        if study.cure is None:
            yield self._cure()

    def _cure(self) -> Addition:
        """The score for a chance of cure is how much likelier a small one makes the record."""
        likelihood, values = self.study.exact, self.values
        curable = dataclasses.replace(likelihood, cure=np.ones((len(likelihood.real), 1)))
        gain = curable.pointwise({**values, "cure": np.log([_SMALL])}) - likelihood.pointwise(values)
        scores = np.expm1(np.minimum(gain, np.log1p(_UNLIKELY * _SMALL)))[: self.study.data.n_subjects]
        seen = "subjects stay free of every event {} often than expected"
        other = "another frailty=" if self.study.frail else 'frailty="gamma"'
        return Addition("cured fraction", "cure", seen, f'Try cure="1", or {other}.', scores)
