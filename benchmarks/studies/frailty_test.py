"""The level of `frailty_test` with free powers, on cohorts that have no frailty.

The pass mark: at the 5% level, no scenario rejects more often than 5% plus two Monte Carlo errors, and with one free
power none rejects less often than 2.5%.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import jfbayes as jf
from benchmarks.studies.runner import Study
from benchmarks.studies.simulators import forward

HAZARD, END = jf.Hazard("x", jf.Weibull()), 4.0
RATES = {"admission": 0.6, "stroke": 0.3, "death": 0.15}


def rate(name, t, people, state):
    return RATES[name] * np.exp(0.4 * people["x"]) + 0 * t


def task(size, kinds, rng):
    processes = {name: forward.Process(partial(rate, name), fatal=name == "death") for name in (*kinds, "death")}
    lives = forward.live(rng, pd.DataFrame({"x": rng.integers(2, size=size)}), np.ones(size), processes, END)
    flags = {"event": {name: ("status", name) for name in kinds}, "terminal": ("status", "death")}
    data = jf.read_events(forward.table(lives, 0.0, END), id="id", start="start", stop="stop", **flags)
    with warnings.catch_warnings(action="ignore", category=jf.JfbayesWarning):
        fit = jf.FrailtyModel(dict.fromkeys(kinds, HAZARD), HAZARD).optimize(data, method="mle")
        return dict(fit.frailty_test())


def tabulate(name, rows):
    rejected = (rows["p_value"] < 0.05).groupby(rows["scenario"], sort=False).agg(replicates="size", rejected="mean")
    return {name: rejected.assign(mcse=np.sqrt(0.05 * 0.95 / rejected["replicates"])).reset_index()}


SCENARIOS = {
    "one-power": partial(task, 280, ("admission",)),
    "two-powers": partial(task, 280, ("admission", "stroke")),
}
STUDY = Study("frailty_test", SCENARIOS, tabulate, 600)

if __name__ == "__main__":
    STUDY.main()
