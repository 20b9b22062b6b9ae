"""Measurements and events for a study's own subjects, given that each was alive at entry."""

from typing import Any, NamedTuple

import numpy as np

from jfbayes.data.spans import Spans, repeats
from jfbayes.families.linked.bound import BoundJoint
from jfbayes.families.linked.effect_nodes import some
from jfbayes.families.linked.likelihood.affine import bounded_exp
from jfbayes.families.linked.likelihood.rates import Rates
from jfbayes.families.linked.residuals import LinkedResiduals
from jfbayes.hazards.simulation.follow_up import PlannedFollowUp
from jfbayes.hazards.simulation.replicator import HazardsReplicator
from jfbayes.interface.replicator import MOST_EVENTS, Measurements, Outcome
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.frailties import History
from jfbayes.likelihood.varying import position

_ORDER = 16
_ROUNDS, _TRIES = 200, 20_000


class Persons(NamedTuple):
    effects: np.ndarray  # (effects, subjects)
    logs: np.ndarray  # Of the frailty, as (0 or 1, subjects).


class LinkedReplicator(HazardsReplicator):
    affordable = 9000

    def __init__(self, joint: BoundJoint) -> None:
        super().__init__(PlannedFollowUp(joint.events))
        self.joint, self.data = joint, joint.table_of_events
        self.real = self.real._replace(measurements={name: own.seen for name, own in joint.trajectories.items()})

    def repeated(self, copies: int) -> "LinkedReplicator":
        source = np.tile(np.arange(self.data.n_subjects), copies)
        seen = {name: own.taken.of_subjects(source) for name, own in self.joint.trajectories.items()}
        return LinkedReplicator(self.joint.over(self.study.data._repeated(copies), seen))

    def recorded(self, outcome: Outcome) -> BoundJoint:
        seen = {n: own.taken.replicated(outcome.measurements[n]) for n, own in self.joint.trajectories.items()}
        return self.joint.over(self.table(outcome), seen)

    def selection_probability(self, values: Values) -> np.ndarray:
        log = self.joint.exact.log_selected(values)[: self.data.n_subjects]
        return np.exp(log + self.follow_up.log_spared(values))

    def _survivors(self, values: Values, rng: np.random.Generator) -> Persons:
        """Exact draws given survival to entry, by rejection from the prior."""
        likelihood, count = self.joint.exact, self.data.n_subjects
        frailty, root, selection = likelihood.frailty(values), likelihood.root(values), likelihood.selection(values)
        found, waiting = Persons(np.zeros((len(root), count)), np.zeros((frailty.dimensions, count))), np.arange(count)
        for attempt in range(_ROUNDS):
            who = np.repeat(waiting, max(1, min(2**attempt, _TRIES // len(waiting))))
            effects = root @ rng.standard_normal((len(root), len(who)))
            logs = frailty.draw(rng, History({}, {next(iter(self.joint.hazards)): np.zeros(len(who))}))
            hazard = sum(
                bounded_exp(some(own, who).of(effects) + frailty.log_multiplier(name, logs)).sum(axis=0)
                for name, own in selection.exposures.items()
            )
            alive = rng.exponential(size=len(who)) > hazard
            found.effects[:, who[alive]], found.logs[:, who[alive]] = effects[:, alive], logs[:, alive]
            if not len(waiting := np.setdiff1d(waiting, who[alive])):
                return found
        raise FloatingPointError("Hardly anyone lives to entry.")

    def _located(self, name: str, spans: Spans) -> tuple[Spans, Rates | None]:
        hazard, table = self.joint.hazards[name], self.joint.own.tables[name]
        pieces = hazard.pieces(table, spans)
        return pieces, hazard.over(table, pieces, _ORDER) if len(spans.row) else None

    def _events(
        self, values: Values, name: str, pieces: Spans, rates: Rates | None, persons: Persons, rng: np.random.Generator
    ) -> tuple[Spans, bool]:
        """A process's events in these pieces, or only each subject's first; and whether a rate had to be lowered."""
        if rates is None:
            return pieces, False
        hazard, frailty = self.joint.hazards[name], self.joint.exact.frailty(values)
        level, slopes = rates.affine(values)
        level = level + np.einsum("epg,ep->pg", slopes, persons.effects[:, pieces.subject])
        terms = bounded_exp(level + np.reshape(frailty.log_multiplier(name, persons.logs[:, pieces.subject]), (-1, 1)))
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

    def _deaths(self, values: Values, censoring: np.ndarray, persons: Persons, rng: np.random.Generator) -> np.ndarray:
        """When each cause, and each reason for drop-out, would strike. A last row stands for none at all."""
        plan = self.follow_up
        deaths = plan.population_deaths(values, censoring, rng)
        for times, name in zip(deaths, plan.ends, strict=False):
            located = plan.prepared(name, censoring, lambda end: self._located(name, plan.lifetimes(end)))  # noqa: B023
            fatal = self._events(values, name, *located, persons, rng)[0]
            np.minimum.at(times, fatal.subject, fatal.upper)
        return deaths

    def _visits(self, name: str, exit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The real visits up to the exit. Those who outlive their real follow-up go on at the usual spacing."""
        subject, time, _ = self.joint.trajectories[name].seen
        gaps = np.diff(time)[(np.diff(subject) == 0) & (np.diff(time) > 0)]
        if len(gaps):
            last, gap = np.flatnonzero(np.diff(subject, append=-1)), np.median(gaps)
            owner, number = repeats(((exit[subject[last]] - time[last]) / gap).clip(0, 1000).astype(int))
            who, later = subject[last][owner], time[last][owner] + gap * (number + 1)
            unseen = later > self.data.exit[who]
            order = np.argsort(subject := np.append(subject, who[unseen]), kind="stable")
            subject, time = subject[order], np.append(time, later[unseen])[order]
        return subject[time <= exit[subject]], time[time <= exit[subject]]

    def _measure(
        self, values: Values, name: str, exit: np.ndarray, end: np.ndarray, persons: Persons, rng: np.random.Generator
    ) -> Measurements:
        marker = self.joint.trajectories[name]

        def planned(until: np.ndarray) -> tuple[Any, ...]:
            visits = self._visits(name, until)
            return *visits, marker.taken.latest(*visits), marker.path.value(self.joint.paths, *visits)

        subject, time, like, bases = self.follow_up.prepared(name, end, planned)
        m = bases.level(values, name) + np.einsum("ve,ev->v", bases.random, persons.effects[marker.effects, subject])
        seen = time <= exit[subject]
        return Measurements(subject[seen], time[seen], marker.draw(values, m[seen], like[seen], rng))

    def run(self, values: Values, censoring: np.ndarray, rng: np.random.Generator) -> Outcome:
        persons = self._survivors(values, rng)
        deaths = self._deaths(values, censoring, persons, rng)
        exit, at_risk, events, capped = np.minimum(deaths.min(axis=0), censoring), {}, {}, False
        rows = self.follow_up.rows(censoring).within(upper=exit)
        for name in self.joint.event_types:
            at_risk[name] = rows.select(self.joint.own.records.exposed[name][rows.row])
            events[name], lowered = self._events(values, name, *self._located(name, at_risk[name]), persons, rng)
            capped = capped or lowered
            if name in self.joint.once:
                until = np.array(exit)
                until[events[name].subject] = events[name].upper
                at_risk[name] = at_risk[name].within(upper=until)
        cause = np.where(deaths.min(axis=0) <= censoring, deaths.argmin(axis=0), -1)
        seen = {name: self._measure(values, name, exit, censoring, persons, rng) for name in self.joint.markers}
        outcome = self.follow_up.with_ends(Outcome(exit, cause, at_risk, events, seen, capped))
        return self.as_seen(outcome, censoring, rng) if self.in_intervals else outcome

    def residuals(self, values: Values) -> LinkedResiduals:
        return LinkedResiduals(self.joint, values, self.real)
