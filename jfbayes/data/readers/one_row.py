"""`read_subjects`, which turns a table with one row a subject into rows at risk."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.events import EventData
from jfbayes.data.flags import Flag, Flags, by_role, kind_of, type_of
from jfbayes.data.readers.between import Between, findings
from jfbayes.data.readers.episodes import Episodes, Events, by_type, described, end_of, episode_types, read_episodes
from jfbayes.data.readers.events import from_rows
from jfbayes.data.readers.histories import HistoryRows, Spells, to_rows
from jfbayes.data.readers.occurrences import FollowUpReader
from jfbayes.data.readers.two_states import to_stays, with_graph
from jfbayes.data.records import RECURRENT
from jfbayes.data.sheets import frequencies
from jfbayes.data.sheets.intervals import DIED_AFTER
from jfbayes.data.sheets.roles import read_sheet
from jfbayes.data.sheets.sheet import Sheet
from jfbayes.data.sheets.times import Clock, read_times, timed_roles
from jfbayes.errors import DataError, counted, subjects
from jfbayes.tables.columns import fold
from jfbayes.tables.dates import require_option

_SPELL = ("time", "until")  # The roles of an episode's two times.


def read_subjects(
    source: Any,
    *,
    id: str | None = None,
    stop: str,
    terminal: Flags | None = None,
    died_after: str | None = None,
    dropout: Flags | None = None,
    entry: str | None = None,
    events: Any = None,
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
) -> EventData:
    """Read and check a table with one row a subject, followed from `entry` (by default 0) to `stop`.

    Args:
        source: A path or a frame.
        id, terminal, died_after, dropout, entry, weights, frequency: As for `read_events`.
        censored, date_origin, time_unit, date_order, encoding, decimal, sheet: As for `read_events`.
        stop: The column of times of death or censoring.
        events: Where the recurrences are. Either a list of columns of times, which are empty where there was no event,
            and of pairs such as ("ptime", "pstat"), a time and its flag; `Episodes`, for a second table; or `Between`,
            for an onset that only a visit finds. For several types, a dict of these by name. An event at or before
            entry is not counted.
        after_exit: "drop" leaves out events after `stop`, which are otherwise an error.

    Returns:
        An `EventData`.

    Example:
        >>> people = {"id": [1, 2], "exit": [100, 80], "died": [1, 0], "r1": [20, None], "r2": [55, None]}
        >>> jf.read_subjects(people, id="id", stop="exit", terminal="died", events=["r1", "r2"])
    """
    return frequencies.with_hint(from_subjects(dict(locals())))


def from_subjects(
    arguments: dict[str, Any], known: tuple[str, ...] | None = None, *, keep_unfollowed: bool = False
) -> EventData:
    """`read_subjects`. `known` are the types that a column of episodes may name."""
    option = arguments.get
    ends = by_role("terminal", option("terminal")) | by_role("dropout", option("dropout"))
    if option("events") is None and not ends:
        raise DataError("Say what happens to the subjects: give events=, terminal= or both.")
    require_option("after_exit", option("after_exit"), ("error", "drop"))
    clock = Clock(option("date_origin"), option("time_unit"), option("date_order"))
    events = by_type(option("events"), RECURRENT)
    columns, times, flags = _column_roles(events)
    bounds, found = _between_roles(events)
    optional = {**times, **bounds, DIED_AFTER: option(DIED_AFTER)}
    every_time = {"stop": arguments["stop"], "entry": option("entry"), **optional}
    people = read_sheet(arguments, every_time, ends | flags | found)
    _require_distinct(people, times)
    tables = {name: read_episodes(kind, people) for name, kind in events.items() if isinstance(kind, Episodes)}
    wanted = timed_roles(people, every_time, optional)
    wanted += [timed for sheet in tables.values() for timed in timed_roles(sheet, _SPELL, _SPELL)]
    read_times(people, wanted, clock)
    people.keep(np.argsort(people.subject))
    exit = people.values["stop"]
    entry = people.entries(exit) if "entry" in people.roles else np.zeros_like(exit)
    follow_up = FollowUpReader(people, entry, exit, option("after_exit") or "error")

    types: dict[str, Spells] = {}
    for name, given in events.items():
        if isinstance(given, Between):
            types[name] = findings(follow_up, _role("first_found", name), _role("found", name))
        elif (table := tables.get(name)) is None:
            types[name] = follow_up.in_columns(columns[name])
        else:
            parts = episode_types(table, known) if "type" in table.roles else {name: np.ones(len(table.frame), bool)}
            types |= {kind: follow_up.in_table(table, rows) for kind, rows in parts.items()}
    if (end := end_of(events)) is None:
        frame, roles = _long_table(people, to_rows(entry, exit, list(types.values())), list(types), ends)
    else:
        frame, roles = _long_table(people, to_stays(entry, exit, *types.values()), [*types, end], ends)
    data = from_rows(roles | {"source": frame, "time_unit": people.time_unit}, keep_unfollowed=keep_unfollowed)
    data = data if end is None else with_graph(data)
    plain = {name: described(kind) for name, kind in events.items()}
    reading = people.reading("read_subjects", arguments | {"events": plain or None}) | {"columns": people.roles}
    return replace(data, notes=(*people.notes, *_ties(data), *data.notes), reading=reading)


def _role(kind: str, name: str) -> str:
    return kind if name == RECURRENT else f"{kind}[{name}]"


def _between_roles(events: dict[str, Events]) -> tuple[dict[str, str], dict[str, Flag]]:
    """The columns of the onsets' bounds, and their flags, by role."""
    onsets = {name: kind for name, kind in events.items() if isinstance(kind, Between)}
    kinds = ("last_free", "first_found")
    return (
        {_role(kind, name): getattr(onset, kind) for name, onset in onsets.items() for kind in kinds},
        {_role("found", name): onset.found for name, onset in onsets.items() if onset.found is not None},
    )


