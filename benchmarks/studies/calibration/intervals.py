"""Simulation-based calibration for an onset between visits, in an illness-death model with frailty and late entry.

The pass mark: no quantity's ranks depart from uniform at a Bonferroni-corrected 5%.
"""

from functools import partial

import numpy as np
import pandas as pd

import jfbayes as jf
from benchmarks.studies.calibration import ranking
from benchmarks.studies.runner import Study

SUBJECTS, GAP, YEARS = 150, 2.0, 8.3
MODEL = jf.FrailtyModel(
    jf.Hazard("x + z", jf.Weibull(), once=True),
    jf.Hazard("x + z + previous()", jf.Weibull()),
    fixed={"gamma": 1},
    origin=0,
)
PRIORS = {f"{name}[{column}]": (0, 0.5) for name in ("recurrent", "terminal") for column in "xz"}
PRIORS |= {"terminal[previous()]": (0.7, 0.4), "theta": (-0.3, 0.5)}
PRIORS |= {"recurrent_log_rate": (-2.8, 0.3), "recurrent_shape": (0.4, 0.1)}
PRIORS |= {"terminal_log_rate": (-4.2, 0.3), "terminal_shape": (0.6, 0.1)}


def lives(rng, truth, x, z):
    """The times of onset, which is infinite for those who die well, and of death."""
    u, power = rng.gamma(1 / truth["theta"], truth["theta"], len(x)), truth["terminal_shape"]
    onset, death = (
        u * np.exp(truth[f"{name}_log_rate"] + truth[f"{name}[x]"] * x + truth[f"{name}[z]"] * z)
        for name in ("recurrent", "terminal")
    )
    ill, well = rng.exponential(1 / onset) ** (1 / truth["recurrent_shape"]), rng.exponential(1 / death) ** (1 / power)
    after = (ill**power + rng.exponential(np.exp(-truth["terminal[previous()]"]) / death)) ** (1 / power)
    return np.where(ill < well, [ill, after], [np.full(len(x), np.inf), well])


def simulate(rng, truth, size=SUBJECTS):
    """Each subject keeps their covariates and entry, and takes the first of many lives that reaches it well."""
    x, z, entry = rng.integers(2, size=size), rng.normal(size=size), rng.uniform(0, 2, size)
    times = lives(rng, truth, x, z)
    while (lost := times.min(axis=0) <= entry).any():
        times = np.where(lost, lives(rng, truth, x, z), times)
    exit = np.minimum(times[1], entry + YEARS)
    free = entry + GAP * np.floor((np.minimum(times[0], exit) - entry) / GAP)
    columns = {"x": x, "z": z, "e": entry, "t": exit, "death": times[1] == exit, "l": free}
    people = pd.DataFrame(columns | {"r": np.where(free + GAP <= exit, free + GAP, np.nan)})
    return jf.read_subjects(people, entry="e", stop="t", terminal="death", events=jf.Between("l", "r"))


SCENARIOS = {"onset-between-visits": partial(ranking.ranks_of, MODEL, PRIORS, simulate)}
STUDY = Study("calibration_intervals", SCENARIOS, ranking.tabulate)

if __name__ == "__main__":
    STUDY.main()
