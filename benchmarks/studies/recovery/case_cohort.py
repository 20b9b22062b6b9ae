"""Whether a weighted posterior's 95% intervals cover, when the weights are very uneven.

The pass mark: every parameter's interval covers within three Monte Carlo errors of 95%, which at 200 replicates is
90.4% to 99.6%. The same draws of gamma, left at the mean that they were sampled with, must cover less often.
"""

import numpy as np

import jfbayes as jf
from benchmarks.studies import fitting, performance
from benchmarks.studies.runner import Study
from benchmarks.studies.simulators import histories

ENTRANTS, FOLLOW_UP, WEIGHT = 600, 3.0, 5
HAZARD = jf.Hazard("x", jf.Weibull())
MODEL = jf.FrailtyModel(HAZARD, HAZARD, origin=0)
TRUTH = {"recurrent[x]": 0.4, "terminal[x]": -0.3, "theta": 0.8, "gamma": 0.9}
TRUTH |= {"recurrent_log_rate": np.log(0.6), "recurrent_shape": 1.0}
TRUTH |= {"terminal_log_rate": np.log(0.07), "terminal_shape": 1.3}


def simulate(rng):
    """All the entrants who die, and one in five of the rest."""
    source = 3 * ENTRANTS
    x, frailty = rng.integers(2, size=source), rng.gamma(1 / 0.8, 0.8, source)
    death = (rng.exponential(size=source) / (0.07 * frailty**0.9 * np.exp(-0.3 * x))) ** (1 / 1.3)
    entry = rng.uniform(0, 2, source)
    died, kept = death < entry + FOLLOW_UP, np.flatnonzero(death > entry)[:ENTRANTS]
    kept = kept[died[kept] | (rng.random(ENTRANTS) < 1 / WEIGHT)]
    x, frailty, death, entry, died = (values[kept] for values in (x, frailty, death, entry, died))
    stop = np.minimum(death, entry + FOLLOW_UP)
    events = histories.poisson_events(rng, 0.6 * frailty * np.exp(0.4 * x), entry, stop)
    return histories.event_table(events, entry, stop, died, x=x, w=np.where(died, 1, WEIGHT))


def case_cohort(rng):
    data = jf.read_events(simulate(rng), **histories.COLUMNS, weights="w")
    with fitting.quietly():
        fit = MODEL.sample(data, chains=1, draws=600, seed=int(rng.integers(2**31)), progress=False)
    rows = fitting.posterior_rows(fit, TRUTH)
    # Gamma is its own coordinate, so another centre only shifts its draws.
    gamma = next(row for row in rows if row["parameter"] == "gamma")
    shift = fit._as_sampled["gamma"].mean() - gamma["estimate"]
    control = (
        gamma
        | {key: gamma[key] + shift for key in ("estimate", "lower", "upper")}
        | {"method": "as centred by sampling"}
    )
    return [*rows, control, *fitting.estimates({"mle": MODEL}, data, TRUTH)]


# The seeds of the name "one-in-five" chose the centring, so they cannot test it.
STUDY = Study("case_cohort", {"held-out": case_cohort}, performance.tabulate)

if __name__ == "__main__":
    STUDY.main()
