"""How often `check()` flags a right model, and a wrong one.

The pass marks, at 600 subjects unless a scenario's name says 100:
- A right model is flagged in 5% of cohorts, within two Monte Carlo errors.
- gamma fixed at 0 is flagged at least 90% of the time, and a constant hazard of death at least 60%.
- Every other fault is flagged at least two thirds as often as the likelihood-ratio test that knows it rejects at 5%.
  Each was sized, without running the check, for that test to reject about nine times in ten.
"""

import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import jfbayes as jf
from benchmarks.studies.runner import Study
from benchmarks.studies.simulators import forward
from jfbayes.analysis.checks.predictive import Checker

LATEST_ENTRY, FOLLOW = 3.0, 3.0
FORMULA = "x + z"
WEIBULL = jf.Hazard(FORMULA, jf.Weibull())
JOINT = jf.FrailtyModel(WEIBULL, WEIBULL, origin=0.0)
MARKER = {"y": jf.Marker("y ~ t + x", "1 + t")}


def effects(people, x, z):
    return np.exp(x * people["x"] + z * people["z"])


def frail(rng, size, theta=0.8, gamma=0.9, cure=0.0, gap=None, bend=0.0, population=False):
    """Weibull rates, a gamma frailty and delayed entry. On the gap clock, the rows go back to time 0."""
    source = 2 * size + 40
    people = pd.DataFrame({"x": rng.integers(2, size=source), "z": rng.normal(size=source)})
    people["rate"] = 0.03 * np.exp(0.5 * people["z"])

    def recurrence(t, people, state):
        shape, clock = (1.1, t) if gap is None else (gap, t - state["since event"])
        return 0.5 * shape * clock ** (shape - 1) * effects(people, 0.5, 0.3)

    def death(t, people, state):
        return 0.2 * 1.4 * t**0.4 * effects(people, -0.4, 0.3) * np.exp(bend * (people["z"] ** 2 - 1))

    processes = {"event": forward.Process(recurrence), "death": forward.Process(death, gamma, fatal=True)}
    if population:
        processes["other"] = forward.Process(lambda t, people, state: people["rate"], None, fatal=True)
    u, ill = forward.frailties(rng, source, "gamma", theta), rng.random(source) >= cure
    lives, entry = forward.live(rng, people, u, processes, LATEST_ENTRY + FOLLOW, ill), rng.uniform(0, 3, source)
    kept = np.cumsum(lives.death > entry) <= size
    table = forward.table(lives, entry, entry + FOLLOW * rng.uniform(0.7, 1, source), None if gap is None else 0, kept)
    flags = {"event": ("status", "event"), "terminal": ("status", [name for name in processes if name != "event"])}
    return jf.read_events(table, id="id", start="start", stop="stop", entry="entry", **flags)


def linked(rng, size, slope=0.0):
    """A straight trajectory, measured yearly, whose value raises a Gompertz hazard."""
    x, stop = rng.integers(2, size=size), rng.uniform(4, 7, size)
    first, rise = rng.multivariate_normal([0.5, 0.2], [[0.49, 0.05], [0.05, 0.0625]], size).T - [0.4 * x, 0 * x]
    level, growth = np.exp(-3.2 + 0.3 * x + 0.8 * first + slope * (rise - 0.2)), 0.05 + 0.8 * rise
    with np.errstate(invalid="ignore"):
        death = np.nan_to_num(np.log1p(rng.exponential(size=size) * growth / level) / growth, nan=np.inf)
    people = pd.DataFrame({"id": range(size), "x": x, "stop": np.minimum(death, stop), "death": 1 * (death < stop)})
    table = people.merge(pd.DataFrame({"t": np.arange(7.0)}), "cross").query("t < stop")
    table["y"] = rng.normal(first[table["id"]] + rise[table["id"]] * table["t"], 0.4)
    return jf.read_markers(table, id="id", time="t", stop="stop", terminal="death")


def linked_model(links):
    return jf.JointModel(MARKER, terminal=jf.Hazard(f"x + {links}", jf.Gompertz()), origin=0.0)


