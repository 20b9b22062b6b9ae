"""Each subject's ascertainment window, and whether their rows agree with the rule."""

from typing import NamedTuple

import numpy as np

from jfbayes.data.events import EventData
from jfbayes.data.records import ids_by_row
from jfbayes.data.spans import Spans
from jfbayes.errors import DataError, subjects
from jfbayes.families.frailty.selection_rules import AtLeastOneEvent, NoEventBefore
from jfbayes.families.frailty.spec import FrailtySpec
from jfbayes.hazards.records import Records
from jfbayes.interface.binding import by_subject
from jfbayes.interface.spec import short_call
from jfbayes.tables.columns import numbers


class Windows(NamedTuple):
    start: np.ndarray
    stop: np.ndarray
    types: tuple[str, ...]
    rule: AtLeastOneEvent | NoEventBefore

    @property
    def needs_event(self) -> bool:
        return isinstance(self.rule, AtLeastOneEvent)

    def holds(self, events: Spans) -> np.ndarray:
        """Which events are within their subject's (start, stop]."""
        return (events.upper > self.start[events.subject]) & (events.upper <= self.stop[events.subject])


def windows(spec: FrailtySpec, data: EventData) -> Windows | None:
    if (rule := spec.ascertainment) is None:
        return None

    def each(given: float | str | None, default: np.ndarray) -> np.ndarray:
        if not isinstance(given, str):
            return default if given is None else np.full(data.n_subjects, float(given))
        column = numbers(data.frame, given, "the ascertainment window", ids_by_row(data))
        return by_subject(data, column[:, None], [given], "the ascertainment window")[:, 0]

    start = each(rule.start if isinstance(rule, AtLeastOneEvent) else None, np.full(data.n_subjects, -np.inf))
    stop = each(rule.stop, data.entry if spec.endings else data.exit)
    if (stop <= start).any():
        raise DataError(
            f"The window of {short_call(rule)} ends before it starts for {subjects(data.ids[stop <= start])}. Correct "
            "it."
        )
    if spec.endings and (stop > data.entry).any():
        raise DataError(
            "With a terminal event or drop-out, subjects must be known to be alive at the end of the window of "
            f"{short_call(rule)}, but it ends after entry for {subjects(data.ids[stop > data.entry])}. Pass entry= to "
            "read_events: a column that says when each was selected, alive. Rows before it are then history."
        )
    return Windows(start, stop, spec.selected_types, rule)


def require_agreement(records: Records, window: Windows, events: bool) -> None:
    """Without `events` the table is only a design."""
    data, count = records.data, records.data.n_subjects
    some, covered, unclear = np.zeros((3, count), bool)
    for name in window.types:
        found = records.occurrences(name)
        some[found.subject[window.holds(found)]] = True
        covered[records.at_risk[name].within(window.start, window.stop).subject] = True
        for edge in (window.start, window.stop) if data.counted else ():
            unclear[found.subject[(found.lower < edge[found.subject]) & (edge[found.subject] < found.upper)]] = True
    column = " or ".join(dict.fromkeys(map(records.column, window.types)))
    if unclear.any():
        wrong, problem = unclear, f"column {column} counts events in a row that is only partly inside the window"
    elif not window.needs_event:
        wrong, problem = some, f"column {column} has an event inside the window"
    elif not covered.all():
        wrong, problem = ~covered, "no row is at risk inside the window"
    else:
        wrong, problem = ~some & events, f"column {column} has no event inside the window (start, stop]"
    if wrong.any():
        raise DataError(
            f"The data contradict {short_call(window.rule)} for {subjects(data.ids[wrong])}: {problem}. "
            "Correct the window or the rows, or remove subjects who were not selected by this rule."
        )
