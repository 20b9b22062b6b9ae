"""One table of measurements, or events with visits beside them, in the one form that the likelihood reads."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.events import EventData
from jfbayes.data.markers import MarkerData
from jfbayes.data.visits import Visits
from jfbayes.errors import DataError, ModelError, subjects
from jfbayes.families.linked import paths
from jfbayes.families.linked.spec import JointSpec
from jfbayes.formulas.expressions import derivation
from jfbayes.formulas.factors import missing_in
from jfbayes.formulas.terms import parse_terms
from jfbayes.tables.cells import code_key, distinct, label
from jfbayes.tables.columns import find_column, fold

Data = EventData | MarkerData
_FROM_VISITS = (
    ", but a hazard, or a centre effect, takes only one value a subject from the visits. Use its value at the start; "
    "give the hazard a table of events with a row for each value; or model it as a marker."
)
_FROM_EVENTS = " in the table of events, but a marker takes a covariate's changes from the visits. Add it to those."


def require_suited(spec: JointSpec, data: Any) -> None:
    if not isinstance(data, MarkerData) and getattr(data, "visits", None) is None:
        raise DataError(
            "A JointModel takes the result of jf.read_markers(...), or of jf.read_events(...).with_markers(...), and "
            f"this {type(data).__name__} has no measurements. For new subjects, give the pair (events, visits)."
        )
    if isinstance(data, MarkerData) and spec.recurrent is not None:
        raise ModelError("A table of markers has no recurrences. Use jf.read_events(...).with_markers(...).")


def visits_of(data: Data) -> Visits:
    if isinstance(data, MarkerData):
        return Visits(data.frame, data.subject, data.time, {"time": data.roles["time"]})
    assert data.visits is not None
    return data.visits


def events_of(data: Data) -> EventData:
    """The event table. A table of measurements gives one row at risk for each subject."""
    if isinstance(data, EventData):
        return data
    count = data.n_subjects
    shared: tuple[str, ...] = ("ids", "entry", "exit", "causes", "cause", "weights", "roles", "time_unit")
    shared += ("reasons", "reason", "last_alive")
    return EventData(
        frame=data.frame.iloc[data.first_rows].reset_index(drop=True),
        subject=np.arange(count),
        unit=np.zeros(count, int),
        start=data.entry,
        stop=data.exit,
        terminal=data.died,
        types=(),
        tally=np.zeros((count, 0), np.int32),
        notes=data.notes,
        visits=visits_of(data),
        **{name: getattr(data, name) for name in shared},
    )


def marker_columns(spec: JointSpec, time: str) -> list[str]:
    texts = [text for marker in spec.marker_specs.values() for text in marker.formulas.values()]
    return [name for name in _names(texts) if fold(name) != fold(time)]


def hazard_columns(spec: JointSpec) -> list[str]:
    return _names(spec.event_formulas)


def _names(texts: list[str]) -> list[str]:
    return list(dict.fromkeys(n for text in texts for n in parse_terms(text, "model's").names if not derivation(n)))


def completed(spec: JointSpec, data: Data) -> Data:
    """The data, with each covariate that the model takes from the visits on every one of its subject's rows.

    Of a marker's covariate that changes, a table of events gets the first value.
    """
    visits, rates, found = visits_of(data), spec.population_rates, {}
    of_markers = marker_columns(spec, visits.arguments["time"])
    others = [*hazard_columns(spec), *([rates] if isinstance(rates, str) else getattr(rates, "columns", ()))]
    ends = spec.ascertainment.window if spec.ascertainment else ()
    others += [end for end in ends if isinstance(end, str)]
    others += [*spec.marker_centres, *_names([*spec.imputation_formulas.values()])]
    for name in dict.fromkeys([*of_markers, *others]):
        in_events, in_visits = isinstance(data, EventData) and _has(data.frame, name), _has(visits.frame, name)
        if in_visits and not in_events and name in others:
            by_subject = _by_subject(visits.frame, name, visits.subject, data.ids, _FROM_VISITS)
            found[str(by_subject.name)] = by_subject.take(data.subject).array
        elif name in of_markers and in_visits:
            held = _held(visits, name, data.ids)
            first = _first(held, visits.subject, data.n_subjects)
            if in_events:
                column = data.frame[find_column(data.frame, name, "a marker's formula")]
                _require_agreement(_first(column, data.subject, data.n_subjects), first, data.ids)
            else:
                found[str(held.name)] = (first.take(data.subject) if isinstance(data, EventData) else held).array
        elif name in of_markers and in_events:
            _by_subject(data.frame, name, data.subject, data.ids, _FROM_EVENTS)
    return dataclasses.replace(data, frame=data.frame.assign(**found)) if found else data


def changes_of(spec: JointSpec, data: EventData) -> Visits | None:
    visits = data.visits
    return None if visits is None else paths.changing(visits, marker_columns(spec, visits.arguments["time"]))


def paths_of(spec: JointSpec, data: EventData) -> paths.CovariatePaths:
    return paths.CovariatePaths.of(data.frame.iloc[data.first_rows], changes_of(spec, data))


def _has(frame: pd.DataFrame, name: str) -> bool:
    return fold(name) in map(fold, frame.columns)


def _first(column: pd.Series, subject: np.ndarray, count: int) -> pd.Series:
    """Each subject's first value that is not blank."""
    rows, source = np.flatnonzero(~missing_in(column))[::-1], np.full(count, -1)
    source[subject[rows]] = rows
    return column.reset_index(drop=True).reindex(source).reset_index(drop=True)


