"""A covariate that is blank for a third of a cohort with delayed entry, more often among those who fare badly.

The cohort is the survivors of a source population, so no covariate's model is exactly right in the sample.

The pass mark, for every parameter in `continuous` and `categorical`: under "impute" the bias is under 3 Monte Carlo
errors and the coverage within 3 of 95%, and under "drop" some bias is over 5. In the skewed scenarios, the bias of both
of x's coefficients under "impute" is under 3 Monte Carlo errors.
"""

from functools import partial

import numpy as np
from scipy.special import expit

import jfbayes as jf
from benchmarks.studies import fitting, performance
from benchmarks.studies.runner import Study
from benchmarks.studies.simulators import histories

THETA, GAMMA, FOLLOW_UP = 0.6, 0.8, 4.0
EFFECTS = {"recurrent": (0.5, -0.3), "terminal": (0.5, 0.3)}  # Of x, and of z.


def covariate(rng, kind, z):
    """Its column, and each coefficient's label with its column of the design and its multiple of x's effect."""
    if kind == "categorical":
        level = (np.outer(z, [0, 0.5, 1]) + rng.gumbel(size=(len(z), 3))).argmax(axis=1)
        return np.array(list("abc"))[level], {"x[T.b]": (level == 1, 1), "x[T.c]": (level == 2, 2)}
    if kind == "continuous":
        x = 0.5 * z + rng.normal(size=len(z))
    elif kind == "skewed-log-normal":  # The skewness is 2.6.
        x = rng.lognormal(0.3 * z, 0.65)
    else:  # The skewness is 1.4.
        x = rng.gamma(2, np.exp(0.3 * z) / 2**0.5) - 1.65 * (kind == "skewed-centred")
        if kind == "skewed-zeros":
            x *= rng.random(len(z)) < expit(0.3 + 0.6 * z)
        x = 10 - x if kind == "skewed-left" else x
    return x, {"x": (x, 1)}


def cohort(rng, kind, size):
    """The complete table, the same with blanks, and the truth."""
    z, u, entry = rng.integers(2, size=3 * size), rng.gamma(1 / THETA, THETA, 3 * size), rng.uniform(0, 3, 3 * size)
    x, terms = covariate(rng, kind, z)
    score = sum(column * multiple for column, multiple in terms.values())
    recurrence, hazard = (np.exp(a * (score - score.mean()) + b * z) for a, b in EFFECTS.values())
    death = rng.exponential(1 / (0.1 * u**GAMMA * hazard))
    kept = np.flatnonzero(death > entry)[:size]
    stop, died = np.minimum(death, entry + FOLLOW_UP)[kept], (death < entry + FOLLOW_UP)[kept]
    events = histories.poisson_events(rng, (0.6 * u * recurrence)[kept], entry[kept], stop)
    frame = histories.event_table(events, entry[kept], stop, died, x=x[kept], z=z[kept])
    blank = rng.random(size) < expit(-1.9 + 1.8 * died + 0.45 * np.minimum(np.bincount(events[0], minlength=size), 4))
    truth = {f"{name}[{label}]": a * own[1] for name, (a, _) in EFFECTS.items() for label, own in terms.items()}
    truth |= {f"{name}[z]": b for name, (_, b) in EFFECTS.items()} | {"theta": THETA, "gamma": GAMMA}
    return frame, frame.assign(x=frame["x"].mask(blank[frame["id"]])), truth


def replicate(kind, rng, size=500):
    *frames, truth = cohort(rng, kind, size)
    complete, blanks = (jf.read_events(own, **histories.COLUMNS) for own in frames)
    model = jf.FrailtyModel(*[jf.Hazard("x + z", jf.Exponential())] * 2, origin=0)
    others = {way: model.replace(missing=way) for way in ("impute", "drop")[: 1 if "skewed" in kind else 2]}
    return fitting.estimates({"complete": model}, complete, truth) + fitting.estimates(others, blanks, truth)


KINDS = (
    "continuous",
    "categorical",
    "skewed-positive",
    "skewed-centred",
    "skewed-zeros",
    "skewed-left",
    "skewed-log-normal",
)
STUDY = Study(
    "missing", {kind: partial(replicate, kind) for kind in KINDS}, performance.tabulate, 100, costly=KINDS[2:]
)

if __name__ == "__main__":
    STUDY.main()
