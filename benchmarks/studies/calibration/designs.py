"""The models, fixed priors and simulators of the calibration study.

Each likelihood conditions on the covariates, entry and end of follow-up. So a subject who is not selected keeps
those, and only their outcomes are drawn again: a fresh subject would make the design itself informative.
"""

import numpy as np
from scipy.special import expit

import jfbayes as jf
from benchmarks.studies.papers import belot
from benchmarks.studies.simulators import histories, mortality, visits

SUBJECTS = 100
HAZARD = jf.Hazard("x", jf.Weibull())

# Each prior is normal with this mean and sd, on the log scale for those in POSITIVE.
RECURRENT = {"recurrent[x]": (0, 0.5), "recurrent_log_rate": (-0.3, 0.3), "recurrent_shape": (0, 0.15)}
TERMINAL = {"terminal[x]": (0, 0.5), "terminal_log_rate": (-1.5, 0.3), "terminal_shape": (0, 0.15)}
SHARED = RECURRENT | {"theta": (-0.5, 0.5)}
JOINT = RECURRENT | TERMINAL | {"theta": (-0.5, 0.5), "gamma": (0.5, 0.5)}
CURE = JOINT | {"cure[Intercept]": (-0.7, 0.5), "cure[x]": (0, 0.5)}
MARKER = {
    "marker[Intercept]": (0, 1),
    "marker[age]": (0, 0.5),
    "survival[Intercept]": (1.3, 0.2),
    "survival[x]": (0, 0.3),
    "sigma_marker": (-0.7, 0.3),
    "sigma_survival": (-0.5, 0.2),
    "sigma_random[Intercept]": (0, 0.3),
    "sigma_random[age]": (-0.7, 0.3),
}
POSITIVE = {"theta", "recurrent_shape", "terminal_shape"} | {name for name in MARKER if name.startswith("sigma")}


def _until_selected(draw):
    """`draw()` gives who is selected, and everyone's outcomes along the last axis."""
    kept, outcomes = draw()
    while not kept.all():
        selected, fresh = draw()
        kept, outcomes = kept | selected, np.where(kept, outcomes, fresh)
    return outcomes


def _gamma_frailty(rng, truth):
    return rng.gamma(1 / truth["theta"], truth["theta"], SUBJECTS)


def deaths(rng, truth, x, frailty):
    risk = frailty ** truth["gamma"] * np.exp(truth["terminal_log_rate"] + truth["terminal[x]"] * x)
    return rng.exponential(1 / risk) ** (1 / truth["terminal_shape"])


def _recurrences(rng, truth, x, frailty, start, stop):
    rate, shape = frailty * np.exp(truth["recurrent_log_rate"] + truth["recurrent[x]"] * x), truth["recurrent_shape"]
    return histories.poisson_events(rng, rate, start, stop, lambda t: t**shape, lambda total: total ** (1 / shape))


def follow(rng, truth, x, frailty, start, end, death, **covariates):
    stop = np.minimum(death, end)
    events = _recurrences(rng, truth, x, frailty, start, stop)
    table = histories.event_table(events, start, stop, death == stop, x=x, **covariates)
    return jf.read_events(table, **histories.COLUMNS)


def delayed_entry(rng, truth):
    x, entry = rng.integers(2, size=SUBJECTS), rng.uniform(0, 5, SUBJECTS)

    def draw():
        frailty = _gamma_frailty(rng, truth)
        death = deaths(rng, truth, x, frailty)
        return death > entry, np.array([frailty, death])

    frailty, death = _until_selected(draw)
    return follow(rng, truth, x, frailty, entry, entry + 3, death)


def excess_hazard(rng, truth):
    x, age = rng.integers(2, size=SUBJECTS), rng.uniform(70, 90, SUBJECTS)
    frailty = rng.lognormal(0, np.sqrt(truth["theta"]), SUBJECTS)
    death = np.minimum(deaths(rng, truth, x, frailty), mortality.lifetimes(rng, age, x, 4))
    return follow(rng, truth, x, frailty, 0.0, 4.0, death, age=age, male=x)


def ascertained(rng, truth):
    x, stop = rng.integers(2, size=SUBJECTS), np.full(SUBJECTS, 3.0)

    def draw():
        frailty = _gamma_frailty(rng, truth)
        subject, time = _recurrences(rng, truth, x, frailty, 0.0, stop)
        times = np.empty(SUBJECTS, object)
        times[:] = np.split(time, np.searchsorted(subject, np.arange(1, SUBJECTS)))
        return np.isin(np.arange(SUBJECTS), subject[time > 2]), times

    times = _until_selected(draw)
    events = np.repeat(np.arange(SUBJECTS), [len(own) for own in times]), np.concatenate(times)
    return jf.read_events(histories.event_table(events, 0.0, stop, x=x), **histories.COLUMNS)


def cured(rng, truth):
    x, frailty = rng.integers(2, size=SUBJECTS), _gamma_frailty(rng, truth)
    ill = rng.uniform(size=SUBJECTS) > expit(truth["cure[Intercept]"] + truth["cure[x]"] * x)
    return follow(rng, truth, x, frailty * ill, 0.0, 5.0, np.where(ill, deaths(rng, truth, x, frailty), np.inf))


def marker_correlations(rng):
    """LKJ(1) on three variables is the law of the cosines between three random directions in four dimensions."""
    directions = rng.normal(size=(3, 4))
    first, second, third = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return {"correlation[Intercept, age]": first @ second, "rho[Intercept]": first @ third, "rho[age]": second @ third}


def marker(rng, truth):
    x, entry = rng.integers(2, size=SUBJECTS), rng.uniform(0, 3, SUBJECTS)
    between, first, second = truth["correlation[Intercept, age]"], truth["rho[Intercept]"], truth["rho[age]"]
    root = np.linalg.cholesky([[1, between, first], [between, 1, second], [first, second, 1]])
    sd = np.array([[truth["sigma_random[Intercept]"]], [truth["sigma_random[age]"]], [truth["sigma_survival"]]])
    log_time = truth["survival[Intercept]"] + truth["survival[x]"] * x
    mean = np.array(np.broadcast_arrays(truth["marker[Intercept]"], truth["marker[age]"], log_time))

    def draw():
        latent = mean + sd * (root @ rng.normal(size=(3, SUBJECTS)))
        return np.exp(latent[2]) > entry, latent

    latent = _until_selected(draw)
    table = visits.marker_table(rng, latent.T, truth["sigma_marker"], entry, np.exp(latent[2]), entry + 4, 0.5, x=x)
    return jf.read_markers(table, **visits.COLUMNS)


# For each: the model, its priors and its simulator.
DESIGNS = {
    "delayed-entry": (jf.FrailtyModel(HAZARD, HAZARD, origin=0), JOINT, delayed_entry),
    "excess-hazard": (
        jf.FrailtyModel(HAZARD, HAZARD, frailty="lognormal", population=belot.population()),
        JOINT,
        excess_hazard,
    ),
    "ascertained": (jf.FrailtyModel(HAZARD, ascertainment=jf.AtLeastOneEvent(2, 3)), SHARED, ascertained),
    "cure": (jf.FrailtyModel(HAZARD, HAZARD, cure="x"), CURE, cured),
    "marker": (jf.MarkerModel(marker="y ~ age", random="1 + age", survival="x"), MARKER, marker),
    "naive": (jf.FrailtyModel(HAZARD, HAZARD, origin=0, delayed_entry="naive"), JOINT, delayed_entry),
}