class Scenario(NamedTuple):
    cohort: Any
    model: Any
    rival: Any = None  # The model that knows the fault. It has one more parameter, unless it has another clock.
    test: str = "nested"
    size: int = 600
    sampled: bool = False

    def __call__(self, rng):
        data, seed = self.cohort(rng, self.size), int(rng.integers(2**31))
        with warnings.catch_warnings(action="ignore", category=jf.JfbayesWarning):
            if self.sampled:
                fit = self.model.sample(data, draws=250, chains=2, seed=seed, progress=False)
            else:
                fit = self.model.optimize(data, method="mle" if self.rival else "map")
            # The table of fit.check(seed=seed), without the time that its curves' bands take.
            table = Checker(fit._draws, None, None, seed).after_fitting().table()
            worst = table.loc[table["surprise"].idxmax()]
            found = {"flagged": worst["flagged"], "overall": worst["overall_p_value"], "first": worst["statistic"]}
            return found | (self.ratio(data, fit) if self.rival else {})

    def ratio(self, data, fit):
        rival = self.rival.optimize(data, method="mle")
        statistic = 2 * (rival.log_likelihood - fit.log_likelihood)
        if self.test == "not nested":  # Cox's test: under the null, a log ratio's mean is minus half its variance.
            first, second = (own.model.log_likelihood(data, own.summary()["estimate"]) for own in (rival, fit))
            variance = ((first - second) ** 2).sum()
            statistic = (statistic + variance) ** 2 / (4 * variance)
        level = 0.1 if self.test == "boundary" else 0.05
        return {"ratio": statistic, "rejected": statistic > stats.chi2.isf(level, 1)}


SCENARIOS = {
    "right": Scenario(frail, JOINT),
    "right-100": Scenario(frail, JOINT, size=100),
    "right-splines": Scenario(frail, jf.FrailtyModel(FORMULA, FORMULA, origin=0.0)),
    "right-excess": Scenario(partial(frail, population=True), JOINT.replace(population="rate")),
    "right-linked": Scenario(linked, linked_model("value(y)")),
    "right-100-sampled": Scenario(frail, JOINT, size=100, sampled=True),
    "gamma-0": Scenario(frail, JOINT.replace(fixed={"gamma": 0.0}), JOINT),
    "constant-hazard": Scenario(frail, JOINT.replace(terminal=jf.Hazard(FORMULA, jf.Exponential())), JOINT),
    "no-frailty": Scenario(
        partial(frail, theta=0.1), JOINT.replace(frailty=None), JOINT.replace(fixed={"gamma": 0.9}), "boundary"
    ),
    "no-cure": Scenario(partial(frail, cure=0.25), JOINT, JOINT.replace(cure="1"), "boundary"),
    "wrong-clock": Scenario(
        partial(frail, gap=1.125),
        JOINT,
        JOINT.replace(recurrent=jf.Hazard(FORMULA, jf.Weibull(), clock="gap")),
        "not nested",
    ),
    "u-shape": Scenario(
        partial(frail, bend=0.19), JOINT, JOINT.replace(terminal=jf.Hazard(f"{FORMULA} + I(z**2)", jf.Weibull()))
    ),
    "wrong-link": Scenario(partial(linked, slope=2.15), linked_model("value(y)"), linked_model("value(y) + slope(y)")),
}


def tabulate(name, rows):
    def summary(own):
        flagged, first = own["flagged"].mean(), own.loc[own["flagged"], "first"].value_counts()
        found = {"cohorts": len(own), "flagged": flagged, "mcse": np.sqrt(flagged * (1 - flagged) / len(own))}
        found |= {"under_0.2": (own["overall"] <= 0.2).mean(), "under_0.5": (own["overall"] <= 0.5).mean()}
        if "ratio" in own and own["ratio"].notna().any():
            found |= {"ratio_rejects": own["rejected"].astype(float).mean(), "median_ratio": own["ratio"].median()}
            found |= {"usual_first": next(iter(first.index), ""), "its_share": first.max() / first.sum()}
        return found

    groups = rows.groupby("scenario", sort=False)
    return {name: pd.DataFrame([{"scenario": scenario} | summary(own) for scenario, own in groups])}


HALVED = (*(name for name in SCENARIOS if name != "constant-hazard"), "gamma-0", "right-100-sampled")
STUDY = Study("checks", SCENARIOS, tabulate, 400, costly=HALVED)

if __name__ == "__main__":
    STUDY.main()
