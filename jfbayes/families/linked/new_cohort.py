"""Simulated measurements and events, from a table of subjects."""

from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.data.readers.events import read_events
from jfbayes.data.readers.markers import read_markers
from jfbayes.errors import DataError, ModelError, listing
from jfbayes.families.linked.marker import Marker
from jfbayes.families.linked.measurements import Data, visits_of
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
    visits: Sequence[float] | pd.DataFrame
    stop: Time
    entry: Time | None
    unselected: str
    weights: str | None
    limits: Mapping[str, float] | None


def _written(spec: JointSpec) -> list[str]:
    """The columns of the markers' measurements."""
    for name, marker in spec.marker_specs.items():
        if marker.response_column is None:
            raise ModelError(
                f"Simulation needs a plain column on the left of a marker's formula, not {marker.response!r}."
            )
        if marker.family == "ordinal" and marker.grades is None:
            raise ModelError(f"To simulate {name!r}, give its Marker its grades, as in grades=[0, 1, 2].")
    found = [own for marker in spec.marker_specs.values() for own in (marker.response_column, marker.below) if own is not None]
    if len(set(found)) < len(found):
        raise ModelError("Simulation needs a column of its own for each marker.")
    return found


def _limits(spec: JointSpec, given: Mapping[str, float] | None) -> Mapping[str, float]:
    needed, given = [name for name, marker in spec.marker_specs.items() if marker.below is not None], given or {}
    if not isinstance(given, Mapping) or set(given) != set(needed):
        raise ModelError(
            f"limits= must give a limit of detection to each marker that has below=, and to no other, as in "
            f"limits={dict.fromkeys(needed, 0.5) or None}."
        )
    for name, limit in given.items():
        if not (isinstance(limit, Real) and np.isfinite(float(limit))):
            raise ModelError(f"limits[{name!r}] must be a number, not {limit!r}.")
    return given


def _planned(frame: pd.DataFrame, plan: Plan, written: Sequence[str]) -> pd.DataFrame:
    """Every visit that could take place."""
    if isinstance(plan.visits, pd.DataFrame):
        if taken := [name for name in plan.visits if name in written or (name in frame and name != "id")]:
            raise DataError(
                f"visits has {listing(taken)}, which the subjects have or the simulation writes. Remove it."
            )
        return plan.visits
    offsets = np.asarray(plan.visits, dtype=float)
    if offsets.ndim != 1 or not len(offsets) or not (offsets >= 0).all():
        raise ModelError("visits must be a list of times since entry, such as [0, 1, 2], or a DataFrame of visits.")
    rows = frame.iloc[np.repeat(frame.index, len(offsets))]
    times = rows["entry"].to_numpy() + np.tile(offsets, len(frame))
    return pd.DataFrame({"id": rows["id"].to_numpy(), plan.time: times})[times <= rows["stop"].to_numpy()]


def _stand_ins(marker: Marker, count: int, limit: float | None) -> dict[str, Any]:
    """Measurements that suit the family, and that show the limit."""
    levels = marker.grades or ((0.25, 0.75) if marker.family == "beta" else (limit or 0, (limit or 0) + 1))
    flags = {} if marker.below is None else {marker.below: np.resize([1, 0], count)}
    return {str(marker.response_column): np.resize(levels, count)} | flags


def _visits(study: JointStudy, outcome: Outcome, kept: np.ndarray) -> pd.DataFrame:
    planned = visits_of(study.data)
    made = planned.select(planned.time <= outcome.exit[planned.subject])
    columns = {"id": study.data.frame["id"].to_numpy()[study.data.first_rows][made.subject]}
    for name, marker in study.trajectories.items():
        seen, words = outcome.measurements[name], marker.reader.words
        columns[str(marker.spec.response_column)] = np.take(words, seen.value.astype(int) - 1) if words else seen.value
        if marker.spec.below is not None:
            columns[marker.spec.below] = 1 * marker.taken.replicated(seen).below
    return made.frame.assign(**columns)[kept[made.subject]]


def simulate(
    spec: JointSpec, subjects: Any, parameters: Any, plan: Plan, seed: int | None, time_unit: str | None
) -> Data:
    written, limits, events = _written(spec), _limits(spec, plan.limits), spec._events
    flags, entry = flag_columns(events), (spec.origin or 0.0) if plan.entry is None else plan.entry
    start = (spec.origin or 0.0) if any(map(events.recurs, events.counted_types)) else entry  # A count needs its history.
    frame = people(subjects, [*flags, plan.time, *written], entry=entry, start=start, stop=plan.stop)
    shared: dict[str, Any] = {"id": "id", "stop": "stop", "entry": "entry", "weights": plan.weights}
    shared |= flag_roles(events)
    roles = {"start": "start", "event": shared.pop("event")} | shared
    design = read_events(frame.assign(**dict.fromkeys(flags, 0)), **roles)
    planned = _planned(frame, plan, written)
    for name, marker in spec.marker_specs.items():
        planned = planned.assign(**_stand_ins(marker, len(planned), limits.get(name)))
    design = design.with_markers(planned, time=plan.time, unmatched="drop", after_exit="drop")
    study, rng = JointStudy(spec, design, events=False), generator(seed, "simulate")
    values, replicator = study.values(parameters, rng), study.replicator()
    try:
        with np.errstate(all="ignore"):
            if np.isnan(study.exact.root(values)).any():
                raise FloatingPointError("The correlations are not those of any distribution.")
            chance = partial(replicator.selection_probability, values, rng)
            kept = selected(chance, plan.unselected, design.n_subjects, rng)
            outcome = replicator.run(values, design.exit, rng)
    except FloatingPointError as error:
        raise ModelError(f"These parameters cannot be simulated from. {error} Check them, and their units.") from None
    if outcome.capped:
        raise ModelError(
            f"These parameters give some subjects over {MOST_EVENTS:,} recurrences. Check the units of the rates."
        )
    table = event_table(study.events, outcome, kept, at_events)
    visits = _visits(study, outcome, kept)
    table = table.drop(
        columns=[name for name in table.columns if derivation(str(name)) or name in visits.columns.drop("id")]
    )
    if study.event_types:
        return read_events(table, **roles, time_unit=time_unit).with_markers(visits, time=plan.time)
    table = table.drop(columns=["start", roles["event"]]).merge(visits, "left", on="id")
    return read_markers(table, **shared, time=plan.time, time_unit=time_unit)
