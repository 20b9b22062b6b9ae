"""Selection by events: Tables 41 to 44 of Balan's thesis, and its experiment with incomplete histories."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import jfbayes as jf
from benchmarks.studies import fitting, performance
from benchmarks.studies.runner import Study
from benchmarks.studies.simulators import histories

SUBJECTS, RATE, EFFECTS = 500, 2.0, {"x1": 1.0, "x2": -0.5}
WINDOWS = {"S1": (0.0, 1.0), "S2": (0.7, 1.0), "S3": (0.3, 0.5)}
# The text gives a mean of 2 exp(x1), but only 2 for everyone reproduces the sample sizes of Table 41.
DROP_OUT = 2.0


def simulate(rng, theta):
    x = {name: rng.integers(2, size=SUBJECTS) for name in EFFECTS}
    frailty = rng.gamma(1 / theta, theta, SUBJECTS) if theta else 1.0
    stop = np.minimum(rng.exponential(DROP_OUT, SUBJECTS), 1.0)
    rate = RATE * frailty * np.exp(sum(EFFECTS[name] * x[name] for name in x))
    return histories.event_table(histories.poisson_events(rng, rate, 0.0, stop), 0.0, stop, **x)


def select(table, window):
    inside = (table["event"] == 1) & table["stop"].between(*window, inclusive="right")
    return table[table["id"].isin(table["id"][inside])]


def analyse(table, theta, sample):
    model = jf.FrailtyModel(jf.Hazard("x1 + x2", jf.Piecewise(intervals=8)), frailty="gamma" if theta else None)
    models = {f"{sample} uncorrected": model}
    if sample in WINDOWS:
        models[f"{sample} corrected"] = model.replace(ascertainment=jf.AtLeastOneEvent(*WINDOWS[sample]))
    truth = {f"recurrent[{name}]": value for name, value in EFFECTS.items()} | ({"theta": theta} if theta else {})
    data = jf.read_events(table, id="id", start="start", stop="stop", event="event")
    size = {"sample": sample, "events": table["event"].sum() / data.n_subjects}
    return [row | size for row in fitting.estimates(models, data, truth)]


@dataclass(frozen=True)
class Complete:
    theta: float

    def __call__(self, rng):
        table = simulate(rng, self.theta)
        samples = {"S0": table} | {name: select(table, window) for name, window in WINDOWS.items()}
        return [row for name, sample in samples.items() for row in analyse(sample, self.theta, name)]


@dataclass(frozen=True)
class Incomplete:
    """A `share` of the subjects forget every event before a time that is uniform up to the window's start.

    As in the paper, they still count as at risk from 0, unless that time is `declared` as the start of their rows.
    """

    share: float
    declared: bool = False
    theta: float = 1.0

    def forget(self, rng, table, latest):
        recall = (rng.uniform(0, latest, SUBJECTS) * (rng.uniform(size=SUBJECTS) < self.share))[table["id"]]
        table = table.assign(start=recall * self.declared)[table["stop"] > recall]
        return table.assign(start=table.groupby("id")["stop"].shift().fillna(table["start"]))

    def __call__(self, rng):
        table = simulate(rng, self.theta)
        samples = {name: self.forget(rng, select(table, WINDOWS[name]), WINDOWS[name][0]) for name in ("S2", "S3")}
        return [row for name, sample in samples.items() for row in analyse(sample, self.theta, name)]


def tabulate(name, rows):
    samples = rows.drop_duplicates(["scenario", "sample", "replicate"]).groupby(["scenario", "sample"], sort=False)
    sizes = samples[["subjects", "events"]].mean().join(samples[["subjects", "events"]].sem().add_suffix("_mcse"))
    paper = pd.read_csv(performance.PUBLISHED / "balan_sizes.csv", comment="#", index_col=["scenario", "sample"])
    return performance.tabulate(name, rows) | {"balan_sizes": sizes.join(paper.add_prefix("paper_")).reset_index()}


SCENARIOS = {
    "theta-0": Complete(0.0),
    "theta-0.5": Complete(0.5),
    "theta-1": Complete(1.0),
    "forget-10": Incomplete(0.1),
    "forget-50": Incomplete(0.5),
    "forget-50-declared": Incomplete(0.5, declared=True),
}
STUDY = Study("balan", SCENARIOS, tabulate)

if __name__ == "__main__":
    STUDY.main()
