"""Small cohorts with blanks, and models whose likelihood can be worked by hand."""

import numpy as np
import pandas as pd
from scipy import special

import jfbayes as jf
from tests import support

THETA = 0.6
RATES = {"recurrent_log_rate": -0.4, "terminal_log_rate": -2.0, "theta": THETA}


def flat(formula):
    return jf.Hazard(formula, jf.Exponential())


def model(recurrent="x", terminal="x", **options):
    return jf.FrailtyModel(flat(recurrent), flat(terminal), **{"fixed": {"gamma": 1}, "missing": "impute"} | options)


def table(rng, size=40, late=False, **columns):
    """Each of `columns` has a value for each subject. The outcomes do not depend on them."""
    frame = support.cohort(rng, size, late=2.0 * late).drop(columns="x")
    frame["id"] = pd.factorize(frame["id"])[0]
    return frame.assign(**{name: pd.Series(own).take(frame["id"]).array for name, own in columns.items()})


def blanked(values, every=3, first=0):
    return pd.Series(values).mask(np.arange(len(values)) % every == first)


def records(frame):
    people = frame.groupby("id")
    return people.first().assign(n=people["event"].sum(), died=people["death"].sum(), stop=people["stop"].max())


def likelihood(row, recurrent, terminal):
    """Of one of the `records`, with these linear predictors, given survival from 0 to entry."""
    r, h, k = np.exp(RATES["recurrent_log_rate"] + recurrent), np.exp(RATES["terminal_log_rate"] + terminal), 1 / THETA
    events = row.n + row.died
    mixed = special.poch(k, events) * k**k / (k + r * (row.stop - row.start) + h * row.stop) ** (k + events)
    return r**row.n * h**row.died * mixed * (1 + h * row.start / k) ** k
