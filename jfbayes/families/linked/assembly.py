"""From the measurements, and each process's risk set, to the padded arrays of a `LinkedLikelihood`."""

import jax
import numpy as np

from jfbayes import limits
from jfbayes.data.spans import Spans
from jfbayes.errors import ModelError
from jfbayes.families.linked.bound_hazard import LinkedHazard, LinkedRecords
from jfbayes.families.linked.likelihood.joint import BLOCK, EventRates, Measured, ProcessRates, Visited
from jfbayes.families.linked.likelihood.marker_designs import Bases
from jfbayes.families.linked.likelihood.rates import SubjectRates
from jfbayes.families.linked.likelihood.responses import NonConjugate, Undetected
from jfbayes.families.linked.likelihood.sums import GROUP
from jfbayes.families.linked.markers.bound import BoundMarker
from jfbayes.families.linked.markers.reader import Taken
from jfbayes.hazards.likelihood.risk_sets import RiskSet


def padded_size(size: int) -> int:
    """The next of a few sizes. They are close together, since here padding costs as much as a subject."""
    step = max(BLOCK, 1 << max(size.bit_length() - 4, 0))
    return step * -(-size // step)


def _places(owner: np.ndarray) -> np.ndarray:
    """Each entry's place among those of its owner, which lie together in order."""
    return np.arange(len(owner)) - np.searchsorted(owner, owner)


def measured(marker: BoundMarker, records: LinkedRecords, size: int) -> Measured:
    taken, family, visited = records.measurements[marker.name], marker.family, None
    bases = marker.bases if taken is marker.taken else marker.path.value(records.paths, *taken.seen[:2])
    if issubclass(family, NonConjugate):
        visited = _visited(marker, family, taken, bases, size, np.ones(len(taken.below), bool))
    elif taken.below.any():
        visited = _visited(marker, Undetected, taken, bases, size, taken.below)
    return Measured(marker.name, family, marker.first, marker.products(taken, bases, size), visited)


def _visited(
    marker: BoundMarker, family: type[NonConjugate], taken: Taken, bases: Bases, size: int, rows: np.ndarray
) -> Visited:
    slot = _places(subject := taken.seen.subject[rows])

    def laid(array: np.ndarray) -> np.ndarray:
        dense = np.zeros((GROUP * (slot.max(initial=0) // GROUP + 1), size, *array.shape[1:]), array.dtype)
        dense[slot, subject] = array[rows]
        return dense

    columns = (marker.reader.response.coded(taken.seen.value), np.ones(len(rows)), taken.offset, bases)
    return Visited(family, *jax.tree.map(laid, columns))


def process_rates(
    hazard: LinkedHazard, records: LinkedRecords, risk_set: RiskSet, size: int, refinement: float
) -> ProcessRates:
    covariates, order = records.covariates[hazard.name], int(np.ceil(refinement * hazard.order))

    def at_events(events: Spans) -> EventRates | None:
        if not (count := len(events.row)):
            return None
        position = np.arange(size if count <= size else padded_size(count))
        laid = events.select(np.minimum(position, count - 1))
        rates = hazard.at(records.paths, covariates.take(laid.row), laid.subject, laid.clock[1][:, None], laid.zero)
        return EventRates(rates, np.where(position < count, laid.subject, size).astype(np.int32), size)

    def at_nodes(pieces: Spans, owner: np.ndarray, owners: int) -> SubjectRates:
        """The log rates over as many pieces for every owner, some of them empty."""
        slot, by_owner = np.zeros(len(owner), int), np.argsort(owner, kind="stable")
        slot[by_owner] = _places(owner[by_owner])
        if (cells := (slot.max() + 1) * owners * order) > limits.NODES:
            raise ModelError(
                f"The {hazard.name} hazard would be needed at {cells:,} times, over the limit of {limits.NODES:,}: "
                f"some subject's follow-up has {slot.max() + 1:,} pieces. Use fewer knots, or fewer changes of "
                "covariates."
            )
        source = np.full((slot.max() + 1) * owners, -1)
        source[slot * owners + owner] = np.arange(len(slot))
        laid = pieces.select(source)
        laid = laid._replace(upper=np.where(source < 0, laid.lower, laid.upper))
        return hazard.at_nodes(records.paths, covariates.take(laid.row), laid, order).by_subject(owners)

    def exposure(spans: Spans) -> SubjectRates | None:
        pieces = hazard.smooth_pieces(records, spans.merged(covariates.stacked()))
        return at_nodes(pieces, pieces.subject, size) if len(pieces.row) else None

    counted = None
    if risk_set.counted is not None and len(risk_set.counted.events):
        spans, interval, events, subject = risk_set.counted
        counts, pieces = np.zeros((np.bincount(subject).max(), size)), hazard.smooth_pieces(records, spans)
        counts[_places(subject), subject] = events
        owner = (_places(subject) * size + subject)[interval[np.searchsorted(spans.row, pieces.row)]]
        counted = (counts, at_nodes(pieces, owner, counts.size))
    return ProcessRates(
        hazard.name,
        exposure(risk_set.at_risk),
        None if risk_set.counted else at_events(risk_set.events),
        counted,
        exposure(risk_set.given),
        None if risk_set.earlier is None else at_events(risk_set.events.select(risk_set.earlier)),
        exposure(risk_set.window),
    )
