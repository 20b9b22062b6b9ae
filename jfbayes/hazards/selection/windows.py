"""Each subject's window of ascertainment, which `Records` holds for the likelihood and the simulator."""

from typing import NamedTuple

import numpy as np

from jfbayes.data.events import EventData
from jfbayes.data.records import ids_by_row
from jfbayes.data.spans import Spans
from jfbayes.errors import DataError, subjects
from jfbayes.hazards.selection.rules import SelectionRule, Time
from jfbayes.interface.binding import by_subject
from jfbayes.interface.spec import short_call
from jfbayes.tables.columns import numbers


class Windows(NamedTuple):
    start: np.ndarray
    stop: np.ndarray
    types: tuple[str, ...]
    rule: SelectionRule

    def holds(self, events: Spans) -> np.ndarray:
        """Which events are within their subject's (start, stop]."""
        return (events.upper > self.start[events.subject]) & (events.upper <= self.stop[events.subject])


def windows_of(rule: SelectionRule, types: tuple[str, ...], data: EventData, *, can_end: bool) -> Windows:
    """Each subject's window. If death or drop-out `can_end` follow-up, it must close by entry."""

    def each(given: Time | None, default: np.ndarray) -> np.ndarray:
        if not isinstance(given, str):
            return default if given is None else np.full(data.n_subjects, float(given))
        column = numbers(data.frame, given, "the ascertainment window", ids_by_row(data))
        return by_subject(data, column[:, None], [given], "the ascertainment window")[:, 0]

    start = each(rule.window[0], np.full(data.n_subjects, -np.inf))
    stop = each(rule.stop, data.entry if can_end else data.exit)
    if (stop <= start).any():
        raise DataError(
            f"The window of {short_call(rule)} ends before it starts for {subjects(data.ids[stop <= start])}. Correct "
            "it."
        )
    if can_end and (stop > data.entry).any():
        raise DataError(
            "With a terminal event or drop-out, subjects must be known to be alive at the end of the window of "
            f"{short_call(rule)}, but it ends after entry for {subjects(data.ids[stop > data.entry])}. Pass entry= to "
            "read_events: a column that says when each was selected, alive. Rows before it are then history."
        )
    return Windows(start, stop, types, rule)
