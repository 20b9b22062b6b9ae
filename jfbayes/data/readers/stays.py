"""From the rows of a multi-state table to each subject's unbroken path through the states, for `read_states`."""

from collections import Counter, defaultdict
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.records import run_starts
from jfbayes.data.sheets.sheet import Sheet
from jfbayes.data.transitions import StateGraph
from jfbayes.errors import DataError, counted, listing, subjects


def _same_stay(table: Sheet) -> tuple[np.ndarray, np.ndarray]:
    """An order of the rows, and whether each has the subject, times and state of the one before it."""
    keys = [table.values[role] for role in ("state", "start", "stop") if role in table.values] + [table.subject]
    order = np.lexsort([table.values["to"], *keys])
    return order, np.append(False, np.all([np.diff(key[order]) == 0 for key in keys], axis=0))


def lists_possible_moves(table: Sheet) -> bool:
    """Whether some stay that has a length has several rows, with different states to go to."""
    order, repeats = _same_stay(table)
    lasting = (table.values["stop"] > table.values.get("start", np.inf))[order]
    return bool((repeats & lasting)[1:][np.diff(table.values["to"][order]) != 0].any())


def one_row_each(table: Sheet, happened: np.ndarray | None) -> None:
    """Leave `to` set only where there is a move. Of a stay's rows in the long layout, one is kept."""
    if happened is not None:
        order, repeats = _same_stay(table)
        stay, happened = np.cumsum(~repeats) - 1, happened[order]
        table.keep(order)
        table.refuse(happened & (table.values["to"] < 0), f"A move has no {table.named('to')}", "Give its state.")
        free = [name for name in table.frame.columns if name not in table.roles.values()]
        if varying := [n for n in free if (np.diff(pd.factorize(table.frame[n])[0]) != 0)[repeats[1:]].any()]:
            table.frame = table.frame.drop(columns=varying)
            table.notes.append(
                f"Left out the columns {listing(varying, 8)}, which differ between the possible moves of one stay. "
                "Each move has a formula of its own, so covariates need no expanding."
            )
        table.values["to"] = np.where(happened, table.values["to"], -1)
        table.frame[table.roles["to"]] = table.frame[table.roles["to"]].where(happened)
        table.keep(np.flatnonzero(happened | (~repeats & (np.bincount(stay, happened) == 0)[stay])))
    table.values["to"] = np.where(table.values["to"] == table.values["state"], -1, table.values["to"])


def put_in_order(table: Sheet, graph: StateGraph) -> None:
    """Sort the rows, give each a `start`, and refuse a path that is broken."""
    given = "start" in table.roles
    if given:
        table.tied("start", table.values["stop"], table.named("stop"), table.values["start"] > table.values["stop"])
        table.refuse(
            table.values["stop"] < table.values["start"],
            f"Column {table.named('stop')} is before {table.named('start')}",
            "Both are times since the origin: stop is not the length of the stay.",
        )
        # A stay of no length is at the end of the one before it, even if rounding has moved it.
        table.sort(table.values["stop"], table.values["start"], table.values["state"], table.values["to"])
        later = np.append(False, np.diff(table.subject) == 0)
        table.tied("start", np.roll(table.values["stop"], 1), "the stop before it", later)
        table.values["stop"] = np.maximum(table.values["stop"], np.where(later, table.values["start"], 0.0))
    else:
        table.sort(table.values["stop"], table.values["state"], table.values["to"])
    table.keep(_chained(table, given))
    rows, later = table.values, np.append(False, np.diff(table.subject) == 0)
    if not given:
        rows["start"] = np.where(later, np.roll(rows["stop"], 1), rows.get("entry", 0.0))
        table.refuse(rows["stop"] < rows["start"], f"Column {table.named('stop')} is before entry", "Give start= too.")
    _require_unbroken(table, graph, later)
    if (instant := (rows["start"] == rows["stop"]) & (rows["to"] >= 0)).any():
        table.notes.append(
            f"Kept {counted(int(instant.sum()), 'move')} of {subjects(table.ids_of(instant))} after a stay of no "
            "length."
        )


