"""Measurements and events for a study's own subjects, given that each was alive at entry."""

from typing import Any

import numpy as np

from jfbayes.data.spans import NO_SPANS, Spans, joined, repeats
from jfbayes.families.linked.bound import BoundJoint
from jfbayes.families.linked.effect_nodes import Belief, Known, some
from jfbayes.families.linked.likelihood.affine import bounded_exp
from jfbayes.families.linked.likelihood.rates import Rates
from jfbayes.families.linked.residuals import LinkedResiduals
from jfbayes.families.linked.simulation.events import ORDER, Drawn, Lives, Persons
from jfbayes.hazards.simulation.follow_up import PlannedFollowUp
from jfbayes.hazards.simulation.replicator import HazardsReplicator
from jfbayes.interface.replicator import Measurements, Outcome
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.frailties import History

_ROUNDS, _TRIES = 200, 20_000
_USUAL_CUTS = 15


class LinkedReplicator(HazardsReplicator):
    affordable = 9000

    def __init__(self, joint: BoundJoint) -> None:
        super().__init__(PlannedFollowUp(joint.events))
        self.joint, self.data = joint, joint.table_of_events
        self.real = self.real._replace(measurements={name: own.seen for name, own in joint.trajectories.items()})
        # A change of a marker's covariate cuts the time at risk once for each delay, and every link needs each piece.
        cuts = sum(len(own.links) * len(own.delays) for own in joint.hazards.values()) * len(joint.paths.changes)
        self.burden = max(cuts / self.data.n_subjects / _USUAL_CUTS, 1.0)

    def repeated(self, copies: int) -> "LinkedReplicator":
        source = np.tile(np.arange(self.data.n_subjects), copies)
        seen = {name: own.taken.of_subjects(source) for name, own in self.joint.trajectories.items()}
        return LinkedReplicator(self.joint.over(self.study.data._repeated(copies), seen))

    def recorded(self, outcome: Outcome) -> BoundJoint:
        seen = {n: own.taken.replicated(outcome.measurements[n]) for n, own in self.joint.trajectories.items()}
        return self.joint.over(self.table(outcome), seen)

    def selection_probability(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        """Of being alive at entry. Where that depends on previous events, it is the chance given one drawn path."""
        count, spared = self.data.n_subjects, np.exp(self.follow_up.log_spared(values))
        if self.joint.own.records.given_history:
            return spared * self._until_entry(values, np.ones(count, bool), rng)[2]
        return spared * np.exp(self.joint.exact.log_selected(values)[:count])

    def _from_prior(self, values: Values, count: int, rng: np.random.Generator) -> Persons:
        root, nothing = self.joint.exact.root(values), History({}, {next(iter(self.joint.hazards)): np.zeros(count)})
        return Persons(
            root @ rng.standard_normal((len(root), count)), self.joint.exact.frailty(values).draw(rng, nothing)
        )

    def _survivors(self, values: Values, rng: np.random.Generator) -> Persons:
        """Exact draws given survival to entry, by rejection from the prior."""
        likelihood, count = self.joint.exact, self.data.n_subjects
        frailty, selection, waiting = likelihood.frailty(values), likelihood.selection(values), np.arange(count)
        found = Persons(np.zeros((likelihood.effects, count)), np.zeros((frailty.dimensions, count)))
        for attempt in range(_ROUNDS):
            who = np.repeat(waiting, max(1, min(2**attempt, _TRIES // len(waiting))))
            effects, logs = self._from_prior(values, len(who), rng)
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
        return pieces, hazard.over(table, pieces, ORDER) if len(spans.row) else None

    def _deaths(self, lives: Lives, censoring: np.ndarray) -> np.ndarray:
        """When each cause, and each reason for drop-out, would strike. A last row stands for none at all."""
        plan = self.follow_up
        deaths = plan.population_deaths(lives.values, censoring, lives.rng)
        for times, name in zip(deaths, plan.ends, strict=False):
            located = plan.prepared(name, censoring, lambda end: self._located(name, plan.lifetimes(end)))  # noqa: B023
            fatal = lives.events(name, *located)[0]
            np.minimum.at(times, fatal.subject, fatal.upper)
        return deaths

    def _at_risk(self, until: np.ndarray) -> dict[str, Spans]:
        """Of each type of event, as if none happened only once."""
        rows, exposed = self.follow_up.rows(until).within(upper=until), self.joint.own.records.exposed
        return {name: rows.select(exposed[name][rows.row]) for name in self.joint.event_types}

    def _apart(
        self, values: Values, censoring: np.ndarray, rng: np.random.Generator
    ) -> tuple[Lives, np.ndarray, Drawn]:
        """Given the effects, deaths are drawn first, and then each type of event on its own."""
        lives = Lives(self.joint, values, self._survivors(values, rng), rng)
        deaths = self._deaths(lives, censoring)
        at_risk = self._at_risk(np.minimum(deaths.min(axis=0), censoring))
        found = {name: lives.events(name, *self._located(name, spans)) for name, spans in at_risk.items()}
        return (
            lives,
            deaths,
            Drawn({name: own[0] for name, own in found.items()}, any(own[1] for own in found.values())),
        )

    def _racing(
        self, values: Values, censoring: np.ndarray, rng: np.random.Generator
    ) -> tuple[Lives, np.ndarray, Drawn]:
        plan, given = self.follow_up, self.joint.own.records.given_history
        persons, history = self._entrants(values, rng) if given else (self._survivors(values, rng), Drawn({}))
        lives, deaths = Lives(self.joint, values, persons, rng), plan.population_deaths(values, censoring, rng)
        until = np.minimum(deaths.min(axis=0), censoring)
        at_risk = {name: own.within(self.data.entry if given else None) for name, own in self._at_risk(until).items()}
        events, capped = lives.race(at_risk | {name: plan.lifetimes(until) for name in plan.ends}, history.events)
        for times, name in zip(deaths, plan.ends, strict=False):
            fatal = events.pop(name)
            times[fatal.subject] = fatal.upper
        return lives, deaths, Drawn(events, capped or history.capped)

    def _entrants(self, values: Values, rng: np.random.Generator) -> tuple[Persons, Drawn]:
        """With their events before entry, on which the likelihood is conditional. A real study's stay as they were."""
        likelihood, records, count = self.joint.exact, self.joint.own.records, self.data.n_subjects
        if self.joint.events.has_events:
            prior, given = likelihood.prior(values, count), some(likelihood.selection(values), slice(count))
            real = {name: records.occurrences(name) for name in self.joint.event_types}
            early = {name: events.select(records.before_entry(events)) for name, events in real.items()}
            return Persons(*Belief.of(Known(prior, given, likelihood.frailty(values)), most=1).draw(rng)), Drawn(early)
        found, waiting = self._from_prior(values, count, rng), np.ones(count, bool)
        early, capped = dict.fromkeys(self.joint.event_types, NO_SPANS), False
        for _ in range(_ROUNDS * 10):
            persons, drawn, alive = self._until_entry(values, waiting, rng)
            found.effects[:, alive], found.logs[:, alive] = persons.effects[:, alive], persons.logs[:, alive]
            early = {n: joined(own, drawn.events[n].select(alive[drawn.events[n].subject])) for n, own in early.items()}
            capped = capped or drawn.capped
            if not (waiting := waiting & ~alive).any():
                return found, Drawn(early, capped)
        raise FloatingPointError("Hardly anyone lives to entry.")

    def _until_entry(
        self, values: Values, who: np.ndarray, rng: np.random.Generator
    ) -> tuple[Persons, Drawn, np.ndarray]:
        """Some subjects' lives from the origin, and which of them reach entry."""
        persons, until = self._from_prior(values, len(who), rng), np.where(who, self.data.entry, -np.inf)
        dying = {name: self.joint.own.records.at_risk[name].within(upper=until) for name in self.joint.causes}
        drawn = Lives(self.joint, values, persons, rng).race(self._at_risk(until) | dying, {})
        return persons, drawn, who & (joined(*(drawn.events[name] for name in dying)).per_subject(len(who)) == 0)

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
        lives, deaths, (events, capped) = (self._racing if self.joint.events.states else self._apart)(
            values, censoring, rng
        )
        exit, persons = np.minimum(deaths.min(axis=0), censoring), lives.persons
        at_risk = self._at_risk(exit)
        for name in self.joint.once:
            until = np.array(exit)
            until[events[name].subject] = events[name].upper
            at_risk[name] = at_risk[name].within(upper=until)
        cause = np.where(deaths.min(axis=0) <= censoring, deaths.argmin(axis=0), -1)
        seen = {name: self._measure(values, name, exit, censoring, persons, rng) for name in self.joint.markers}
        outcome = self.follow_up.with_ends(Outcome(exit, cause, at_risk, events, seen, capped))
        return self.as_seen(outcome, censoring, rng) if self.in_intervals else outcome

    def residuals(self, values: Values) -> LinkedResiduals:
        return LinkedResiduals(self.joint, values, self.real)
