"""`read_events`, which reads and checks a table of recurrences and deaths. `read_subjects` ends here too."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from jfbayes import limits
from jfbayes.data.events import EventData
from jfbayes.data.flags import Flags, by_role, type_names
from jfbayes.data.records import RECURRENT, run_starts
from jfbayes.data.sheets import frequencies, intervals
from jfbayes.data.sheets.intervals import DIED_AFTER
from jfbayes.data.sheets.roles import read_sheet
from jfbayes.data.sheets.sheet import Sheet
from jfbayes.data.sheets.times import Clock, read_times, timed_roles
from jfbayes.errors import DataError, counted, listing, subjects

_ONCE = (
    " terminal= is for what ends the follow-up of a whole subject. If each unit can fail once, as an eye can go "
    "blind, read that column as event= and model it with recurrent=Hazard(..., once=True)."
)


def read_events(
    source: Any,
    *,
    id: str | None = None,
    stop: str,
    start: str | None = None,
    event: Flags | None = None,
    count: str | Mapping[str, str] | None = None,
    terminal: Flags | None = None,
    died_after: str | None = None,
    dropout: Flags | None = None,
    entry: str | None = None,
    unit: str | None = None,
    weights: str | None = None,
    frequency: str | None = None,
    at_risk: Flags | None = None,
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
        id: The column that names the subject. Without it, each row is a subject.
        stop: The column of times at which rows end.
        start: The column of times at which rows begin. Without it, a row begins where the one before stopped, and the
            first at `entry` or 0.
        event: Whether a recurrence happens at `stop`: a 0/1 column, or (column, code or codes). For several types, a
            dict of these by name.
        count: Instead of `event`, the column that counts the row's recurrences, whose times are unknown; or a dict of
            columns by type. For a once-only event it is a visit's 0/1 finding, and is empty after the last visit.
        terminal: Whether the subject dies at `stop`, in the same form as `event`. A dict names competing causes.
        died_after: The column of times at which the dead were last known to be alive. A death lies between that and
            `stop`, and recurrences were seen up to it. An empty cell, or one equal to `stop`, means an exact time.
            For left-censoring, give the time of entry. A `stop` that is empty or infinite is right-censored here.
        dropout: Whether the subject leaves the study alive at `stop`, in the same form. A dict names several reasons.
        entry: The column of times of recruitment. Default: the subject's first start.
        unit: The column that tells apart processes that share one subject's frailty.
        weights: The column of sampling or inverse-probability weights, one a subject.
        frequency: The column that says for how many identical people a subject stands. The subject is repeated that
            often, with ids such as "7#1" and "7#2".
        at_risk: With several types, a dict of the flags that say which rows are at risk of each. Default: all.
        censored: The status code or codes that mean censoring; or a dict of them by column.
        date_origin: When times are dates, the column of dates (or the one date) that is time 0.
        time_unit: "days", "weeks", "months" or "years". Needed with dates, and otherwise a label.
        date_order: "dmy", "mdy" or "ymd", where the dates do not show it.
        encoding: A text file's encoding, where the file does not show it.
        decimal: "." or ",", where the numbers do not show it.
        sheet: The worksheet of a workbook, or the object in an R file.

    Returns:
        An `EventData`. Print it to see its counts, and what each code was taken for.

    Example:
        >>> jf.read_events(jf.dataset("cgd"), id="id", start="tstart", stop="tstop", event="status").n_subjects
        128
    """
    return frequencies.with_hint(from_rows(dict(locals())))


