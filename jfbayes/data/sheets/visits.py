"""A table with one row a visit, which `with_markers` matches to subjects who were read before."""

from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.records import SubjectData, rows_of
from jfbayes.data.sheets.frequencies import originals
from jfbayes.data.sheets.identifiers import read_ids
from jfbayes.data.sheets.intervals import DIED_AFTER, require_alive
from jfbayes.data.sheets.sheet import Sheet
from jfbayes.data.sheets.times import Clock, Timed, read_times
from jfbayes.data.visits import Visits
from jfbayes.errors import DataError, counted, listing, subjects
from jfbayes.tables.columns import find_column
from jfbayes.tables.dates import holds_dates, require_option
from jfbayes.tables.files import read_table


def read_visits(
    data: SubjectData, source: Any, id: str | None, time: str, after_exit: str, unmatched: str, options: dict[str, Any]
) -> tuple[Visits, list[str]]:
    """The visits of these subjects, and notes of what was dropped."""
    require_option("after_exit", after_exit, ("error", "drop"))
    require_option("unmatched", unmatched, ("error", "drop"))
    if "id" not in data.roles:
        raise DataError("Visits are matched to subjects by their ids, so read the events with id=.")
    asked = {"id": data.roles["id"] if id is None else id, "time": time}
    expect = [name for name in asked.values() if isinstance(name, str)]
    frame = read_table(source, text=expect[:1], expect=expect, **options).copy(deep=False)
    roles = {role: find_column(frame, name, f"the visits' {role}") for role, name in asked.items()}
    arguments = roles | {"after_exit": after_exit, "unmatched": unmatched, "decimal": options["decimal"]}
    if not len(frame):
        return Visits(frame, np.zeros(0, int), np.zeros(0), arguments), []
    table = _matched(frame, roles, data, unmatched)
    _read_times(table, data)
    exit = data.exit[table.subject]
    late = table.tied("time", exit, "the end of follow-up") > exit
    if after_exit == "error":
        table.refuse(
            late,
            f"The visits' column {table.named('time')} is after the end of follow-up",
            'Put both tables on the same clock, or pass after_exit="drop" to leave those visits out.',
        )
    table.sort(np.nan_to_num(table.values["time"], nan=np.inf))
    if late.any():
        late = table.values["time"] > data.exit[table.subject]
        owners = subjects(table.ids_of(np.flatnonzero(late)))
        table.report(f"Dropped {counted(int(late.sum()), 'visit')} after the end of follow-up, of {owners}.")
        table.keep(np.flatnonzero(~late))
    if data.last_alive is not None:
        last = data.last_alive[table.subject]
        require_alive(table, table.tied("time", last, "the last contact") > last, "a visit", data.roles[DIED_AFTER])
    return Visits(table.frame, table.subject, table.values["time"], arguments), table.notes


def _matched(frame: pd.DataFrame, roles: dict[str, str], data: SubjectData, unmatched: str) -> Sheet:
    """A visit of a subject who was repeated by frequency= is a visit of each copy."""
    (codes, ids), known = read_ids(frame[roles["id"]], "the visits' id"), data.ids
    places = pd.Index(known, dtype=object).get_indexer(pd.Index(ids, dtype=object))
    subject = places[codes]
    if "frequency" in data.roles:
        visited = pd.Index(ids, dtype=object).get_indexer(pd.Index(originals(data), dtype=object))
        copies = np.flatnonzero((visited >= 0) & (places[visited] < 0))
        order = np.argsort(codes, kind="stable")
        copy, shared = rows_of(codes[order], visited[copies])
        places[visited[copies]] = copies
        others = np.flatnonzero(~np.isin(codes, visited[copies]))
        subject = np.r_[subject[others], copies[copy]]
        frame = frame.take(np.r_[others, order[shared]]).reset_index(drop=True)
        frame[roles["id"]] = np.r_[ids[codes[others]], known[copies[copy]]]
    table = Sheet(frame, roles, subject, known)
    if (strange := table.subject < 0).any():
        rows = f"{counted(int(strange.sum()), 'visit')} of {subjects(ids[places < 0])}"
        if unmatched == "error" or strange.all():
            raise DataError(
                f"The table of visits has {rows}, not among the subjects ({listing(known, 3)}). "
                'Spell the ids alike in both tables, or if those people are outside the study, pass unmatched="drop".'
            )
        table.report(f"Dropped {rows}, not in the table of events.")
        table.keep(np.flatnonzero(~strange))
    return table


def _read_times(table: Sheet, data: SubjectData) -> None:
    """Read the visits' times on the events' clock: dates count from the origin that those were read with."""
    read, dated = (data.reading or {}).get("arguments", {}), holds_dates(table.frame[table.roles["time"]])
    if dated and read.get("date_origin") is None:
        raise DataError(
            f"The visits' column {table.named('time')} holds dates, but the events' times were numbers. Give both as "
            "numbers on one clock, or both as dates and read the events with date_origin=."
        )
    people = Sheet(data.frame.copy(deep=False), data.roles, data.subject, data.ids, {"stop": np.zeros(1)})
    clock = Clock(read["date_origin"] if dated else None, data.time_unit, read.get("date_order"))
    read_times(people, [Timed(table, "time", False)], clock)
