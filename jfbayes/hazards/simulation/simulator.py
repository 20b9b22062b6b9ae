"""Recurrences, deaths and drop-outs for a study's own subjects, given that each was selected.

`HazardsReplicator` runs it for checks, and `new_cohort` for `simulate`. The family draws the random effects, and all
that follows is drawn from the rates given those.
"""

import numpy as np
from scipy.special import expit

from jfbayes.data.records import run_starts
from jfbayes.data.spans import Spans, joined
from jfbayes.errors import ModelError
from jfbayes.hazards import timelines
from jfbayes.hazards.bound import BoundHazards
from jfbayes.hazards.bound_hazard import ConditionalRate
from jfbayes.hazards.likelihood.random_effects import EffectsDraw
from jfbayes.hazards.simulation import poisson
from jfbayes.hazards.simulation.follow_up import PlannedFollowUp
from jfbayes.hazards.simulation.moving import Lookup, Whereabouts, covariates_in_each_state
from jfbayes.hazards.simulation.rates import RatesGivenEffects
from jfbayes.hazards.simulation.sequential import Competitor, Walk, walk
from jfbayes.hazards.states import CountStates, CovariatesByState
from jfbayes.interface.replicator import Measurements, Outcome
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.frailties import Frailty


def refuse_gaps_that_jump(study: BoundHazards) -> None:
    if any(h.gap and h.process.curve.discrete and not h.once for h in study.hazards.values()):
        raise ModelError(
            "Predicted or simulated recurrences are not supported for Breslow on the gap clock: tied gaps, and the "
            "lack of any jump past the longest gap, would understate them. The fit's coefficients are sound. For "
            "predictions and checks, use Piecewise() or Spline()."
        )


