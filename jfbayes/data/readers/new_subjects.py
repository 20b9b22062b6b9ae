"""New subjects, read in the way that a fit's data were, for forecasts and imputed data sets."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.events import EventData
from jfbayes.data.flags import CENSORING, NO, YES, declared_codes, describe_codes, kind_of, type_of
from jfbayes.data.readers.between import Between
from jfbayes.data.readers.episodes import Episodes
from jfbayes.data.readers.events import from_rows
from jfbayes.data.readers.markers import from_measurements
from jfbayes.data.readers.one_row import from_subjects
from jfbayes.data.readers.states import from_states
from jfbayes.data.records import DROPOUT, RECURRENT, TERMINAL, SubjectData
from jfbayes.data.sheets.intervals import DIED_AFTER
from jfbayes.errors import DataError, listing
from jfbayes.tables.cells import code_key, distinct, is_blank, label
from jfbayes.tables.columns import find_column, fold
from jfbayes.tables.dates import holds_dates
from jfbayes.tables.files import as_frame


def read_like(data: SubjectData, source: Any, *, alive: bool = False) -> Any:
    """A frame or file with the columns that `data` came from, as data of the same kind. Data are returned as they are.

    Where `data` came from a table of subjects and one of episodes, `source` is the pair of them, with a dict of
    tables by type if there were several. With `alive`, as for a forecast, the columns of death, drop-out and weights
    may be left out, and subjects with no follow-up yet are kept. Where `data` has markers beside it, a table of visits,
    or None, comes last.
    """
    if isinstance(source, SubjectData):
        return source
    if isinstance(data, EventData) and data.visits is not None and isinstance(source, tuple) and len(source) > 1:
        *tables, visits = source
        events = read_like(replace(data, visits=None), tables[0] if len(tables) == 1 else tuple(tables), alive=alive)
        empty = data.visits.frame.iloc[:0]
        return events.with_markers(empty if visits is None else visits, **data.visits.arguments)
    reading = reading_of(data)
    first, *rest = source if isinstance(source, tuple) and len(source) == 2 else [source]
    try:
        frame = _frame(first, reading, reading.get("columns", data.roles))
        if reading["reader"] == "read_subjects" and not rest and _has(frame, data.roles["start"]):
            reading = _from_roles(data)  # These are the rows that to_frame() gives.
        if alive:
            _add_survival(frame, reading, reading.get("columns", data.roles))
        arguments = _arguments(frame, reading) | {"source": frame}
        if alive or not _has(frame, arguments.get("frequency", "")):  # Identical people have one forecast.
            arguments.pop("frequency", None)
        if reading["reader"] == "read_subjects":
            arguments["events"] = _events(arguments, rest)
            return from_subjects(arguments, getattr(data, "types", None), keep_unfollowed=alive)
        if rest:
            raise DataError("Those came from one table, so give one table and not a pair.")
        if reading["reader"] == "read_states":
            return from_states(arguments | {"transitions": getattr(data, "graph", None)}, keep_unfollowed=alive)
        reader: Any = from_rows if reading["reader"] == "read_events" else from_measurements
        return reader(arguments, keep_unfollowed=alive)
    except DataError as error:
        raise DataError(
            f"The new data cannot be read as the fitted data were. {error} "
            f"For other columns or options, read them with jf.{reading['reader']} and pass the result."
        ) from None


def reading_of(data: SubjectData) -> dict[str, Any]:
    return data.reading or _from_roles(data)


def _has(frame: pd.DataFrame, name: str) -> bool:
    return fold(name) in map(fold, frame.columns)


def _frame(source: Any, reading: Mapping[str, Any], columns: Mapping[str, str]) -> pd.DataFrame:
    options = {name: reading["arguments"].get(name) for name in ("encoding", "decimal")}
    ids = [columns["id"]] if "id" in columns else []
    frame = as_frame(source, text=ids, expect=list(columns.values()), **options).copy(deep=False)
    if len(frame) == 1 and ids and not _has(frame, ids[0]):
        frame[ids[0]] = "1"
    return frame


def _add_survival(frame: pd.DataFrame, reading: Mapping[str, Any], columns: Mapping[str, str]) -> None:
    """Fill in the columns that say nothing about a subject who is alive."""
    optional = ("terminal", DIED_AFTER, "dropout", "weights", "to")
    needed = {name for role, name in columns.items() if kind_of(role) not in optional}
    for role, name in columns.items():
        if name in needed or (_has(frame, name) and frame[find_column(frame, name, role)].notna().any()):
            continue
        zero_is_death = any(code_key(code) == 0 and roles for code, roles in reading["codes"].get(name, {}).items())
        column = find_column(frame, name, role) if _has(frame, name) else name
        frame[column] = {"weights": 1, DIED_AFTER: np.nan, "to": np.nan}.get(role, "alive" if zero_is_death else 0)


def _arguments(frame: pd.DataFrame, reading: Mapping[str, Any]) -> dict[str, Any]:
    arguments = {name: value for name, value in reading["arguments"].items() if name not in ("encoding", "sheet")}
    if not holds_dates(frame[find_column(frame, arguments["stop"], "stop")]):
        arguments.pop("date_origin", None)  # Numbers are on the study's clock already, as to_frame() gives them.
    censored = {
        name: _censoring_codes(frame[find_column(frame, name, "the status")], known, arguments.get("censored"))
        for name, known in reading["codes"].items()
    }
    if reading["reader"] == "read_states":
        censored[arguments["to"]] = [*map(label, declared_codes(arguments.get("censored"), arguments["to"]))]
    return arguments | {"censored": censored}


def _censoring_codes(column: pd.Series, known: Mapping[str, list[str]], censored: Any) -> list[str]:
    """The codes that mean that nothing happened. One that the fitted data do not explain is refused."""
    meant = {code_key(code) for code, roles in known.items() if roles}
    idle = (set(map(code_key, known)) | declared_codes(censored, str(column.name)) | CENSORING) - meant
    present = [text for text in map(label, distinct(column)[1]) if not is_blank(text)]
    allowed = meant | idle | (YES if meant <= YES else set())
    if unknown := [text for text in present if code_key(text) not in allowed]:
        raise DataError(
            f"Column {column.name!r} has the new code {listing(unknown)}; theirs are {describe_codes(known)}."
        )
    return [text for text in present if code_key(text) in idle]


def _events(arguments: Mapping[str, Any], rest: list[Any]) -> Any:
    """The `events=` of `read_subjects`, with the new tables of episodes in it."""
    events: dict[str, Any] = {
        name: Between(**given) if isinstance(given, Mapping) and "last_free" in given else given
        for name, given in arguments.get("events", {}).items()
    }
    names = [name for name, given in events.items() if isinstance(given, Mapping)]
    if bool(names) != bool(rest):
        raise DataError(
            "Their events were in a second table, so give the pair (subjects, episodes), with None for no episodes."
            if names
            else "Those came from one table, so give one table and not a pair."
        )
    for name in names:
        table, options = rest[0], {key: value for key, value in events[name].items() if key != "sheet"}
        if isinstance(table, Mapping) and set(table) == set(names):
            table = table[name]
        elif table is not None and len(names) > 1:
            raise DataError(f"Give the episodes as a dict with a table, or None, for each of {listing(names)}.")
        if table is None:
            columns = [options.get("id", arguments["id"]), *(options.get(key) for key in ("time", "until", "type"))]
            table = pd.DataFrame(columns=[column for column in columns if column])
        events[name] = Episodes(table, **options)
    return events[RECURRENT] if list(events) == [RECURRENT] else events or None


def _from_roles(data: SubjectData) -> dict[str, Any]:
    """How to read the data's own table. What its codes mean is found from the rows that have them."""
    arguments: dict[str, Any] = {"time_unit": data.time_unit}
    codes: dict[str, dict[str, list[str]]] = {}
    for role, name in data.roles.items():
        given: Any = name
        if kind_of(role) in ("event", "terminal", "dropout", "at_risk"):
            present = [label(value) for value in distinct(data.frame[name])[1]]
            meant = [label(value) for value in distinct(data.frame[name][_flagged(data, role)])[1]]
            for code in present:
                codes.setdefault(name, {}).setdefault(code, []).extend([role] if code in meant else [])
            if not all(code_key(code) in (YES if code in meant else NO) for code in present):
                if not meant:
                    raise DataError(
                        f"The fit does not record which code of {name!r} stands for {role}. Read the new data with "
                        "jf.read_events or jf.read_markers, and pass the result."
                    )
                given = [name, meant]
        if type_of(role):
            arguments.setdefault(kind_of(role), {})[type_of(role)] = given
        else:
            arguments[role] = given
    reader = "read_events" if isinstance(data, EventData) else "read_markers"
    return {"reader": reader, "arguments": arguments, "codes": codes}


def _flagged(data: Any, role: str) -> np.ndarray:
    if kind_of(role) == "terminal":
        flagged = data.cause[data.subject] == data.causes.index(type_of(role) or TERMINAL)
        return flagged & data.terminal if isinstance(data, EventData) else flagged
    if kind_of(role) == "dropout":
        flagged = data.reason[data.subject] == data.reasons.index(type_of(role) or DROPOUT)
        return flagged & np.isin(np.arange(len(flagged)), data.last_rows) if isinstance(data, EventData) else flagged
    flags = data.tally if kind_of(role) == "event" else data.exposed
    return flags[:, data.types.index(type_of(role) or RECURRENT)] > 0
