"""The events that a model expects of its subjects given their records, from which `check` makes martingale residuals.

See "Predictive checks" in docs/methods.md. It has score tests for a frailty and a cure fraction too.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jfbayes.data.spans import Spans
from jfbayes.formulas.expressions import derivation
from jfbayes.hazards.bound import BoundHazards
from jfbayes.hazards.bound_hazard import term_of
from jfbayes.hazards.likelihood.base import EventLikelihood
from jfbayes.hazards.likelihood.mixture import CURED, DISEASE
from jfbayes.hazards.terms import UserTerm
from jfbayes.interface.residuals import Addition, Regressor, Residuals
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.quadrature import STANDARD
from jfbayes.tables.columns import find_column

_STEP = 0.01
_AT_ONCE = 30_000  # Pieces, so that they stay in the processor's cache.
_UNLIKELY = 30.0  # Odds against a record past which it is no further evidence of cure, so that no one subject decides.


class HazardsResiduals(Residuals):
    def __init__(self, study: BoundHazards, values: Values) -> None:
        self.study, self.records, self.values, names = study, study.records, values, list(study.hazards)
        self.blocks = list(study.random_effects(study.exact).posterior(values, rough=True))
        # Both are (points, subjects).
        self.by_disease = np.hstack([block.chances[DISEASE] for block in self.blocks])
        multipliers = np.concatenate([block.weighted_multipliers(names) for block in self.blocks], axis=-1)
        self.multipliers = dict(zip(names, multipliers, strict=True))
        self.likelihood, self._rule = study.likelihood, STANDARD.remembering()

    def log_likelihood(self, values: Values) -> np.ndarray:
        return self.likelihood.pointwise(values, self._rule)

    def expected(self, process: str, pieces: Spans) -> np.ndarray:
        hazard, found = self.study.hazards[process], self.multipliers[process].sum(axis=0)[pieces.subject]
        for first in range(0, len(found), _AT_ONCE):
            count = len(found[some := np.s_[first : first + _AT_ONCE]])
            parts = hazard.pieces(self.records, pieces.select(some)._replace(subject=np.arange(count)))
            rates = hazard.increments(self.values, self.records.covariates[process].take(parts.row), parts)
            found[some] *= np.bincount(parts.subject, rates, count)
        return found

    def explained(self, process: str) -> np.ndarray | None:
        return self.by_disease.sum(axis=0) if process == self.study.excess else None

    def covariates(self, name: str) -> pd.DataFrame:
        hazard, frame = self.study.hazards[name], self.records.frame
        of_functions = (column for term in hazard.terms if isinstance(term, UserTerm) for column in term.columns)
        columns = dict.fromkeys([*hazard.design.columns, *of_functions])
        return frame[[find_column(frame, column, name) for column in columns if not derivation(column)]]

    def variance_scores(self) -> np.ndarray | None:
        if not (self.study.frail and self.study.event_types):
            return None
        moved = {**self.values, "theta": self.values["theta"] + _STEP}
        before = self.log_likelihood(self.values)
        return (self.log_likelihood(moved) - before)[: self.study.data.n_subjects] / _STEP

    def additions(self) -> Iterator[Addition]:
        window = self.records.window
        if not self.study.frail and self.study.event_types and window is None:
            yield self._frailty()
        if self.study.cure is None and not (window and window.rule.needs_event):  # Nobody so selected is cured.
            yield self._cure()

    def _frailty(self) -> Addition:
        names, scores = [name for name in self.study.outcomes if name != self.study.excess], []
        for block in self.blocks:
            events, expected = (sum(side[name] for name in names) for side in block.components[DISEASE].history)
            uncured = block.weights - block.chances.get(CURED, 0.0)
            scores.append((uncured * ((events - expected) ** 2 - events)).sum(axis=0))
        seen = "events cluster in some subjects {} than their covariates explain"
        return Addition("frailty", "frailty", seen, 'Add frailty="gamma".', np.concatenate(scores))

    def _exact(self) -> EventLikelihood:
        """The likelihood with every time taken as known, as finely as a score needs."""
        return self.study.exact

    def _cure(self) -> Addition:
        """The score for a chance of cure is how much likelier a small one makes the record."""
        likelihood, values = self._exact(), self.values
        curable = dataclasses.replace(likelihood, cure=np.ones((len(likelihood.real), 1)))
        rule = self._rule if self.study.likelihood is self.study.exact else STANDARD.remembering()
        before = likelihood.pointwise(values, rule)
        gain = curable.pointwise({**values, "cure": np.log([_STEP])}, rule) - before
        scores = np.expm1(np.minimum(gain, np.log1p(_UNLIKELY * _STEP)))[: self.study.data.n_subjects]
        seen = "subjects stay free of every event {} often than expected"
        other = "another frailty=" if self.study.frail else 'frailty="gamma"'
        return Addition("cured fraction", "cure", seen, f'Try cure="1", or {other}.', scores)

    def clock(self, process: str) -> str | None:
        return self.study.hazards[process].spec.clock

    def regressors(self, process: str) -> list[Regressor]:
        """Those that the data give: a count of previous events or a link is an outcome."""
        hazard, x = self.study.hazards[process], self.records.covariates[process].x
        outcomes = [f"{function}(" for function, _ in hazard.spec.parsed.derived.values()]
        return [
            Regressor(label, term_of(label), x[:, column])
            for column, label in enumerate(hazard.names(hazard.steady))
            if not any(outcome in label for outcome in outcomes)
        ]