class Simulator(PlannedFollowUp):
    """Keeps the table's entry times, covariate histories, gaps in risk and selection rule, and redraws the rest."""

    def __init__(self, study: BoundHazards, joining: np.ndarray | None = None) -> None:
        """`joining` is when the risk of drop-out starts, if whole lives are drawn from before the real entry."""
        refuse_gaps_that_jump(study)
        super().__init__(study)
        self.window, self.joining = self.records.window, joining
        self.by_state: dict[str, Lookup] | None = None
        if (moves := self.records.followed if study.has_events else self.records.moves) is not None:
            columns = [column for hazard in study.hazards.values() for column in hazard.columns()]
            moves.require_followable(moves.state_columns(self.data, columns))
            self.by_state = {name: covariates_in_each_state(study, name) for name in study.hazards}
        elif study.spec.previous_counts():
            states = CountStates(study)
            self.by_state = {name: CovariatesByState(states, name, self.data.frame) for name in study.hazards}

    def measure(
        self, values: Values, effects: np.ndarray, exit: np.ndarray, censoring: np.ndarray, rng: np.random.Generator
    ) -> dict[str, Measurements]:
        """Any markers' measurements, up to each subject's exit."""
        return {}

    def _cure_odds(self, values: Values) -> np.ndarray:
        log_odds, count = self.study.exact.mixture(values).log_odds, self.data.n_subjects
        return np.full(count, -np.inf) if log_odds is None else log_odds[:count]

    def selection_probability(self, values: Values) -> np.ndarray:
        """The chance that someone like each subject, alive at the origin, is alive at entry and selected."""
        study, records, data, cured = self.study, self.records, self.data, expit(self._cure_odds(values))
        chance = cured + (1 - cured) * np.exp(study.random_effects(study.exact).log_selected(values))
        if study.spec.delayed_entry == "adjust" and not study.spec.selects_survivors:
            for name in study.outcomes:  # The likelihood has no need of these factors.
                hazard = study.hazards[name]
                spans = records.at_risk[name].within(upper=data.entry) if hazard.terminal else records.event_free(name)
                before = hazard.pieces(records, spans)
                totals = hazard.increments(values, records.covariates[name].take(before.row), before)
                chance *= np.exp(-np.bincount(before.subject, totals, data.n_subjects))
        return chance * np.exp(self.log_spared(values))

    def _draw_rates(self, values: Values, rng: np.random.Generator) -> RatesGivenEffects:
        study, likelihood, count = self.study, self.study.exact, self.data.n_subjects
        effects = study.random_effects(likelihood)
        # A new cohort has no events yet, and its seed must go on giving what it gave in earlier releases.
        drawn = effects.draw_selected(values, rng, quick=study.has_events)
        log_chance = effects.log_selected(values) if study.cure else 0.0
        cured = rng.random(count) < expit(self._cure_odds(values) - log_chance)
        ill = ~(
            cured & likelihood.mixture(values).never_ill({n: each[:count] for n, each in likelihood.earlier.items()})
        )
        if (study.dropouts or study.markers) and not ill.all():  # That the cured were selected says nothing of them.
            drawn = drawn.where(ill, effects.draw_prior(values, rng))
        return self._rates_given(values, likelihood.frailty(values), drawn, ill)

    def _rates_given(self, values: Values, frailty: Frailty, drawn: EffectsDraw, ill: np.ndarray) -> RatesGivenEffects:
        """Those who are not `ill` are cured, and can only drop out."""
        study = self.study
        logs = {name: np.minimum(frailty.log_multiplier(name, drawn.log_frailty), 300.0) for name in study.hazards}
        multipliers = {name: np.exp(log) * (ill | (name in study.dropouts)) for name, log in logs.items()}
        return RatesGivenEffects(self.records, values, drawn.markers, multipliers)

    def run(self, values: Values, censoring: np.ndarray, rng: np.random.Generator) -> tuple[Outcome, np.ndarray]:
        """An outcome, whose `cause` is among all the `ends`; and the markers' random effects that led to it."""
        rates = self._draw_rates(values, rng)
        deaths = self.population_deaths(values, censoring, rng)
        if self.by_state is None:
            for index, name in enumerate(self.ends):
                self._die(rates, name, censoring, deaths[index], rng)
        rows = self.rows(censoring).within(upper=np.minimum(deaths.min(axis=0), censoring))
        at_risk, events, capped = (self._recur if self.by_state is None else self._race)(rates, rows, rng)
        for index, name in enumerate(self.ends):
            if (fatal := events.pop(name, None)) is not None:
                deaths[index, fatal.subject] = fatal.upper
                del at_risk[name]
        cause = np.where(deaths.min(axis=0) <= censoring, deaths.argmin(axis=0), -1)
        return Outcome(np.minimum(deaths.min(axis=0), censoring), cause, at_risk, events, capped=capped), rates.effects

    def _die(
        self, rates: RatesGivenEffects, name: str, until: np.ndarray, times: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Bring `times` forward to exits of one kind. Waiting is memoryless, so every piece has its own wait."""
        hazard = self.study.hazards[name]

        def laid_out(end: np.ndarray) -> tuple[ConditionalRate, Spans]:
            pieces = hazard.pieces(self.records, self.lifetimes(end))
            return hazard.over(self.records, self.records.covariates[name].take(pieces.row), pieces), pieces

        intensity = rates.evaluate(hazard, *self.prepared(name, until, laid_out))
        pieces, share = intensity.pieces, rng.exponential(size=len(intensity.mean)) / (intensity.mean + 1e-300)
        fatal = np.flatnonzero((share < 1) & (pieces.lower < np.minimum(times, until)[pieces.subject]))
        fatal = fatal[run_starts(pieces.subject[fatal])]
        deaths = intensity.events(fatal, share[fatal])
        times[deaths.subject] = np.minimum(times[deaths.subject], deaths.upper)

    def _competitor(self, name: str) -> Competitor:
        """A process at the start of each unit, for spans that do not straddle entry or the window's end."""
        hazard, data, covariates, window = (
            self.study.hazards[name],
            self.data,
            self.records.covariates[name],
            self.window,
        )
        since = data.entry if hazard.terminal or self.joining is None else self.joining

        def exposed(spans: Spans) -> np.ndarray:
            if hazard.final:
                return spans.lower >= since[spans.subject]
            selected_on = window is not None and name in window.types and spans.lower < window.stop[spans.subject]
            return self.records.exposed[name][spans.row] & np.logical_not(selected_on)

        starts = data.start[timelines.opens_unit(data)]
        lookup = self.by_state[name] if self.by_state else lambda counts, rows: covariates.take(rows)
        return Competitor(hazard, exposed, lookup, np.zeros(len(starts), int), starts * hazard.gap)

    def _walk(
        self, rates: RatesGivenEffects, racers: dict[str, Competitor], spans: Spans, rng: np.random.Generator
    ) -> Walk:
        found = walk(rates, racers, spans, np.cumsum(timelines.opens_unit(self.data)) - 1, rng)
        for name in racers.keys() & (self.window.types if self.window else ()):
            assert self.window is not None  # The window was at risk, and is known to have had no event.
            found.at_risk[name] = joined(self.records.at_risk[name].within(upper=self.window.stop), found.at_risk[name])
        return found

    def _recur(self, rates: RatesGivenEffects, rows: Spans, rng: np.random.Generator) -> Walk:
        """Draw each type of event in turn. Given the random effects and the time of death, they are independent."""
        at_risk, events, capped, memoryless = {}, {}, False, {}
        for name in self.study.event_types:
            hazard = self.study.hazards[name]
            if hazard.gap or hazard.once:
                spans = rows if self.window is None else rows.parted(self.window.stop)
                found = self._walk(rates, {name: self._competitor(name)}, spans, rng)
                at_risk[name], events[name], capped = found.at_risk[name], found.events[name], capped or found.capped
            else:
                at_risk[name] = memoryless[hazard] = rows.select(self.records.exposed[name][rows.row])
        drawn, lowered = poisson.draw(rates, memoryless, rng)
        return Walk(at_risk, events | drawn, capped or lowered)

    def _starting_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The row that shows each subject's state as the race begins, and whether it is over by then."""
        data, last = self.data, np.full(self.data.n_subjects, -1)
        past = np.flatnonzero(self.records.before_entry(timelines.rows(data)) & self.records.given_history)
        np.maximum.at(last, data.subject[past], past)
        return np.maximum(last, data.first_rows), last >= 0

    def _race(self, rates: RatesGivenEffects, rows: Spans, rng: np.random.Generator) -> Walk:
        """Draw all processes in one race, since with previous() or with states each depends on the others."""
        records, entry = self.records, self.data.entry
        spans = rows.parted(entry) if self.joining is None else rows.parted(entry).parted(self.joining)
        racers = {name: self._competitor(name) for name in self.study.hazards}
        happened = None
        if records.followed is not None:
            where = Whereabouts(records, racers, *self._starting_rows())
            racers, happened = where.racers, where.move
        if not records.given_history:
            if happened is not None:
                return walk(rates, racers, spans, self.data.subject, rng, happened)
            return self._walk(rates, racers, spans.parted(self.window.stop) if self.window else spans, rng)
        history = {}
        for name in self.study.event_types:  # The likelihood is conditional on these, so they stay as they were.
            real = records.occurrences(name)
            history[name] = early = real.select(records.before_entry(real))
            racers[name].tally[:] = early.per_subject(len(entry))
            np.maximum.at(racers[name].zero, early.subject, early.upper * racers[name].hazard.gap)
        found = walk(rates, racers, spans.within(entry), self.data.subject, rng, happened)
        for name, early in history.items():
            found.at_risk[name] = joined(records.at_risk[name].within(upper=entry), found.at_risk[name])
            found.events[name] = joined(early, found.events[name])
        return found
