"""A study continued past its last rows, from each subject's own history and random effects.

The simulator runs over the table so far with a further row for each subject, as if they entered where they stopped.
"""

import dataclasses
from typing import Any

import numpy as np

from jfbayes.data import mortality
from jfbayes.data.events import EventData
from jfbayes.data.spans import Spans, joined
from jfbayes.errors import ModelError, warn
from jfbayes.hazards import timelines
from jfbayes.hazards.bound import BoundHazards
from jfbayes.hazards.likelihood.mixture import CURED
from jfbayes.hazards.likelihood.random_effects import EffectsDraw, RandomEffects
from jfbayes.hazards.simulation.event_table import Cut, replicate_table
from jfbayes.hazards.simulation.rates import RatesGivenEffects
from jfbayes.hazards.simulation.sequential import Competitor
from jfbayes.hazards.simulation.simulator import Simulator
from jfbayes.interface.continuation import Continuation, Followed, Future
from jfbayes.interface.replicator import Outcome
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.frailties import History


def _require_continuable(study: BoundHazards, followed: Followed) -> None:
    table = study.event_table
    if table.last_free is not None or (table.counted and study.once):
        raise ModelError(
            "A projection is not supported for events that only a visit can find: when each is counted depends on "
            "visits still to come. Use forecast() for each subject's risk."
        )
    if (study.selected_at(study.data)[followed.people] > followed.start).any():
        raise ModelError(
            "A projection needs everyone's selection to be settled, but the ascertainment window is still open for "
            "recruits, or for subjects whose rows end inside it. Leave out recruits=, or those subjects by active=."
        )
    for name, hazard in study.hazards.items():
        if hazard.process.curve.discrete and followed.end.max() > hazard.end:
            raise ModelError(
                f"The projection follows subjects to time {followed.end.max():g}, but the Breslow baseline of {name!r} "
                f"ends with the data, at {hazard.end:g}. Give stop= no later than that, or use Piecewise() or Spline()."
            )
    if isinstance(study.spec.population_rates, str):
        warn(mortality.CONSTANT_RATE)


def _with_further_rows(past: EventData, end: np.ndarray, moving: bool) -> EventData:
    """Each unit that was followed to the last goes on at risk, under its latest covariates and in its latest state."""
    latest = np.maximum.reduceat(past.stop, past.first_rows)
    goes_on = timelines.closes_unit(past) & (past.stop == latest[past.subject])
    source = np.repeat(np.arange(len(goes_on)), 1 + goes_on)
    table, new = past._of_rows(source), np.append(False, np.diff(source) == 0)
    further = dataclasses.replace(
        table,
        entry=past.exit,
        exit=end,
        start=np.where(new, past.exit[table.subject], table.start),
        stop=np.where(new, end[table.subject], table.stop),
        tally=table.tally * ~new[:, None],
        exposed=None if table.exposed is None else table.exposed | new[:, None],
    )
    return further._from_states(past.state[past.first_rows]) if moving and past.state is not None else further


def _cured(effects: RandomEffects, values: Values, rng: np.random.Generator) -> tuple[np.ndarray, EffectsDraw]:
    """Who is cured, and everyone's random effects if they are, which still bear on drop-out and on markers."""
    found = []
    for block in effects.posterior(values):
        chances, (counts, totals) = block.chances[CURED], block.components[CURED].history
        who = np.arange(chances.shape[1])
        point = (np.log(chances + 1e-300) + rng.gumbel(size=chances.shape)).argmax(axis=0)
        at_point = {name: np.broadcast_to(total, chances.shape)[point, who] for name, total in totals.items()}
        history = History(counts, at_point).plus(*block.frailty.no_history(len(who)))
        cured = rng.random(len(who)) < chances.sum(axis=0)
        found.append((cured, block.effects[:, point, who], block.frailty.draw(rng, history)))
    cured, *drawn = map(np.hstack, zip(*found, strict=True))
    return cured, EffectsDraw(*drawn)


