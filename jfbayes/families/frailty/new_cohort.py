"""A simulated event table, from a table of subjects."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jfbayes.data.events import EventData
from jfbayes.data.readers.events import read_events
from jfbayes.data.spans import NO_SPANS, Spans, joined, repeats
from jfbayes.errors import ModelError, require_choice
from jfbayes.families.frailty.simulation.simulator import Simulator
from jfbayes.families.frailty.spec import FrailtySpec
from jfbayes.families.frailty.study import FrailtyStudy
from jfbayes.hazards.simulation.event_table import Cut, as_findings, at_events, event_table, flag_columns, flag_roles
from jfbayes.interface.cohorts import Time, people, selected
from jfbayes.interface.replicator import MOST_EVENTS, Outcome
from jfbayes.likelihood.arrays import Values
from jfbayes.randomness import generator

_ROUNDS = 1000


class Plan(NamedTuple):
    """How a simulated study is run. `FrailtyModel.simulate` describes the fields."""

    stop: Time
    entry: Time | None
    start: Time | None
    unselected: str
    unit: str | None
    weights: str | None
    visits: Sequence[float] | None


def simulate(
    spec: FrailtySpec, subjects: Any, parameters: Any, plan: Plan, seed: int | None, time_unit: str | None
) -> EventData:
    origin = spec.origin or 0.0
    entry, start = origin if plan.entry is None else plan.entry, plan.start
    if start is None:  # A selection rule, a gap clock or a count of previous events needs the history before entry.
        recurring = any(not spec.hazards[name].once for types in spec.previous_counts().values() for name in types)
        start = (
            origin if spec.ascertainment or recurring or any(h.clock == "gap" for h in spec.hazards.values()) else entry
        )
    written, flags = flag_columns(spec), flag_roles(spec)
    frame = people(subjects, written, plan.unit, entry=entry, start=start, stop=plan.stop).assign(
        **dict.fromkeys(written, 0)
    )
    roles = {"id": "id", "start": "start", "stop": "stop", "entry": "entry", "unit": plan.unit, "weights": plan.weights}
    roles |= flags if plan.visits is None else flags | {"event": None, "count": flags["event"]}
    study, rng = FrailtyStudy(spec, read_events(frame, **roles), events=False), generator(seed, "simulate")  # type: ignore[arg-type]
    values, count = study.values(parameters, rng), study.data.n_subjects
    simulator = Simulator(study)
    if study.own.given_history:
        outcome, kept = _by_rejection(study, values, plan.unselected, rng)
    else:
        kept = selected(lambda: simulator.selection_probability(values), plan.unselected, count, rng)
        outcome = simulator.run(values, study.data.exit, rng)
    if outcome.capped:
        raise ModelError(
            f"These parameters give some subjects over {MOST_EVENTS:,} recurrences. Check the units of the rates."
        )
    cut = at_events if plan.visits is None else _at_visits(plan.visits)
    table = event_table(study, simulator.with_ends(outcome), kept, cut)
    return read_events(table if plan.visits is None else as_findings(study, table), **roles, time_unit=time_unit)  # type: ignore[arg-type]


def _by_rejection(
    study: FrailtyStudy, values: Values, unselected: str, rng: np.random.Generator
) -> tuple[Outcome, np.ndarray]:
    """Whole lives, kept if selected: when death depends on previous events, survivors have no simpler law."""
    require_choice("unselected", unselected, ("redraw", "drop"))
    data, window = study.data, study.windows(study.own)
    everyone = dataclasses.replace(data, entry=data.start[data.first_rows])
    unruled = dataclasses.replace(study.spec, ascertainment=None)
    simulator = Simulator(FrailtyStudy(unruled, everyone, study.choices(), events=False), data.entry)
    done, exit, cause = np.zeros(data.n_subjects, bool), np.array(data.exit), np.full(data.n_subjects, -1)
    events, capped = dict.fromkeys(study.event_types, NO_SPANS), False
    chance = selected(lambda: simulator.selection_probability(values), unselected, data.n_subjects, rng)
    for _ in range(_ROUNDS if unselected == "redraw" else 1):
        outcome = simulator.run(values, np.where(done, everyone.entry, data.exit), rng)
        new = ~done & chance & (outcome.exit > data.entry)
        for found in outcome.events.values() if window else ():
            new[found.subject[window.holds(found)]] = False  # type: ignore[union-attr]
        exit[new], cause[new], done, capped = (
            outcome.exit[new],
            outcome.cause[new],
            done | new,
            capped or outcome.capped,
        )
        events = {name: joined(events[name], own.select(new[own.subject])) for name, own in outcome.events.items()}
        if done.all():
            break
    if not (done.all() if unselected == "redraw" else done.any()):
        raise ModelError("Hardly anyone lives to entry at these parameters. Check the units of the rates.")
    return Outcome(exit, cause, events=events, capped=capped), done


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
