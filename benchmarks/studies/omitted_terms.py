"""How often `check()` sees a term that the model lacks, in cohorts of 600 fitted with the default splines.

The pass marks: each fault is flagged in at least 80% of 100 cohorts, and at most 8% of 400 right models are. Each fault
is sized for the model that has the term to put it about five standard errors from none: `median_z` shows how near.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import jfbayes as jf
from benchmarks.studies.runner import Study
from jfbayes.analysis.checks.predictive import Checker

SIZE, CENTRES, FOLLOW = 600, 20, 3.0
MODEL = jf.FrailtyModel("arm + z", "arm + z")
# What is added to each log rate, the frailty's variance, the start of the row that should lead, the true model's
# further term, and any that is fitted.
FAULTS = {
    "right": {},
    "right-with-centres": {"recurrent": lambda p: 0.45 * p.effect, "fitted": "(1 | centre)"},
    "interaction": {"recurrent": lambda p: 0.47 * p.arm * p.z, "row": "interaction recurrent", "term": "arm:z"},
    "interaction-in-death": {"terminal": lambda p: 0.78 * p.arm * p.z, "row": "interaction terminal", "term": "arm:z"},
    "spread": {"theta": lambda p: np.where(p.arm, 1.15, 0.25), "row": "spread of counts"},
    "column": {"recurrent": lambda p: 0.23 * p.w, "row": "recurrent by w", "term": "w"},
    "centres": {"recurrent": lambda p: 0.45 * p.effect, "row": "recurrent between", "term": "(1 | centre)"},
    "curved-column": {"recurrent": lambda p: 0.15 * p.w**2, "row": "recurrent by a curve", "term": "I(w ** 2)"},
    "slopes": {
        "recurrent": lambda p: 0.9 * (p.arm - 0.5) * p.effect,
        "row": "recurrent[arm] between",
        "fitted": "(1 | centre)",
        "term": "(1 + I(arm - 0.5) || centre)",
    },
}


def cohort(rng, fault):
    """Constant rates, so that each subject's count is Poisson given their time alive."""
    centre = rng.integers(CENTRES, size=SIZE)
    p = pd.DataFrame({"arm": rng.integers(2, size=SIZE), "z": rng.normal(size=SIZE), "w": rng.normal(size=SIZE)})
    p = p.assign(centre=centre, sex=rng.choice(["f", "m"], SIZE), effect=rng.normal(size=CENTRES)[centre])
    added = {name: fault.get(name, lambda p: 0.0)(p) for name in ("recurrent", "terminal")}
    theta = fault.get("theta", lambda p: 0.6)(p)
    u = rng.gamma(1 / theta, theta, SIZE)
    death = rng.exponential(size=SIZE) / (0.2 * u**0.8 * np.exp(-0.3 * p.arm + 0.3 * p.z + added["terminal"]))
    exit = np.minimum(death, FOLLOW * rng.uniform(0.7, 1, SIZE))
    owner = np.repeat(np.arange(SIZE), rng.poisson(u * exit * np.exp(-0.4 * p.arm + 0.3 * p.z + added["recurrent"])))
    events = pd.DataFrame(
        {"id": owner, "stop": exit.to_numpy()[owner] * rng.random(len(owner)), "event": 1, "death": 0}
    )
    ends = pd.DataFrame({"id": range(SIZE), "stop": exit, "event": 0, "death": 1 * (death == exit)})
    table = pd.concat([events, ends]).sort_values(["id", "stop"]).join(p.drop(columns="effect"), on="id")
    return jf.read_events(table.reset_index(drop=True), id="id", stop="stop", event="event", terminal="death")


def z_of_the_term(data, name):
    """From the fit that has the term, or for the spread from a fit of each arm."""
    fault = FAULTS[name]
    if name == "spread":
        arms = (
            jf.FrailtyModel("z", "z").optimize(data.subset(data.frame["arm"].to_numpy()[data.first_rows] == arm))
            for arm in (0, 1)
        )
        (low, one), (high, other) = (fit.summary().loc["theta", ["estimate", "se"]] for fit in arms)
        return (high - low) / np.hypot(one, other)
    hazard = "terminal" if "terminal" in fault else "recurrent"
    table = MODEL.replace(**{hazard: f"arm + z + {fault['term']}"}).optimize(data).summary()
    sds = [label for label in table.index if label.startswith("recurrent_sd")]
    row = table.loc[sds[-1] if sds else f"{hazard}[{fault['term']}]"]
    return row["estimate"] / row["se"]


def checked(name, rng):
    data, seed = cohort(rng, FAULTS[name]), int(rng.integers(2**31))
    with warnings.catch_warnings(action="ignore", category=jf.JfbayesWarning):
        model = MODEL.replace(recurrent=f"arm + z + {FAULTS[name].get('fitted', '1')}")
        table = Checker(model.optimize(data)._draws, None, None, seed).after_fitting().table()
        worst = table.loc[table["surprise"].idxmax()]
        found = {"flagged": worst["flagged"], "leads": worst["statistic"].startswith(FAULTS[name].get("row", "?"))}
        return found | ({"z": z_of_the_term(data, name)} if "row" in FAULTS[name] and seed % 8 == 0 else {})


def tabulate(name, rows):
    rows = rows.assign(leads=rows["leads"] & rows["flagged"], z=rows.get("z", np.nan))
    figures = {"cohorts": ("flagged", "size"), "flagged": ("flagged", "mean"), "right_row_first": ("leads", "mean")}
    return {name: rows.groupby("scenario", sort=False).agg(**figures, median_z=("z", "median")).reset_index()}


STUDY = Study("omitted_terms", {name: partial(checked, name) for name in FAULTS}, tabulate, 400, (*FAULTS,)[2:] * 2)

if __name__ == "__main__":
    STUDY.main()
