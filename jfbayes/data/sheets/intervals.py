"""The columns that say when a subject was last known to be alive, or free of an illness."""

import numpy as np

from jfbayes.data.sheets.sheet import Sheet
from jfbayes.errors import DataError, subjects

DIED_AFTER = "died_after"


def refuse(table: Sheet, bad: np.ndarray, problem: str, remedy: str) -> None:
    """`bad` is a mask over the subjects."""
    if bad.any():
        raise DataError(f"Column {problem} for {subjects(table.ids[bad])}. {remedy}")


def last_alive(table: Sheet, died: np.ndarray, entry: np.ndarray, exit: np.ndarray) -> np.ndarray | None:
    """For each subject, which is their exit unless they died at an unknown time before it. None if nobody did."""
    if DIED_AFTER not in table.roles:
        return None
    table.tied(DIED_AFTER, entry[table.subject], "entry")
    stop, name = table.values["stop"], table.named(DIED_AFTER)
    given = table.tied(DIED_AFTER, stop, table.named("stop"))
    # On a row that does not end in the death, a copy of its own stop says nothing.
    time = table.latest(np.where((given != stop) | (stop == exit[table.subject]), given, np.nan))
    time = np.where(np.isinf(time), exit, time)
    refuse(
        table,
        time > exit,
        f"{name} is after {table.named('stop')}",
        "The interval is reversed: died_after is the last time known alive, and stop the first time known dead.",
    )
    refuse(
        table,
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
    table.tied(role, entry[table.subject], "entry")
    table.tied(role, np.where(found, onset, alive)[table.subject], "the end of its interval")
    time = table.time_by_subject(role, "Repeat the one time on every row.")
    refuse(
        table,
        found & (time > onset),
        f"{name} is after the visit that found the illness",
        "The interval is reversed. Check the order of the columns.",
    )
    refuse(
        table,
        time < entry,
        f"{name} is before entry",
        "Everyone must be free of the illness at entry, so give that time, or remove those who may have had it.",
    )
    refuse(
        table,
        time > alive,
        f"{name} is after death or the end of follow-up",
        "A visit shows the subject alive. Put all times on one clock.",
    )
    return time
