"""From records to the likelihood's arrays."""

import numpy as np
import pandas as pd

from jfbayes.data.events import EventData
from jfbayes.data.spans import NO_SPANS, Spans, joined
from jfbayes.families.linked.bound_hazard import LinkedHazard, Table
from jfbayes.families.linked.bound_marker import BoundMarker
from jfbayes.families.linked.likelihood.joint import BLOCK, Followed, Measured, Visited
from jfbayes.families.linked.likelihood.marker_designs import Bases
from jfbayes.families.linked.likelihood.responses import Normal
from jfbayes.families.linked.likelihood.sums import GROUP
from jfbayes.hazards.records import Records
from jfbayes.interface.replicator import Measurements


def padded_size(count: int) -> int:
    """The next of a few sizes. They are close together, since here padding costs as much as a subject."""
    step = max(BLOCK, 1 << max(count.bit_length() - 4, 0))
    return step * -(-count // step)


def people_of(data: EventData) -> pd.DataFrame:
    return data.frame.iloc[data.first_rows]


def measured(marker: BoundMarker, data: EventData, size: int, seen: Measurements) -> Measured:
    bases = marker.bases if seen is marker.seen else marker.value(people_of(data), seen.subject, seen.time)
    visited = None
    if marker.response is not Normal:
        slot = np.arange(len(seen.subject)) - np.searchsorted(seen.subject, seen.subject)

        def laid(array: np.ndarray) -> np.ndarray:
            dense = np.zeros((GROUP * (slot.max(initial=0) // GROUP + 1), size, *array.shape[1:]))
            dense[slot, seen.subject] = array
            return dense

        visited = Visited(laid(seen.value), laid(np.ones(len(slot))), Bases(*map(laid, bases)))
    return Measured(marker.name, marker.response, marker.first, marker.products(seen, bases, size), visited)


def before_entry(hazard: LinkedHazard, records: Records) -> Spans:
    """The time that selection is conditional on having come through."""
    if records.spec.delayed_entry == "naive" or hazard.name in records.spec._dropouts:
        return NO_SPANS
    if hazard.bound.terminal:
        return records.at_risk[hazard.name].within(upper=records.data.entry)
    return records.event_free(hazard.name)


def followed(hazard: LinkedHazard, table: Table, records: Records, size: int, fineness: float) -> Followed:
    name, order, given = hazard.name, int(np.ceil(fineness * hazard.order)), before_entry(hazard, records)
    spans, events = joined(given, records.observed(name)), records.occurrences(name)
    at_events, owner = None, np.zeros(0, np.int32)
    if count := len(events.row):
        position = np.arange(size if count <= size else padded_size(count))
        laid = events.select(np.minimum(position, count - 1))
        at_events = hazard.at(table, laid.row, laid.subject, laid.upper[:, None])
        owner = np.where(position < count, laid.subject, size).astype(np.int32)
    return Followed(
        name,
        events.per_subject(size).astype(float),
        hazard.exposure(table, spans.select(np.lexsort((spans.lower, spans.subject))), size, order),
        hazard.exposure(table, given, size, order),
        at_events,
        owner,
    )
