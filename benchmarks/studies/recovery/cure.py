"""A cured fraction, who have no recurrence and do not die of the disease: bias and coverage on our own design."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

import jfbayes as jf
from benchmarks.studies import fitting, performance
from benchmarks.studies.runner import Study
from benchmarks.studies.simulators import histories

TRUTH = {
    "recurrent[x]": 0.5,
    "terminal[x]": 0.5,
    "cure[Intercept]": -0.5,
    "cure[x]": -0.7,
    "theta": 0.5,
    "gamma": 1.0,
}
RECURRENCE, DEATH, DEATH_SHAPE = 1.0, 0.2, 1.3


@dataclass(frozen=True)
class Scenario:
    subjects: int
    follow_up: float
    ignore_too: bool = False

    def simulate(self, rng):
        size, theta = self.subjects, TRUTH["theta"]
        x, frailty = rng.integers(2, size=size), rng.gamma(1 / theta, theta, size)
        ill = rng.uniform(size=size) > expit(TRUTH["cure[Intercept]"] + TRUTH["cure[x]"] * x)
        risk = DEATH * frailty ** TRUTH["gamma"] * np.exp(TRUTH["terminal[x]"] * x)
        death = np.where(ill, rng.exponential(1 / risk) ** (1 / DEATH_SHAPE), np.inf)
        stop = np.minimum(death, rng.uniform(0.5, 1, size) * self.follow_up)
        rate = ill * RECURRENCE * frailty * np.exp(TRUTH["recurrent[x]"] * x)
        return histories.event_table(histories.poisson_events(rng, rate, 0.0, stop), 0.0, stop, death == stop, x=x)

    def __call__(self, rng):
        hazard, data = jf.Hazard("x", jf.Weibull()), jf.read_events(self.simulate(rng), **histories.COLUMNS)
        rows = fitting.estimates({"cure": jf.FrailtyModel(hazard, hazard, cure="x")}, data, TRUTH)
        if self.ignore_too:
            shared = {name: value for name, value in TRUTH.items() if not name.startswith("cure")}
            rows += fitting.estimates({"no cure": jf.FrailtyModel(hazard, hazard)}, data, shared)
        return rows


SCENARIOS = {"base": Scenario(500, 6.0, ignore_too=True), "small": Scenario(140, 6.0), "short": Scenario(500, 1.5)}
STUDY = Study("cure", SCENARIOS, performance.tabulate)

if __name__ == "__main__":
    STUDY.main()
