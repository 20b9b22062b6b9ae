"""The times of events, given each person's random effects and frailty."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jfbayes.data.spans import Spans, joined
from jfbayes.families.linked.bound import BoundJoint
from jfbayes.families.linked.likelihood.affine import bounded_exp
from jfbayes.families.linked.likelihood.rates import Rates
from jfbayes.interface.replicator import MOST_EVENTS
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.varying import position

ORDER = 16  # Nodes in a piece of time.


class Persons(NamedTuple):
    effects: np.ndarray  # (effects, subjects)
    logs: np.ndarray  # Of the frailty, as (0 or 1, subjects).


class Drawn(NamedTuple):
    events: dict[str, Spans]
    capped: bool = False  # Whether a rate had to be lowered.


class Lives(NamedTuple):
    study: BoundJoint
    values: Values
    persons: Persons
    rng: np.random.Generator

    def events(self, name: str, pieces: Spans, rates: Rates | None) -> tuple[Spans, bool]:
        """A process's events in these pieces, or only each subject's first; and whether a rate had to be lowered."""
        if rates is None:
            return pieces, False
        (study, values, persons, rng), hazard = self, self.study.hazards[name]
        level, slopes = rates.affine(values)
        level = level + np.einsum("epg,ep->pg", slopes, persons.effects[:, pieces.subject])
        frail = study.exact.frailty(values).log_multiplier(name, persons.logs[:, pieces.subject])
        terms = bounded_exp(level + np.reshape(frail, (-1, 1)))
        if np.isnan(mean := terms.sum(axis=1)).any():
            raise FloatingPointError("A rate is not defined.")
        excess = np.ones(1)
        if hazard.bound.final or hazard.bound.once:  # Waiting is memoryless, so every piece has its own wait.
            share = rng.exponential(size=len(mean)) / (mean + 1e-300)
            chosen = np.flatnonzero(share < 1)
            chosen = chosen[np.unique(pieces.subject[chosen], return_index=True)[1]]
            share = share[chosen]
        else:
            excess = np.maximum(np.bincount(pieces.subject, mean) / MOST_EVENTS, 1.0)
            chosen = np.repeat(np.arange(len(mean)), rng.poisson(mean / excess[pieces.subject]))
            share = rng.random(len(chosen))
        own = pieces.select(chosen)
        times = hazard.time(own, position(terms[chosen], share)[:, None])[0][:, 0]
        return own._replace(upper=np.clip(times, np.nextafter(own.lower, np.inf), own.upper)), bool(excess.max() > 1)

    def _at_counts(self, name: str, spans: Spans, state: np.ndarray) -> tuple[Spans, bool]:
        """As `events`, if each subject's counts of previous events stayed as they are."""
        study, hazard, states = self.study, self.study.hazards[name], self.study.events.states
        if states is None or not len(spans.row):
            return spans, False
        counts = dict(zip(states.counters, state[spans.subject].T, strict=True))
        table = hazard.table(study.own.records.data.frame.iloc[spans.row].assign(**counts), study.paths)
        pieces = hazard.cut(table, spans._replace(row=np.arange(len(spans.row))))
        events, lowered = self.events(name, pieces, hazard.over(table, pieces, ORDER))
        return events._replace(row=spans.row[events.row]), lowered

    def race(self, at_risk: Mapping[str, Spans], history: Mapping[str, Spans]) -> Drawn:
        """With previous(), all processes are drawn at once, kept up to the first event that changes a rate, and drawn
        again from there. The events of the `history` come before the time `at_risk`, and are returned too.
        """
        study, states, size = self.study, self.study.events.states, self.persons.effects.shape[1]
        assert states is not None
        found = {name: [history[name]] if name in history else [] for name in at_risk}
        enough = states.enough
        now, capped = np.full(size, -np.inf), False
        while (now < np.inf).any():
            counts = {name: joined(*found[name]).per_subject(size) for name in study.event_types}
            state, drawn, change = np.minimum(states.of(counts), enough), {}, np.full(size, np.inf)
            for name, spans in at_risk.items():
                spans = spans.within(np.where(counts[name] > 0, np.inf, now) if name in study.once else now)
                own, lowered = self._at_counts(name, spans, state)
                drawn[name], capped = own, capped or lowered
                moves = (state < enough)[:, [name in types for types in states.counters.values()]].any(axis=1)
                first = own.select(moves[own.subject] | (name not in counts))
                np.minimum.at(change, first.subject, first.upper)
            now = change.copy()
            for name, own in drawn.items():
                found[name].append(kept := own.select(own.upper <= change[own.subject]))
                if name not in counts:
                    now[kept.subject] = np.inf
            if (runaway := np.sum([*counts.values()], axis=0) >= MOST_EVENTS).any():
                now[runaway], capped = np.inf, True
        return Drawn({name: joined(*parts) for name, parts in found.items()}, capped)