def _by_subject(frame: pd.DataFrame, name: str, subject: np.ndarray, ids: np.ndarray, remedy: str) -> pd.Series:
    """Each subject's one value, which may be filled in on only some of their rows."""
    column = frame[find_column(frame, name, "the model")]
    rows = np.flatnonzero(~missing_in(column))
    if (changes := (np.diff(subject[rows]) == 0) & (np.diff(distinct(column)[0][rows]) != 0)).any():
        raise DataError(f"Column {column.name!r} changes within {subjects(ids[subject[rows[1:][changes]]])}{remedy}")
    return _first(column, subject, len(ids))


def _held(visits: Visits, name: str, ids: np.ndarray) -> pd.Series:
    column = visits.frame[find_column(visits.frame, name, "a marker's formula")].reset_index(drop=True)
    rows = np.flatnonzero(~missing_in(column))
    changes = (np.diff(visits.subject[rows]) == 0) & (np.diff(distinct(column)[0][rows]) != 0)
    if (unclear := changes & ~(np.diff(visits.time[rows]) > 0)).any():
        raise DataError(
            f"Column {column.name!r} changes within {subjects(ids[visits.subject[rows[1:][unclear]]])} between rows "
            "with the same time, or with none, so it is not clear which value holds until the next visit. Keep one."
        )
    return column.reindex(paths.held(column, visits.subject))


def _require_agreement(first: pd.Series, column: pd.Series, ids: np.ndarray) -> None:
    """Refuse a column whose first value for a subject differs between the events and the visits."""
    if pd.api.types.is_numeric_dtype(first) and pd.api.types.is_numeric_dtype(column):
        left, right = (side.to_numpy(float, na_value=np.nan) for side in (first, column))
        differs = ~np.isclose(left, right, rtol=1e-6, atol=0)
    else:
        keys = [
            np.array([*(code_key(label(v)) for v in d), None], object)[c] for c, d in map(distinct, (first, column))
        ]
        differs = keys[0] != keys[1]
    if (differs := differs & ~missing_in(column) & ~missing_in(first)).any():
        raise DataError(
            f"Column {first.name!r} is in both tables, and they disagree for {subjects(ids[differs])}. "
            "Correct one of them, or remove it from the visits."
        )
