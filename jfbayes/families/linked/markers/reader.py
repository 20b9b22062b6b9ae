"""A marker's measurements, read from the visits with how each was taken."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.data.events import EventData
from jfbayes.data.flags import NO, YES
from jfbayes.data.records import rows_of
from jfbayes.data.visits import Visits
from jfbayes.errors import DataError, ModelError, listing, subjects
from jfbayes.families.linked.likelihood.responses import RESPONSES
from jfbayes.families.linked.marker import Marker
from jfbayes.families.linked.markers.measurements import visits_of
from jfbayes.formulas import design as formulas
from jfbayes.formulas.factors import missing_in
from jfbayes.interface.design import StudyDesign
from jfbayes.interface.replicator import Measurements
from jfbayes.tables.cells import code_key, distinct, label, spread
from jfbayes.tables.columns import find_column, fold


class Taken(NamedTuple):
    seen: Measurements
    offset: np.ndarray
    below: np.ndarray  # Whether the value is only a limit.

    def of_subjects(self, people: np.ndarray) -> "Taken":
        rows = rows_of(self.seen.subject, people)[1]
        return Taken(self.seen.of_subjects(people), self.offset[rows], self.below[rows])

    def limits(self) -> np.ndarray:
        """A detected value does not show its limit. It gets its subject's nearest, or else the commonest."""
        if not self.below.any():
            return np.full(len(self.below), -np.inf)
        subject, _, value = self.seen
        known = pd.Series(value).where(self.below)
        return np.minimum(
            known.groupby(subject).ffill().groupby(subject).bfill().fillna(known.mode()[0]), value
        ).to_numpy()

    def replicated(self, seen: Measurements) -> "Taken":
        like = self.latest(seen.subject, seen.time)
        return Taken(seen, self.offset[like], seen.value <= self.limits()[like])

    def latest(self, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The measurement that each of a replicate's is taken like."""
        return np.searchsorted(self.seen.subject + 1j * self.seen.time, subject + 1j * time, "right") - 1


class Reader:
    """What it learns from the fitted `data`, it keeps for new subjects."""

    def __init__(self, name: str, spec: Marker, data: EventData, design: StudyDesign) -> None:
        self.name, self.spec, self._data, self._design = name, spec, data, design
        frame, self.words = visits_of(data).frame, spec.grade_names
        columns = [
            frame[find_column(frame, column, "the response")] for column in formulas.response_columns(spec.response)
        ]
        if spec.family == "ordinal" and spec.grades is None and spec.response_column is not None:
            self.words = tuple(design.learn(f"{name} words", lambda: _ordered_words(columns[0])))
        y = self._values(data)
        if data.n_subjects and np.isnan(y).all():
            raise DataError(f"The marker {spec.response!r} is missing in every row. Check the column.")
        grades = design.learn(f"{name} grades", lambda: self._grades(y[~np.isnan(y)]))
        self.response = RESPONSES[spec.family]({}, name, tuple(grades))
        if spec.below is not None and len(columns) == 1:
            given = pd.to_numeric(columns[0], errors="coerce").to_numpy(float, na_value=np.nan)
            if (np.diff(y[np.argsort(given)]) < 0).any():
                raise ModelError(
                    f"With below=, the response must rise with its column, and {spec.response} does not: a value "
                    "under the limit would be over it. Use another transform."
                )

    def _grades(self, y: np.ndarray) -> tuple[float, ...]:
        if self.spec.family != "ordinal":
            return ()
        grades = range(1, len(self.words) + 1) if self.words else self.spec.grades or np.unique(y)
        if not 2 <= len(grades) <= limits.GRADES:
            raise DataError(
                f"The ordinal marker {self.spec.response} has {len(grades):,} grade(s), and needs from 2 to "
                f"{limits.GRADES}. Check its column, or choose another family=."
            )
        return tuple(map(float, grades))

    def pinned(self) -> Marker:
        return replace(self.spec, grades=self.words or self.response.grades or None)

    def _values(self, data: EventData) -> np.ndarray:
        visits = visits_of(data)
        if not self.words:
            return formulas.response(self.spec.response, visits.frame, lambda rows: data.ids[visits.subject[rows]])
        places = {code_key(word): place for place, word in enumerate(self.words, 1)}
        return _looked_up(
            visits, str(self.spec.response_column), places, f"one of the grades {listing(self.words, 12)}", data
        )

    def read(self, data: EventData) -> Taken:
        visits, y = visits_of(data), self._values(data)
        below, kept = self._below(data, y), ~np.isnan(y)
        seen = Measurements(*(column[kept] for column in (visits.subject, visits.time, y)))
        if (untimed := np.isnan(seen.time)).any():
            raise DataError(
                f"Column {visits.arguments['time']!r} is missing for a measurement of "
                f"{subjects(data.ids[seen.subject[untimed]])}. Fill it in, or blank the measurement."
            )
        if (wrong := ~self.response.possible(seen.value)).any():
            known = self.response.grades
            grades = f" ({', '.join(map(label, known))}; grades= names others)" if known else ""
            raise DataError(
                f"The {self.spec.family} marker {self.spec.response} must be {self.response.allowed}{grades}, but is "
                f"{seen.value[wrong][0]:g} for {subjects(data.ids[seen.subject[wrong]])}. Recode it, or choose another "
                "family=."
            )
        offset = np.zeros(len(seen.value))
        if self.spec.parsed.offset is not None and len(offset):
            offset = self._offset.matrix(self._at_visits(data, kept), data.ids[seen.subject])[:, 0]
        return Taken(seen, offset, below[kept])

    def _below(self, data: EventData, y: np.ndarray) -> np.ndarray:
        if (name := self.spec.below) is None or not len(y):
            return np.zeros(len(y), bool)
        visits = visits_of(data)
        flag = _looked_up(visits, name, dict.fromkeys(NO, 0) | dict.fromkeys(YES, 1), "0 or 1", data)
        for wrong, fault in (
            ((flag == 1) & np.isnan(y), f"flags a blank {self.spec.response} of {{}}. Write the limit in its place."),
            (np.isnan(flag) & ~np.isnan(y), "is missing for a measurement of {}. Write 0 where it was detected."),
        ):
            if wrong.any():
                raise DataError(
                    f"Column {name!r} " + subjects(data.ids[visits.subject[wrong]]).join(fault.rsplit("{}", 1))
                )
        return flag == 1

    def _at_visits(self, data: EventData, kept: np.ndarray) -> pd.DataFrame:
        """The visits' columns, with each subject's own columns too."""
        visits = visits_of(data).select(kept)
        present = set(map(fold, visits.frame.columns))
        baseline = data.frame[[column for column in data.frame.columns if fold(column) not in present]]
        frame = pd.concat([visits.frame, baseline.take(data.first_rows[visits.subject]).reset_index(drop=True)], axis=1)
        return frame.assign(**{visits.arguments["time"]: visits.time})

    @cached_property
    def _offset(self) -> formulas.FormulaDesign:
        data, text = self._data, str(self.spec.parsed.offset)
        kept, role = ~np.isnan(self._values(data)), f"{self.name} offset"
        ids = data.ids[visits_of(data).subject[kept]]
        return self._design.formula(text, self._at_visits(data, kept), role=role, intercept=False, ids=ids)[0]


def _ordered_words(column: pd.Series) -> tuple[str, ...]:
    """The grades of an ordered factor, unless they are numbers already."""
    if not (isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered):
        found = distinct(column[~missing_in(column)])[1]
        if found and all(isinstance(code_key(value), str) for value in found):
            raise DataError(
                f"Column {column.name!r} of an ordinal marker has the words {listing(found, 12)}, whose order is not "
                "known. List them from the lowest in Marker(grades=[...]), or make the column an ordered Categorical."
            )
        return ()
    keys = [code_key(level) for level in column.cat.categories]
    if all(isinstance(key, float) for key in keys) and keys == sorted(keys):
        return ()
    return tuple(map(label, column.cat.remove_unused_categories().cat.categories))


def _looked_up(visits: Visits, name: str, numbers: dict, allowed: str, data: EventData) -> np.ndarray:
    """A column's codes as numbers, with NaN for a blank."""
    column = visits.frame[find_column(visits.frame, name, "a marker")]
    (codes, values), blank = distinct(column), missing_in(column)
    found = spread([numbers.get(code_key(value), np.nan) for value in values], codes, np.nan, float)
    if (wrong := np.isnan(found) & ~blank).any():
        raise DataError(
            f"Column {name!r} must be {allowed}, but is {label(column[wrong].iloc[0])!r} for "
            f"{subjects(data.ids[visits.subject[wrong]])}. Recode it."
        )
    return found
