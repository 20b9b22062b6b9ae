"""The rates from which the simulator draws events: each process's, given every subject's random effects."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jfbayes.data.spans import Spans
from jfbayes.hazards.bound_hazard import BoundHazard, ConditionalRate, CumulativeRates
from jfbayes.hazards.records import Records
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.process import Covariates


class Intensity(NamedTuple):
    """One process over some pieces of time."""

    pieces: Spans
    mean: np.ndarray  # The expected number of events in each.
    cumulative: CumulativeRates

    def events(self, chosen: np.ndarray, share: np.ndarray) -> Spans:
        """An event in each chosen piece, when it has run through this share of its mean."""
        pieces = self.pieces.select(chosen)
        times = pieces.zero + self.cumulative.inverse(chosen, share) if len(share) else share
        return pieces._replace(upper=np.clip(times, np.nextafter(pieces.lower, np.inf), pieces.upper))


class RatesGivenEffects(NamedTuple):
    records: Records
    values: Values
    effects: np.ndarray  # The markers', as (effects, subjects).
    multipliers: Mapping[str, np.ndarray]  # The frailty's factor on each process's rate. The cured have 0.

    def over(self, hazard: BoundHazard, rows: Covariates, pieces: Spans) -> Intensity:
        return self.evaluate(hazard, hazard.over(self.records, rows, pieces), pieces)

    def evaluate(self, hazard: BoundHazard, rate: ConditionalRate, pieces: Spans) -> Intensity:
        """The same, for a rate that was laid over its pieces beforehand."""
        cumulative = rate(self.values, self.effects)
        return Intensity(pieces, self.multipliers[hazard.name][pieces.subject] * cumulative.totals, cumulative)