class FutureSimulator(Simulator):
    def __init__(self, past: BoundHazards, end: np.ndarray) -> None:
        """`past` is the study over the records so far of those who go on."""
        future = past  # Selection asks nothing of what is to come, and all that came before it is given.
        if past.spec.ascertainment is not None or past.spec.delayed_entry != "adjust":
            future = past._replaced(spec=dataclasses.replace(past.spec, ascertainment=None, delayed_entry="adjust"))
        super().__init__(future.over(_with_further_rows(past.event_table, end, past.records.followed is not None)))
        self.past, self._effects = past.exact, past.random_effects(past.exact)
        self.cut_short = np.zeros(len(end), bool)  # Nobody's follow-up is drawn.
        rows = timelines.rows(self.data)
        self._further = rows.select(timelines.closes_unit(self.data) & (rows.upper > self.data.entry[rows.subject]))

    def rows(self, censoring: np.ndarray) -> Spans:
        return self._further.within(upper=censoring)

    def _draw_rates(self, values: Values, rng: np.random.Generator) -> RatesGivenEffects:
        drawn, ill = self._effects.draw_posterior(values, rng), np.ones(self.data.n_subjects, bool)
        if self.study.cure is not None:
            cured, if_cured = _cured(self._effects, values, rng)
            drawn, ill = if_cured.where(cured, drawn), ~cured
        return self._rates_given(values, self.past.frailty(values), drawn, ill)

    def _starting_rows(self) -> tuple[np.ndarray, np.ndarray]:
        return np.flatnonzero(timelines.closes_unit(self.data)), np.zeros(self.data.n_subjects, bool)

    def _competitor(self, name: str) -> Competitor:
        """The process where each unit's history has left it."""
        racer, last = super()._competitor(name), timelines.closes_unit(self.data)
        if name in self.records.tally:
            racer.tally[:] = timelines.earlier_in_unit(self.data, self.records.tally[name])[last]
            racer.zero[:] = self.records.rows(name).zero[last]
        return racer


class HazardsContinuation(Continuation):
    def __init__(self, study: BoundHazards, followed: Followed, cut: Cut) -> None:
        """`cut` says where the study makes a record inside a planned row."""
        _require_continuable(study, followed)
        known = timelines.known_at(study.event_table._of_subjects(followed.people), followed.start)
        self.study, self._cut, self.past = study, cut, study.over(dataclasses.replace(known, last_free=None))
        self.people, self.simulator = followed.people, FutureSimulator(self.past, followed.end)
        if self.simulator.paths is not None:
            self.simulator.paths.warn_if_outside(followed.start, followed.end)

    def _outcome(self, values: Values, until: np.ndarray, rng: np.random.Generator) -> tuple[Outcome, np.ndarray]:
        """The new events only, although a simulator that is given the history repeats it."""
        (outcome, effects), start = self.simulator.run(values, until, rng), self.simulator.data.entry
        events = {name: each.select(each.upper > start[each.subject]) for name, each in outcome.events.items()}
        return self.simulator.with_ends(outcome._replace(events=events)), effects

    def run(self, values: Values, until: np.ndarray, rng: np.random.Generator) -> Future:
        outcome = self._outcome(values, until, rng)[0]
        return Future({name: (each.subject, each.upper) for name, each in outcome.events.items()}, outcome.capped)

    def likelihood_so_far(self) -> Any:
        return self.past.exact

    def _recorded(self, outcome: Outcome) -> BoundHazards:
        """The study over the records so far and this outcome."""
        records = self.simulator.records
        events = {name: joined(records.occurrences(name), outcome.events[name]) for name in self.study.event_types}
        whole = outcome._replace(events={**outcome.events, **events})
        table = replicate_table(records, timelines.rows(records.data), whole, self._cut)
        return self.study.over(dataclasses.replace(table, entry=self.past.event_table.entry))

    def likelihood_after(self, values: Values, until: np.ndarray, rng: np.random.Generator) -> Any:
        return self._recorded(self._outcome(values, until, rng)[0]).exact
