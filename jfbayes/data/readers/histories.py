"""From subjects' follow-up and their episodes to rows at risk, for `read_subjects`."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd


class Spells(NamedTuple):
    """Episodes of one type, on (time, until]. An event that takes no time has `until` equal to `time`."""

    subject: np.ndarray
    time: np.ndarray
    until: np.ndarray

    def select(self, which: np.ndarray) -> Self:
        return type(self)(*(column[which] for column in self))

    def merged(self) -> tuple[Self, np.ndarray]:
        """Episodes that overlap or touch as one, and the subject of each that was absorbed."""
        if not len(self.time):
            return self, self.subject
        spells = self.select(np.lexsort((self.time, self.subject)))
        reach = pd.Series(spells.until).groupby(spells.subject).cummax().to_numpy()
        joins = (np.diff(spells.subject) == 0) & (spells.time[1:] <= reach[:-1])
        return spells.select(np.r_[True, ~joins])._replace(until=reach[np.r_[~joins, True]]), spells.subject[1:][joins]


class HistoryRows(NamedTuple):
    subject: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    event: np.ndarray  # The type of the event at `stop`, or -1.
    exposed: np.ndarray  # (rows, types)

    @property
    def last(self) -> np.ndarray:
        return np.r_[np.diff(self.subject) != 0, True]

    def select(self, which: np.ndarray) -> Self:
        return type(self)(*(column[which] for column in self))


def to_rows(entry: np.ndarray, exit: np.ndarray, types: Sequence[Spells]) -> HistoryRows:
    """Follow-up, cut wherever an episode begins or ends. Episodes of a type must not overlap, or begin after exit."""
    # A cut is a subject, a time, the type that it concerns, whether it is an event, and the step in being out of risk.
    cuts: list[tuple] = []
    for index, spells in enumerate(types):
        subject = spells.subject
        begin, end = (np.clip(time, entry[subject], exit[subject]) for time in (spells.time, spells.until))
        lasts = end > begin
        cuts.append((subject, begin, index, spells.time > entry[subject], lasts.astype(int)))
        cuts.append((subject[lasts], end[lasts], index, False, -1))
    cuts.append((np.arange(len(exit)), exit, -1, False, 0))
    columns = [np.concatenate(parts) for parts in zip(*(np.broadcast_arrays(*cut) for cut in cuts), strict=True)]
    order = np.lexsort((~columns[3], columns[1], columns[0]))  # Of tied cuts, an event's owns the interval.
    subject, stop, kind, happens, step = (column[order] for column in columns)
    first = np.r_[True, np.diff(subject) != 0]
    start = np.where(first, entry[subject], np.roll(stop, 1))
    steps = step[:, None] * (kind[:, None] == np.arange(len(types)))
    rows = HistoryRows(subject, start, stop, np.where(happens, kind, -1), np.cumsum(steps, axis=0) == steps)
    rows = rows.select(happens | (stop > start) | (first & (entry == exit)[subject]))
    return _with_gaps(rows) if len(types) == 1 else rows


def _with_gaps(rows: HistoryRows) -> HistoryRows:
    """Leave out the time in episodes. Where that is at entry or exit, a row of no length still marks the time."""
    out = ~rows.exposed[:, 0]
    first = np.r_[True, rows.last[:-1]]
    copies = np.where(out, first.astype(int) + rows.last, 1)
    source = np.repeat(np.arange(len(out)), copies)
    at_entry = first[source] & np.r_[True, np.diff(source) != 0]
    rows, out = rows.select(source), out[source]
    mark = np.where(at_entry, rows.start, rows.stop)
    start, stop = np.where(out, mark, rows.start), np.where(out, mark, rows.stop)
    return rows._replace(start=start, stop=stop, exposed=np.ones_like(rows.exposed))
