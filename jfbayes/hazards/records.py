"""An event table as one model reads it: who is at risk of which process when, and what happened."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.events import EventData
from jfbayes.data.records import DROPOUT, RECURRENT, TERMINAL
from jfbayes.data.spans import NO_SPANS, Spans, spread_evenly
from jfbayes.errors import DataError, ModelError, listing, subjects, suggestion
from jfbayes.hazards import timelines
from jfbayes.hazards.multistate import requirements
from jfbayes.hazards.multistate.moves import ModelMoves
from jfbayes.hazards.selection.windows import Windows, windows_of
from jfbayes.hazards.spec import HazardsSpec
from jfbayes.interface.study import Onsets
from jfbayes.likelihood.process import Covariates


def places(name: str, known: tuple[str, ...], unnamed: str) -> list[int]:
    """Which of the data's types, causes or reasons a hazard is for. One with no name takes them all."""
    if name in known:
        return [known.index(name)]
    argument = "event" if unnamed == RECURRENT else unnamed
    if not known:
        raise ModelError(
            f"The model has {unnamed}=, but the data were read without {argument}=. Pass it to read_events."
        )
    if name != unnamed:
        remedy = f"Read them with {argument}={{{name!r}: ...}}." if known == (unnamed,) else suggestion(name, known)
        raise ModelError(f"The model has a hazard for {name!r}, but the data have no such {argument}. {remedy}")
    return list(range(len(known)))


def _among(names: tuple[str, ...], codes: Any, known: tuple[str, ...], unnamed: str, size: int) -> np.ndarray:
    """For each subject, which of these hazards ended their follow-up, or -1."""
    found = np.full(size, -1)
    for index, name in enumerate(names):
        found[np.isin(codes, places(name, known, unnamed))] = index
    return found


def _moves(spec: HazardsSpec, data: EventData) -> ModelMoves | None:
    moves = None
    if data.graph is not None:
        pooled = {name: places(name, data.types, RECURRENT) for name in spec.event_types}
        moves = ModelMoves(spec, data, pooled | {name: places(name, data.causes, TERMINAL) for name in spec.causes})
    for refused, reason in requirements.refusals(spec, moves):
        if refused:
            raise ModelError(reason)
    return moves


