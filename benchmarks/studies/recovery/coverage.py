"""How often the default model's 95% posterior intervals hold a fixed truth, with its spline and its default priors.

The pass mark: every interval covers within three Monte Carlo errors of 95% or above: 90.4% in 200 replicates, and 88.5%
in 100.
"""

from dataclasses import dataclass

import numpy as np

import jfbayes as jf
from benchmarks.studies import fitting, performance
from benchmarks.studies.runner import Study
from benchmarks.studies.simulators import histories

MODEL = jf.FrailtyModel("x + z", "x + z", origin=0)
NAMES = ("recurrent[x]", "recurrent[z]", "terminal[x]", "terminal[z]", "theta", "gamma")
USUAL, STRONG = (-0.4, 0.2, -0.3, 0.3, 0.8, 0.7), (1.2, 0.5, 1.5, 0.7, 2.0, 1.5)


@dataclass(frozen=True)
class Scenario:
    """x is binary and z standard normal. The baselines are Weibull, which no spline matches exactly."""

    size: int
    truth: tuple[float, ...]
    latest_entry: float

    def simulate(self, rng):
        (*effects, theta, gamma), source = self.truth, 5 * self.size
        x, z, frailty = rng.integers(2, size=source), rng.normal(size=source), rng.gamma(1 / theta, theta, source)
        rate, risk = np.exp(np.reshape(effects, (2, 2)) @ [x - 0.5, z]) * [0.6 * frailty, 0.1 * frailty**gamma]
        death, entry = (rng.exponential(size=source) / risk) ** (1 / 1.3), rng.uniform(0, self.latest_entry, source)
        kept = np.flatnonzero(death > entry)[: self.size]
        x, z, rate, death, entry = (values[kept] for values in (x, z, rate, death, entry))
        stop = np.minimum(death, entry + rng.uniform(2, 5, self.size))
        events = histories.poisson_events(rng, rate, entry, stop, lambda t: t**0.8, lambda total: total**1.25)
        return histories.event_table(events, entry, stop, death == stop, x=x, z=z)

    def __call__(self, rng):
        data = jf.read_events(self.simulate(rng), **histories.COLUMNS)
        with fitting.quietly():
            fit = MODEL.sample(data, draws=400, seed=int(rng.integers(2**31)), progress=False)
        rows = fitting.posterior_rows(fit, dict(zip(NAMES, self.truth, strict=True)))
        return [row | {"ok": fit.diagnose().ok} for row in rows]


def tabulate(name, rows):
    table = performance.tabulate(name, rows)[name]
    return {name: table.join(rows.groupby("scenario")["ok"].mean().rename("without_problem"), on="scenario")}


SCENARIOS = {
    f"{name}-{size}": Scenario(size, truth, entry)
    for name, truth, entry in (("usual", USUAL, 0.0), ("strong", STRONG, 2.0))
    for size in (100, 500)
}
STUDY = Study("coverage", SCENARIOS, tabulate, costly=("strong-100", "strong-500"))

if __name__ == "__main__":
    STUDY.main()
