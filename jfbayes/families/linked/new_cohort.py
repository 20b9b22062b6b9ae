"""Simulated measurements and events, from a table of subjects."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.data.readers.events import read_events
from jfbayes.data.readers.markers import read_markers
from jfbayes.errors import ModelError
from jfbayes.families.linked.measurements import Data
from jfbayes.families.linked.spec import JointSpec
from jfbayes.families.linked.study import JointStudy
from jfbayes.formulas.expressions import derivation
from jfbayes.hazards.simulation.event_table import at_events, event_table, flag_columns, flag_roles
from jfbayes.interface.cohorts import Time, people, selected
from jfbayes.interface.replicator import MOST_EVENTS, Outcome
from jfbayes.randomness import generator


class Plan(NamedTuple):
    """How a simulated study is run. `JointModel.simulate` describes the fields."""

    time: str
    visits: Sequence[float]
    stop: Time
    entry: Time | None
    unselected: str
    weights: str | None


def _responses(spec: JointSpec) -> dict[str, str]:
    found = {name: marker._response for name, marker in spec._markers.items()}
    for text in found.values():
        if not (text.replace(".", "_").isidentifier() or (text.count("`") == 2 and text[0] == text[-1] == "`")):
            raise ModelError(f"Simulation needs a plain column on the left of a marker's formula, not {text!r}.")
    if len(set(found.values())) < len(found):
        raise ModelError("Simulation needs a column of its own for each marker.")
    return {name: text.strip("`") for name, text in found.items()}


def _planned(frame: pd.DataFrame, plan: Plan, responses: Sequence[str]) -> pd.DataFrame:
    """Every visit that could take place, with stand-in measurements that suit every family."""
    offsets = np.asarray(plan.visits, dtype=float)
    if offsets.ndim != 1 or not len(offsets) or not (offsets >= 0).all():
        raise ModelError("visits must be a list of times since entry, such as [0, 1, 2].")
    rows = frame.iloc[np.repeat(frame.index, len(offsets))]
    times = rows["entry"].to_numpy() + np.tile(offsets, len(frame))
    table = pd.DataFrame({"id": rows["id"].to_numpy(), plan.time: times})[times <= rows["stop"].to_numpy()]
    return table.assign(**dict.fromkeys(responses, np.arange(len(table)) % 2))


def _visits(
    study: JointStudy, outcome: Outcome, kept: np.ndarray, time: str, responses: dict[str, str]
) -> pd.DataFrame:
    subject, times, _ = next(iter(outcome.measurements.values()))
    ids = study.data.frame["id"].to_numpy()[study.data.first_rows][subject]
    values = {responses[name]: own.value for name, own in outcome.measurements.items()}
    return pd.DataFrame({"id": ids, time: times} | values)[kept[subject]]


def simulate(
    spec: JointSpec, subjects: Any, parameters: Any, plan: Plan, seed: int | None, time_unit: str | None
) -> Data:
    responses, events = _responses(spec), spec._events
    flags, entry = flag_columns(events), (spec.origin or 0.0) if plan.entry is None else plan.entry
    frame = people(subjects, [*flags, plan.time, *responses.values()], entry=entry, start=entry, stop=plan.stop)
    shared: dict[str, Any] = {"id": "id", "stop": "stop", "entry": "entry", "weights": plan.weights}
    shared |= flag_roles(events)
    roles = {"start": "start", "event": shared.pop("event")} | shared
    design = read_events(frame.assign(**dict.fromkeys(flags, 0)), **roles)
    design = design.with_markers(_planned(frame, plan, list(responses.values())), time=plan.time, unmatched="drop")
    study, rng = JointStudy(spec, design, events=False), generator(seed, "simulate")
    values, replicator = study.values(parameters, rng), study.replicator()
    try:
        with np.errstate(all="ignore"):
            if np.isnan(study.exact.root(values)).any():
                raise FloatingPointError("The correlations are not those of any distribution.")
            kept = selected(lambda: replicator.selection_probability(values), plan.unselected, design.n_subjects, rng)
            outcome = replicator.run(values, design.exit, rng)
    except FloatingPointError as error:
        raise ModelError(f"These parameters cannot be simulated from. {error} Check them, and their units.") from None
    if outcome.capped:
        raise ModelError(
            f"These parameters give some subjects over {MOST_EVENTS:,} recurrences. Check the units of the rates."
        )
    table = event_table(study.events, outcome, kept, at_events)
    table = table.drop(columns=[name for name in table.columns if derivation(str(name))])
    visits = _visits(study, outcome, kept, plan.time, responses)
    if study.event_types:
        return read_events(table, **roles, time_unit=time_unit).with_markers(visits, time=plan.time)
    table = table.drop(columns=["start", roles["event"]]).merge(visits, "left", on="id")
    return read_markers(table, **shared, time=plan.time, time_unit=time_unit)
