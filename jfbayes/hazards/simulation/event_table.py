"""Simulated outcomes as a table: one that `read_events` takes, or one that it might have made."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.events import EventData
from jfbayes.data.records import DROPOUT, RECURRENT, TERMINAL, run_starts
from jfbayes.data.spans import Spans, joined
from jfbayes.hazards import timelines
from jfbayes.hazards.bound import BoundHazards
from jfbayes.hazards.records import Records, places
from jfbayes.hazards.simulation.moving import state_table
from jfbayes.hazards.spec import HazardsSpec
from jfbayes.interface.replicator import Outcome

_PLAIN = {RECURRENT: "event", TERMINAL: "death"}  # The columns of processes that have no name.


def flag_columns(spec: HazardsSpec) -> list[str]:
    """Those that a simulation writes."""
    names = (*(spec.event_types or [RECURRENT]), *(spec.causes or [TERMINAL]), *spec.dropouts)
    return [_PLAIN.get(name, name) for name in names]


def flag_roles(spec: HazardsSpec) -> dict[str, Any]:
    """The reader's arguments for those columns."""

    def role(names: tuple[str, ...], unnamed: str) -> Any:
        columns = {name: _PLAIN.get(name, name) for name in names or (unnamed,)}
        return columns[unnamed] if list(columns) == [unnamed] else columns

    roles = {"event": role(spec.event_types, RECURRENT), "terminal": role(spec.causes, TERMINAL)}
    return roles | {"dropout": role(spec.dropouts, DROPOUT) if spec.dropouts else None}


Cut = Callable[[Spans, Spans], tuple[np.ndarray, np.ndarray]]  # From rows and events to each cut's row and time.


def at_events(rows: Spans, events: Spans) -> tuple[np.ndarray, np.ndarray]:
    return events.row, events.upper


def event_table(study: BoundHazards, outcome: Outcome, kept: np.ndarray, cut: Cut) -> pd.DataFrame:
    """Each of the design's rows up to the exit, cut at its events or its visits."""
    design = study.event_table
    upper = np.minimum(design.stop, outcome.exit[design.subject])
    rows = Spans(design.subject, np.arange(len(upper)), np.minimum(design.start, upper), upper, 0 * upper)
    recurrences = {name: outcome.events[name] for name in study.event_types}
    row, stop = map(np.append, cut(rows, joined(*recurrences.values())), (rows.row, rows.upper))
    order = np.lexsort((stop, row))
    row, stop = row[order], stop[order]
    first, last, subject = np.diff(row, prepend=-1) != 0, np.diff(row, append=-1) != 0, design.subject[row]
    columns = {"start": np.where(first, rows.lower[row], np.roll(stop, 1)), "stop": stop}
    for name, events in recurrences.items():
        holder = np.searchsorted(row + 1j * stop, events.row + 1j * events.upper)  # By row, and then by time.
        columns[_PLAIN.get(name, name)] = np.bincount(holder, minlength=len(row))
    for name in study.spec.endings:
        ended = outcome.events[name].per_subject(design.n_subjects)[subject]
        columns[_PLAIN.get(name, name)] = ended * (last & (stop == outcome.exit[subject]))
    return design.frame.iloc[row].assign(**columns)[kept[subject]]


def as_findings(study: BoundHazards, table: pd.DataFrame) -> pd.DataFrame:
    """The table with no finding in the row in which a subject dies or leaves, since no visit ends that row."""
    ended = table[[_PLAIN.get(name, name) for name in study.spec.endings]].any(axis=1)
    unseen = np.where(table[list(study.dropouts)].any(axis=1), np.nan, 0) if study.dropouts else 0
    return table.assign(**{(c := _PLAIN.get(name, name)): table[c].mask(ended, unseen) for name in study.once})


def _until_exit(data: EventData, planned: Spans, exit: np.ndarray) -> Spans:
    """The rows that were reached. An exit that falls in none of them gets an empty one."""
    rows = planned.within(upper=exit)
    lacking = np.flatnonzero(np.bincount(rows.subject, rows.upper == exit[rows.subject], len(exit)) == 0)
    if not len(lacking):
        return rows
    latest = data.first_rows.copy()
    np.maximum.at(latest, rows.subject, rows.row)
    rows = joined(rows, Spans(lacking, latest[lacking], exit[lacking], exit[lacking], np.zeros(len(lacking))))
    return rows.select(np.argsort(rows.row, kind="stable"))


def replicate_table(records: Records, planned: Spans, outcome: Outcome, cut: Cut) -> EventData:
    """The planned rows up to the exit, cut at their events or their visits, without the cost of reading them."""
    data, spec, rows = records.data, records.spec, _until_exit(records.data, planned, outcome.exit)
    if records.followed is not None:
        return state_table(records, rows, outcome)
    unit = np.cumsum(timelines.opens_unit(data))

    def holders(ends: np.ndarray, row: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(ends, unit[row] + 1j * times)  # Complex numbers sort by unit, and then by time.

    planned_ends = unit[rows.row] + 1j * rows.upper
    row, times = cut(rows, joined(*(outcome.events[name] for name in spec.event_types)))
    # They are nearly in order, so a stable sort is quicker than that of np.unique.
    ends = np.sort(np.append(planned_ends, unit[row] + 1j * times), kind="stable")
    ends = ends[run_starts(ends)]
    source = np.searchsorted(planned_ends, ends)
    subject, row, stop = rows.subject[source], rows.row[source], ends.imag
    tally = np.zeros((len(ends), len(data.types)), data.tally.dtype)
    for name in spec.event_types:
        found = holders(ends, outcome.events[name].row, outcome.events[name].upper)
        tally[:, places(name, data.types, RECURRENT)[0]] = np.bincount(found, minlength=len(ends))
    last = np.zeros(data.n_subjects, int)
    np.maximum.at(last, subject, np.arange(len(ends)) * (stop == outcome.exit[subject]))
    causes = np.array([*(places(name, data.causes, TERMINAL)[0] for name in spec.causes), -1])
    reason = None if data.reason is None else np.full(data.n_subjects, -1)
    for name in spec.dropouts:
        reason[outcome.events[name].subject] = places(name, data.reasons, DROPOUT)[0]  # type: ignore[index]
    return dataclasses.replace(
        data,
        frame=data.frame.take(row).reset_index(drop=True),
        subject=subject,
        start=np.where(np.diff(source, prepend=-1), rows.lower[source], np.roll(stop, 1)),
        stop=stop,
        terminal=np.bincount(last[outcome.died], minlength=len(ends)) > 0,
        tally=tally,
        exit=outcome.exit,
        cause=causes[outcome.cause],
        reason=reason,
        **data._taken(("unit", "exposed", "state"), row),
    )
