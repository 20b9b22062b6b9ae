"""Excess hazard: Tables I and B.1 of Belot et al., with the United States life table in place of the French one."""

from dataclasses import dataclass

import numpy as np

import jfbayes as jf
from benchmarks.studies import fitting, performance
from benchmarks.studies.runner import Study
from benchmarks.studies.simulators import histories, mortality

SUBJECTS, RECURRENCE, EXCESS = 500, 0.5, 0.2


def population():
    sex = ("male", {0: "female", 1: "male"})
    return jf.LifeTable.us().match(age="age", year=mortality.YEAR, sex=sex, time_unit="years")


@dataclass(frozen=True)
class Scenario:
    gamma: float
    theta: float
    youngest: int = 50
    years: int = 5
    other_causes: float = 1.0

    def simulate(self, rng):
        age, male = rng.uniform(self.youngest, 90, SUBJECTS), rng.integers(2, size=SUBJECTS)
        w = rng.normal(0, np.sqrt(self.theta), SUBJECTS)
        disease = rng.exponential(1 / (EXCESS * np.exp(male + self.gamma * w)))
        death = np.minimum(disease, mortality.lifetimes(rng, age, male, self.years, self.other_causes))
        stop = np.minimum(death, self.years)
        events = histories.poisson_events(rng, RECURRENCE * np.exp(male + w), 0.0, stop)
        # The paper's standard errors show that it fits age in decades.
        return histories.event_table(events, 0.0, stop, death == stop, age=age, decades=(age - 70) / 10, male=male)

    def __call__(self, rng):
        hazard = jf.Hazard("decades + male", baseline=jf.Spline(knots=[1]))
        classical = jf.FrailtyModel(hazard, hazard, frailty="lognormal")
        models = {"excess": classical.replace(population=population()), "classical": classical}
        truth = {"recurrent[decades]": 0, "recurrent[male]": 1, "terminal[decades]": 0, "terminal[male]": 1}
        truth |= {"gamma": self.gamma, "theta": self.theta}
        return fitting.estimates(models, jf.read_events(self.simulate(rng), **histories.COLUMNS), truth)


SCENARIOS = {
    "1": Scenario(1.0, 1.0),
    "2": Scenario(1.0, 1.0, youngest=70),
    "S1": Scenario(0.0, 1.0),
    "S2": Scenario(0.5, 1.0),
    "S3": Scenario(1.0, 2.0),
    # Not the paper's designs: these test explanations of where its tables differ from ours.
    "S1-two-years": Scenario(0.0, 1.0, years=2),
    "S1-overstated": Scenario(0.0, 1.0, other_causes=2 / 3),
    "2-overstated": Scenario(1.0, 1.0, youngest=70, other_causes=2 / 3),
}
STUDY = Study("belot", SCENARIOS, performance.tabulate)

if __name__ == "__main__":
    STUDY.main()
