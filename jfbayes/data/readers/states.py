"""`read_states`, which reads and checks rows of time in a state."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.events import EventData
from jfbayes.data.flags import CENSORING, NO, Flag, Flags, by_role, declared_codes
from jfbayes.data.readers import stays
from jfbayes.data.readers.between import Between
from jfbayes.data.records import run_starts
from jfbayes.data.sheets import frequencies
from jfbayes.data.sheets.roles import read_sheet
from jfbayes.data.sheets.sheet import Sheet
from jfbayes.data.sheets.times import Clock, read_times, timed_roles
from jfbayes.data.transitions import StateGraph, refuse_visits
from jfbayes.errors import DataError, counted, listing, subjects, suggestion, warn
from jfbayes.tables.cells import code_key, distinct, is_blank, label, spread
from jfbayes.tables.columns import find_column, fold, where

_STATUS = "event"  # The role of a long layout's flag.


def read_states(
    source: Any,
    *,
    id: str,
    start: str | None = None,
    stop: str,
    state: str,
    to: str,
    transitions: Mapping[str, Any] | None = None,
    status: Flag | None = None,
    entry: str | None = None,
    dropout: Flags | None = None,
    weights: str | None = None,
    frequency: str | None = None,
    instant_stay: float | None = None,
    exact_times: bool = True,
    censored: Any = None,
    date_origin: Any = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> EventData:
    """Read and check a multi-state table, in which a row is time in one state. Its other columns are covariates.

    A move to a state that can be left is a type of event, and a move to one that cannot is a cause of death. In
    formulas, the current state is the factor `state`, and the gap clock is the time since entering it.

    Args:
        source: A path or a frame, in any row order.
        id, start, stop, entry, dropout, weights, frequency: As for `read_events`.
        date_origin, time_unit, date_order, encoding, decimal, sheet: As for `read_events`.
        state: The column of states in which the rows are spent.
        to: The column of states that are entered at `stop`. An empty cell, or the same state, is no move.
        transitions: Each move's name, with the state or states that it leaves and the one that it enters. By default,
            each move that was seen is one, with a name such as "home_to_hospital".
        status: For mstate's long layout, which has a row for each possible move: the flag of the one that happened.
            A column called "status" is found by itself.
        instant_stay: The length to give a stay of no length, such as half a day. By default it keeps none.
        exact_times: False declares that states were seen only at visits, which is not supported.
        censored: Further codes in `to` that mean no move.

    Returns:
        An `EventData`. Print it to see the table of moves.

    Example:
        >>> rows = {"id": [1, 1, 2], "start": [0, 3, 0], "stop": [3, 4, 9]}
        >>> rows |= {"from": ["home", "hospital", "home"], "to": ["hospital", "dead", None]}
        >>> jf.read_states(rows, id="id", start="start", stop="stop", state="from", to="to")
    """
    return frequencies.with_hint(from_states(dict(locals())))


def from_states(arguments: dict[str, Any], *, keep_unfollowed: bool = False) -> EventData:
    """`read_states`. A subject with no follow-up says nothing to a fit, but may want a forecast."""
    option = arguments.get
    _refuse_visits(arguments)
    clock = Clock(option("date_origin"), option("time_unit"), option("date_order"))
    graph = None if option("transitions") is None else StateGraph.declared(option("transitions"))
    times, leaves = {role: option(role) for role in ("start", "stop", "entry")}, by_role("dropout", option("dropout"))
    table = read_sheet(arguments, times, leaves | by_role(_STATUS, option("status")))
    table.roles |= {role: find_column(table.frame, arguments[role], role) for role in ("state", "to")}
    if table.roles["state"] == table.roles["to"]:
        raise DataError(f"Column {table.named('state')} is given as to= too. A row needs the state that follows it.")
    read_times(table, timed_roles(table, times, ()), clock)
    names = _read_states(table, graph, option("censored"))
    stays.one_row_each(table, _status(table))
    graph = graph or _graph_seen(table, names)
    _place_moves(table, graph, names)
    table.values["reason"] = table.exits_by_row((), leaves)[1]
    stays.put_in_order(table, graph)
    stays.lengthen(table, option("instant_stay"))
    _add_factor(table, graph)

    rows, first = table.values, run_starts(table.subject)
    exit, begin = np.maximum.reduceat(rows["stop"], first), rows["start"][first]
    entered = _entries(table, begin, exit)
    place_of_cause = {graph.transitions.index(move): place for place, move in enumerate(graph.causes)}
    cause = np.array([*(place_of_cause.get(i, -1) for i in range(len(graph.transitions))), -1])[rows["move"]]
    tally = rows["move"][:, None] == np.array([graph.transitions.index(move) for move in graph.events], int)
    empty = (exit == begin) & (np.maximum.reduceat(rows["move"], first) < 0) & (not keep_unfollowed)
    copies, note = frequencies.by_id(table), _without_follow_up(table, empty)
    fields = table.subject_fields("read_states", arguments | {"transitions": graph.as_given()})
    fields["causes"] = tuple(move.name for move in graph.causes)
    if _STATUS in table.roles:
        fields["roles"] = {("status" if role == _STATUS else role): name for role, name in table.roles.items()}
        fields["reading"]["codes"].pop(table.roles[_STATUS], None)
    data = EventData(
        unit=np.zeros(len(cause), np.int64),
        start=rows["start"],
        stop=rows["stop"],
        types=tuple(move.name for move in graph.events),
        tally=tally.astype(np.int32),
        exposed=graph.open_in(graph.events)[rows["state"]],
        terminal=cause >= 0,
        entry=entered,
        exit=exit,
        cause=np.maximum.reduceat(cause, first),
        reason=np.maximum.reduceat(rows["reason"], first) if leaves else None,
        graph=graph,
        state=rows["state"],
        **fields,
    )
    return frequencies.repeated(data.subset(~empty, note) if note else data, copies)


def _refuse_visits(arguments: Mapping[str, Any]) -> None:
    if not arguments.get("exact_times", True):
        raise refuse_visits("exact_times=False")
    moves = transitions.values() if isinstance(transitions := arguments.get("transitions"), Mapping) else ()
    parts = [part for move in moves if isinstance(move, tuple | list) for part in move]
    if any(isinstance(given, Between) for given in (*arguments.values(), *moves, *parts)):
        raise refuse_visits("jf.Between")


def _read_states(table: Sheet, graph: StateGraph | None, censored: Any) -> list[str]:
    """The names of the states in the table. The values `state` and `to` become places among them, or -1 for none."""
    names: dict[Any, str] = {}
    idle = declared_codes(censored, table.roles["to"])
    for role in ("state", "to"):
        column = table.frame[table.roles[role]]
        codes, values = distinct(column)
        texts = [label(value) for value in values]
        if role == "to":  # A word such as "censored" names a state only if the user or a row says that it does.
            unknown = {code_key(t) for t in texts if code_key(t) not in names and not (graph and graph.find(t) >= 0)}
            idle |= unknown & (CENSORING if graph else CENSORING - NO | {0.0})
        skipped = [is_blank(text) or (role == "to" and code_key(text) in idle) for text in texts]
        if words := [text for text, skip in zip(texts, skipped, strict=True) if skip and not is_blank(text)]:
            doubted = graph is None and censored is None and "0" in words  # It could as well be the code of death.
            text = f"In column {table.named(role)}, {listing(words)} is taken to mean no move."
            table.report(f"{text} If it is a state, give transitions=.") if doubted else table.notes.append(text)
        levels = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else ()
        rank = {label(level): place for place, level in enumerate(levels)}
        present = [text for text, skip in zip(texts, skipped, strict=True) if not skip]
        for text in sorted(present, key=lambda t: (rank.get(t, 0), isinstance(code_key(t), str), code_key(t), t)):
            names.setdefault(code_key(text), text)
        known = {key: place for place, key in enumerate(names)}
        places = [-1 if skip else known[code_key(text)] for text, skip in zip(texts, skipped, strict=True)]
        table.values[role] = spread(places, codes, -1, int)
    table.refuse(
        table.values["state"] < 0, f"Column {table.named('state')} is missing", "Give the state in which it is spent."
    )
    return list(names.values())


def _status(table: Sheet) -> np.ndarray | None:
    """Which rows' moves happened, if the table has the long layout. mstate calls the columns trans and status."""
    columns = {fold(name): name for name in table.frame.columns if name not in table.roles.values()}
    if _STATUS not in table.roles and "status" in columns:
        flags = table.frame[columns["status"]]
        if flags.isin([0, 1]).all() and ("trans" in columns or stays.lists_possible_moves(table)):
            table.roles[_STATUS], table.values[_STATUS] = columns["status"], flags.to_numpy() == 1
            table.notes.append(f"A row is taken for a possible move, which happened if column {flags.name!r} is 1.")
    return table.values.get(_STATUS)


