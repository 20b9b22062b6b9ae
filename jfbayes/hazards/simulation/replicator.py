"""A study's events and time at risk as checks compare them, in the real data and in a replicate."""

import numpy as np

from jfbayes.data import mortality
from jfbayes.data.events import EventData
from jfbayes.data.spans import Spans
from jfbayes.errors import warn
from jfbayes.hazards.simulation.event_table import at_events, replicate_table
from jfbayes.hazards.simulation.follow_up import PlannedFollowUp
from jfbayes.interface.replicator import Outcome, Replicator


class HazardsReplicator(Replicator):
    def __init__(self, follow_up: PlannedFollowUp) -> None:
        study, records = follow_up.study, follow_up.records
        self.study, self.follow_up = study, follow_up
        if isinstance(study.spec._rates, str):
            warn(mortality.CONSTANT_RATE)
        at_risk = {name: records.observed(name) for name in study.event_types}
        events = {name: records.events(name) for name in study.event_types}
        end = np.where(records.reason < 0, records.cause, len(study.causes) + records.reason)
        self.real = follow_up.with_ends(Outcome(study.data.exit, end, at_risk, events))
        self.cut_short = self.follow_up.cut_short

    def cuts(self, rows: Spans, events: Spans) -> tuple[np.ndarray, np.ndarray]:
        """The row and time of each record that is made inside a planned row."""
        return at_events(rows, events)

    def table(self, outcome: Outcome) -> EventData:
        """An outcome as the reader would have given it."""
        return replicate_table(self.follow_up.records, self.follow_up.rows(outcome.exit), outcome, self.cuts)
