"""Simulation-based calibration of a JointModel under delayed entry, and of the naive model, which must fail it.

The pass mark: under "adjust" and "latent" no quantity's ranks depart from uniform at a Bonferroni-corrected 5%, and
under "naive" some quantity's do. The data come from closed forms, and share no code with jfbayes.
"""

from functools import partial

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jfbayes as jf
from benchmarks.studies.calibration import ranking
from benchmarks.studies.runner import Study

SUBJECTS, VISITS, FOLLOW_UP = 64, np.arange(4) * 0.75, 3.0
MODEL = jf.JointModel({"y": jf.Marker("y ~ t", "1 + t")}, jf.Hazard("value(y)", jf.Gompertz()), origin=0)
# The mean and sd of a normal prior, which for a positive parameter is on its log. The correlation has the default.
PRIORS = {"y[Intercept]": (0, 0.5), "y[t]": (0.1, 0.1), "terminal[value(y)]": (0.8, 0.25)}
PRIORS |= {"terminal_log_rate": (-1.8, 0.3), "terminal_slope": (0, 0.05)}
POSITIVE = {"y_sigma": (-0.7, 0.2), "y_sd[Intercept]": (0, 0.2), "y_sd[t]": (-1.4, 0.2)}
CORRELATION = "correlation[y: Intercept, y: t]"


def simulate(rng, truth):
    """Each subject keeps their entry, and takes the first of many lives that reaches it."""
    entry, sd = rng.uniform(0, 3, SUBJECTS), np.array([truth["y_sd[Intercept]"], truth["y_sd[t]"]])
    covariance = np.outer(sd, sd) * [[1, truth[CORRELATION]], [truth[CORRELATION], 1]]
    line, death, link = np.zeros((SUBJECTS, 2)), np.zeros(SUBJECTS), truth["terminal[value(y)]"]
    while (waiting := death <= entry).any():
        line[waiting] = own = rng.multivariate_normal([truth["y[Intercept]"], truth["y[t]"]], covariance, waiting.sum())
        rate, growth = np.exp(truth["terminal_log_rate"] + link * own[:, 0]), truth["terminal_slope"] + link * own[:, 1]
        reach = growth * rng.exponential(size=len(own)) / rate
        death[waiting] = np.where(reach > -1, np.log1p(np.maximum(reach, -1 + 1e-15)) / growth, np.inf)
    who, t = np.repeat(np.arange(SUBJECTS), len(VISITS)), (entry[:, None] + VISITS).ravel()
    y, stop = rng.normal(line[who, 0] + line[who, 1] * t, truth["y_sigma"]), np.minimum(death, entry + FOLLOW_UP)
    table = pd.DataFrame(
        {"id": who, "t": t, "y": y, "entry": entry[who], "stop": stop[who], "dead": (stop == death)[who]}
    )
    return jf.read_markers(table[t <= stop[who]], id="id", time="t", entry="entry", stop="stop", terminal="dead")


def ranks(delayed_entry, rng, **options):
    laws = {name: dist.Normal(*own) for name, own in PRIORS.items()}
    laws |= {name: dist.LogNormal(*own) for name, own in POSITIVE.items()}
    truth = {name: rng.normal(*own) for name, own in PRIORS.items()} | {CORRELATION: rng.uniform(-1, 1)}
    truth |= {name: rng.lognormal(*own) for name, own in POSITIVE.items()}
    return ranking.ranks_at(
        MODEL.replace(priors=laws, delayed_entry=delayed_entry), simulate(rng, truth), truth, rng, **options
    )


SCENARIOS = {name: partial(ranks, name) for name in ("adjust", "naive")}
SCENARIOS["latent"] = partial(ranks, "adjust", frailties="latent", chains=3)
STUDY = Study("calibration_linked", SCENARIOS, ranking.tabulate, replicates=100)

if __name__ == "__main__":
    STUDY.main()
