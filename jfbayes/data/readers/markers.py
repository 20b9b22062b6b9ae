"""`read_markers`, which reads and checks a table of repeated measurements with a survival time."""

from typing import Any

import numpy as np

from jfbayes.data.flags import Flags, by_role
from jfbayes.data.markers import MarkerData
from jfbayes.data.records import run_starts
from jfbayes.data.sheets import frequencies, intervals
from jfbayes.data.sheets.intervals import DIED_AFTER
from jfbayes.data.sheets.roles import read_sheet
from jfbayes.data.sheets.sheet import Sheet
from jfbayes.data.sheets.times import Clock, read_times, timed_roles
from jfbayes.errors import DataError, counted, subjects
from jfbayes.tables.cells import distinct
from jfbayes.tables.dates import require_option


def read_markers(
    source: Any,
    *,
    id: str,
    time: str,
    stop: str,
    terminal: Flags | None = None,
    died_after: str | None = None,
    dropout: Flags | None = None,
    entry: str | None = None,
    weights: str | None = None,
    frequency: str | None = None,
    after_exit: str = "error",
    censored: Any = None,
    date_origin: Any = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> MarkerData:
    """Read and check a table with one row a measurement.

    `stop`, `terminal`, `dropout` and `entry` belong to the subject. They are repeated on each of its rows, or filled in
    on one; a death or drop-out may also be flagged on the last row alone. A subject who was never measured has one row,
    with no time.

    Args:
        source: A path or a frame.
        id: The column that names the subject.
        time: The column of times of measurement.
        stop: The column of times of death or censoring.
        terminal, died_after, dropout, entry, weights, frequency: As for `read_events`.
        censored, date_origin, time_unit, date_order, encoding, decimal, sheet: As for `read_events`.
        after_exit: "drop" leaves out measurements made after `stop`, which are otherwise an error.

    Returns:
        A `MarkerData`.

    Example:
        >>> pbc = jf.dataset("pbcseq")
        >>> jf.read_markers(pbc, id="id", time="day", stop="futime", terminal=("status", 2), censored=[0, 1])
    """
    return frequencies.with_hint(from_measurements(dict(locals())))


def from_measurements(arguments: dict[str, Any], *, keep_unfollowed: bool = False) -> MarkerData:
    """`read_markers`. A subject with no follow-up says nothing to a fit, but may want a forecast."""
    option = arguments.get
    clock = Clock(option("date_origin"), option("time_unit"), option("date_order"))
    id, time, entry, terminal, after_exit = map(option, ("id", "time", "entry", "terminal", "after_exit"))
    leaves = by_role("dropout", option("dropout"))
    if id is None or time is None or (terminal is None and not leaves):
        raise DataError("A marker table needs id=, time= and terminal=. Where nobody dies, dropout= will do.")
    require_option("after_exit", after_exit, ("error", "drop"))
    times, ends = {"time": time, "stop": arguments["stop"], "entry": entry}, by_role("terminal", terminal)
    times[DIED_AFTER] = option(DIED_AFTER)
    of_subject = ["stop", "entry", "weights", "frequency", *ends, *leaves]
    table = read_sheet(arguments, times, ends | leaves, given_once=of_subject)
    read_times(table, timed_roles(table, times, ("time", DIED_AFTER)), clock)  # A marker may be measured before time 0.
    table.sort(np.nan_to_num(table.values["time"], nan=np.inf))
    for role in (*ends, *leaves):
        _spread_final_status(table, role, "death" if role in ends else "drop-out")
    exit = _exits(table)
    cause, reason = (each[run_starts(table.subject)] for each in table.exits_by_row(ends, leaves))
    entered = table.entries(exit) if entry else np.zeros_like(exit)
    late = table.tied("time", exit[table.subject], table.named("stop")) > exit[table.subject]
    if after_exit == "drop" and late.any():
        _drop_measurements(table, late)
    else:
        table.refuse(
            late,
            f"Column {table.named('time')} is after {table.named('stop')}",
            'Put both on the same clock, or pass after_exit="drop" to leave out what was measured after follow-up.',
        )
    if (last_alive := intervals.last_alive(table, cause >= 0, entered, exit)) is not None:
        last = last_alive[table.subject]
        seen = table.tied("time", last, "the last contact") > last
        intervals.require_alive(table, seen, "a measurement", table.roles[DIED_AFTER])
    empty = (exit == entered) & ~((cause >= 0) & (exit > 0))
    copies = frequencies.by_id(table)
    note = None if keep_unfollowed else table.without_follow_up(empty)
    data = MarkerData(
        time=table.values["time"],
        entry=entered,
        exit=exit,
        cause=cause,
        last_alive=last_alive,
        reason=reason if leaves else None,
        **table.subject_fields("read_markers", arguments),
    )
    return frequencies.repeated(data.subset(~empty, note) if note else data, copies)


def _spread_final_status(table: Sheet, role: str, noun: str) -> None:
    """Carry a death or drop-out that is flagged on a subject's last row alone to its other rows."""
    flagged, time, subject = table.values[role], table.values["time"], table.subject
    died = table.latest(flagged)[subject] > 0
    partly = table.latest(died & ~flagged)[subject] > 0
    if not partly.any():
        return
    if (early := partly & flagged & (time < table.latest(time)[subject])).any():
        raise DataError(
            f"Column {table.named(role)} varies within {subjects(table.ids_of(np.flatnonzero(early)))}, and flags a "
            f"{noun} before the last measurement. Repeat the final status on every row, or flag only the last row."
        )
    rows, column = np.arange(len(subject)), table.frame[table.roles[role]]
    final = table.latest(np.where(flagged, rows, -1)).astype(int)[subject]
    table.frame[column.name] = column.take(np.where(partly, final, rows)).array
    table.values[role] = died
    table.notes.append(
        f"Column {table.named(role)} flags {counted(len(np.unique(subject[partly])), noun)} on the subject's last "
        f"row alone. Each is taken to be at {table.named('stop')}; if that is not the time of {noun}, correct it."
    )


def _exits(table: Sheet) -> np.ndarray:
    time, stop = table.values["time"], table.values["stop"]
    # In the layout for a Cox model, each row lasts until the next measurement.
    same = np.diff(table.subject) == 0
    if np.diff(stop)[same].any() and (stop[:-1] == time[1:])[same].all():
        table.values["stop"] = table.frame[table.roles["stop"]] = table.latest(stop)[table.subject]
    return table.time_by_subject("stop", "Repeat the time of death or censoring on every row.")


def _drop_measurements(table: Sheet, late: np.ndarray) -> None:
    """A subject with no other row keeps one, as if it had never been measured."""
    first = run_starts(table.subject)
    emptied = np.zeros_like(late)
    emptied[first] = np.logical_and.reduceat(late, first)
    table.report(
        f"Dropped {counted(int(late.sum()), 'measurement')} made after {table.named('stop')}, of "
        f"{subjects(table.ids_of(np.flatnonzero(late)))}, but no subject and no death. To use them, extend follow-up."
    )
    for name in table.frame.columns if emptied.any() else ():
        codes = distinct(table.frame[name])[0]
        if name == table.roles["time"] or (codes != codes[first][table.subject]).any():
            table.frame[name] = table.frame[name].mask(emptied)
    table.values["time"] = np.where(emptied, np.nan, table.values["time"])
    table.keep(np.flatnonzero(~late | emptied))
