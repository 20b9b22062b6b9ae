"""From records to the likelihood's arrays: which time at risk goes in the numerator, and which in the denominator."""

import numpy as np
from scipy.special import gammaln

from jfbayes.data.spans import NO_SPANS, Spans, joined
from jfbayes.families.frailty.likelihood import Counted, Observed
from jfbayes.families.frailty.selection import Windows
from jfbayes.hazards.bound_hazard import BoundHazard
from jfbayes.hazards.records import Records
from jfbayes.likelihood.arrays import padded_size
from jfbayes.likelihood.process import Rows


def _rows(hazard: BoundHazard, records: Records, size: int, *parts: Spans) -> Rows | None:
    covariates, spans = records.covariates[hazard.name], joined(*parts)
    if sum(len(part.row) > 0 for part in parts) > 1:
        spans = spans.select(np.lexsort((spans.lower, spans.row)))
    return hazard.padded(covariates, spans.merged(covariates.stacked()), size)


def _selective(records: Records) -> bool:
    """With neither frailty nor cure, survival to entry cancels exactly, and is better left out."""
    spec = records.spec
    return spec.delayed_entry == "adjust" and (spec.frailty is not None or records.cure is not None)


def final(hazard: BoundHazard, records: Records, size: int) -> Observed:
    """Death or drop-out. Only death selects those who enter."""
    name, spans, entry = hazard.name, records.at_risk[hazard.name], records.data.entry
    deaths, from_origin = records.occurrences(name), hazard.terminal and _selective(records)
    return Observed(
        hazard.process,
        hazard.terminal,
        deaths.per_subject(size).astype(float),
        _rows(hazard, records, size, spans.within(None if from_origin else entry)),
        hazard.padded(records.covariates[name], deaths, size, instants=True),
        given=_rows(hazard, records, size, spans.within(upper=entry)) if from_origin else None,
    )


def recurrent(hazard: BoundHazard, records: Records, size: int, window: Windows | None) -> Observed:
    name, spans, events = hazard.name, records.at_risk[hazard.name], records.occurrences(hazard.name)
    unseen = records.event_free(name) if _selective(records) else NO_SPANS
    count, given, given_count, needed = events.per_subject(size).astype(float), NO_SPANS, None, NO_SPANS
    if records.given_history:  # That includes any window, which ends by entry.
        early = records.before_entry(events)
        given, given_count = (
            spans.within(upper=records.data.entry),
            events.select(early).per_subject(size).astype(float),
        )
        events = events.select(~early)
    elif window is not None and name in window.types:
        inside = spans.within(window.start, window.stop)
        given, needed = (NO_SPANS, inside) if window.needs_event else (inside, NO_SPANS)
    counted = records.counted(name)
    return Observed(
        hazard.process,
        False,
        count,
        _rows(hazard, records, size, unseen, spans.within()),
        None if counted else hazard.padded(records.covariates[name], events, size, instants=True),
        _counted(hazard, records, size) if counted else None,
        _rows(hazard, records, size, unseen, given),
        given_count,
        _rows(hazard, records, size, needed),
    )


def _counted(hazard: BoundHazard, records: Records, size: int) -> Counted | None:
    tally, data = records.tally[hazard.name], records.data
    closing = np.arange(len(tally)) if data.continued is None else np.flatnonzero(~data.continued)
    holder, rows = closing[np.searchsorted(closing, np.arange(len(tally)))], np.flatnonzero(tally)
    spans, length = records.rows(hazard.name)._replace(subject=np.searchsorted(rows, holder)), padded_size(len(rows))
    pieces = hazard.padded(records.covariates[hazard.name], spans.select(tally[holder] > 0), length)
    if pieces is None:
        return None
    events, subject = (np.pad(column[rows], (0, length - len(rows))) for column in (tally, data.subject))
    return Counted(
        pieces, events.astype(float), subject.astype(np.int32), np.bincount(subject, gammaln(events + 1.0), size)
    )
