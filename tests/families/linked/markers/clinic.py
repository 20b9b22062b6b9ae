"""A marker with a dose, an offset and centres, and a hazard with every kind of link, written out on dense grids."""

import numpy as np
import pandas as pd
from scipy import special, stats

import jfbayes as jf

LINKS = {
    "value(y, lag=0.5)": 0.4,
    "slope(y, lag=0.3)": 0.5,
    "slope(y, window=0.7)": -0.3,
    "area(y, lag=0.2)": 0.05,
    "area(y, window=1.5, lag=0.1)": 0.1,
    "mean(y)": 0.3,
    "mean(y, window=0.4)": -0.2,
    "random(y, t)": 0.6,
}
SITES, GRADES, LIMIT = {"a": -0.3, "b": 0.1, "c": 0.4}, [0, 0.5, 1, 3], 0.8
OWN = {
    "normal": {"y_sigma": 0.6},
    "below": {"y_sigma": 0.6},
    "negative_binomial": {"y_dispersion": 0.4},
    "ordinal": {"y_width": [0.7, 1.2]},
    "beta": {"y_precision": 9.0},
}
STEP = 0.01  # Every visit, exit, lag and window is a multiple of it.
_Z = np.stack(np.meshgrid(*[np.linspace(-6, 6, 41)] * 2)).reshape(2, -1)
EFFECTS = np.vstack([np.ones(_Z.shape[1]), np.linalg.cholesky([[0.49, 0.0525], [0.0525, 0.0625]]) @ _Z])
PRIOR = special.softmax(-(_Z**2).sum(axis=0) / 2)


def model(family="normal", links=LINKS):
    options = {"below": {"below": "low"}, "ordinal": {"family": family, "grades": GRADES}}
    formula = "y ~ t * dose + I(maximum(t - 2, 0)**2) + offset(log(days)) + (1 | site)"
    marker = jf.Marker(formula, "1 + t", **options.get(family, {"family": family}))
    return jf.JointModel({"y": marker}, jf.Hazard(" + ".join(links), jf.Exponential()), origin=0)


def truth(family="normal", links=LINKS):
    values = {"y": [0.5, 0.3, 0.4, -0.1, -0.2], "y_sd": [0.7, 0.25], "correlation": [0.3], "y_centre_sd": [0.4]}
    values |= {"y_centre": list(SITES.values()), "terminal": list(links.values()), "terminal_log_rate": -2.5}
    return values | OWN[family]


def law(family, m):
    if family == "negative_binomial":
        return stats.nbinom(2.5, 2.5 / (2.5 + np.exp(m)))
    if family == "beta":
        return stats.beta(9 * special.expit(m), 9 * special.expit(-m))
    return stats.logistic(m) if family == "ordinal" else stats.norm(m, 0.6)


def density(family, m, visit):
    own = law(family, m + np.log(visit.days))
    if family == "ordinal":
        edges, grade = [-np.inf, 0, 0.7, 1.9, np.inf], GRADES.index(visit.y)
        return own.cdf(edges[grade + 1]) - own.cdf(edges[grade])
    return (own.pmf if family == "negative_binomial" else own.cdf if visit.low else own.pdf)(visit.y)


def table(rng, count, family="normal"):
    """Not from the model. Some enter late, and some doses and measurements are blank."""
    rows = []
    for i in range(count):
        entry = rng.integers(10) / 10 * (i % 2)
        exit = entry + rng.integers(10, 40) / 10
        own = {"id": i, "site": "abc"[i % 3], "entry": entry, "exit": exit, "dead": int(i % 4 > 0)}
        rows += [own | {"t": t, "dose": rng.integers(3)} for t in np.arange(entry + 0.1, exit + 0.01, 0.9).round(1)]
    frame = pd.DataFrame(rows).round({"exit": 1}).assign(days=lambda own: rng.uniform(0.5, 2, len(own)))
    y = law(family, 0.5 + 0.2 * frame["t"] + 0.7 * rng.normal(size=count)[frame["id"]]).rvs(random_state=rng)
    y = np.take(GRADES, np.searchsorted([0, 0.7, 1.9], y)) if family == "ordinal" else y
    frame = frame.assign(y=np.maximum(y, LIMIT) if family == "below" else y, low=(y < LIMIT) & (family == "below"))
    frame["y"] = frame["y"].mask((frame.index % 7 == 5) & ~frame["low"])
    return frame.assign(dose=frame["dose"].mask((frame.index % 5 == 2) & frame["id"].duplicated()))


def read(frame):
    return jf.read_markers(frame, id="id", time="t", entry="entry", stop="exit", terminal="dead")


class Person:
    """Arrays have a last axis for 1 and the two random effects, until they are multiplied by EFFECTS."""

    def __init__(self, rows, level=None, links=LINKS):
        self.coefficients = [links.get(link, 0) for link in LINKS]
        self.rows, self.level = rows, SITES[rows["site"].iloc[0]] if level is None else level
        self.since, self.doses = rows.dropna(subset="dose")[["t", "dose"]].to_numpy().T

    def value(self, t):
        t = np.maximum(t, 0)
        dose = self.doses[np.maximum(np.searchsorted(self.since, t) - 1, 0)]
        fixed = 0.5 + 0.3 * t + (0.4 - 0.2 * t) * dose - 0.1 * np.maximum(t - 2, 0) ** 2 + self.level
        return np.stack([fixed, 1 + 0 * t, t], axis=-1)

    def area(self, lower, upper):
        fine = np.arange(-600, 2001) * STEP / 2
        totals = np.vstack([np.zeros(3), self.value((fine[1:] + fine[:-1]) / 2).cumsum(axis=0) * STEP / 2])
        return np.stack([np.interp(upper, fine, own) - np.interp(lower, fine, own) for own in totals.T], axis=-1)

    def rate(self, t):
        links = [
            self.value(t - 0.5),
            (self.value(t - 0.3) - self.value(t - 0.3 - 1e-7)) / 1e-7,
            (self.value(t) - self.value(t - 0.7)) / 0.7,
            self.area(0, np.maximum(t - 0.2, 0)),
            self.area(t - 1.6, t - 0.1),
            self.area(0, t) / t[:, None],
            self.area(t - 0.4, t) / 0.4,
            np.tile([0, 0, 1], (len(t), 1)),
        ]
        return np.exp(-2.5 + np.tensordot(self.coefficients, links, 1) @ EFFECTS)

    def survival(self, until):
        return np.exp(-STEP * self.rate(STEP * (0.5 + np.arange(round(until / STEP)))).sum(axis=0))

    def measured(self, family):
        visits = self.rows.dropna(subset="y").itertuples()
        return PRIOR * np.prod([density(family, self.value(own.t + 1e-9) @ EFFECTS, own) for own in visits], axis=0)

    def log_likelihood(self, family):
        entry, exit, dead = self.rows[["entry", "exit", "dead"]].iloc[0]
        joint = self.measured(family) * self.survival(exit) * self.rate(np.array([exit - 1e-9]))[0] ** dead
        return np.log(joint.sum() / (PRIOR @ self.survival(entry)))
