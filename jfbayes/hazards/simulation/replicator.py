"""A study repeated for `check`, and recorded as the real one was: at its visits, contacts and counts."""

import dataclasses
from functools import cached_property
from typing import Self

import numpy as np

from jfbayes.data import mortality
from jfbayes.data.events import EventData
from jfbayes.data.spans import Spans, joined, repeats, spread_evenly
from jfbayes.errors import warn
from jfbayes.hazards.bound import BoundHazards
from jfbayes.hazards.records import Records
from jfbayes.hazards.simulation import visits
from jfbayes.hazards.simulation.continuation import HazardsContinuation
from jfbayes.hazards.simulation.event_table import at_events, replicate_table
from jfbayes.hazards.simulation.simulator import Simulator
from jfbayes.interface.continuation import Followed
from jfbayes.interface.replicator import Measurements, Outcome, Replicator
from jfbayes.likelihood.arrays import Values


class HazardsReplicator(Replicator):
    def __init__(self, study: BoundHazards, simulator_type: type[Simulator] = Simulator) -> None:
        simulator, records = simulator_type(study), study.records
        self.study, self.simulator = study, simulator
        if isinstance(study.spec.population_rates, str):
            warn(mortality.CONSTANT_RATE)
        self.cut_short, self._onsets, data = simulator.cut_short, records.onsets(), records.data
        self.in_intervals = bool(self._onsets) or data.last_alive is not None or data.last_free is not None
        if self.in_intervals:
            self.real = visits.at_midpoints(records)
            self.cut_short = self.cut_short & ~(data.died & visits.one_contact(data))
        else:
            at_risk = {name: records.observed(name) for name in study.event_types}
            events = {name: records.events(name) for name in study.event_types}
            end = np.where(records.reason < 0, records.cause, len(study.causes) + records.reason)
            self.real = real = simulator.with_ends(Outcome(data.exit, end, at_risk, events))
            if records.followed is not None:  # A cause has states and a clock of its own.
                self.real = real._replace(
                    at_risk={**real.at_risk, **{name: records.observed(name) for name in study.spec.endings}},
                    events={**real.events, **{name: records.events(name) for name in study.spec.endings}},
                )

    @cached_property
    def _schedules(self) -> dict[str, visits.VisitSchedule]:
        return {
            name: visits.VisitSchedule(self.simulator.data, onsets, self.cut_short)
            for name, onsets in self._onsets.items()
        }

    def repeated(self, copies: int) -> Self:
        return type(self)(self.study.over(self.study.event_table._repeated(copies)))

    def recorded(self, outcome: Outcome) -> BoundHazards:
        return self.study.over(self.table(outcome))

    def continued(self, followed: Followed) -> HazardsContinuation:
        return HazardsContinuation(self.study, followed, self.cuts)

    def run(self, values: Values, censoring: np.ndarray, rng: np.random.Generator) -> Outcome:
        outcome, effects = self.simulator.run(values, censoring, rng)
        measured = self.simulator.measure(values, effects, outcome.exit, censoring, rng)
        outcome = outcome._replace(measurements=measured)
        if self.in_intervals:
            return self._as_seen(self.simulator.with_ends(outcome), censoring, rng)
        if self.study.event_table.counted:
            events = {name: self._as_counted(outcome.at_risk[name], found) for name, found in outcome.events.items()}
            outcome = outcome._replace(events=events)
        return self.simulator.with_ends(outcome)

    def _between_visits(self, rows: Spans) -> Spans:
        """A row that was carried on gets further visits, no rarer than the real ones."""
        longest = (self.study.event_table.stop - self.study.event_table.start).max()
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

    def _as_seen(self, outcome: Outcome, censoring: np.ndarray, rng: np.random.Generator) -> Outcome:
        """An outcome with exact times, seen only at visits and contacts like the real ones."""
        records, data, events = self.simulator.records, self.simulator.data, dict(outcome.events)
        alive, exit = visits.contacts(data, outcome, censoring, rng)
        free = np.full(data.tally[: len(exit)].shape, np.nan) if data.last_free is None else data.last_free.copy()
        for name in self.study.event_types:
            happened, place = events[name], records.place(name)
            if name in self._schedules:
                onset = np.full(len(exit), np.inf)
                onset[happened.subject] = happened.upper
                completed, lost = outcome.exit >= censoring, alive < exit
                free[:, place], found = self._schedules[name].see(onset, alive, completed, lost, rng)
                events[name] = happened._replace(upper=found[happened.subject]).select(
                    np.isfinite(found[happened.subject])
                )
            else:
                events[name] = happened.select(happened.upper <= np.fmin(alive, free[:, place])[happened.subject])

        def cuts(rows: Spans, all_events: Spans) -> tuple[np.ndarray, np.ndarray]:
            findings = at_events(rows, joined(*(events[name] for name in self._schedules)))
            return tuple(map(np.append, self.cuts(rows, all_events), findings))  # type: ignore[return-value]

        table = replicate_table(records, self.simulator.rows(exit), outcome._replace(exit=exit, events=events), cuts)
        last_alive, continued = None if data.last_alive is None else alive, np.zeros(len(table.stop), bool)
        table = dataclasses.replace(table, last_alive=last_alive, last_free=free, continued=continued)
        seen = {
            n: Measurements(*(c[series.time <= alive[series.subject]] for c in series))
            for n, series in outcome.measurements.items()
        }
        found_out = visits.at_midpoints(Records(records.spec, table, records.origin))
        return found_out._replace(measurements=seen, capped=outcome.capped, table=table)

    def cuts(self, rows: Spans, events: Spans) -> tuple[np.ndarray, np.ndarray]:
        """The row and time of each record that is made inside a planned row."""
        return at_events(rows, self._between_visits(rows) if self.study.event_table.counted else events)

    def table(self, outcome: Outcome) -> EventData:
        """An outcome as the reader would have given it."""
        return outcome.table or replicate_table(
            self.simulator.records, self.simulator.rows(outcome.exit), outcome, self.cuts
        )
