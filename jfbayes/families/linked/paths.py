"""People's covariates over time. Each value holds until the next visit that records one, and the first reaches back."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jfbayes.data.spans import Spans, repeats
from jfbayes.data.visits import Visits
from jfbayes.formulas.factors import missing_in
from jfbayes.tables.cells import distinct
from jfbayes.tables.columns import fold


class CovariatePaths(NamedTuple):
    frame: pd.DataFrame  # A row for each person, followed by one for each of their changes.
    changes: np.ndarray = np.zeros(0, complex)  # Person + 1j * time, since complex numbers sort in just that order.

    @classmethod
    def of(cls, people: pd.DataFrame, visits: Visits | None) -> "CovariatePaths":
        """The paths from a row a person, and the visits that `changing` keeps."""
        if visits is None:
            return cls(people)
        later = np.diff(visits.subject, prepend=-1) == 0
        owner, number = repeats(1 + np.bincount(visits.subject[later], minlength=len(people)))
        source = np.where(number > 0, len(people) + np.cumsum(number > 0) - 1, owner)
        frame, named = people.take(owner).reset_index(drop=True), {fold(column): column for column in people.columns}
        for name, column in visits.frame[later].items():
            frame[named[fold(name)]] = pd.concat([people[named[fold(name)]], column]).take(source).array
        return cls(frame, (visits.subject + 1j * visits.time)[later])

    def row(self, person: np.ndarray, times: np.ndarray, *, before: bool = False) -> np.ndarray:
        """That holds at each of a person's row of times, or just `before` it."""
        person = np.broadcast_to(person.reshape(-1, *[1] * (times.ndim - 1)), times.shape)
        if not len(self.changes):
            return person
        return person + np.searchsorted(self.changes, person + 1j * times, "left" if before else "right")

    @property
    def changed(self) -> np.ndarray:
        """The row that each change opens."""
        return self.changes.real.astype(int) + np.arange(len(self.changes)) + 1

    @property
    def first(self) -> pd.DataFrame:
        return self.frame.take(np.delete(np.arange(len(self.frame)), self.changed)) if len(self.changes) else self.frame

    def cut(self, spans: Spans, delays: Sequence[float]) -> Spans:
        """Split so long after each of their subject's changes."""
        if not len(cuts := np.unique(np.add.outer(self.changes, 1j * np.array(delays)))):
            return spans
        after = np.searchsorted(cuts, spans.subject + 1j * spans.lower, "right")
        counts = 1 + np.maximum(np.searchsorted(cuts, spans.subject + 1j * spans.upper) - after, 0)
        owner, number = repeats(counts)
        spans, place, times = spans.select(owner), after[owner] + number, np.append(cuts.imag, np.nan)
        lower = np.where(number == 0, spans.lower, times[place - 1])
        return spans._replace(lower=lower, upper=np.where(number == counts[owner] - 1, spans.upper, times[place]))


def held(column: pd.Series, subject: np.ndarray) -> np.ndarray:
    """For each visit, the row whose value holds there, or -1 if its subject has none."""
    rows = pd.Series(np.arange(len(column))).mask(missing_in(column))
    return rows.groupby(subject).ffill().groupby(subject).bfill().fillna(-1).to_numpy(int)


def changing(visits: Visits | None, names: Iterable[str]) -> Visits | None:
    """Those of these columns that change, with no blank, at each subject's first visit and at every change."""
    if visits is None:
        return None
    wanted, found, timed = set(map(fold, names)), {}, np.isfinite(visits.time)
    again, moves = np.diff(visits.subject, prepend=-1) == 0, np.zeros(len(timed), bool)
    for name in (name for name in visits.frame.columns if fold(name) in wanted):
        column = visits.frame[name].reset_index(drop=True)
        source = held(column, visits.subject)
        changes = again & timed & (np.diff(np.append(distinct(column)[0], -1)[source], prepend=-1) != 0)
        if changes.any():
            found[name], moves = column.reindex(source).array, moves | changes
    return replace(visits, frame=pd.DataFrame(found)).select(moves | ~again) if found else None
