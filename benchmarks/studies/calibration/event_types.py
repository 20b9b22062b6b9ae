"""Simulation-based calibration for two types of event and two causes of death, under delayed entry.

The pass mark: no quantity's ranks depart from uniform at a Bonferroni-corrected 5%.
"""

from functools import partial

import numpy as np
import pandas as pd

import jfbayes as jf
from benchmarks.studies.calibration import ranking
from benchmarks.studies.calibration.designs import HAZARD, SUBJECTS
from benchmarks.studies.runner import Study
from benchmarks.studies.simulators import forward

LEVELS = {"admission": -0.5, "stroke": -1.2, "cardiac": -2.0, "other": -2.2}
CAUSES, END = ("cardiac", "other"), 6.0
# Gompertz rates are bounded at 0, as thinning needs.
GROWING = jf.Hazard(HAZARD.formula, jf.Gompertz())
MODEL = jf.FrailtyModel(
    {name: GROWING for name in LEVELS if name not in CAUSES}, dict.fromkeys(CAUSES, GROWING), origin=0
)
PRIORS = {"theta": (-0.5, 0.5)} | {f"gamma[{name}]": (0.6, 0.4) for name in list(LEVELS)[1:]}
for name, level in LEVELS.items():
    PRIORS |= {f"{name}[x]": (0, 0.5), f"{name}_log_rate": (level, 0.3), f"{name}_slope": (0, 0.05)}


def simulate(rng, truth):
    """Each subject keeps their covariate and entry, and takes the first of many lives that reaches it."""

    def rate(name, t, people, state):
        return np.exp(truth[f"{name}_log_rate"] + truth[f"{name}_slope"] * t + truth[f"{name}[x]"] * people["x"])

    processes = {n: forward.Process(partial(rate, n), truth.get(f"gamma[{n}]", 1.0), n in CAUSES) for n in LEVELS}
    waiting = pd.DataFrame(
        {"subject": range(SUBJECTS), "x": rng.integers(2, size=SUBJECTS), "at": rng.uniform(0, 3, SUBJECTS)}
    )
    tables = []
    while len(waiting):
        u = forward.frailties(rng, len(waiting), "gamma", truth["theta"])
        entry = waiting["at"].to_numpy()
        tables.append(forward.table(forward.live(rng, waiting, u, processes, END), entry, entry + 3))
        waiting = waiting[~waiting["subject"].isin(tables[-1]["subject"])].reset_index(drop=True)
    flags = {name: ("status", name) for name in LEVELS}
    terminal = {name: flags.pop(name) for name in CAUSES}
    return jf.read_events(pd.concat(tables), id="subject", start="start", stop="stop", event=flags, terminal=terminal)


SCENARIOS = {"two-types-two-causes": partial(ranking.ranks_of, MODEL, PRIORS, simulate)}
STUDY = Study("calibration_types", SCENARIOS, ranking.tabulate)

if __name__ == "__main__":
    STUDY.main()
