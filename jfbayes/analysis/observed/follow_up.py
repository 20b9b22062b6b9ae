"""What data show without a model: who was at risk of what from some start onwards, and what happened.

`jf.observed` and `fit.accuracy` read the data through it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jfbayes.analysis.observed.counting import Counting
from jfbayes.analysis.observed.turnbull import CensoringIntervals
from jfbayes.data.records import run_starts
from jfbayes.data.spans import Spans, spread_evenly
from jfbayes.errors import ModelError, subjects


def places(names: Sequence[str], known: Sequence[str]) -> list[int]:
    """Which of the data's types or causes these are. A name that the data lack is a model's, for them all pooled."""
    return [known.index(name) for name in names] if set(names) <= set(known) else list(range(len(known)))


class FollowUp:
    """Nothing before a subject's entry is used: that history is of survivors only."""

    def __init__(self, data: Any, start: float) -> None:
        self.data, self.start, index = data, start, np.arange(data.n_subjects)
        self.entry = np.maximum(data.entry, start)
        # Multi-state data keep a death at the very instant of entry, which is moved to just after it.
        at_once = data.died & (data.exit == data.entry) & (getattr(data, "graph", None) is not None)
        exit = np.where(at_once, np.nextafter(data.exit, np.inf), data.exit)
        self.alive = Spans(index, index, data.entry, exit, 0 * exit).within(self.entry)

    def require_exact_deaths(self) -> None:
        if self.data.last_alive is not None:
            raise ModelError(
                "Some deaths are known only to lie between two contacts, and this estimate needs their times. Without "
                "a model, only survival and the incidence of death from any cause can be estimated."
            )

    def deaths(self, causes: Sequence[int]) -> Counting:
        self.require_exact_deaths()
        return Counting(self.alive, self.alive.select(np.isin(self.data.cause[self.alive.subject], causes)))

    def rows(self) -> Spans:
        data = self.data
        return Spans(data.subject, np.arange(len(data.stop)), data.start, data.stop, 0 * data.stop)

    def units(self) -> np.ndarray:
        """Each row's unit, numbered through the whole table."""
        return np.cumsum(np.append(False, (np.diff(self.data.subject) != 0) | (np.diff(self.data.unit) != 0)))

    def at_risk(self, kind: int) -> Spans:
        """With states, a move's rate is taken among all the living, which gives its mean count and its incidence."""
        rows, exposed = self.rows(), None if self.data.graph else self.data.exposed
        until = None if self.data.last_free is None else np.fmin(self.data.last_free[:, kind], np.inf)
        return (rows if exposed is None else rows.select(exposed[:, kind])).within(self.entry, until)

    def death_intervals(self) -> CensoringIntervals:
        data = self.data
        return CensoringIntervals(data.entry, data._seen_until, np.where(data.died, data.exit, np.inf))

    def found_at_visits(self, kinds: Sequence[int]) -> bool:
        """Whether one of these types is an onset between visits, or a count that could be a 0/1 finding."""
        data = self.data
        return any(map(data._between, kinds)) or (data.counted and data.tally[:, kinds].max() <= 1)

    def onset_intervals(self, kinds: Sequence[int]) -> CensoringIntervals:
        data, (kind, *others) = self.data, kinds
        if data.died.any():
            raise ModelError(
                "The onset is found only at visits, and some who died will have had it unseen, so it has no estimate "
                "without a model: Turnbull's would take those deaths as censoring. Fit an illness-death model."
            )
        if others or data.unit.any():
            raise ModelError("Turnbull's estimate is of one onset a subject. Choose a type with event=, and no unit=.")
        rows = self.rows()
        upper = np.minimum.reduceat(np.where(data.tally[:, kind] > 0, rows.upper, np.inf), data.first_rows)
        lower = np.maximum.reduceat(np.where(rows.upper < upper[rows.subject], rows.upper, -np.inf), data.first_rows)
        lower = np.maximum(lower, data.entry)
        if data.last_free is not None:
            lower = np.fmin(lower, data.last_free[:, kind]) if data.counted else data.last_free[:, kind]
        return CensoringIntervals(data.entry, lower, upper)

    def _recorded(self, kind: int) -> Spans:
        """Every event. One at the very instant of entry is moved just after it, when its subject is at risk."""
        data, rows = self.data, self.rows()
        if data._between(kind):
            raise ModelError(
                f"The event {data.types[kind]!r} is found only at visits, so it has no time to be counted at. Ask for "
                'its "incidence", or choose another type with event=.'
            )
        if data.counted:
            return spread_evenly(rows, data.tally[:, kind])
        events = rows.select(data.tally[:, kind] > 0)
        at_entry = (events.upper == data.entry[events.subject]) & (data.start[data.first_rows] >= data.entry)[
            events.subject
        ]
        return events._replace(upper=np.where(at_entry, np.nextafter(events.upper, np.inf), events.upper))

    def events(self, kind: int) -> Counting:
        events = self._recorded(kind)
        return Counting(self.at_risk(kind), events.select(events.upper > self.entry[events.subject]))

    def ends_risk(self, kind: int) -> bool:
        """Whether there are events of this type, and no unit is ever at risk of it again."""
        events, risk, unit = self.events(kind).events, self.at_risk(kind), self.units()
        last = np.zeros(unit[-1] + 1)
        np.maximum.at(last, unit[risk.row], risk.upper)
        return bool(len(events.row) and (events.upper >= last[unit[events.row]]).all())

    def first_events(self, kinds: Sequence[int]) -> tuple[list[Counting], Counting]:
        """Each unit's first event of these types, and the deaths that come before any."""
        data, unit = self.data, self.units()
        self.require_exact_deaths()
        if data.counted:
            raise ModelError('The events were only counted, so the first has no time. Use "mean_events".')
        first, opening = np.full((len(kinds), unit[-1] + 1), np.inf), run_starts(unit)
        for earliest, kind in zip(first, kinds, strict=True):
            events = self._recorded(kind)
            if np.bincount(unit[events.row]).max(initial=0) > 1:  # Otherwise it is taken to happen once only.
                self._require_history(data.start[opening], data.subject[opening])
                events = events.select(events.upper > self.start)
            np.minimum.at(earliest, unit[events.row], events.upper)
        time, closing = first.min(axis=0), np.maximum.reduceat(data.stop, opening)
        whole = self.rows().select(opening)._replace(upper=np.minimum(time, closing)).within(self.entry)
        units, found = unit[whole.row], []
        for index, kind in enumerate(kinds):
            risk, hit = self.at_risk(kind), np.isfinite(time[units]) & (first.argmin(axis=0)[units] == index)
            risk = risk._replace(upper=np.minimum(risk.upper, time[unit[risk.row]]))
            found.append(Counting(risk.select(risk.upper > risk.lower), whole.select(hit)))
        died = np.isinf(time[units]) & data.died[whole.subject] & (whole.upper == data.exit[whole.subject])
        return found, Counting(whole, whole.select(died))

    def _require_history(self, begins: np.ndarray, subject: np.ndarray) -> None:
        if (late := begins > self.start).any():
            raise ModelError(
                f"The rows of {subjects(self.data.ids[subject[late]])} begin after time {self.start:g}, so their first "
                'event may have gone unseen. Use "mean_events", or only the subjects who were followed from then.'
            )
