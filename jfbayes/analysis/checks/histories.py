"""What had happened to a subject by a given time, and time at risk cut wherever that changes.

`residuals` bins by these.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jfbayes.data.spans import Spans, joined, repeats
from jfbayes.interface.replicator import Outcome


class Cells(NamedTuple):
    """The pieces of a process's time at risk. The other fields run through those, and then through its events."""

    pieces: Spans
    subject: np.ndarray
    row: np.ndarray
    time: np.ndarray
    moment: np.ndarray  # Events up to this time are earlier.
    gap: np.ndarray  # Since the last event. Infinite if there was none.


class EventHistories:
    def __init__(self, seen: Outcome, types: tuple[str, ...]) -> None:
        self._subjects, self._stride = len(seen.exit), 2.0 * seen.exit.max() + 1
        self._events: dict[str | None, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        for name, events in [*((n, seen.events[n]) for n in types), (None, joined(*(seen.events[n] for n in types)))]:
            order = np.argsort(keys := self._keys(events.subject, events.upper), kind="stable")
            first = np.append(0, np.cumsum(events.per_subject(self._subjects)))
            self._events[name] = keys[order], events.upper[order], first

    def _keys(self, subject: np.ndarray, times: np.ndarray) -> np.ndarray:
        return subject * self._stride + times

    def _reached(self, name: str | None, subject: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._events[name][0], self._keys(subject, times), "right")

    def _before(self, events: Spans) -> np.ndarray:
        """Events at one instant are not earlier than each other."""
        return events.upper - 1e-9 * self._stride

    def count(self, name: str | None, subject: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Events of one type, or with None of any, up to these times."""
        return self._reached(name, subject, times) - self._events[name][2][subject]

    def last(self, name: str | None, risk: Spans | None, gap_clock: bool, spans: Spans, events: bool) -> np.ndarray:
        """The time of the last event before each event or span. With none, the start of `risk`, if that is given."""
        if gap_clock:
            return spans.zero
        starts = np.full(self._subjects, -np.inf)
        if risk is not None:
            starts[risk.subject[::-1]] = risk.lower[::-1]
        _, times, first = self._events[name]
        reached = self._reached(name, spans.subject, self._before(spans) if events else spans.lower)
        return np.where(reached > first[spans.subject], np.append(0.0, times)[reached], starts[spans.subject])

    def _parted(self, spans: Spans) -> Spans:
        """Cut at the subject's events of any type."""
        first, times = self._reached(None, spans.subject, spans.lower), np.append(self._events[None][1], 0.0)
        inside = np.maximum(self._reached(None, spans.subject, self._before(spans)) - first, 0)
        owner, number = repeats(inside + 1)
        repeated, after = spans.select(owner), first[owner] + number
        return repeated._replace(
            lower=np.where(number == 0, repeated.lower, times[after - 1]),
            upper=np.where(number == inside[owner], repeated.upper, times[after]),
        )

    def cells(
        self,
        risk: Spans,
        events: Spans,
        times: np.ndarray,
        gaps: np.ndarray | None,
        since: Callable[[Spans, bool], np.ndarray],
    ) -> Cells:
        """Cut also at these times, and at these gaps `since` an event."""
        whole = self._parted(risk).within()
        last = since(whole, False)
        parts = whole._replace(row=np.arange(len(last)), zero=0 * whole.zero).cut(times)
        # Where there was no event, a clock that is far ahead leaves the piece whole.
        parts = parts._replace(zero=np.maximum(last, -self._stride)[parts.row]).cut(gaps)
        pieces = parts._replace(row=whole.row[parts.row], zero=whole.zero[parts.row])
        time = np.append((parts.lower + parts.upper) / 2, events.upper)
        return Cells(
            pieces,
            np.append(pieces.subject, events.subject),
            np.append(pieces.row, events.row),
            time,
            np.append(pieces.lower, self._before(events)),
            time - np.append(last[parts.row], since(events, True)),
        )
