"""What lies ahead under a frailty model, from moments of the frailty, when no rate depends on previous events.

Population curves and individual forecasts are the same calculation: the former have an empty past.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from jfbayes.data.spans import on_clock
from jfbayes.errors import ModelError
from jfbayes.families.frailty.bound import BoundFrailty
from jfbayes.families.frailty.prediction.people import People
from jfbayes.families.frailty.simulation.simulator import refuse_gaps_that_jump
from jfbayes.interface import time_grid
from jfbayes.interface.curves import POPULATION, Outlook
from jfbayes.interface.time_grid import TimeGrid
from jfbayes.likelihood.arrays import Quantity, Values
from jfbayes.likelihood.frailties import FAMILIES, Frailty, History
from jfbayes.likelihood.process import Covariates

Growths = dict[str, Quantity]


class Belief(NamedTuple):
    """What is known of each row's frailty at the start, under one draw."""

    values: Values
    frailty: Frailty
    past: History  # Columns, with one row a person.
    log_past: Any
    cured: Any
    known: dict[str, float]  # Multipliers, where the frailty is given.

    def grown(self, growths: Growths) -> dict[str, np.ndarray]:
        return {name: self.known.get(name, 1.0) * growth(self.values) for name, growth in growths.items()}

    def moment(self, process: str | None, totals: dict[str, np.ndarray]) -> np.ndarray:
        """E[the process's multiplier * exp(-totals * multipliers)] given the past, counting the cured as 0."""
        added = self.past.plus({} if process is None else {process: 1.0}, totals)
        return (1 - self.cured) * np.exp(self.frailty.log_k(added) - self.log_past)


