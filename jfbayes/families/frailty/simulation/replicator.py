"""A frailty study repeated, and recorded as the real one was."""

import numpy as np

from jfbayes.data.spans import Spans, repeats, spread_evenly
from jfbayes.families.frailty.bound import BoundFrailty
from jfbayes.families.frailty.residuals import FrailtyResiduals
from jfbayes.families.frailty.simulation.simulator import Simulator
from jfbayes.hazards.simulation.replicator import HazardsReplicator
from jfbayes.interface.replicator import Outcome
from jfbayes.likelihood.arrays import Values


class FrailtyReplicator(HazardsReplicator):
    def __init__(self, study: BoundFrailty) -> None:
        self.simulator = Simulator(study)
        super().__init__(self.simulator)

    def run(self, values: Values, censoring: np.ndarray, rng: np.random.Generator) -> Outcome:
        outcome = self.simulator.run(values, censoring, rng)
        if self.in_intervals:
            return self.as_seen(self.simulator.with_ends(outcome), censoring, rng)
        if self.study.data.counted:
            events = {name: self._as_counted(outcome.at_risk[name], found) for name, found in outcome.events.items()}
            outcome = outcome._replace(events=events)
        return self.simulator.with_ends(outcome)

    def repeated(self, copies: int) -> "FrailtyReplicator":
        return FrailtyReplicator(self.simulator.study.over(self.study.data._repeated(copies)))

    def recorded(self, outcome: Outcome) -> BoundFrailty:
        return self.simulator.study.over(self.table(outcome))

    def residuals(self, values: Values) -> FrailtyResiduals:
        return FrailtyResiduals(self.simulator.study, values)

    def cuts(self, rows: Spans, events: Spans) -> tuple[np.ndarray, np.ndarray]:
        return super().cuts(rows, self._between_visits(rows) if self.study.data.counted else events)

    def _between_visits(self, rows: Spans) -> Spans:
        """A row that was carried on gets further visits, no rarer than the real ones."""
        longest = (self.study.data.stop - self.study.data.start).max()
        owner, number = repeats(np.ceil((rows.upper - rows.lower) / longest - 1e-9).clip(1).astype(int))
        rows = rows.select(owner)
        lower, last = rows.lower + number * longest, np.diff(owner, append=-1) != 0
        return rows._replace(lower=lower, upper=np.where(last, rows.upper, lower + longest))

    def _as_counted(self, rows: Spans, events: Spans) -> Spans:
        """Forget the events' times."""
        rows = self._between_visits(rows)
        # Complex numbers sort by their real part first, so this finds the row and then the visit.
        holder = np.searchsorted(rows.row + 1j * rows.upper, events.row + 1j * events.upper)
        return spread_evenly(rows, np.bincount(holder, minlength=len(rows.row)))
