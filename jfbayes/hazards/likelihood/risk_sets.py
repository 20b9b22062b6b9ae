"""Which time at risk goes in the likelihood's numerator, and which in its denominator.

Each family turns these spans into its arrays. See "The frailty likelihood" in docs/methods.md.
"""

from typing import NamedTuple

import numpy as np

from jfbayes.data.spans import NO_SPANS, Spans, joined
from jfbayes.hazards.records import Records


class CountedIntervals(NamedTuple):
    """The intervals between visits that hold events at unknown times."""

    spans: Spans
    interval: np.ndarray  # The one that each span is part of.
    events: np.ndarray  # In each interval.
    subject: np.ndarray


class RiskSet(NamedTuple):
    """One process's events and time at risk."""

    events: Spans
    at_risk: Spans
    given: Spans  # The time at risk that selection is conditional on.
    earlier: np.ndarray | None = None  # Which events are in that time, if it need not have been free of them.
    window: Spans = NO_SPANS  # The time in which selection needed an event.
    counted: CountedIntervals | None = None  # Set if the events' times are unknown.


def risk_set(records: Records, name: str) -> RiskSet:
    spans, events, entry = records.at_risk[name], records.occurrences(name), records.data.entry
    if name in records.spec.endings:  # Death selects those who enter, and drop-out does not.
        if name in records.spec.causes and records.spec.selects_survivors:
            return RiskSet(events, spans.within(), spans.within(upper=entry))
        return RiskSet(events, spans.within(entry), NO_SPANS)

    unseen = records.event_free(name) if records.spec.selects_survivors else NO_SPANS
    given, earlier, needed, window = NO_SPANS, None, NO_SPANS, records.window
    if records.given_history:  # That includes any window, which ends by entry.
        given, earlier = spans.within(upper=entry), records.before_entry(events)
    elif window is not None and name in window.types:
        inside = spans.within(window.start, window.stop)
        given, needed = (NO_SPANS, inside) if window.rule.needs_event else (inside, NO_SPANS)
    counted = _counted_intervals(records, name) if records.counted(name) else None
    return RiskSet(events, _in_order(unseen, spans.within()), _in_order(unseen, given), earlier, needed, counted)


def _in_order(unseen: Spans, seen: Spans) -> Spans:
    if not len(unseen.row):
        return seen
    spans = joined(unseen, seen)
    return spans.select(np.lexsort((spans.lower, spans.row)))


def _counted_intervals(records: Records, name: str) -> CountedIntervals:
    """A row that was cut off from the next is in the same interval, whose last row has the count."""
    tally, data = records.tally[name], records.data
    closing = np.arange(len(tally)) if data.continued is None else np.flatnonzero(~data.continued)
    last_row, with_events = closing[np.searchsorted(closing, np.arange(len(tally)))], np.flatnonzero(tally)
    kept = tally[last_row] > 0
    interval = np.searchsorted(with_events, last_row[kept])
    return CountedIntervals(records.rows(name).select(kept), interval, tally[with_events], data.subject[with_events])