class FrailtyOutlook(Outlook):
    def __init__(self, study: BoundFrailty, people: People) -> None:
        self.study, self.people, self.start, self.rows = study, people, people.start, len(people.frame)
        self.unseen = tuple(
            f"{n}_unseen" for n, h in study.hazards.items() if h.in_new_centre(people.covariates[n]).any()
        )
        self._earlier = self._before_start()
        self._latest: Belief | None = None

    def _before_start(self) -> Growths:
        """The cumulative rates that people with no known past must have come through."""
        study = self.study
        if self.people.past or study.spec.delayed_entry == "naive" or (self.start == study.origin).all():
            return {}
        names = [name for name, hazard in study.hazards.items() if hazard.terminal or (hazard.once and not hazard.gap)]
        return self._growths(names, self.start, np.array([[study.origin]]))

    def _zero(self, name: str) -> np.ndarray:
        if not self.study.hazards[name].gap:
            return np.zeros((1, 1))
        return self.start if self.people.past is None else self.people.past.zeros[name]

    def _growth(self, name: str, rows: Covariates, times: np.ndarray, since: np.ndarray) -> Quantity:
        ends = (on_clock(t + 0 * self._zero(name), self._zero(name)) for t in (since, times))
        return self.study.hazards[name].process.growth(rows, *ends)

    def _growths(self, names: Iterable[str], times: np.ndarray, since: np.ndarray | None = None) -> Growths:
        """Each process's cumulative rate, by default since the start."""
        since = self.start if since is None else since
        return {name: self._growth(name, self.people.covariates[name], times, since) for name in names}

    def _belief(self, values: Values) -> Belief:
        """Several curves of one draw share it."""
        if (latest := self._latest) is None or latest.values is not values:
            latest = self._latest = self._new_belief(values)
        return latest

    def _new_belief(self, values: Values) -> Belief:
        people, frailty = self.people, self.study.likelihood.frailty(values)
        if (given := people.frailty) is not None:
            logs, second = np.log(given), len(given) == 2
            known = {
                n: np.exp(frailty.log_multiplier(n, logs) if second else frailty.power(n) * logs[0])
                for n in self.study.hazards
            }
            return Belief(values, FAMILIES[None](values, ()), History({}, {}), 0.0, 0.0, known)
        past = (
            people.past.history(values)
            if people.past
            else History({}, {n: g(values) for n, g in self._earlier.items()})
        )
        log_past, cured = frailty.log_k(past) if past.totals else 0.0, 0.0
        if people.cure is not None:
            cured = expit((people.cure @ values["cure"])[:, None] - log_past) * self.study.likelihood.never_ill(past)
        return Belief(values, frailty, past, log_past, cured, {})

    def _across(self, curve: Any, times: np.ndarray | None = None) -> np.ndarray:
        return np.broadcast_to(curve, (self.rows, (curve if times is None else times).shape[1]))

    def _background(self, times: np.ndarray) -> np.ndarray:
        """The population's cumulative hazard since the start, or 0 if it does not count."""
        if (paths := self.people.paths) is None:
            return np.zeros((1, times.shape[1]))
        return paths.cumulative(self._across(times)) - paths.cumulative(self._across(self.start))

    def _background_rate(self, times: np.ndarray, process: str) -> Any:
        counts = self.people.paths is not None and process == self.study.excess
        return self.people.paths.rate(self._across(times)) if counts else 0.0

    def _require_rate(self, process: str) -> None:
        if self.study.hazards[process].process.curve.discrete:
            raise ModelError(
                "A Breslow baseline has jumps and no rate. Use survival() or mean_events(), or a Spline()."
            )

    def _free(self, belief: Belief, totals: dict[str, np.ndarray]) -> np.ndarray:
        return np.where(sum(totals.values()) > 0, np.minimum(belief.cured + belief.moment(None, totals), 1.0), 1.0)

    def survival(self, times: np.ndarray, events: Sequence[str] = ()) -> Quantity:
        growths, spared = self._growths([*events, *self.study.causes], times), np.exp(-self._background(times))

        def quantity(values: Values) -> np.ndarray:
            belief = self._belief(values)
            return self._across(self._free(belief, belief.grown(growths)) * spared, times)

        return quantity

    def hazard(self, times: np.ndarray, process: str) -> Quantity:
        self._require_rate(process)
        hazard, rows = self.study.hazards[process], self.people.covariates[process]
        growths = self._growths([*[process] * (hazard.gap or hazard.once), *self.study.causes], times)
        at, spared = hazard.process.instants(rows, times - self._zero(process)), np.exp(-self._background(times))
        other = self._background_rate(times, process)

        def quantity(values: Values) -> np.ndarray:
            belief = self._belief(values)
            totals = belief.grown(growths)
            at_risk = belief.cured + belief.moment(None, totals)
            frailty = belief.known[process] if belief.known else belief.moment(process, totals) / at_risk
            own = np.exp(hazard.process.log_rate(values, rows, at))
            return np.stack(np.broadcast_arrays(own * frailty + other, at_risk * spared))

        return quantity

    def grid(self, times: np.ndarray, processes: Sequence[str], start: np.ndarray | None = None) -> TimeGrid:
        hazards = [self.study.hazards[name] for name in processes]
        breaks = [hazard.process.breaks() + (self.start[0] if hazard.gap else 0.0) for hazard in hazards]
        jumps = any(hazard.process.curve.discrete for hazard in hazards)
        singular = any(hazard.process.curve.singular_at_zero for hazard in hazards)
        return TimeGrid(
            self.start if start is None else start,
            times,
            np.concatenate(breaks),
            "left" if jumps else "smooth",
            self.people.cells,
            steep=self.study.frail and self.people.past is None and singular,
        )

    def incidence(self, times: np.ndarray, outcomes: Sequence[str], events: Sequence[str] = ()) -> Quantity:
        names = [*events, *self.study.causes]
        exits = [*names, *[POPULATION] * (self.people.paths is not None)]
        if set(exits) <= set(outcomes):
            survival = self.survival(times, events)
            return lambda values: 1 - survival(values)
        grid, chosen = self.grid(times, names), [exits.index(name) for name in outcomes if name in exits]
        growths, background = self._growths(names, grid.times), self._background(grid.times)
        spared = np.exp(-background)

        def quantity(values: Values) -> np.ndarray:
            belief = self._belief(values)
            totals = belief.grown(growths)
            survival = self._free(belief, totals) * spared
            flows = [(belief.moment(name, totals) * spared, totals[name]) for name in names]
            return grid.apportion(survival, [*flows, (survival, background)], chosen)

        return quantity

    def mean_events(self, times: np.ndarray, event: str) -> Quantity:
        hazard, causes, past = self.study.hazards[event], self.study.causes, self.people.past
        if hazard.once:
            first, open_to_it = (
                self.incidence(times, [event], [event]),
                1 if past is None else past.counts[event][:, None] == 0,
            )
            return lambda values: first(values) * open_to_it
        if hazard.gap:
            return self._mean_renewals(times, event)
        grid = self.grid(times, [event, *causes])
        if hazard.process.curve.discrete and not any(self.study.hazards[c].process.curve.discrete for c in causes):
            grid.rule = "right"
        own, growths = self._growths([event], grid.times), self._growths(causes, grid.times)
        spared = np.exp(-self._background(grid.times))

        def quantity(values: Values) -> np.ndarray:
            belief = self._belief(values)
            living = belief.moment(event, belief.grown(growths)) * spared
            return grid.integrate(self._across(living, grid.times), belief.grown(own)[event])

        return quantity

    def _mean_renewals(self, times: np.ndarray, event: str) -> Quantity:
        refuse_gaps_that_jump(self.study)
        lengths, process = self._across(times - self.start), self.study.hazards[event].process
        even, fine = time_grid.renewal_times(max(lengths.max(), 1e-100))
        spared = self._across(np.exp(-self._background(self.start + even)))
        rates = [
            {event: process.growth(self.people.covariates[event], np.zeros((1, 1)), t[None])} for t in (even, fine)
        ]
        rates += [self._growths([event], self.start + t) for t in (even, lengths)]
        dying = self._growths(self.study.causes, self.start + even)

        def quantity(values: Values) -> np.ndarray:
            belief, results = self._belief(values), np.zeros(lengths.shape)
            later, start, first, wanted = (belief.grown(rate)[event] for rate in rates)
            past = belief.past.plus(totals={event: np.zeros((self.rows, 1))}).each(lambda column: column[:, 0])
            (effects, weights), totals = belief.frailty.nodes(past), belief.grown(dying)
            multipliers = {n: np.exp(belief.frailty.log_multiplier(n, effects)) + 0 * weights for n in (event, *totals)}
            for row in range(self.rows):
                hazard = sum(multipliers[name][..., row, None] * total[row] for name, total in totals.items())
                living = (weights[..., row, None] * np.exp(-hazard) * spared[row]).sum(axis=1)
                u = multipliers[event][:, 0, row]
                kept = living[:, 0] * (1 + u) > 1e-9
                events = time_grid.renewals(u[kept], first[row], later[row], start[row], fine)
                cells = (events * (living[kept, 1:] + living[kept, :-1]) / 2).sum(axis=0)
                # Within a cell, events follow the cumulative rate, which early on is far from linear in time.
                cell = np.minimum((lengths[row] / even[1]).astype(int), len(cells) - 1)
                growth, steady = np.diff(first[row])[cell], lengths[row] / even[1] - cell
                share = np.where(growth > 0, (wanted[row] - first[row, cell]) / (growth + 1e-300), steady)
                results[row] = (np.cumsum(cells) - cells)[cell] + np.clip(share, 0, 1) * cells[cell]
            return results * (1 - belief.cured)

        return quantity

    def cost(self, counting: bool) -> float:
        hazards = self.study.hazards.values()
        if counting and any(hazard.gap and not hazard.once for hazard in hazards):
            return 100.0
        return 1.0 + 2 * any(hazard.process.integrated for hazard in hazards)
