"""From each process's risk set to the padded arrays of a `FrailtyLikelihood`. `FrailtyStudy` calls it."""

from typing import Any

import jax
import numpy as np
from scipy.sparse import csr_array
from scipy.special import gammaln

from jfbayes.data.spans import Spans
from jfbayes.families.frailty.likelihood import CountedRows, ProcessRows
from jfbayes.hazards.bound_hazard import BoundHazard
from jfbayes.hazards.likelihood.risk_sets import CountedIntervals, RiskSet
from jfbayes.hazards.records import Records
from jfbayes.likelihood.arrays import padded_rows, padded_size
from jfbayes.likelihood.process import Covariates, Rows


def process_rows(hazard: BoundHazard, records: Records, risk_set: RiskSet, size: int) -> ProcessRows:
    def exposure(spans: Spans) -> Rows | None:
        return _padded(hazard, records, spans.merged(records.covariates[hazard.name].stacked()), size)

    # The rates at the events that the likelihood is conditional on cancel from its ratio.
    events = risk_set.events if risk_set.earlier is None else risk_set.events.select(~risk_set.earlier)
    return ProcessRows(
        hazard.process,
        exposure(risk_set.at_risk),
        None if risk_set.counted else _events(hazard, records, events, size),
        risk_set.counted and _counted(hazard, records, risk_set.counted, size),
        exposure(risk_set.given),
        exposure(risk_set.window),
        np.bincount(risk_set.at_risk.subject, risk_set.at_risk.upper - risk_set.at_risk.lower, size) > 0,
    )


def _events(hazard: BoundHazard, records: Records, events: Spans, size: int) -> Rows | None:
    """The rows whose log rates are summed: a subject's mean row, weighted by their events, where that sum is linear."""
    process, covariates, count = hazard.process, records.covariates[hazard.name], len(events.row)
    if not count or not process.is_linear:
        return _padded(hazard, records, events, size, instants=True)
    rows = covariates.take(events.row)
    weight = np.bincount(events.subject, minlength=size).astype(float)
    mean = csr_array((1 / weight[events.subject], (events.subject, np.arange(count))), shape=(size, count))
    times = process.instants(rows, events.clock[1])
    return Rows(Covariates(mean @ rows.x), times._replace(at=mean @ times.at), weight, None)


def _counted(hazard: BoundHazard, records: Records, intervals: CountedIntervals, size: int) -> CountedRows | None:
    length = padded_size(count := len(intervals.events))
    if (pieces := _padded(hazard, records, intervals.spans._replace(subject=intervals.interval), length)) is None:
        return None
    events, subject = (np.pad(column, (0, length - count)) for column in (intervals.events, intervals.subject))
    log_factorials = np.bincount(subject, gammaln(events + 1.0), size)
    return CountedRows(pieces, events.astype(float), subject.astype(np.int32), log_factorials)


def _padded(hazard: BoundHazard, records: Records, spans: Spans, size: int, instants: bool = False) -> Rows | None:
    """Spans, or with `instants` their upper ends, at a standard size, to be summed into `size` subjects."""
    spans = spans if instants else hazard.pieces(records, spans)
    if not (count := len(spans.row)):
        return None
    single = (np.diff(spans.subject) > 0).all()  # At most one each, so nothing need be summed.
    if single:
        position, weight = np.zeros(size, int), np.zeros(size)
        position[spans.subject], weight[spans.subject] = np.arange(count), 1.0
    else:
        length = padded_rows(count, size)
        position, weight = np.minimum(np.arange(length), count - 1), (np.arange(length) < count).astype(float)
    spans, process = spans.select(position), hazard.process
    rows, (lower, upper) = records.covariates[hazard.name].take(spans.row), spans.clock
    times: Any = process.instants(rows, upper) if instants else process.intervals(rows, lower, upper)
    if not (instants or process.integrated or hazard.strata) and np.ptp(lower) == 0:
        once = jax.tree.map(lambda array: array[:1], times.lower)
        times = times._replace(lower=once if lower[0] or process.curve.discrete else None)
    return Rows(rows._replace(stratum=None), times, weight, None if single else spans.subject.astype(np.int32))