class Records:
    """The study fills in `covariates`, since it knows the designs."""

    covariates: dict[str, Covariates]

    def __init__(
        self, spec: HazardsSpec, data: EventData, origin: float, *, every_onset: bool = False, selected: bool = True
    ) -> None:
        """An onset that nobody saw matters if it changes other rates, or else only with `every_onset`.

        Without `selected` the ascertainment rule is left out, as it must be for a record that stops at a landmark.
        """
        self.spec, self.origin, self._rule = spec, origin, spec.ascertainment if selected else None
        self.hidden = [n for n in spec.event_types if spec.hazards[n].once and (every_onset or n in spec.counted_types)]
        self.data = data = timelines.without_gaps(data) if spec.previous_counts() else data
        self.moves = _moves(spec, data)
        self.followed = None if self.moves is None or self.moves.ignored else self.moves  # By curves and simulations.
        self.tally, self.exposed = {}, {}  # By type, for each row. `exposed` takes no account of `once`.
        self.last_free: dict[str, np.ndarray] = {}  # From when each subject's onset of a once-only type may be unseen.
        self._watched: dict[str, np.ndarray] = {}  # Until when a type is at risk, if that is not the end of its rows.
        for name in spec.event_types:
            recurrent = places(name, data.types, RECURRENT)
            self.tally[name], self.exposed[name] = data.tally[:, recurrent].sum(axis=1), self._exposed(recurrent)
            if data.last_alive is not None or data.last_free is not None or data.counted:
                self._allow_for_visits(name)
        # Among the model's causes and reasons. Any other is censoring.
        self.cause = _among(spec.causes, data.cause, data.causes, TERMINAL, data.n_subjects)
        self.reason = _among(spec.dropouts, data.reason, data.reasons, DROPOUT, data.n_subjects)
        self.at_risk = {name: self._at_risk(name) for name in spec.event_types}
        if spec.causes:
            lifetime = timelines.lifetime(data, origin)
            self.at_risk |= {name: self._in_its_states(name, lifetime) for name in spec.causes}
        if spec.dropouts:  # Nobody can leave a study before joining it.
            self.at_risk |= dict.fromkeys(
                spec.dropouts, timelines.lifetime(data, origin).within(data.entry, data.last_alive)
            )

    def _in_its_states(self, name: str, lifetime: Spans) -> Spans:
        """A cause's time at risk, on its clock. The plan of a simulation has yet to learn where anyone will be."""
        if self.moves is None or self.data.exposed is None:
            return lifetime
        return lifetime._replace(zero=self.zeros(name)).select(self.moves.open[name][self.data.state])

    def restarts(self, name: str) -> np.ndarray:
        """The rows after which a process's gap clock starts again."""
        return self.tally[name] > 0 if self.moves is None else self.moves.restarts(self.data)

    def zeros(self, name: str) -> np.ndarray:
        """When a process's clock last started, in each row."""
        data = self.data
        zero = timelines.rows(data, self.restarts(name) if self.spec.hazards[name].clock == "gap" else None).zero
        if self.moves is None or self.spec.hazards[name].clock != "gap":
            return zero
        return np.where(self.moves.graph.entered[data.state], zero, self.origin)

    def frame_of(self, name: str, frame: pd.DataFrame, *, pretend: bool = False) -> pd.DataFrame:
        """The frame as one hazard sees it."""
        return frame if self.moves is None else self.moves.at_risk_frame(name, frame, pretend=pretend)

    def _exposed(self, types: list[int]) -> np.ndarray:
        exposed = timelines.exposure(self.data)[:, types]
        if (exposed != exposed[:, :1]).any():
            raise ModelError(
                f"The types {listing(self.data.types)} have different times at risk, so they cannot be pooled. "
                "Give recurrent= a dict with a hazard for each."
            )
        return exposed[:, 0]

    def place(self, name: str) -> int:
        """Among the data's types. A hazard that pools several has the first."""
        return places(name, self.data.types, RECURRENT)[0]

    def had(self, name: str) -> np.ndarray:
        return np.bincount(self.data.subject, self.tally[name]) > 0

    def _allow_for_visits(self, name: str) -> None:
        data, once = self.data, self.spec.hazards[name].once
        free = np.full(data.n_subjects, np.inf)
        if data.last_free is not None:
            free = np.fmin.reduce(data.last_free[:, places(name, data.types, RECURRENT)], axis=1, initial=np.inf)
        if once and data.counted and data.continued is None:
            self.tally[name], last = timelines.findings(data, self.tally[name], self.exposed[name])
            free = np.minimum(free, last)
        alive, had = np.inf if data.last_alive is None else data.last_alive, once & self.had(name)
        if name in self.hidden:  # Its risk goes on after the last visit.
            free = np.where(had, free, np.minimum(free, alive))
        elif np.isfinite(until := np.minimum(np.where(had, np.inf, free), alive)).any():
            self._watched[name] = until
        if once and np.isfinite(free).any():
            self.last_free[name] = free

    def unknown(self, name: str) -> Spans:
        """The time in which a death of any cause, or an onset, may have happened unseen."""
        data, spans = self.data, self.at_risk[name]
        if name in self.last_free:
            return spans.within(self.last_free[name], np.where(self.had(name), data._seen_until, np.inf))
        return spans.within(data.last_alive) if name in self.spec.causes and data.last_alive is not None else NO_SPANS

    def onsets(self) -> dict[str, Onsets]:
        """The intervals of onset, for the types that only a visit can find."""
        found = {}
        for name, free in self.last_free.items():
            if self.data.counted or self.data._between(self.place(name)):
                events, times = self.occurrences(name), np.full(self.data.n_subjects, np.inf)
                times[events.subject] = events.upper
                found[name] = Onsets(free, times)
        return found

    def with_findings(self) -> EventData:
        """The data with what the model made of its visits written in, so that their rows can be cut."""
        data = self.data
        tally = data.tally.copy()
        free = np.full((data.n_subjects, len(data.types)), np.nan) if data.last_free is None else data.last_free.copy()
        for name in self.last_free if data.counted else ():
            tally[:, self.place(name)], free[:, self.place(name)] = self.tally[name], self.last_free[name]
        return replace(data, tally=tally, last_free=free, continued=np.zeros(len(tally), bool))

    def counted(self, name: str) -> bool:
        """Whether a process's events are known only by their number in each row."""
        return self.data.counted and self.spec.recurs(name)

    def rows(self, name: str) -> Spans:
        """Every row, on a process's clock, as far as its events would have been seen."""
        rows = timelines.rows(self.data)._replace(zero=self.zeros(name))
        if name not in self._watched:
            return rows
        until = self._watched[name][rows.subject]
        return rows._replace(lower=np.minimum(rows.lower, until), upper=np.minimum(rows.upper, until))

    def _at_risk(self, name: str) -> Spans:
        data, tally, exposed = self.data, self.tally[name], self.exposed[name]
        if self.spec.hazards[name].once:
            earlier = timelines.earlier_in_unit(data, tally)
            if (again := (tally > 0) & (earlier + tally > 1)).any():
                raise DataError(
                    f"Column {self.column(name)} has a second event for {subjects(data.ids[data.subject[again]])}, but "
                    f"the {name} hazard has once=True. Give unit= if they are in different units, or leave out once=."
                )
            exposed = exposed & (earlier == 0)
        return self.rows(name) if exposed.all() else self.rows(name).select(exposed)

    def occurrences(self, name: str) -> Spans:
        """The row of each recurrence, death or drop-out, as often as it has them."""
        if name in self.tally:
            return self.rows(name).select(np.repeat(np.arange(len(self.tally[name])), self.tally[name]))
        rows = self.rows(name).select(self.data.last_rows)
        return rows._replace(upper=self.data.exit).select(self.ended_by(name))

    def events(self, name: str) -> Spans:
        """The occurrences, each at its `upper`. Those whose times are unknown are spread evenly over where they lie."""
        if self.counted(name):
            return spread_evenly(self.rows(name), self.tally[name])
        events = self.occurrences(name)
        after = self.data.last_alive if name in self.spec.causes else self.last_free.get(name)
        return events if after is None else events.midway(after)

    def ended_by(self, name: str) -> np.ndarray:
        if name in self.spec.dropouts:
            return self.reason == self.spec.dropouts.index(name)
        return self.cause == self.spec.causes.index(name)

    def observed(self, name: str) -> Spans:
        """The time in which an event would have been seen."""
        return self.at_risk[name].within(None if name in self.tally else self.data.entry)

    def column(self, name: str) -> str:
        """The column or columns that record a process, for a message."""
        kinds = ("event", "count") if name in self.tally else (DROPOUT if name in self.spec.dropouts else TERMINAL,)
        roles = {role: column for role, column in self.data.roles.items() if role.partition("[")[0] in kinds}
        if "to" in self.data.roles and name not in self.spec.dropouts:
            return repr(self.data.roles["to"])
        named = [column for role, column in roles.items() if role.partition("[")[2] == f"{name}]"]
        return listing(dict.fromkeys(named or roles.values() or [name]))

    def noun(self, name: str) -> str:
        leaving = name in self.spec.dropouts
        plain = "recurrences" if name in self.tally else "drop-outs" if leaving else "deaths"
        if name in (RECURRENT, TERMINAL) or (leaving and name == DROPOUT):
            return plain
        return f"{name!r} {'events' if name in self.tally else plain}"

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The table, with the counts of previous events. Events at one instant are not previous to each other."""
        data, counters = self.data, self.spec.previous_counts()
        if not counters:
            return data.frame
        later = timelines.opens_unit(data) | (np.diff(data.stop, prepend=0.0) > 0)
        first_at_instant = np.maximum.accumulate(np.arange(len(later)) * later)
        counts = {
            column: timelines.earlier_in_unit(data, sum(self.tally[name] for name in types))[first_at_instant]  # type: ignore[arg-type]
            for column, types in counters.items()
        }
        return data.frame.assign(**counts)

    @cached_property
    def row_weights(self) -> np.ndarray:
        """Each subject counts once, shared among rows by their length, so that splitting a row moves no prior."""
        data = self.data
        length = data.stop - data.start
        total = np.bincount(data.subject, length)[data.subject]
        return np.divide(length, total, out=1 / np.bincount(data.subject)[data.subject], where=total > 0)

    @cached_property
    def window(self) -> Windows | None:
        if self._rule is None:
            return None
        return windows_of(self._rule, self.spec.selected_types, self.data, can_end=bool(self.spec.endings))

    @cached_property
    def given_history(self) -> bool:
        """Whether the likelihood is conditional on all that happened before entry, and not just on being alive.

        When death depends on previous events or on the state, the chance of being alive is a sum over paths. Given the
        path, it is not.
        """
        early = (self.data.start < self.data.entry[self.data.subject]).any()
        on_path = self.spec.previous_counts(self.spec.causes) or self.followed is not None
        return bool(early and self.spec.delayed_entry == "adjust" and on_path)

    def before_entry(self, events: Spans) -> np.ndarray:
        entry = self.data.entry[events.subject]
        return (events.upper <= entry) & (self.data.start[self.data.first_rows][events.subject] < entry)

    def event_free(self, name: str) -> Spans:
        """The spans before a late entrant's first row. A unit at risk of a once-only event cannot have had it then.

        Nor can someone have left a state that has no way into it.
        """
        hazard, data = self.spec.hazards[name], self.data
        known: Any = hazard.once and hazard.clock == "calendar"
        if self.moves is not None:
            known = (self.moves.open[name] & ~self.moves.graph.entered)[data.state]
        first = self.rows(name) if self.moves is not None else timelines.rows(data)
        first = first.select(timelines.opens_unit(data) & known & (self.spec.delayed_entry == "adjust"))
        before = first._replace(lower=np.full(len(first.row), self.origin), upper=first.lower)
        return before.within(upper=data.entry)