def _graph_seen(table: Sheet, names: list[str]) -> StateGraph:
    state, to = table.values["state"], table.values["to"]
    pairs = np.divmod(np.unique((state * len(names) + to)[to >= 0]), len(names))
    moves = {f"{names[i]}_to_{names[j]}": ([names[i]], names[j]) for i, j in zip(*pairs, strict=True)}
    if not moves:
        raise DataError(f"Column {table.named('to')} has no move at all. Check that it is the right column.")
    return StateGraph.of([names[place] for place in np.unique(state)], moves)


def _place_moves(table: Sheet, graph: StateGraph, names: list[str]) -> None:
    """Make the values `state` and `to` places in the graph, and `move` the transition of each row, or -1."""
    places = np.array([*map(graph.find, names), -1])
    for role in ("state", "to"):
        given = table.values[role]
        if (unknown := (given >= 0) & (places[given] < 0)).any():
            name = names[given[unknown.argmax()]]
            other = " If it means no move, list it in censored=." if role == "to" else ""
            raise DataError(
                f"Column {table.named(role)} has {name!r}, which transitions= lacks, in "
                f"{where(unknown, table.ids_of)}. Correct it, or add its moves.{other} {suggestion(name, graph.states)}"
            )
        table.values[role] = places[given]
    state, to = table.values["state"], table.values["to"]
    if (ended := state >= graph.living).any():
        table.refuse(
            ended,
            f"Time is spent in {graph.states[state[ended.argmax()]]!r}, which no transition leaves,",
            "Remove the rows after follow-up has ended, or add the moves out of that state to transitions=.",
        )
    possible = np.full((graph.living, len(graph.states) + 1), -1)
    for index, move in enumerate(graph.transitions):
        possible[list(move.origins), move.target] = index
    table.values["move"] = possible[state, to]
    if (impossible := (to >= 0) & (table.values["move"] < 0)).any():
        row = impossible.argmax()
        table.refuse(
            impossible & (state == state[row]) & (to == to[row]),
            f"There is a move from {graph.states[state[row]]!r} to {graph.states[to[row]]!r}, which is impossible,",
            "Add it to transitions=, or correct the row. If another state came between, give that a row of its own, "
            "which may have no length.",
        )


