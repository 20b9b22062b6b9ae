"""Events that `read_subjects` finds apart from follow-up: in a subject's columns, or in a table of their own."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.flags import Flag, require_few_types
from jfbayes.data.readers.between import Between
from jfbayes.data.sheets.identifiers import read_ids
from jfbayes.data.sheets.sheet import Sheet
from jfbayes.errors import DataError, counted, listing, subjects
from jfbayes.tables.cells import code_key
from jfbayes.tables.columns import find_column, where
from jfbayes.tables.files import FILE_OPTIONS, read_table


@dataclass(frozen=True, eq=False)
class Episodes:
    """A table with one row an event, for the `events=` of `read_subjects`. Its other columns are not used.

    Args:
        source: A path or a frame.
        time: The column of times, or dates, at which the events happen.
        until: The column of times at which they end. A subject is not at risk of another on (time, until].
        end: A name for the end of an episode, such as "discharge", which makes it a type of event. Given a hazard for
            it, curves follow the two states "between" and "during", which are the levels of the factor `episode`.
        type: The column that says of which type each event is.
        id: The column that names the subject. Default: the same as in the table of subjects.
        encoding, decimal, sheet: As for `read_events`.

    Example:
        >>> stays = jf.Episodes({"id": [1, 1], "in": [20, 48], "out": [30, 52]}, time="in", until="out")
        >>> jf.read_subjects({"id": [1, 2], "exit": [100, 80]}, id="id", stop="exit", events=stays)
    """

    source: Any = field(repr=False)
    _: KW_ONLY
    time: str
    until: str | None = None
    end: str | None = None
    type: str | None = None
    id: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None


Wide = list[tuple[str, Flag | None]]  # Columns of times, each with the flag that says whether it is an event's.
Events = Episodes | Between | Wide


def described(events: Events) -> Any:
    """The events as `read_subjects` takes them, but with a dict of arguments for an object."""
    if isinstance(events, Episodes | Between):
        given = {item.name: getattr(events, item.name) for item in fields(events) if item.name != "source"}
        return {name: value for name, value in given.items() if value is not None}
    return [time if flag is None else [time, flag] for time, flag in events]


def by_type(events: Any, unnamed: str) -> dict[str, Events]:
    """The checked form of `events=`."""
    if not isinstance(events, Mapping):
        return {} if events is None else _with_valid_end({unnamed: _checked(events)})
    if not events or not all(isinstance(name, str) and name.strip() for name in events):
        raise DataError('events must give each type a name, as in {"stroke": ["s1", "s2"]}.')
    require_few_types(events, "events=")
    if any(isinstance(given, Episodes) and given.type is not None for given in events.values()):
        raise DataError("Name the types in a dict or with Episodes(type=), not both.")
    return _with_valid_end({name: _checked(given) for name, given in events.items()})


def end_of(events: dict[str, Events]) -> str | None:
    """The name of the move that ends an episode, if it has one."""
    return next((each.end for each in events.values() if isinstance(each, Episodes) and each.end is not None), None)


def _with_valid_end(events: dict[str, Events]) -> dict[str, Events]:
    if (end := end_of(events)) is None:
        return events
    first, *others = events.values()
    if others or not isinstance(first, Episodes) or first.type is not None:
        raise DataError("Episodes(end=) makes two states, so it takes one type of event. For more, use read_states.")
    if first.until is None or not isinstance(end, str) or not end.strip() or end in events:
        raise DataError('Episodes(end=) needs until=, and a new name for the end of an episode, such as "discharge".')
    return events


def _checked(events: Any) -> Events:
    def is_pair(item: Any) -> bool:
        return isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[0], str)

    if isinstance(events, Episodes | Between):
        return events
    items = [events] if isinstance(events, str) or (isinstance(events, tuple) and is_pair(events)) else events
    listed = isinstance(items, list | tuple | pd.Index) and len(items)
    if listed and all(isinstance(item, str) or is_pair(item) for item in items):
        return [(item, None) if isinstance(item, str) else (item[0], item[1]) for item in items]
    raise DataError(
        'events must list columns of times, as in ["r1", "r2", ("ptime", "pstat")], or be a table given as '
        f'Episodes(table, time="day"), or be a Between; it is {type(events).__name__} {str(events)[:40]!r}.'
    )


def read_episodes(episodes: Episodes, people: Sheet) -> Sheet:
    """The table as a sheet whose subjects are those of `people`. Its times are still to be read."""
    if "id" not in people.roles:
        raise DataError("Episodes are matched to subjects by their ids, so read_subjects needs id=.")
    asked = {"id": episodes.id or people.roles["id"], "time": episodes.time}
    asked |= {role: name for role in ("until", "type") if (name := getattr(episodes, role)) is not None}
    options: dict[str, Any] = {name: getattr(episodes, name) for name in FILE_OPTIONS}
    # A labelled type is left out, so that it arrives as its labels.
    expect = [name for role, name in asked.items() if isinstance(name, str) and role != "type"]
    frame = read_table(episodes.source, text=expect[:1], expect=expect, **options).copy(deep=False)
    roles = {role: find_column(frame, name, f"the episodes' {role}") for role, name in asked.items()}
    if not len(frame):
        return Sheet(frame, roles, np.zeros(0, dtype=int), people.ids, notes=people.notes)
    codes, ids = read_ids(frame[roles["id"]], "the episodes' id")
    places = pd.Index(people.ids, dtype=object).get_indexer(pd.Index(ids, dtype=object))
    if (places < 0).any():
        raise DataError(
            f"The table of episodes has {counted(int((places[codes] < 0).sum()), 'row')} of "
            f"{subjects(ids[places < 0])}, not among the subjects ({listing(people.ids, 3)}). "
            "Spell the ids alike in both tables. Remove those rows only if they are of people outside the study."
        )
    return Sheet(frame, roles, places[codes], people.ids, notes=people.notes)


def episode_types(table: Sheet, known: tuple[str, ...] | None) -> dict[str, np.ndarray]:
    """The rows of each type. `known` are the types of data that were read before."""
    name = table.roles["type"]
    if not len(table.frame) and known is None:
        raise DataError(f"The table of episodes has no rows, so column {name!r} names no type.")
    codes, found = read_ids(table.frame[name], "type") if len(table.frame) else (table.subject, np.array([]))
    names = known or tuple(found.tolist())
    require_few_types(names, f"Column {name!r} (type)")
    if len({code_key(text.replace(" ", "").rstrip(".,;")) for text in found}) < len(found):
        raise DataError(f"Column {name!r} (type) spells a type in several ways: {listing(found, 12)}. Use one.")
    places = {code_key(text): place for place, text in enumerate(names)}
    kind = np.array([places.get(code_key(text), -1) for text in found], dtype=int)[codes]
    if (kind < 0).any():
        raise DataError(
            f"Column {name!r} has a type other than {listing(names, 12)} in {where(kind < 0, table.ids_of)}."
        )
    return {text: kind == place for place, text in enumerate(names)}
