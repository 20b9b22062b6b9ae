"""From records to the likelihood's arrays."""

import jax
import numpy as np

from jfbayes.data.spans import NO_SPANS, Spans, joined
from jfbayes.families.linked.bound_hazard import LinkedHazard, Table
from jfbayes.families.linked.likelihood.joint import BLOCK, Events, Followed, Measured, Visited
from jfbayes.families.linked.likelihood.marker_designs import Bases
from jfbayes.families.linked.likelihood.rates import Rates
from jfbayes.families.linked.likelihood.responses import Unclosed, Undetected
from jfbayes.families.linked.likelihood.sums import GROUP
from jfbayes.families.linked.markers.bound import BoundMarker
from jfbayes.families.linked.markers.reader import Taken
from jfbayes.families.linked.paths import Paths
from jfbayes.hazards.records import Records


def padded_size(count: int) -> int:
    """The next of a few sizes. They are close together, since here padding costs as much as a subject."""
    step = max(BLOCK, 1 << max(count.bit_length() - 4, 0))
    return step * -(-count // step)


def measured(marker: BoundMarker, paths: Paths, size: int, taken: Taken) -> Measured:
    bases = marker.bases if taken is marker.taken else marker.path.value(paths, *taken.seen[:2])
    family, visited = marker.family, None
    if issubclass(family, Unclosed):
        visited = _visited(marker, family, taken, bases, size, np.ones(len(taken.below), bool))
    elif taken.below.any():
        visited = _visited(marker, Undetected, taken, bases, size, taken.below)
    return Measured(marker.name, family, marker.first, marker.products(taken, bases, size), visited)


def _visited(
    marker: BoundMarker, family: type[Unclosed], taken: Taken, bases: Bases, size: int, rows: np.ndarray
) -> Visited:
    subject = taken.seen.subject[rows]
    slot = np.arange(len(subject)) - np.searchsorted(subject, subject)

    def laid(array: np.ndarray) -> np.ndarray:
        dense = np.zeros((GROUP * (slot.max(initial=0) // GROUP + 1), size, *array.shape[1:]), array.dtype)
        dense[slot, subject] = array[rows]
        return dense

    own = (marker.reader.response.coded(taken.seen.value), np.ones(len(rows)), taken.offset, bases)
    return Visited(family, *jax.tree.map(laid, own))


def before_entry(hazard: LinkedHazard, records: Records) -> Spans:
    """The time that selection is conditional on having come through."""
    if records.spec.delayed_entry == "naive" or hazard.name in records.spec.dropouts:
        return NO_SPANS
    if hazard.bound.terminal:
        return records.at_risk[hazard.name].within(upper=records.data.entry)
    return records.event_free(hazard.name)


def _events(hazard: LinkedHazard, table: Table, events: Spans, size: int) -> Events:
    rates, owner = None, np.zeros(0, np.int32)
    if count := len(events.row):
        position = np.arange(size if count <= size else padded_size(count))
        laid = events.select(np.minimum(position, count - 1))
        rates = hazard.at(table, laid.row, laid.subject, laid.upper[:, None])
        owner = np.where(position < count, laid.subject, size).astype(np.int32)
    return Events(events.per_subject(size).astype(float), rates, owner)


def followed(hazard: LinkedHazard, table: Table, records: Records, size: int, fineness: float) -> Followed:
    name, order, unseen = hazard.name, int(np.ceil(fineness * hazard.order)), before_entry(hazard, records)
    observed, events, early, history = records.observed(name), records.occurrences(name), NO_SPANS, None
    if records.given_history and name in records.tally:
        early = observed.within(upper=records.data.entry)
        history = _events(hazard, table, events.select(records.before_entry(events)), size)

    def exposure(seen: Spans) -> Rates | None:
        spans = joined(unseen, seen)
        return hazard.exposure(table, spans.select(np.lexsort((spans.lower, spans.subject))), size, order)

    return Followed(name, _events(hazard, table, events, size), exposure(observed), exposure(early), history)