def _add_factor(table: Sheet, graph: StateGraph) -> None:
    for name in (name for name in table.frame.columns if fold(name) == fold(graph.column)):
        codes, values = distinct(table.frame[name])
        same = (spread([*map(graph.find, values)], codes, -1, int) == table.values["state"]).all()
        if not same:
            raise DataError(
                f"Column {name!r} is not the current state, which is what {graph.column!r} means in a formula for "
                "these data. Rename it."
            )
        table.frame = table.frame.rename(columns={name: graph.column})
        table.roles = {role: graph.column if column == name else column for role, column in table.roles.items()}
    table.frame[graph.column] = graph.factor(table.values["state"])


def _entries(table: Sheet, begin: np.ndarray, exit: np.ndarray) -> np.ndarray:
    if "entry" not in table.roles:
        return begin
    table.tied("entry", begin[table.subject], "the subject's first time")
    entered = table.entries(exit)
    table.refuse_subjects(
        entered < begin,
        f"{table.named('entry')} is before the first {table.named('start' if 'start' in table.roles else 'stop')}",
        "The state is unknown in between. Add a row for that time, or let the subject enter with the first row.",
    )
    return entered


def _without_follow_up(table: Sheet, empty: np.ndarray) -> str | None:
    if empty.all():
        raise DataError(f"No subject has any follow-up time. Check that {table.named('stop')} is the right column.")
    if not empty.any():
        return None
    left = counted(int((~empty).sum()), "subject")
    warn(note := f"Dropped {subjects(table.ids[empty])} with no follow-up time and no move, which leaves {left}.")
    return note
