"""Copies of each record, one for each value of its unknown times."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jfbayes import limits
from jfbayes.data.events import EventData
from jfbayes.data.spans import Spans
from jfbayes.errors import DataError, ModelError, subjects
from jfbayes.hazards.bound import BoundHazards
from jfbayes.hazards.records import Records
from jfbayes.hazards.unknown_times import nodes

FINER = 1.6  # Times as many nodes, by which a fit measures its own error.


class Completions(NamedTuple):
    """A subject's likelihood is the weighted sum of those of their copies, which lie together in `data`."""

    data: EventData
    owner: np.ndarray
    log_weight: np.ndarray


class _Copies(NamedTuple):
    source: np.ndarray
    time: np.ndarray  # NaN for a copy that is left as it was.
    log_weight: np.ndarray


def complete(
    study: BoundHazards, data: EventData, refinement: float = 1.0, *, every_onset: bool = False
) -> Completions | None:
    """None if every time is known. A forecast needs `every_onset`, and not only those that change other rates."""
    if data.last_alive is None and data.last_free is None and not (data.counted and study.once):
        return None
    read = partial(Records, study.spec, origin=study.origin, every_onset=every_onset)
    records, count = read(data), data.n_subjects
    found = Completions(records.with_findings(), np.arange(count), np.zeros(count))
    # Death comes first, since an onset that no visit saw lies before it.
    for name in (*study.causes[:1], *records.last_free):
        records = read(found.data)
        if len((spans := records.unknown(name)).row):
            _require_after_entry(records, name, spans)
            data, copies = (_deaths if name in study.causes else _onsets)(study, records, name, spans, refinement)
            found = Completions(data, found.owner[copies.source], found.log_weight[copies.source] + copies.log_weight)
    if len(found.owner) == count:
        return None
    settled = np.isin(np.arange(len(data.types)), [records.place(name) for name in records.hidden])
    return found._replace(data=replace(found.data, last_free=np.where(settled, np.nan, found.data.last_free)))  # type: ignore[arg-type]


def _require_after_entry(records: Records, name: str, spans: Spans) -> None:
    if (early := spans.lower < records.data.entry[spans.subject]).any():
        raise DataError(
            f"In column {records.column(name)}, an onset may lie before entry for "
            f"{subjects(records.data.ids[spans.subject[early]])}. Let a visit at entry end one of their rows, or "
            "enter them at their next visit."
        )


def _copies(data: EventData, times: Spans, weights: np.ndarray, unchanged: np.ndarray) -> _Copies:
    source = np.append(np.flatnonzero(unchanged), times.subject)
    if (rows := int(np.bincount(data.subject)[source].sum())) > limits.COMPLETED_ROWS:
        raise ModelError(
            f"The unknown times would take {rows:,} rows to integrate over, past the limit of "
            f"{limits.COMPLETED_ROWS:,}. Use fewer knots, or fewer subjects."
        )
    order, blank = np.argsort(source, kind="stable"), np.zeros(unchanged.sum())
    return _Copies(
        source[order], np.append(blank + np.nan, times.upper)[order], np.append(blank, np.log(weights))[order]
    )


def _smooth(study: BoundHazards, records: Records, spans: Spans, names: list[str]) -> Spans:
    """The fewest spans over which these hazards' covariates hold."""
    return spans.merged(study.patterns(records.frame, names)[:, None])


def _deaths(
    study: BoundHazards, records: Records, name: str, spans: Spans, refinement: float
) -> tuple[EventData, _Copies]:
    data, onsets = records.data, records.hidden
    assert data.last_alive is not None
    spans, paths = _smooth(study, records, spans, [*study.causes, *onsets]), None
    if study.excess is not None:
        paths = study.population_paths(data)
        for times in paths.changes(data.exit):
            spans = spans.parted(times)
    causes, others = ([study.hazards[each] for each in names] for names in (study.causes, onsets))
    copies = _copies(data, *nodes.lay(spans, causes, others, refinement), spans.per_subject(data.n_subjects) == 0)
    data = _dying_at(data._of_subjects(copies.source), copies.time)
    if paths is not None:  # The likelihood leaves out the population's cumulative rate only up to the last contact.
        paths = study.population_paths(data)
        lost = paths.cumulative(data.exit) - paths.cumulative(data.last_alive)
        copies = copies._replace(log_weight=copies.log_weight - lost)
    return data, copies


def _dying_at(data: EventData, times: np.ndarray) -> EventData:
    exit = np.fmin(data.exit, times)
    moved, limit = (exit < data.exit)[data.subject], exit[data.subject]
    data = replace(data, exit=exit, start=np.minimum(data.start, limit), stop=np.minimum(data.stop, limit))
    kept = ~moved | (data.start < limit)
    kept[data.first_rows[np.bincount(data.subject, kept) == 0]] = True  # Entered, but not yet at risk.
    data, moved = data._of_rows(np.flatnonzero(kept)), moved[kept]
    latest = np.lexsort((data.stop, data.start, data.subject))[np.cumsum(np.bincount(data.subject)) - 1]
    return replace(data, terminal=np.where(moved, np.isin(np.arange(len(moved)), latest), data.terminal))


def _onsets(
    study: BoundHazards, records: Records, name: str, spans: Spans, refinement: float
) -> tuple[EventData, _Copies]:
    data, affected = records.data, study.spec.affected_by(name)
    if set(affected).isdisjoint(study.event_types):  # Otherwise the integrand jumps at their events.
        spans = _smooth(study, records, spans, [name, *affected])
    if affected:
        for times in (data.last_alive, *records.last_free.values()):
            spans = spans if times is None else spans.parted(times)
    laid = nodes.lay(spans, [study.hazards[name]], [study.hazards[onset] for onset in affected], refinement)
    copies = _copies(data, *laid, (spans.per_subject(data.n_subjects) == 0) | ~records.had(name))
    return _falling_ill_at(data._of_subjects(copies.source), records.place(name), copies.time), copies


def _falling_ill_at(data: EventData, kind: int, times: np.ndarray) -> EventData:
    """The row that holds each time is cut there, and its first part ends in the onset."""
    time = times[data.subject]
    source = np.repeat(np.arange(len(time)), 1 + ((data.start < time) & (time <= data.stop)))
    data, time, first = data._of_rows(source), time[source], np.append(np.diff(source) == 0, False)
    tally = data.tally * ~first[:, None]
    tally[:, kind] = np.where(np.isnan(time), tally[:, kind], first)
    rows: dict[str, Any] = {
        "start": np.where(np.roll(first, 1), time, data.start),
        "stop": np.where(first, time, data.stop),
        "terminal": data.terminal & ~first,
        "continued": first if data.continued is None else first | data.continued,
    }
    return replace(data, tally=tally, **rows)