def from_rows(arguments: dict[str, Any], *, keep_unfollowed: bool = False) -> EventData:
    """`read_events`. A subject with no follow-up says nothing to a fit, but may want a forecast."""
    option = arguments.get
    clock = Clock(option("date_origin"), option("time_unit"), option("date_order"))
    start, entry, unit = map(option, ("start", "entry", "unit"))
    event, count, terminal, at_risk = map(option, ("event", "count", "terminal", "at_risk"))
    leaves = by_role("dropout", option("dropout"))
    if event is None and count is None and terminal is None and not leaves:
        raise DataError("Say what happens at the end of a row: give event=, terminal= or both.")
    if event is not None and count is not None:
        raise DataError("Give event= for recurrences at known times or count= for those between visits, not both.")
    timed, tallied, ends = by_role("event", event), by_role("count", count), by_role("terminal", terminal)
    types = type_names(event if count is None else count, RECURRENT)
    if at_risk is not None and not (isinstance(at_risk, Mapping) and len(types) > 1 and set(at_risk) <= set(types)):
        raise DataError(
            f"at_risk must be a dict by the names of several event types, and the types are: {listing(types)}. "
            "With one type, leave out the rows that are not at risk."
        )
    if option(DIED_AFTER) is not None and terminal is None:
        raise DataError("died_after= bounds the time of a death, so it needs terminal=.")
    # Only the rows that `read_subjects` makes have last_free.
    optional: dict[str, Any] = {DIED_AFTER: option(DIED_AFTER), **by_role("last_free", option("last_free"))}
    times = {"start": start, "stop": arguments["stop"], "entry": entry, **optional}
    table = read_sheet(arguments, times, timed | ends | leaves | by_role("at_risk", at_risk), tallied)
    read_times(table, timed_roles(table, times, optional), clock)
    rows = table.values
    rows.setdefault("unit", np.zeros(len(table.frame), dtype=np.int64))
    rows["tally"] = _tally(table, [*timed, *tallied])
    with _pointing_to_once(unit):
        rows["cause"], rows["reason"] = table.exits_by_row(ends, leaves)
    ending = np.maximum(rows["cause"], rows["reason"])
    table.tied("stop", table.latest(rows["stop"])[table.subject], "the end of follow-up", ending >= 0)
    if start:
        table.tied("start", rows["stop"], table.named("stop"), rows["start"] > rows["stop"])
    order = [rows["unit"], rows["stop"], *([rows["start"]] if start else []), ending, *-rows["tally"].T]
    table.sort(*order)
    rows, first = table.values, run_starts(table.subject)

    exit = np.maximum.reduceat(rows["stop"], first)
    if entry:
        bound = np.minimum.reduceat(rows["start" if start else "stop"], first)[table.subject]
        table.tied("entry", bound, "the subject's first time")
    entered = table.entries(exit) if entry else None
    continues = np.r_[False, (np.diff(table.subject) == 0) & (np.diff(rows["unit"]) == 0)]
    starts = _given_starts(table, continues) if start else _implied_starts(table, continues)
    with _pointing_to_once(unit):
        deaths = _final(table, list(ends), "death", rows["cause"] >= 0, exit, continues)
    _final(table, list(leaves), "drop-out", rows["reason"] >= 0, exit, continues)
    for role in tallied:
        table.refuse(
            (starts == rows["stop"]) & (rows[role] > 0),
            f"Column {table.named(role)} counts events in no time at all",
            "Give each count the interval, from one visit to the next, in which it arose.",
        )
    earliest = np.minimum.reduceat(starts, first)
    entered = earliest if entered is None else entered
    cause = np.maximum.reduceat(rows["cause"], first)
    last_alive = intervals.last_alive(table, cause >= 0, entered, exit)
    if last_alive is not None:
        late = starts >= last_alive[table.subject] if tallied else rows["stop"] > last_alive[table.subject]
        intervals.require_alive(table, late & rows["tally"].any(axis=1), "an event", table.roles[DIED_AFTER])
    if tallied:
        last_free = _last_visits(table, list(tallied), starts)
    else:
        last_free = _last_free(table, list(timed), entered, exit if last_alive is None else last_alive)
    empty = exit == np.minimum(earliest, entered)
    copies = frequencies.by_id(table)
    note = None if keep_unfollowed else table.without_follow_up(empty)
    data = EventData(
        unit=rows["unit"],
        start=starts,
        stop=rows["stop"],
        types=types,
        tally=rows["tally"],
        counted=count is not None,
        exposed=_exposed(table, types) if at_risk else None,
        terminal=deaths,
        entry=entered,
        exit=exit,
        cause=cause,
        last_alive=last_alive,
        last_free=last_free,
        reason=np.maximum.reduceat(rows["reason"], first) if leaves else None,
        **table.subject_fields("read_events", arguments),
    )
    return frequencies.repeated(data.subset(~empty, note) if note else data, copies)


@contextmanager
def _pointing_to_once(unit: str | None) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"{error}{_ONCE if unit else ''}") from None


def _exposed(table: Sheet, types: tuple[str, ...]) -> np.ndarray:
    exposed = np.ones((len(table.frame), len(types)), dtype=bool)
    for index, name in enumerate(types):
        if (role := f"at_risk[{name}]") in table.roles:
            exposed[:, index] = table.values[role]
            table.refuse(
                ~exposed[:, index] & (table.values["tally"][:, index] > 0),
                f"Column {table.named(role)} says that the subject is not at risk, but that event happens,",
                "A row that ends in an event is at risk of it.",
            )
    return exposed