def _column_roles(
    events: dict[str, Events],
) -> tuple[dict[str, dict[str, str | None]], dict[str, str], dict[str, Flag]]:
    """For each type, the roles of its times and their flags; and the columns of those roles."""
    roles: dict[str, dict[str, str | None]] = {}
    times, flags = {}, {}
    for name, given in events.items():
        for place, (time, flag) in enumerate(given if isinstance(given, list) else [], 1):
            key = place if name == RECURRENT else f"{name} {place}"
            times[f"time[{key}]"] = time
            roles.setdefault(name, {})[f"time[{key}]"] = None if flag is None else f"event[{key}]"
            if flag is not None:
                flags[f"event[{key}]"] = flag
    return roles, times, flags


def _require_distinct(people: Sheet, times: Collection[str]) -> None:
    if (repeated := np.bincount(people.subject) > 1).any():
        raise DataError(
            f"Column {people.named('id')} has several rows for {subjects(people.ids[repeated])}, but read_subjects "
            "takes one row a subject. If a row is an event, use read_events. Remove only rows that were entered twice."
        )
    unflagged = [people.roles[role] for role in times if role.replace("time", "event", 1) not in people.roles]
    if twice := [name for name in unflagged if unflagged.count(name) > 1 or name == people.roles["stop"]]:
        raise DataError(
            f"Column {twice[0]!r} is given twice as a time. List it once; or if only some of its times are "
            f"events, pair it with their flag, as in [({twice[0]!r}, 'flag')]."
        )


def _long_table(people: Sheet, rows: HistoryRows, types: list[str], ends: Collection[str]) -> tuple[pd.DataFrame, Any]:
    """The rows as `read_events` takes them, with its arguments. New columns never hide a covariate."""
    frame = people.frame.take(rows.subject).reset_index(drop=True)
    needed = {name for role, name in people.roles.items() if kind_of(role) in (DIED_AFTER, "last_free")}
    spent = {people.roles[role] for role in ("stop", *ends)} - needed

    def add(name: str, values: np.ndarray, may_replace: Collection[str] = ()) -> str:
        while name not in may_replace and fold(name) in map(fold, frame.columns):
            name += "_"
        frame[name] = values * 1 if values.dtype == bool else values
        spent.discard(name)
        return name

    kept = ("id", "entry", "weights", "frequency", DIED_AFTER, "last_free")
    roles: dict[str, Any] = {role: people.roles[role] for role in kept if role in people.roles}
    if free := {name: people.roles[role] for name in types if (role := f"last_free[{name}]") in people.roles}:
        roles["last_free"] = free
    roles["id"] = roles.get("id") or add("id", rows.subject + 1)
    roles["start"], roles["stop"] = add("start", rows.start), add("stop", rows.stop, spent)
    if types == [RECURRENT]:
        roles["event"] = add("event", rows.event == 0)
    elif types:
        roles["event"] = {name: add(f"event_{name}", rows.event == place) for place, name in enumerate(types)}
    if not rows.exposed.all():
        roles["at_risk"] = {name: add(f"at_risk_{name}", rows.exposed[:, place]) for place, name in enumerate(types)}
    causes, reasons = ([role for role in ends if kind_of(role) == kind] for kind in ("terminal", "dropout"))
    people.exits_by_row(causes, reasons)
    for argument, column, members in (("terminal", "death", causes), ("dropout", "dropout", reasons)):
        flags = {type_of(role): people.values[role][rows.subject] & rows.last for role in members}
        if "" in flags:
            roles[argument] = add(column, flags[""], spent)
        elif flags:
            roles[argument] = {name: add(f"{column}_{name}", flagged) for name, flagged in flags.items()}
    return frame, roles


def _ties(data: EventData) -> list[str]:
    repeats = (data.start == data.stop)[1:] & (data.tally[1:] * data.tally[:-1]).any(axis=1)
    if not repeats.any():
        return []
    owners = subjects(data.ids[data.subject[1:][repeats]])
    return [
        f"Counted {counted(int(repeats.sum()), 'recurrence')} of {owners} at the same time as the previous one. "
        "Remove any that were entered twice."
    ]
