"""`JointModel.simulate`: the planned visits and their measurements, beside the shared simulation of events."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.data import mortality
from jfbayes.data.events import EventData
from jfbayes.data.readers.markers import read_markers
from jfbayes.errors import DataError, ModelError, listing, warn
from jfbayes.families.linked.marker import Marker
from jfbayes.families.linked.markers.measurements import Data, visits_of
from jfbayes.families.linked.simulation import LinkedSimulator
from jfbayes.families.linked.spec import JointSpec
from jfbayes.families.linked.study import JointStudy
from jfbayes.formulas.expressions import derivation
from jfbayes.hazards.simulation import new_cohort
from jfbayes.interface.replicator import Outcome
from jfbayes.randomness import generator


class VisitPlan(NamedTuple):
    """When and how the markers are measured. `JointModel.simulate` describes the fields."""

    time: str
    visits: Sequence[float] | pd.DataFrame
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
    found = [
        column
        for marker in spec.marker_specs.values()
        for column in (marker.response_column, marker.below)
        if column is not None
    ]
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


def _planned(table: EventData, plan: VisitPlan, written: Sequence[str]) -> pd.DataFrame:
    """Every visit that could take place."""
    frame = table.frame.iloc[table.last_rows].reset_index(drop=True)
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


def _placeholders(marker: Marker, count: int, limit: float | None) -> dict[str, Any]:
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
    spec: JointSpec,
    subjects: Any,
    parameters: Any,
    plan: new_cohort.CohortPlan,
    measuring: VisitPlan,
    seed: int | None,
    time_unit: str | None,
) -> Data:
    written, limits, time = _written(spec), _limits(spec, measuring.limits), measuring.time
    follow_up = plan.follow_up(spec, subjects, [time, *written])
    planned = _planned(follow_up, measuring, written)
    for name, marker in spec.marker_specs.items():
        planned = planned.assign(**_placeholders(marker, len(planned), limits.get(name)))
    study = JointStudy(
        spec, follow_up.with_markers(planned, time=time, unmatched="drop", after_exit="drop"), events=False
    )
    if isinstance(spec.population_rates, str):
        warn(mortality.CONSTANT_RATE)
    table, outcome, kept = new_cohort.simulate(LinkedSimulator(study), parameters, plan, generator(seed, "simulate"))
    visits, roles = _visits(study, outcome, kept), plan.roles(spec)
    table = table.drop(columns=[n for n in table.columns if derivation(str(n)) or n in visits.columns.drop("id")])
    if study.event_types or plan.transitions is not None:
        return plan.read(spec, table, time_unit).with_markers(visits, time=time)
    table = table.drop(columns=["start", "event"]).merge(visits, "left", on="id")
    roles = {role: column for role, column in roles.items() if role not in ("start", "event", "count", "unit")}
    return read_markers(table, **roles, time=time, time_unit=time_unit)