def _last_free(table: Sheet, roles: list[str], entry: np.ndarray, alive: np.ndarray) -> np.ndarray | None:
    times = np.full((len(entry), len(roles)), np.nan)
    for index, event in enumerate(roles):
        if (role := event.replace("event", "last_free", 1)) in table.roles:
            onset = table.latest(np.where(table.values[event], table.values["stop"], np.nan))
            times[:, index] = intervals.last_free(table, role, onset, entry, alive)
    return None if np.isnan(times).all() else times


def _last_visits(table: Sheet, roles: list[str], starts: np.ndarray) -> np.ndarray | None:
    """Where each subject's findings stop, if that is before their rows do."""
    times = np.full((len(table.ids), len(roles)), np.nan)
    for index, role in enumerate(roles):
        if (empty := np.isnan(table.values[role])).any():
            table.refuse(
                empty & np.append((np.diff(table.subject) == 0) & ~empty[1:], False),
                f"Column {table.named(role)} is missing, though a later row has it,",
                "Fill it in, or join that row to the next. It may be empty only after the last visit.",
            )
            np.fmin.at(times[:, index], table.subject[empty], starts[empty])
            table.notes.append(
                f"Column {table.named(role)} is empty in the last rows of {subjects(table.ids_of(empty))}, so nothing "
                "is known of that event there."
            )
    return None if np.isnan(times).all() else times


def _tally(table: Sheet, roles: list[str]) -> np.ndarray:
    tally = np.zeros((len(table.frame), len(roles)), np.int32)
    for index, role in enumerate(roles):
        values = np.nan_to_num(table.values[role] * 1.0)
        table.refuse(
            (values < 0) | (values != np.floor(values)) | (values > limits.ROWS),
            f"Column {table.named(role)} is not a number of events",
            "Give the count itself, a whole number of 0 or more, and not a rate.",
        )
        tally[:, index] = values
    return tally


def _given_starts(table: Sheet, continues: np.ndarray) -> np.ndarray:
    start, stop = table.values["start"], table.values["stop"]
    table.refuse(
        stop < start,
        f"Column {table.named('stop')} is before {table.named('start')}",
        "Both are times since the origin: stop is not the length of the row.",
    )
    previous = np.roll(stop, 1)
    start = table.tied("start", previous, "the stop before it", continues)
    if (overlap := continues & (start < previous)).any():
        row = overlap.argmax()
        table.refuse(
            overlap,
            f"Intervals from {table.named('start')} to {table.named('stop')} overlap, as "
            f"({start[row - 1]:.10g}, {stop[row - 1]:.10g}] and ({start[row]:.10g}, {stop[row]:.10g}] do,",
            "Count time from the origin and not from the last event, give unit= if the rows are parallel processes, "
            "or remove rows that were entered twice.",
        )
    return start


def _implied_starts(table: Sheet, continues: np.ndarray) -> np.ndarray:
    stop, event = table.values["stop"], table.values["tally"] > 0
    entry = table.values.get("entry", 0.0)
    if "entry" in table.roles:
        table.refuse(
            stop < entry,
            f"Column {table.named('stop')} is before {table.named('entry')}",
            "For history collected in retrospect, give start= too, to say from when it was recorded.",
        )
    start = np.where(continues, np.roll(stop, 1), entry)
    # Rows entered twice look just the same, and nothing else would show them.
    if repeats := int((continues & (start == stop) & (event & np.roll(event, 1, axis=0)).any(axis=1)).sum()):
        table.notes.append(
            f"Counted {counted(repeats, 'recurrence')} at the same time as the subject's previous one. "
            "Remove any that were entered twice."
        )
    return start


def _final(
    table: Sheet, roles: list[str], noun: str, flagged: np.ndarray, exit: np.ndarray, continues: np.ndarray
) -> np.ndarray:
    """The flags of death or drop-out, on one row a subject even if each of its units records it."""
    if not flagged.any():
        return flagged
    column = " or ".join(map(table.named, roles))
    table.refuse(
        flagged & (table.values["stop"] < exit[table.subject]),
        f"Follow-up goes on after a {noun}: column {column} is set before the subject's last time",
        f"Flag only the row that ends in the {noun}. If later rows are real, correct its time instead.",
    )
    rows = np.flatnonzero(flagged)
    repeated = np.zeros_like(flagged)
    repeated[rows[1:]] = np.diff(np.cumsum(~continues)[rows]) == 0
    table.refuse(repeated, f"Column {column} records a second {noun}", f"Keep one {noun} a subject.")
    single = flagged.copy()
    single[rows[:-1]] = np.diff(table.subject[rows]) != 0
    return single
