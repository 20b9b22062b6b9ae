"""The readers' checks of the columns that say when a subject was last known alive, or free of an illness."""

import numpy as np

from jfbayes.data.flags import kind_of
from jfbayes.data.sheets.sheet import Sheet
from jfbayes.errors import KEEP_SUBJECTS, DataError, subjects
from jfbayes.tables.columns import where

DIED_AFTER = "died_after"


def censor_open_intervals(table: Sheet) -> None:
    """End follow-up at the left end of each interval that has no right end. The frame keeps what was written."""
    stop = table.values["stop"]
    if not (unended := np.isnan(stop)).any():
        return
    problem = f"Column {table.named('stop')} is missing or infinite"
    if (role := _left_end(table)) is None:
        raise DataError(
            f"{problem} in {where(unended, table.ids_of)}. Give the time of the event, or of the last contact if there "
            "was none. If it is the right end of an interval, name the column of left ends as died_after=, and those "
            f"rows are right-censored. {KEEP_SUBJECTS}"
        )
    left = table.latest(table.values[role])[table.subject]
    table.refuse(
        unended & ((left < 0) | (left < table.latest(stop)[table.subject])),
        f"{problem}, and {table.named(role)} gives no last contact in its place,",
        f"Give the last time that the subject was seen, or the time of entry if there was none. {KEEP_SUBJECTS}",
    )
    for flag in (name for name in table.roles if kind_of(name) == "event"):
        if flag.replace("event", "time", 1) not in table.roles:  # A pair's event has a column of times to itself.
            table.refuse(unended & table.values[flag], f"{problem} for a recurrence", "Give the time of the event.")
    table.values["stop"] = np.where(unended, left, stop)
    table.notes.append(
        f"Column {table.named('stop')} is empty or infinite for {subjects(table.ids_of(unended))}, who are "
        f"right-censored at {table.named(role)}."
    )
    for flag in (name for name in table.roles if kind_of(name) == "terminal"):
        if (dead := unended & table.values[flag]).any():
            table.values[flag] = table.values[flag] & ~unended
            table.report(
                f"Column {table.named(flag)} flags {subjects(table.ids_of(dead))}, whose interval has no right end. "
                f"They count as right-censored at {table.named(role)}, and not as deaths. If they are known to have "
                f"died by some time, such as the end of the study, give it in {table.named('stop')}."
            )


def _left_end(table: Sheet) -> str | None:
    """The role of the left ends of the intervals whose right ends are `stop`."""
    for role, column in table.roles.items():
        if kind_of(role) == "first_found" and column == table.roles["stop"]:
            return role.replace("first_found", "last_free", 1)
    return DIED_AFTER if DIED_AFTER in table.roles else None


def _from_entry(table: Sheet, role: str, entry: np.ndarray) -> None:
    """A left end of minus infinity is left-censoring, and everyone is free of the event at entry."""
    table.values[role] = np.where(table.values[role] == -np.inf, entry[table.subject], table.values[role])
    table.tied(role, entry[table.subject], "entry")


def last_alive(table: Sheet, died: np.ndarray, entry: np.ndarray, exit: np.ndarray) -> np.ndarray | None:
    """When each subject was last alive: at exit, unless they died at an unknown time before. None if nobody did."""
    if DIED_AFTER not in table.roles:
        return None
    _from_entry(table, DIED_AFTER, entry)
    stop, name = table.values["stop"], table.named(DIED_AFTER)
    given = table.tied(DIED_AFTER, stop, table.named("stop"))
    # On a row that does not end in the death, a copy of its own stop says nothing.
    time = table.latest(np.where((given != stop) | (stop == exit[table.subject]), given, np.nan))
    if (blank := died & np.isinf(time)).any() and (time == exit).any():
        table.report(
            f"Column {name} is empty for {subjects(table.ids[blank])}, whose deaths are taken to be exactly at "
            f"{table.named('stop')}. Other rows give both ends of a known time, so an empty cell may mean that the "
            "death is left-censored. If so, write the time of entry there (0 if there is none); if not, repeat stop."
        )
    time = np.where(np.isinf(time), exit, time)
    table.refuse_subjects(
        time > exit,
        f"{name} is after {table.named('stop')}",
        "The interval is reversed: died_after is the last time known alive, and stop the first time known dead.",
    )
    table.refuse_subjects(
        died & (time < entry),
        f"{name} is before entry",
        "Everyone is alive at entry, so give that time if there was no later contact.",
    )
    borrowed = list(table.roles.values()).count(table.roles[DIED_AFTER]) > 1  # As start is: everyone has one.
    if (survivors := ~died & (time < exit)).any() and not borrowed:
        table.report(
            f"Column {name} is before {table.named('stop')} for {subjects(table.ids[survivors])}, who did not die, and "
            "are taken to be alive until stop. If they were last seen earlier, make that their stop."
        )
    return np.where(died, time, exit) if (died & (time < exit)).any() else None


def require_alive(table: Sheet, seen: np.ndarray, what: str, column: str) -> None:
    """`seen` are the rows that show a subject alive after the last contact."""
    table.refuse(
        seen,
        f"There is {what} after column {column!r} ({DIED_AFTER})",
        "That shows the subject alive, so move died_after up to it.",
    )


def last_free(table: Sheet, role: str, onset: np.ndarray, entry: np.ndarray, alive: np.ndarray) -> np.ndarray:
    """Each subject's last visit without the illness. `onset` is the visit that found it, or minus infinity."""
    found, name = onset > -np.inf, table.named(role)
    table.refuse(
        np.isnan(table.values[role]),
        f"Column {name} is missing",
        "Give the time of entry if no later visit found the subject free, and that of the onset if it is exact.",
    )
    _from_entry(table, role, entry)
    table.tied(role, np.where(found, onset, alive)[table.subject], "the end of its interval")
    time = table.time_by_subject(role, "Repeat the one time on every row.")
    table.refuse_subjects(
        found & (time > onset),
        f"{name} is after the visit that found the illness",
        "The interval is reversed. Check the order of the columns.",
    )
    table.refuse_subjects(
        time < entry,
        f"{name} is before entry",
        "Everyone must be free of the illness at entry. Give that time if they were; if it is not known, let them "
        "enter at the last visit that found them free.",
    )
    table.refuse_subjects(
        time > alive,
        f"{name} is after death or the end of follow-up",
        "A visit shows the subject alive. Put all times on one clock.",
    )
    return time
