"""Recurrences and deaths for a study's own subjects, given that each was selected."""

import numpy as np
from scipy.special import expit

from jfbayes.data.records import run_starts
from jfbayes.data.spans import Spans, joined
from jfbayes.errors import ModelError
from jfbayes.families.frailty.bound import BoundFrailty
from jfbayes.families.frailty.simulation import poisson
from jfbayes.families.frailty.simulation.sequential import Competitor, Walk, walk
from jfbayes.hazards import timelines
from jfbayes.hazards.simulation.follow_up import PlannedFollowUp
from jfbayes.hazards.states import CovariatesByState, States
from jfbayes.interface.replicator import Outcome
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.frailties import Frailty, History
from jfbayes.likelihood.process import Covariates, Intervals, Quadrature

Multipliers = dict[str, np.ndarray]


def refuse_gaps_that_jump(study: BoundFrailty) -> None:
    if any(h.gap and h.process.curve.discrete and not h.once for h in study.hazards.values()):
        raise ModelError(
            "Predicted or simulated recurrences are not supported for Breslow on the gap clock: tied gaps, and the "
            "lack of any jump past the longest gap, would understate them. The fit's coefficients are sound. For "
            "predictions and checks, use Piecewise() or Spline()."
        )


def _log_chance(frailty: Frailty, window: dict[str, np.ndarray], given: History) -> np.ndarray:
    """Of being selected, for one who is not cured."""
    return frailty.log_some(window, given) if window else frailty.log_k(given)


