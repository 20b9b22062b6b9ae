"""An illness that only visits find, written out by hand: whole lives, and a likelihood on a dense grid."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import stats

import jfbayes as jf

TRUTH = {"recurrent[x]": -0.5, "recurrent_log_rate": -1.9, "recurrent_shape": 1.3, "theta": 0.6}
TRUTH |= {"terminal[x]": 0.3, "terminal[previous()]": 0.9, "terminal_log_rate": -2.6, "terminal_shape": 1.4}
BETWEEN = jf.Between("l", "r")
_W = np.linspace(-25, 4, 291)
U = np.exp(_W)[:, None]
PRIOR = stats.gamma.pdf(U[:, 0], 1 / 0.6, scale=0.6) * U[:, 0] * 0.1


def model(death="x + previous()", **options):
    hazards = {"recurrent": jf.Hazard("x", jf.Weibull(), once=True), "terminal": jf.Hazard(death, jf.Weibull())}
    return jf.FrailtyModel(**hazards | {"origin": 0, "fixed": {"gamma": 1}} | options)


def read(frame, **roles):
    return jf.read_subjects(frame, **{"entry": "e", "stop": "t", "terminal": "death", "events": BETWEEN} | roles)


def scales(x, p=TRUTH):
    """Of the cumulative rates of onset, of death while well, and of death while ill."""
    well = np.exp(p["terminal_log_rate"] + p["terminal[x]"] * x)
    return np.exp(p["recurrent_log_rate"] + p["recurrent[x]"] * x), well, well * np.exp(p["terminal[previous()]"])


def lives(rng, x, p=TRUTH):
    u, (a, h, k), power = rng.gamma(1 / p["theta"], p["theta"], len(x)), scales(x, p), p["terminal_shape"]
    onset = (rng.exponential(size=len(x)) / (u * a)) ** (1 / p["recurrent_shape"])
    well, ill = rng.exponential(size=(2, len(x))) / (u * [h, k])
    ill_first = onset < well ** (1 / power)
    return np.where(ill_first, onset, np.inf), np.where(ill_first, onset**power + ill, well) ** (1 / power)


def cohort(rng, size, gap=1.5, years=6.0):
    """Those alive and well at entry, with visits every `gap` from then. The true onset is in column s."""
    x, entry = rng.integers(2, size=3 * size), rng.uniform(0, 2, 3 * size)
    onset, death = lives(rng, x)
    exit = np.minimum(death, entry + years)
    last = entry + gap * np.floor((np.minimum(onset, exit) - entry) / gap + 1e-9)
    found = np.where(last + gap <= exit + 1e-9, np.minimum(last + gap, exit), np.nan)
    columns = {"x": x, "e": entry, "t": exit, "death": 1 * (death == exit), "l": np.minimum(last, exit), "r": found}
    frame = pd.DataFrame(columns | {"s": np.where(onset < exit, onset, np.nan)})
    return frame[np.minimum(onset, death) > entry].iloc[:size].reset_index(drop=True)


def followed_at_visits(rng, size, jitter):
    """Four visits, about 1.5 apart, find both onsets and deaths."""
    x, entry, rows = rng.integers(2, size=size), rng.uniform(0, 2, size), np.arange(size)
    onset, death = lives(rng, x)
    times = entry[:, None] + np.pad(rng.uniform(1.5 - jitter, 1.5 + jitter, (size, 4)).cumsum(axis=1), ((0, 0), (1, 0)))
    alive, well = ((times < end[:, None]).sum(axis=1) - 1 for end in (death, np.minimum(onset, death)))
    columns = {"x": x, "e": entry, "t": times[rows, np.minimum(alive + 1, 4)], "death": 1 * (alive < 4)}
    columns |= {"alive": np.where(alive < 4, times[rows, alive], np.nan), "l": times[rows, well]}
    return pd.DataFrame(columns | {"r": np.where(well < alive, times[rows, np.minimum(well + 1, 4)], np.nan)})[
        well >= 0
    ]


def visits(people, gap=1.5):
    """The same subjects with a row for each visit, whose finding stays 1, and one that ends in death."""
    rows = []
    for i, own in enumerate(people.itertuples(), 1):
        ends = np.append(np.arange(own.e, own.t - 1e-9, gap), own.t)
        for start, stop in pairwise(ends):
            died = own.death and stop == own.t
            rows.append((i, own.x, start, stop, int(stop > own.r - 1e-9 and not died), int(died)))
    return pd.DataFrame(rows, columns=["id", "x", "start", "stop", "ill", "death"])


def nodes(lower, upper):
    """Even in the cube root of time, which is smooth at 0."""
    points, weights = np.polynomial.legendre.leggauss(60)
    root = np.cbrt(lower) + (np.cbrt(upper) - np.cbrt(lower)) * (1 + points) / 2
    return root**3, weights * (np.cbrt(upper) - np.cbrt(lower)) * 1.5 * root**2


def paths(x, last_free, first_found, t, died, p=TRUTH):
    """At each frailty in U, the density of the record with the subject well at t, and that with them ill."""
    (a, h, k), found = scales(x, p), not np.isnan(first_found)
    s, widths = nodes(last_free, first_found if found else t)
    slope = 1.4 * t**0.4
    well = np.exp(-U * (a * t**1.3 + h * t**1.4)) * (U * h * slope) ** died * (not found)
    ill = (
        U * a * 1.3 * s**0.3 * np.exp(-U * (a * s**1.3 + h * s**1.4 + k * (t**1.4 - s**1.4))) * (U * k * slope) ** died
    )
    return well[:, 0], ill @ widths


def log_likelihood(own, p=TRUTH):
    """`own.alive` may bound a death."""
    times, widths = nodes(own.alive, own.t) if getattr(own, "alive", own.t) < own.t else ([own.t], [1.0])
    record = sum(w * sum(paths(own.x, own.l, own.r, t, own.death, p)) for t, w in zip(times, widths, strict=True))
    return np.log(PRIOR @ record / (PRIOR @ paths(own.x, own.e, np.nan, own.e + 1e-300, 0, p)[0]))
