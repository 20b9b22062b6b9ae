"""Tables of recurrent events and deaths."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jfbayes.data.flags import Flag
from jfbayes.data.sheet import Sheet, read_sheet
from jfbayes.data.subjects import SubjectData, run_starts
from jfbayes.errors import DataError, counted

_ROUNDING = 1e-12  # Relative. A start computed as stop minus gap misses the previous stop by about this at most.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EventData(SubjectData):
    """Rows at risk on (start, stop], sorted by subject, unit and time. Made by `read_events`."""

    unit: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    event: np.ndarray
    terminal: np.ndarray

    _ROW_ARRAYS: ClassVar[tuple[str, ...]] = ("unit", "start", "stop", "event", "terminal")

    @property
    def last_rows(self) -> np.ndarray:
        """The index of each subject's death row, or else of the last row that ends at exit."""
        final = self.terminal | (~self.died[self.subject] & (self.stop == self.exit[self.subject]))
        return np.maximum.reduceat(np.where(final, np.arange(len(final)), -1), self.first_rows)

    def counts(self) -> dict[str, float]:
        return {
            "subjects": self.n_subjects,
            "recurrences": int(self.event.sum()),
            "deaths": int(self.died.sum()),
            "late entries": self._late_entries(),
            "time at risk": float((self.stop - self.start).sum()),
        }


def read_events(
    source: Any,
    *,
    id: str,
    stop: str,
    start: str | None = None,
    event: Flag | None = None,
    terminal: Flag | None = None,
    entry: str | None = None,
    unit: str | None = None,
    censored: Any = None,
    date_origin: Any = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> EventData:
    """Read and check a table of recurrences and deaths. Its other columns are covariates.

    Args:
        source: A path, or a pandas, Polars or Arrow frame, in any row order.
        id: The column that names the subject.
        stop: The column of times at which rows end.
        start: The column of times at which rows begin. Without it, a row begins where the one before
            stopped, and the first at `entry` or 0.
        event: Whether a recurrence happens at `stop`: a 0/1 column, or (column, code or codes).
        terminal: Whether the subject dies at `stop`, in the same form.
        entry: The column of times of recruitment. Default: the subject's first start.
        unit: The column that tells apart processes that share one subject's frailty.
        censored: The status code or codes that mean censoring.
        date_origin: When times are dates, the column of dates (or the one date) that is time 0.
        time_unit: "days", "weeks", "months" or "years". Needed with dates, and otherwise a label.
        date_order: "dmy", "mdy" or "ymd", where the dates do not show it.
        encoding: A text file's encoding, where the file does not show it.
        decimal: "." or ",", where the numbers do not show it.
        sheet: The worksheet of a workbook, or the object in an R file.
    """
    if event is None and terminal is None:
        raise DataError("Say what happens at the end of a row: give event=, terminal= or both.")
    table = read_sheet(
        source,
        labels={"id": id, "unit": unit},
        times={"start": start, "stop": stop, "entry": entry},
        flags={"event": event, "terminal": terminal},
        censored=censored,
        date_origin=date_origin,
        time_unit=time_unit,
        date_order=date_order,
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
    )
    for role, dtype in (("unit", np.int64), ("event", bool), ("terminal", bool)):
        table.values.setdefault(role, np.zeros(len(table.frame), dtype=dtype))
    rows = table.values
    table.sort(rows["unit"], rows["stop"], *([rows["start"]] if start else []), rows["terminal"], ~rows["event"])
    rows, first = table.values, run_starts(table.subject)

    exit = np.maximum.reduceat(rows["stop"], first)
    entered = table.entries(exit) if entry else None
    continues = np.r_[False, (np.diff(table.subject) == 0) & (np.diff(rows["unit"]) == 0)]
    starts = _given_starts(table, continues) if start else _implied_starts(table, continues)
    deaths = _deaths(table, exit, continues)
    earliest = np.minimum.reduceat(starts, first)
    entered = earliest if entered is None else entered
    empty = exit == np.minimum(earliest, entered)
    note = table.without_follow_up(empty)
    data = EventData(
        frame=table.frame,
        subject=table.subject,
        unit=rows["unit"],
        start=starts,
        stop=rows["stop"],
        event=rows["event"],
        terminal=deaths,
        ids=table.ids,
        entry=entered,
        exit=exit,
        died=np.logical_or.reduceat(deaths, first),
        roles=table.roles,
        time_unit=time_unit,
        notes=tuple(table.notes),
    )
    return data.subset(~empty, note) if note else data


def _given_starts(table: Sheet, continues: np.ndarray) -> np.ndarray:
    start, stop = table.values["start"], table.values["stop"]
    table.refuse(
        stop < start,
        f"Column {table.named('stop')} is before {table.named('start')}",
        "Both are times since the origin: stop is not the length of the row.",
    )
    previous = np.roll(stop, 1)
    start = np.where(continues & (np.abs(start - previous) <= _ROUNDING * previous), previous, start)
    if (overlap := continues & (start < previous)).any():
        row = overlap.argmax()
        table.refuse(
            overlap,
            f"Intervals from {table.named('start')} to {table.named('stop')} overlap, as "
            f"({start[row - 1]:.10g}, {stop[row - 1]:.10g}] and ({start[row]:.10g}, {stop[row]:.10g}] do,",
            "Remove repeated rows, count time from the origin and not from the last event, "
            "or give unit= if the rows are parallel processes.",
        )
    return start


def _implied_starts(table: Sheet, continues: np.ndarray) -> np.ndarray:
    stop, event = table.values["stop"], table.values["event"]
    entry = table.values.get("entry", 0.0)
    if "entry" in table.roles:
        table.refuse(
            stop < entry,
            f"Column {table.named('stop')} is before {table.named('entry')}",
            "For history collected in retrospect, give start= too, to say from when it was recorded.",
        )
    start = np.where(continues, np.roll(stop, 1), entry)
    # Rows entered twice look just the same, and nothing else would show them.
    if repeats := int((continues & (start == stop) & event & np.roll(event, 1)).sum()):
        table.notes.append(f"Counted {counted(repeats, 'recurrence')} at the same time as the subject's previous one.")
    return start


def _deaths(table: Sheet, exit: np.ndarray, continues: np.ndarray) -> np.ndarray:
    """The death flags, on one row a subject even if each of its units records the death."""
    flagged = table.values["terminal"]
    if not flagged.any():
        return flagged
    table.refuse(
        flagged & (table.values["stop"] < exit[table.subject]),
        f"Follow-up goes on after a death: column {table.named('terminal')} is set before the subject's last time",
        "Flag only the row that ends in the death, and remove any later rows.",
    )
    rows = np.flatnonzero(flagged)
    repeated = np.zeros_like(flagged)
    repeated[rows[1:]] = np.diff(np.cumsum(~continues)[rows]) == 0
    table.refuse(repeated, f"Column {table.named('terminal')} records a second death", "Keep one death a subject.")
    deaths = flagged.copy()
    deaths[rows[:-1]] = np.diff(table.subject[rows]) != 0
    return deaths
