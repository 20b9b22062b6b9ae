"""From a table's rows to the intervals over which each rate is integrated."""

import dataclasses
from typing import Any

import numpy as np

from jfbayes.data.events import EventData
from jfbayes.data.spans import Spans


def opens_unit(data: EventData) -> np.ndarray:
    """Which rows are the first of their subject and unit."""
    return (np.diff(data.subject, prepend=-1) != 0) | (np.diff(data.unit, prepend=0) != 0)


def closes_unit(data: EventData) -> np.ndarray:
    return np.roll(opens_unit(data), -1)


def earlier_in_unit(data: EventData, tally: np.ndarray) -> np.ndarray:
    """The events in the unit's rows before each row."""
    before = np.cumsum(tally) - tally
    return before - before[np.maximum.accumulate(np.arange(len(tally)) * opens_unit(data))]


def rows(data: EventData, restarts: np.ndarray | None = None) -> Spans:
    """One interval a row. A gap clock restarts after the rows in `restarts`, and runs on through gaps in risk."""
    index, zero = np.arange(len(data.start)), np.zeros(len(data.start))
    if restarts is not None:
        first = opens_unit(data)
        latest = np.maximum.accumulate(index * (first | np.roll(restarts, 1)))
        zero = np.where(first, data.start, np.roll(data.stop, 1))[latest]
    return Spans(data.subject, index, data.start, data.stop, zero)


def lifetime(data: EventData, origin: float) -> Spans:
    """The spans from the origin to exit: a row lasts until the next one starts, and the first reaches back."""
    rows = np.lexsort((data.stop, data.start, data.subject)) if data.unit.any() else np.arange(len(data.start))
    subject, start = data.subject[rows], data.start[rows]
    first = np.diff(subject, prepend=-1) != 0
    lower = np.where(first, origin, start)
    upper = np.where(np.roll(first, -1), data.exit[subject], np.roll(start, -1))
    return Spans(subject, rows, lower, upper, np.zeros(len(rows)))


def without_gaps(data: EventData) -> EventData:
    """The data with a row, not at risk of recurrences, for each gap. An event just before a gap is previous in it."""
    gap = ~closes_unit(data) & (np.roll(data.start, -1) > data.stop)
    if not gap.any():
        return data
    source = np.repeat(np.arange(len(gap)), 1 + gap)
    real = np.append(True, np.diff(source) != 0)
    return dataclasses.replace(
        data,
        frame=data.frame.take(source).reset_index(drop=True),
        subject=data.subject[source],
        unit=data.unit[source],
        start=np.where(real, data.start[source], data.stop[source]),
        stop=np.where(real, data.stop[source], np.roll(data.start, -1)[source]),
        terminal=data.terminal[source] & real,
        tally=data.tally[source] * real[:, None],
        exposed=exposure(data)[source] & real[:, None],
    )


def exposure(data: EventData) -> np.ndarray:
    return np.ones(data.tally.shape, bool) if data.exposed is None else data.exposed


def findings(data: EventData, tally: np.ndarray, exposed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first positive finding among those at the rows' ends, and each subject's last negative one before it.

    A row that ends in death ends in no visit. A finding may stay positive, and a count above 1 is left for refusal.
    """
    later = earlier_in_unit(data, tally) > 0
    visit = (data.stop <= data._seen_until[data.subject]) & ~data.terminal & exposed
    last = data.start[data.first_rows]
    negative = visit & ~later & (tally == 0)
    np.maximum.at(last, data.subject[negative], data.stop[negative])
    return np.where(later & (tally == 1), 0, tally), last


def known_at(data: EventData, landmark: np.ndarray) -> EventData:
    """Each subject's events and measurements up to their landmark, at which they are alive."""
    limit, visits = landmark[data.subject], data.visits
    kept, finished = data.start <= limit, (data.stop <= limit)[:, None]
    kept[data.first_rows[np.bincount(data.subject, kept) == 0]] = True  # Entered, but not yet at risk.
    # A count is not known until its visit, and nor is it known to be 0.
    exposed, free = data.exposed, None if data.last_free is None else np.minimum(data.last_free, landmark[:, None])
    if data.counted and data.unit.any():
        exposed = exposure(data) & finished
    elif data.counted:
        free = np.full((len(landmark), len(data.types)), np.nan) if free is None else free
        np.fmin.at(free, data.subject[~finished[:, 0]], np.minimum(data.start, limit)[~finished[:, 0], None])
    columns: dict[str, Any] = {
        "subject": data.subject,
        "unit": data.unit,
        "start": np.minimum(data.start, limit),
        "stop": np.minimum(data.stop, limit),
        "terminal": np.zeros(len(limit), bool),
        "tally": data.tally * finished,
        "exposed": exposed,
        "state": data.state,
    }
    columns = {name: column if column is None else column[kept] for name, column in columns.items()}
    return dataclasses.replace(
        data,
        frame=data.frame[kept].reset_index(drop=True),
        exit=landmark,
        cause=np.full(len(landmark), -1),
        reason=None if data.reason is None else np.where(landmark >= data.exit, data.reason, -1),
        last_alive=None,
        last_free=free,
        visits=visits and visits.select(~(visits.time > landmark[visits.subject])),
        **columns,
    )
