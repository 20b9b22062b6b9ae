"""The steps of `simulate` in every family with hazards: from a table of subjects to a table of their events."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.data.events import EventData
from jfbayes.data.readers.events import read_events
from jfbayes.data.spans import NO_SPANS, Spans, joined, repeats
from jfbayes.data.transitions import STATE, StateGraph, refuse_visits
from jfbayes.errors import DataError, ModelError
from jfbayes.formulas.terms import parse_terms
from jfbayes.hazards.multistate.new_cohort import StatePlan
from jfbayes.hazards.simulation.event_table import (
    Cut,
    as_findings,
    at_events,
    event_table,
    flag_columns,
    flag_roles,
    replicate_table,
)
from jfbayes.hazards.simulation.simulator import Simulator
from jfbayes.hazards.spec import HazardsSpec
from jfbayes.interface.cohorts import Time, people, selected
from jfbayes.interface.replicator import MOST_EVENTS, Outcome
from jfbayes.likelihood.arrays import Values
from jfbayes.tables.columns import fold

_ROUNDS = 2000


class CohortPlan(NamedTuple):
    """How a simulated study is run. `FrailtyModel.simulate` describes the fields."""

    stop: Time
    entry: Time | None
    start: Time | None
    unselected: str
    unit: str | None
    weights: str | None
    visits: Sequence[float] | None  # Between which events are only counted.
    transitions: Any = None
    initial: Any = None

    @property
    def states(self) -> StatePlan | None:
        if self.transitions is None:
            if self.initial is not None:
                raise ModelError("initial= names a state, so it needs transitions=.")
            return None
        if self.visits is not None:
            raise refuse_visits("counts between visits")
        if self.unit is not None:
            raise ModelError("A subject is in one state at a time, so transitions= takes no unit=.")
        return StatePlan(StateGraph.declared(self.transitions), self.initial, self.weights)

    def read(self, spec: HazardsSpec, table: pd.DataFrame, time_unit: str | None) -> EventData:
        """The simulated table as data."""
        if (states := self.states) is not None:
            return states.read(spec, table, time_unit)
        return read_events(table, **self.roles(spec), time_unit=time_unit)

    def roles(self, spec: HazardsSpec) -> dict[str, Any]:
        """The arguments of `read_events` for the simulated table."""
        roles = {"id": "id", "start": "start", "stop": "stop", "entry": "entry", "unit": self.unit}
        roles |= {"weights": self.weights} | flag_roles(spec)
        return roles if self.visits is None else roles | {"event": None, "count": roles["event"]}

    def follow_up(self, spec: HazardsSpec, subjects: Any, reserved: Sequence[str] = ()) -> EventData:
        """A row for each subject or unit, with no events yet. The simulation also writes the `reserved` columns."""
        if (states := self.states) is not None:
            return states.follow_up(spec, subjects, reserved, self.start, self.entry, self.stop)
        origin, flags = spec.origin or 0.0, flag_columns(spec)
        entry, start = origin if self.entry is None else self.entry, self.start
        if start is None:
            gap = any(hazard.clock == "gap" for hazard in spec.hazards.values())
            needs_history = spec.ascertainment or gap or any(map(spec.recurs, spec.counted_types))
            start = origin if needs_history else entry
        frame = people(subjects, [*flags, *reserved], self.unit, entry=entry, start=start, stop=self.stop)
        formulas = (parse_terms(hazard.parsed.ordinary, "hazard") for hazard in spec.hazards.values())
        if any(STATE in terms.names for terms in formulas) and STATE not in map(fold, frame.columns):
            raise DataError(
                "A formula has 'state'. Give the subjects that column, or for moves between states, transitions=."
            )
        return read_events(frame.assign(**dict.fromkeys(flags, 0)), **self.roles(spec))


class SimulatedCohort(NamedTuple):
    table: pd.DataFrame  # Of the subjects who were selected.
    outcome: Outcome  # Of all.
    kept: np.ndarray


def simulate(simulator: Simulator, parameters: Any, plan: CohortPlan, rng: np.random.Generator) -> SimulatedCohort:
    study = simulator.study
    values, planned_exit = study.values(parameters, rng), study.event_table.exit
    try:
        with np.errstate(all="ignore"):
            if study.records.given_history:
                outcome, effects, kept = _by_rejection(simulator, values, plan.unselected, rng)
            else:
                kept = selected(
                    lambda: simulator.selection_probability(values), plan.unselected, len(planned_exit), rng
                )
                outcome, effects = simulator.run(values, planned_exit, rng)
            measured = simulator.measure(values, effects, outcome.exit, planned_exit, rng)
    except FloatingPointError as error:
        raise ModelError(f"These parameters cannot be simulated from. {error} Check them, and their units.") from None
    if outcome.capped:
        raise ModelError(
            f"These parameters give some subjects over {MOST_EVENTS:,} recurrences. Check the units of the rates."
        )
    outcome = simulator.with_ends(outcome._replace(measurements=measured))
    if (states := plan.states) is not None:
        drawn = replicate_table(simulator.records, simulator.rows(outcome.exit), outcome, at_events)
        return SimulatedCohort(states.table(drawn, kept), outcome, kept)
    if plan.visits is None:
        return SimulatedCohort(event_table(study, outcome, kept, at_events), outcome, kept)
    return SimulatedCohort(
        as_findings(study, event_table(study, outcome, kept, _at_visits(plan.visits))), outcome, kept
    )


def _by_rejection(
    of_entrants: Simulator, values: Values, unselected: str, rng: np.random.Generator
) -> tuple[Outcome, np.ndarray, np.ndarray]:
    """Whole lives, kept if selected: when death depends on previous events, survivors have no simpler law."""
    study, data, window = of_entrants.study, of_entrants.study.event_table, of_entrants.window
    everyone = dataclasses.replace(study.data, entry=data.start[data.first_rows])
    unruled = dataclasses.replace(study.spec, ascertainment=None)
    simulator = Simulator(type(study)(unruled, everyone, study.design, events=False), data.entry)
    done, exit, cause = np.zeros(data.n_subjects, bool), np.array(data.exit), np.full(data.n_subjects, -1)
    events, effects, capped = dict.fromkeys(study.event_types, NO_SPANS), np.zeros(1), False
    chance = selected(lambda: simulator.selection_probability(values), unselected, data.n_subjects, rng)
    for _ in range(_ROUNDS if unselected == "redraw" else 1):
        outcome, drawn = simulator.run(values, np.where(done, everyone.entry, data.exit), rng)
        new = ~done & chance & (outcome.exit > data.entry)
        for found in outcome.events.values() if window else ():
            new[found.subject[window.holds(found)]] = False  # type: ignore[union-attr]
        exit[new], cause[new], effects = outcome.exit[new], outcome.cause[new], np.where(new, drawn, effects)
        events = {name: joined(events[name], each.select(new[each.subject])) for name, each in outcome.events.items()}
        done, capped = done | new, capped or outcome.capped
        if done.all():
            break
    if not (done.all() if unselected == "redraw" else done.any()):
        raise FloatingPointError("Hardly anyone lives to entry.")
    return Outcome(exit, cause, events=events, capped=capped), effects, done


def _at_visits(visits: Sequence[float]) -> Cut:
    offsets = np.unique(np.asarray(visits, dtype=float))
    if not len(offsets) or not (offsets >= 0).all():
        raise ModelError("visits must be a list of times since the start of follow-up, such as [1, 2, 3].")

    def cut(rows: Spans, events: Spans) -> tuple[np.ndarray, np.ndarray]:
        owner, number = repeats(np.full(len(rows.row), len(offsets)))
        times = rows.lower[owner] + offsets[number]
        inside = (times > rows.lower[owner]) & (times < rows.upper[owner])
        return rows.row[owner[inside]], times[inside]

    return cut
