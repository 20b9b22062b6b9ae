"""A study's events and time at risk as checks compare them, in the real data and in a replicate."""

import dataclasses
from functools import cached_property

import numpy as np

from jfbayes.data import mortality
from jfbayes.data.events import EventData
from jfbayes.data.spans import Spans, joined
from jfbayes.errors import warn
from jfbayes.hazards.records import Records
from jfbayes.hazards.simulation import visits
from jfbayes.hazards.simulation.event_table import at_events, replicate_table
from jfbayes.hazards.simulation.follow_up import PlannedFollowUp
from jfbayes.interface.replicator import Measurements, Outcome, Replicator


class HazardsReplicator(Replicator):
    def __init__(self, follow_up: PlannedFollowUp) -> None:
        study, records = follow_up.study, follow_up.records
        self.study, self.follow_up = study, follow_up
        if isinstance(study.spec.population_rates, str):
            warn(mortality.CONSTANT_RATE)
        self.cut_short, self._onsets, data = follow_up.cut_short, records.onsets(), records.data
        self.in_intervals = bool(self._onsets) or data.last_alive is not None or data.last_free is not None
        if self.in_intervals:
            self.real = visits.at_midpoints(records)
            self.cut_short = self.cut_short & ~(data.died & visits.one_contact(data))
        else:
            at_risk = {name: records.observed(name) for name in study.event_types}
            events = {name: records.events(name) for name in study.event_types}
            end = np.where(records.reason < 0, records.cause, len(study.causes) + records.reason)
            self.real = follow_up.with_ends(Outcome(data.exit, end, at_risk, events))

    @cached_property
    def _schedules(self) -> dict[str, visits.Visits]:
        return {name: visits.Visits(self.follow_up.data, own, self.cut_short) for name, own in self._onsets.items()}

    def as_seen(self, outcome: Outcome, censoring: np.ndarray, rng: np.random.Generator) -> Outcome:
        """An outcome with exact times, seen only at visits and contacts like the real ones."""
        records, data, events = self.follow_up.records, self.follow_up.data, dict(outcome.events)
        alive, exit = visits.contacts(data, outcome, censoring, rng)
        free = np.full(data.tally[: len(exit)].shape, np.nan) if data.last_free is None else data.last_free.copy()
        for name in self.study.event_types:
            own, place = events[name], records.place(name)
            if name in self._schedules:
                onset = np.full(len(exit), np.inf)
                onset[own.subject] = own.upper
                completed, lost = outcome.exit >= censoring, alive < exit
                free[:, place], found = self._schedules[name].see(onset, alive, completed, lost, rng)
                events[name] = own._replace(upper=found[own.subject]).select(np.isfinite(found[own.subject]))
            else:
                events[name] = own.select(own.upper <= np.fmin(alive, free[:, place])[own.subject])

        def cuts(rows: Spans, all_events: Spans) -> tuple[np.ndarray, np.ndarray]:
            findings = at_events(rows, joined(*(events[name] for name in self._schedules)))
            return tuple(map(np.append, self.cuts(rows, all_events), findings))  # type: ignore[return-value]

        table = replicate_table(records, self.follow_up.rows(exit), outcome._replace(exit=exit, events=events), cuts)
        last_alive, continued = None if data.last_alive is None else alive, np.zeros(len(table.stop), bool)
        table = dataclasses.replace(table, last_alive=last_alive, last_free=free, continued=continued)
        seen = {
            n: Measurements(*(c[own.time <= alive[own.subject]] for c in own))
            for n, own in outcome.measurements.items()
        }
        found_out = visits.at_midpoints(Records(records.spec, table, records.origin))
        return found_out._replace(measurements=seen, capped=outcome.capped, table=table)

    def cuts(self, rows: Spans, events: Spans) -> tuple[np.ndarray, np.ndarray]:
        """The row and time of each record that is made inside a planned row."""
        return at_events(rows, events)

    def table(self, outcome: Outcome) -> EventData:
        """An outcome as the reader would have given it."""
        return outcome.table or replicate_table(
            self.follow_up.records, self.follow_up.rows(outcome.exit), outcome, self.cuts
        )
