"""Each special term, recovered from whole lives that a simulator of plain rates made, under delayed entry.

The pass mark: every 95% interval covers within 3.5 Monte Carlo errors of 95%, which at 200 replicates is 89.6% or
more, and at most 2% of fits fail. The unweighted fit of the weighted scenario must miss that mark.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import jfbayes as jf
from benchmarks.studies import fitting, performance
from benchmarks.studies.runner import Study
from benchmarks.studies.simulators import forward
from benchmarks.studies.simulators.forward import Process

SUBJECTS, END = 570, 5.0
SHARED = {"recurrent[x]": 0.4, "terminal[x]": -0.3, "theta": 0.6, "gamma": 0.8}
COLUMNS = {"id": "id", "start": "start", "stop": "stop", "terminal": ("status", "death")}


def hazard(formula="x", **options):
    return jf.Hazard(formula, jf.Weibull(), **options)


def model(recurrent=None, terminal=None):
    return jf.FrailtyModel(recurrent or hazard(), terminal or hazard(), origin=0)


def nothing(t, people, state):
    return 0.0


def cohort(rng, size, recurring=nothing, dying=nothing, once=False, **columns):
    """The first `size` entrants. `recurring` and `dying` add to the two log rates."""
    source = len(next(iter(columns.values()))) if columns else 3 * size
    people, entry = pd.DataFrame({"x": rng.integers(2, size=source)} | columns), rng.uniform(0, 2, source)
    processes = {
        "event": Process(lambda t, p, s: 0.6 * 1.1 * t**0.1 * np.exp(0.4 * p["x"] + recurring(t, p, s)), once=once),
        "death": Process(lambda t, p, s: 0.12 * 1.3 * t**0.3 * np.exp(-0.3 * p["x"] + dying(t, p, s)), 0.8, True),
    }
    lives = forward.live(rng, people, forward.frailties(rng, source, "gamma", 0.6), processes, END)
    entered = (lives.death > entry) & ~(once & (lives.count("event", 0, entry) > 0))
    return forward.table(lives, entry, END, kept=entered & (np.cumsum(entered) <= size))


def read(table, **options):
    return jf.read_events(table, **COLUMNS | {"event": ("status", "event")} | options)


def strata(rng):
    def bend(t, p, s):
        return np.choose(p["g"], [0 * t, 0.4 * np.log(t) - 0.5, 0.2 * np.log(t) + 0.3])

    table = cohort(rng, SUBJECTS, bend, bend, g=rng.integers(3, size=3 * SUBJECTS))
    both = hazard("x + strata(g)")
    return model(both, both), read(table), SHARED | {"recurrent_shape[g=1]": 1.5, "terminal_shape[g=2]": 1.5}


def offset(rng):
    table = cohort(rng, SUBJECTS, lambda t, p, s: np.log(p["dose"]), dose=rng.uniform(0.3, 2, 3 * SUBJECTS))
    return model(hazard("x + offset(log(dose))")), read(table), SHARED | {"recurrent_log_rate": np.log(0.6)}


def varying(rng):
    """A line in time is a cubic spline whose coefficients are the line at the knots' running means."""
    table = cohort(rng, SUBJECTS, lambda t, p, s: -0.2 * t * p["x"], lambda t, p, s: 0.7 * (t > 2.5) * p["x"])
    fitted = model(hazard(varying={"x": jf.Spline([], end=END)}), hazard(varying={"x": jf.Piecewise([2.5])}))
    truth = {f"recurrent_varying[x, near {t:.4g}]": 0.4 - 0.2 * t for t in np.linspace(0, END, 4)}
    truth |= {"terminal_varying[x, 0 to 2.5]": -0.3, "terminal_varying[x, 2.5 to 5]": 0.4}
    return fitted, read(table), truth | {"theta": 0.6, "gamma": 0.8}


def centres(rng):
    centre = rng.integers(40, size=3 * SUBJECTS)
    a, b = rng.normal(0, 0.4, 40)[centre], rng.normal(0, 0.5, 40)[centre]
    table = cohort(rng, SUBJECTS, lambda t, p, s: p["a"], lambda t, p, s: p["b"], centre=centre, a=a, b=b)
    both = hazard("x + (1 | centre)")
    return model(both, both), read(table), SHARED | {"recurrent_sd[centre]": 0.4, "terminal_sd[centre]": 0.5}


def counts(rng):
    table = cohort(rng, SUBJECTS)
    ends = table.groupby("id").last()
    visits = ends.loc[ends.index.repeat(np.ceil(ends["stop"] - ends["entry"]).astype(int))].reset_index()
    visits["number"] = visits.groupby("id").cumcount()
    start = visits["entry"] + visits["number"]
    events = table[table["status"] == "event"]
    tally = events.groupby(
        [events["id"], np.floor(events["stop"] - events["entry"]).astype(int).rename("number")]
    ).size()
    visits = visits.join(tally.rename("n"), on=["id", "number"]).fillna({"n": 0})
    status = visits["status"].where(visits["stop"] <= start + 1, "censored")
    visits = visits.assign(start=start, stop=np.minimum(start + 1, visits["stop"]), status=status)
    return model(), jf.read_events(visits, **COLUMNS, count="n"), SHARED | {"recurrent_shape": 1.1}


def illness_death(rng):
    table = cohort(rng, 2 * SUBJECTS, dying=lambda t, p, s: 0.7 * s["event"], once=True)
    fitted = model(hazard(once=True), hazard("x + previous()")).replace(fixed={"gamma": 0.8})
    return fitted, read(table), {"recurrent[x]": 0.4, "terminal[x]": -0.3, "terminal[previous()]": 0.7}


@dataclass(frozen=True)
class Recovered:
    make: Callable

    def __call__(self, rng):
        fitted, data, truth = self.make(rng)
        return fitting.estimates({"mle": fitted}, data, truth)


def weighted(rng):
    """All who died are sampled, and of the others a half or a fifth, by arm."""
    table = cohort(rng, 960)
    ends = table.groupby("id").last()
    chance = pd.Series(np.where(ends["status"] == "death", 1, np.where(ends["x"], 0.5, 0.2)), ends.index)
    table = table.assign(w=table["id"].map(1 / chance))[table["id"].map(chance > rng.random(len(chance)))]
    data, truth = read(table, weights="w"), SHARED | {"terminal_log_rate": np.log(0.12)}
    rows = fitting.estimates({"mle": model()}, data, truth) + fitting.estimates(
        {"unweighted": model()}, read(table), truth
    )
    with fitting.quietly():
        fit = model().sample(data, chains=1, draws=500, seed=int(rng.integers(2**31)), progress=False)
    return rows + fitting.posterior_rows(fit, truth)


SCENARIOS = {make.__name__: Recovered(make) for make in (strata, offset, varying, counts, illness_death, centres)}
STUDY = Study("terms", SCENARIOS | {"weights": weighted}, performance.tabulate)

if __name__ == "__main__":
    STUDY.main()