class Simulator(PlannedFollowUp):
    """Keeps the table's entry times, covariate histories, gaps in risk and selection rule, and redraws the rest."""

    study: BoundFrailty

    def __init__(self, study: BoundFrailty, joining: np.ndarray | None = None) -> None:
        """`joining` is when the risk of drop-out starts, if whole lives are drawn from before the real entry."""
        refuse_gaps_that_jump(study)
        super().__init__(study)
        self.window, data = study.windows(self.records), self.data
        self.by_state, self.joining = None, joining
        if study.spec.previous_counts():
            states = States(study)
            self.by_state = {name: CovariatesByState(states, name, data.frame) for name in study.hazards}

    def _selection(self, values: Values) -> tuple[Frailty, dict[str, np.ndarray], History]:
        """The frailty, the window's rates, and what else is given."""
        count, likelihood = self.data.n_subjects, self.study.exact
        given, window = likelihood.selection(values)
        given = given.each(lambda column: column[:count]).plus(totals={next(iter(self.study.hazards)): np.zeros(count)})
        return likelihood.frailty(values), {name: total[:count] for name, total in window.items()}, given

    def _cure_odds(self, values: Values) -> np.ndarray:
        cure, count = self.study.exact.cure, self.data.n_subjects
        return np.full(count, -np.inf) if cure is None else cure[:count] @ values["cure"]

    def selection_probability(self, values: Values) -> np.ndarray:
        """The chance that someone like each subject, alive at the origin, is alive at entry and selected."""
        study, records, data, cured = self.study, self.records, self.data, expit(self._cure_odds(values))
        chance = cured + (1 - cured) * np.exp(_log_chance(*self._selection(values)))
        if study.spec.delayed_entry == "adjust" and not study.frail and study.cure_design is None:
            for name in study.outcomes:  # The likelihood has no need of these factors.
                hazard = study.hazards[name]
                before = hazard.pieces(
                    records.at_risk[name].within(upper=data.entry) if hazard.terminal else records.event_free(name)
                )
                totals = hazard.increments(values, records.covariates[name].take(before.row), before)
                chance *= np.exp(-np.bincount(before.subject, totals, data.n_subjects))
        return chance * np.exp(self.log_spared(values))

    def _multipliers(self, values: Values, rng: np.random.Generator) -> Multipliers:
        frailty, window, given = self._selection(values)
        log_chance = 0.0 if self.study.cure_design is None else _log_chance(frailty, window, given)
        logs = poisson.frailties_given_an_event(rng, frailty, window, given) if window else frailty.draw(rng, given)
        cured = rng.random(self.data.n_subjects) < expit(self._cure_odds(values) - log_chance)
        ill = ~(cured & self.study.exact.never_ill(given))
        if self.study.dropouts and not ill.all():  # The cured can leave too, and their being selected says nothing.
            logs = np.where(ill, logs, frailty.draw(rng, given.each(np.zeros_like)))
        return {
            name: np.exp(np.minimum(frailty.log_multiplier(name, logs), 300.0)) * (ill | (name in self.study.dropouts))
            for name in self.study.hazards
        }

    def run(self, values: Values, censoring: np.ndarray, rng: np.random.Generator) -> Outcome:
        """The outcome's `cause` is among all the `ends`."""
        multipliers = self._multipliers(values, rng)
        deaths = self.population_deaths(values, censoring, rng)
        if self.by_state is None:
            for index, name in enumerate(self.ends):
                self._die(values, name, multipliers[name], censoring, deaths[index], rng)
        rows = self.rows(censoring).within(upper=np.minimum(deaths.min(axis=0), censoring))
        at_risk, events, capped = (self._recur if self.by_state is None else self._race)(values, rows, multipliers, rng)
        for index, name in enumerate(self.ends):
            if (fatal := events.pop(name, None)) is not None:
                deaths[index, fatal.subject] = fatal.upper
                del at_risk[name]
        died = deaths.min(axis=0) <= censoring
        exit = np.minimum(deaths.min(axis=0), censoring)
        return Outcome(exit, np.where(died, deaths.argmin(axis=0), -1), at_risk, events, capped=capped)

    def _die(
        self,
        values: Values,
        name: str,
        multiplier: np.ndarray,
        until: np.ndarray,
        times: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """Bring `times` forward to exits of one kind. Waiting is memoryless, so every piece has its own wait."""
        hazard = self.study.hazards[name]

        def located(end: np.ndarray) -> tuple[Spans, Covariates, Intervals | Quadrature]:
            pieces = hazard.pieces(self.lifetimes(end))
            rows = self.records.covariates[name].take(pieces.row)
            return pieces, rows, hazard.process.intervals(rows, *pieces.clock)

        pieces, rows, intervals = self.prepared(name, until, located)
        mean = np.nan_to_num(hazard.process.increments(values, rows, intervals), nan=1e100, posinf=1e100)
        share = rng.exponential(size=len(mean)) / (multiplier[pieces.subject] * mean + 1e-300)
        fatal = np.flatnonzero((share < 1) & (pieces.lower < np.minimum(times, until)[pieces.subject]))
        fatal = fatal[run_starts(pieces.subject[fatal])]
        who, own = pieces.subject[fatal], pieces.select(fatal)
        times[who] = np.minimum(times[who], hazard.time_at(values, rows.take(fatal), own, share[fatal]))

    def _competitor(self, name: str, spans: Spans, multiplier: np.ndarray) -> Competitor:
        """A process at the start of each unit, on spans that do not straddle entry or the window's end."""
        hazard, data, covariates = self.study.hazards[name], self.data, self.records.covariates[name]
        since = data.entry if hazard.terminal or self.joining is None else self.joining
        exposed = spans.lower >= since[spans.subject] if hazard.final else self.records.exposed[name][spans.row]
        if self.window is not None and name in self.window.types:
            exposed = exposed & (spans.lower >= self.window.stop[spans.subject])
        starts = data.start[timelines.opens_unit(data)]
        lookup = self.by_state[name] if self.by_state else lambda counts, rows: covariates.take(rows)
        return Competitor(hazard, multiplier, exposed, lookup, np.zeros(len(starts), int), starts * hazard.gap)

    def _walk(self, values: Values, racers: dict[str, Competitor], spans: Spans, rng: np.random.Generator) -> Walk:
        found = walk(values, racers, spans, (np.cumsum(timelines.opens_unit(self.data)) - 1)[spans.row], rng)
        for name in racers.keys() & (self.window.types if self.window else ()):
            assert self.window is not None  # The window was at risk, and is known to have had no event.
            found.at_risk[name] = joined(self.records.at_risk[name].within(upper=self.window.stop), found.at_risk[name])
        return found

    def _recur(self, values: Values, rows: Spans, multipliers: Multipliers, rng: np.random.Generator) -> Walk:
        """Given frailty and the time of death, the types are independent."""
        at_risk, events, capped, sources = {}, {}, False, {}
        for name in self.study.event_types:
            hazard = self.study.hazards[name]
            if hazard.gap or hazard.once:
                spans = rows if self.window is None else rows.parted(self.window.stop)
                found = self._walk(values, {name: self._competitor(name, spans, multipliers[name])}, spans, rng)
                at_risk[name], events[name], capped = found.at_risk[name], found.events[name], capped or found.capped
            else:
                at_risk[name] = rows.select(self.records.exposed[name][rows.row])
                sources[name] = poisson.Source(hazard, self.records.covariates[name], at_risk[name], multipliers[name])
        drawn, lowered = poisson.draw(values, sources, self.window, rng)
        return Walk(at_risk, events | drawn, capped or lowered)

    def _race(self, values: Values, rows: Spans, multipliers: Multipliers, rng: np.random.Generator) -> Walk:
        """With previous() every process depends on the others, so all race together."""
        records, entry = self.records, self.data.entry
        spans = rows.parted(entry) if self.joining is None else rows.parted(entry).parted(self.joining)
        spans = (
            spans.within(entry) if records.given_history else spans.parted(self.window.stop) if self.window else spans
        )
        racers = {name: self._competitor(name, spans, multipliers[name]) for name in self.study.hazards}
        if not records.given_history:
            return self._walk(values, racers, spans, rng)
        history = {}
        for name in self.study.event_types:  # The likelihood is conditional on these, so they stay as they were.
            real = records.occurrences(name)
            history[name] = early = real.select(records.before_entry(real))
            racers[name].tally[:] = early.per_subject(len(entry))
            np.maximum.at(racers[name].zero, early.subject, early.upper * racers[name].hazard.gap)
        found = walk(values, racers, spans, spans.subject, rng)
        for name, early in history.items():
            found.at_risk[name] = joined(records.at_risk[name].within(upper=entry), found.at_risk[name])
            found.events[name] = joined(early, found.events[name])
        return found
