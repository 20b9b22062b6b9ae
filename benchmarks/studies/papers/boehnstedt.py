"""Delayed entry on the age scale: section 4 and Table S.1 of Böhnstedt et al."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

import jfbayes as jf
from benchmarks.studies import fitting, performance
from benchmarks.studies.runner import Study
from benchmarks.studies.simulators import histories

EFFECT, THETA = 0.5, 0.5
DEATH_GROWTH, MAKEHAM = 0.07, 0.12
# The Gompertz levels of recurrence and death at the youngest age.
LEVELS = {(75, 95): (0.984, 0.108), (64, 105): (0.6, 0.05)}


@dataclass(frozen=True)
class Scenario:
    gamma: float
    population: int
    entry_mean: float
    entry_variance: float
    ages: tuple[int, int] = (75, 95)
    follow_up: float = 4.0
    growth: float = 0.045  # Of the log rate of recurrence, a year.
    naive: bool = False
    smooth: bool = False

    def simulate(self, rng):
        (youngest, oldest), (recurrent_level, death_level), size = self.ages, LEVELS[self.ages], self.population
        x, frailty = rng.integers(2, size=size), rng.gamma(1 / THETA, THETA, size)
        # A Gompertz-Makeham lifetime is the earlier of a Gompertz and an exponential one.
        first, second = rng.exponential(size=(2, size)) / (frailty**self.gamma * np.exp(EFFECT * x))
        death = youngest + np.minimum(np.log1p(DEATH_GROWTH * first / death_level) / DEATH_GROWTH, second / MAKEHAM)
        sd = np.sqrt(self.entry_variance)
        entry = self.entry_mean + sd * ndtri(rng.uniform(*ndtr((np.array(self.ages) - self.entry_mean) / sd), size))
        x, frailty, death, entry = (values[death > entry] for values in (x, frailty, death, entry))

        kind, share = rng.choice(3, len(x), p=[0.85, 0.10, 0.05]), rng.uniform(size=len(x))
        duration = np.choose(kind, [self.follow_up, share * self.follow_up, self.follow_up + share / 2])
        stop = np.minimum(death, np.minimum(entry + duration, oldest))
        events = histories.poisson_events(
            rng,
            recurrent_level * frailty * np.exp(EFFECT * x),
            entry,
            stop,
            lambda age: np.expm1(self.growth * (age - youngest)) / self.growth,
            lambda total: youngest + np.log1p(self.growth * total) / self.growth,
        )
        return histories.event_table(events, entry, stop, death == stop, x=x)

    def __call__(self, rng):
        hazard = jf.Hazard("x", baseline=jf.Piecewise(intervals=10))
        models = {"adjusted": jf.FrailtyModel(hazard, hazard, origin=self.ages[0])}
        if self.naive:
            models["naive"] = models["adjusted"].replace(delayed_entry="naive")
        if self.smooth:
            # Baselines that can follow the true curves, to tell the bias of the steps from that of the likelihood.
            recurrent, terminal = jf.Hazard("x", jf.Gompertz()), jf.Hazard("x", jf.Spline(intervals=1, degree=2))
            models["smooth"] = models["adjusted"].replace(recurrent=recurrent, terminal=terminal)
        truth = {"recurrent[x]": EFFECT, "terminal[x]": EFFECT, "gamma": self.gamma, "theta": THETA}
        return fitting.estimates(models, jf.read_events(self.simulate(rng), **histories.COLUMNS), truth)


BASE = Scenario(0.5, 10_700, 109, 124)
SCENARIOS = {
    "positive": replace(BASE, naive=True),
    "zero": Scenario(0.0, 35_000, 115, 110, naive=True, smooth=True),
    "negative": Scenario(-0.5, 34_400, 115, 109, naive=True, smooth=True),
    # Not in the paper: four times the subjects, to see which bias is that of a small sample.
    "negative-large": Scenario(-0.5, 4 * 34_400, 115, 109, smooth=True),
    "follow-up-1": replace(BASE, follow_up=1.0),
    "follow-up-8": replace(BASE, follow_up=8.0),
    "B-75": Scenario(0.5, 12_000, 90, 18),
    "A-64": Scenario(0.5, 76_500, 120, 225, ages=(64, 105), smooth=True),
    "B-64": Scenario(0.5, 47_500, 93, 52, ages=(64, 105), smooth=True),
}
STUDY = Study("boehnstedt", SCENARIOS, performance.tabulate)

if __name__ == "__main__":
    STUDY.main()
