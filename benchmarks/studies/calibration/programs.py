"""Simulation-based calibration of a user's hierarchical prior and Emax term.

The pass mark: no quantity's ranks depart from uniform at a Bonferroni-corrected 5%.
"""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import jfbayes as jf
from benchmarks.studies.calibration import ranking
from benchmarks.studies.runner import Study
from benchmarks.studies.simulators import forward

SUBJECTS, END = 140, 3.0


def priors():
    tau = numpyro.sample("tau", dist.HalfNormal(0.3))
    z = numpyro.sample("z", dist.Normal().expand([2]))
    levels = {"recurrent_log_rate": dist.Normal(0, 0.3), "terminal_log_rate": dist.Normal(-2, 0.3)}
    return levels | {"recurrent": tau * z, "terminal[x]": dist.Normal(0, 0.2 + tau), "theta": dist.LogNormal(-0.5, 0.5)}


def emax(dose):
    return numpyro.sample("top", dist.Normal(0, 0.7)) * dose / (numpyro.sample("half", dist.LogNormal()) + dose)


RECURRENT = jf.Hazard("x + w + emax(dose)", jf.Exponential(), terms={"emax": emax})
MODEL = jf.FrailtyModel(RECURRENT, jf.Hazard("x", jf.Exponential()), priors=priors, fixed={"gamma": 1})


def programs(rng):
    tau, z = abs(rng.normal(0, 0.3)), rng.normal(size=2)
    p = {"tau": tau, "z[0]": z[0], "z[1]": z[1], "recurrent[x]": tau * z[0], "recurrent[w]": tau * z[1]}
    p |= {"terminal[x]": rng.normal(0, 0.2 + tau), "top": rng.normal(0, 0.7), "half": rng.lognormal()}
    p |= {"theta": rng.lognormal(-0.5, 0.5), "recurrent_log_rate": rng.normal(0, 0.3)}
    p |= {"terminal_log_rate": rng.normal(-2, 0.3)}

    def recurrence(t, people, state):
        linear = p["recurrent_log_rate"] + p["recurrent[x]"] * people["x"] + p["recurrent[w]"] * people["w"]
        return np.exp(linear + p["top"] * people["dose"] / (p["half"] + people["dose"]))

    def death(t, people, state):
        return np.exp(p["terminal_log_rate"] + p["terminal[x]"] * people["x"])

    people = pd.DataFrame({"subject": range(SUBJECTS), "x": rng.integers(2, size=SUBJECTS)})
    people = people.assign(w=rng.normal(size=SUBJECTS), dose=rng.choice([0, 0.5, 1, 4], SUBJECTS))
    processes = {"event": forward.Process(recurrence), "death": forward.Process(death, fatal=True)}
    lives = forward.live(rng, people, forward.frailties(rng, SUBJECTS, "gamma", p["theta"]), processes, END)
    table = forward.table(lives, np.zeros(SUBJECTS), np.full(SUBJECTS, END))
    flags = {"event": ("status", "event"), "terminal": ("status", "death")}
    data = jf.read_events(table, id="subject", start="start", stop="stop", **flags)
    return ranking.ranks_at(MODEL, data, p, rng, chains=3)  # One chain would never take the fixed path.


STUDY = Study("calibration_programs", {"programs": programs}, ranking.tabulate)

if __name__ == "__main__":
    STUDY.main()