def _chained(table: Sheet, by_start: bool) -> np.ndarray:
    """An order in which the rows that share their times follow on from each other's states, where there is one."""
    state, to, stop = (table.values[role] for role in ("state", "to", "stop"))
    after, order = np.where(to < 0, state, to), np.arange(len(stop))
    tied = (np.diff(table.subject) == 0) & (np.diff(stop) == 0)
    tied &= np.diff(table.values["start"]) == 0 if by_start else True
    edges = np.flatnonzero(np.diff(np.r_[False, tied, False]))
    for first, last in edges.reshape(-1, 2).tolist():
        rows = list(range(first, last + 1))
        if first and table.subject[first - 1] == table.subject[first]:
            begin = after[order[first - 1]]
        else:  # The state that is left once more than it is entered; or in a loop, the one that comes next.
            surplus = Counter(state[rows].tolist()) - Counter(after[rows].tolist())
            follows = last + 1 < len(stop) and table.subject[last + 1] == table.subject[last]
            begin = next(iter(surplus), state[last + 1 if follows else first])
        # Rows that end follow-up are tried last.
        if len(path := _path(sorted(rows, key=lambda row: table.values["reason"][row]), state, after, begin)) == len(
            rows
        ):
            order[rows] = path
    return order


def _path(rows: list[int], state: np.ndarray, after: np.ndarray, begin: int) -> list[int]:
    """The rows as one walk from a state, by Hierholzer's algorithm."""
    waiting = defaultdict(list)
    for row in reversed(rows):
        waiting[state[row]].append(row)
    stack, path = [(begin, -1)], []
    while stack:
        if leaving := waiting[stack[-1][0]]:
            stack.append((after[leaving[-1]], leaving.pop()))
        else:
            path.append(stack.pop()[1])
    return path[-2::-1]


def _require_unbroken(table: Sheet, graph: StateGraph, later: np.ndarray) -> None:
    start, stop, state, to, reason = (table.values[role] for role in ("start", "stop", "state", "to", "reason"))
    previous, reached = np.roll(stop, 1), np.roll(np.where(to < 0, state, to), 1)
    if (overlap := later & (start < previous)).any():
        row = overlap.argmax()
        table.refuse(
            overlap,
            f"Stays overlap, as ({start[row - 1]:.10g}, {stop[row - 1]:.10g}] and "
            f"({start[row]:.10g}, {stop[row]:.10g}] do,",
            "A subject is in one state at a time. Count time from the origin, and remove rows that were entered twice. "
            "If each possible move has a row, as in mstate, give status= the flag of the one that happened.",
        )
    if (dead := later & (reached >= graph.living)).any():
        table.refuse(
            dead,
            f"Follow-up goes on after a move to {graph.states[reached[dead.argmax()]]!r}, which no transition leaves,",
            "Correct the time of that move, or remove the later rows.",
        )
    if (jump := later & (state != reached)).any():
        row = jump.argmax()
        table.refuse(
            jump,
            f"A row starts in another state than the last one ended in, as {graph.states[state[row]]!r} follows "
            f"{graph.states[reached[row]]!r} at time {start[row]:.10g},",
            f"Put the move in the earlier row's {table.named('to')}, or add the stay that is missing. States that are "
            "seen only at visits are not supported.",
        )
    if (gap := later & (start > previous)).any():
        row = gap.argmax()
        table.refuse(
            gap,
            f"The state is unknown for a time, as from {previous[row]:.10g} to {start[row]:.10g},",
            "Start each row where the last one stopped, or end the subject's follow-up at the break.",
        )
    table.refuse(
        (reason >= 0)
        & ((stop < table.latest(stop)[table.subject]) | (table.latest(to)[table.subject] >= graph.living)),
        "A drop-out is not the end of follow-up",
        "Flag only the last row of a subject who leaves the study alive.",
    )


def lengthen(table: Sheet, length: Any) -> None:
    """Give each stay of no length that ends in a move this one, by putting the move, and any that it passes, later."""
    if length is None:
        return
    if isinstance(length, bool) or not isinstance(length, Real) or not 0 < float(length) < np.inf:
        raise DataError(f"instant_stay must be a positive length of time, such as half a day, not {length!r}.")
    rows, first = table.values, run_starts(table.subject)
    instant = (rows["start"] == rows["stop"]) & (rows["to"] >= 0)
    added = pd.Series(instant * float(length)).groupby(table.subject).cumsum()
    pushed = (rows["start"] - added.groupby(table.subject).shift(fill_value=0.0)).groupby(
        table.subject
    ).cummax() + added
    stop = np.where(instant, pushed, rows["stop"])
    stop = pd.Series(stop).groupby(table.subject).cummax().to_numpy()
    start = np.roll(stop, 1)
    start[first] = rows["start"][first]
    table.refuse(
        (start == stop) & (rows["to"] >= 0),
        f"instant_stay={length:g} leaves the next stay no length",
        "Use a shorter one, such as half the unit of recording.",
    )
    rows["start"], rows["stop"] = start, stop
    for role in {"start", "stop"} & table.roles.keys():
        table.frame[table.roles[role]] = rows[role]
    if instant.any():
        table.notes.append(f"Each of those stays was given the length {length:g}, by putting its end later.")
