"""Oracles that share no code with jfbayes, and small helpers."""

import os
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from scipy import special, stats

import jfbayes as jf
from jfbayes.interface.design import EMPTY

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not (SHARED / "data/peers").is_dir(), reason="needs the peers' data in ../shared")

# Every seed in the tests is this plus a small number: JFBAYES_TEST_SEED=1 runs them on other data and draws.
SEED = 1000 * int(os.environ.get("JFBAYES_TEST_SEED", 0))
QUIET = {"seed": SEED, "progress": False}
Z = 4.5  # Standard errors, which a right answer misses by 7 times in a million.
FALSE_ALARM = 2 * stats.norm.sf(Z)

COLUMNS = {"id": "id", "start": "start", "stop": "stop", "event": "event", "terminal": "death"}
TRUTH = {
    "recurrent[x]": 0.5,
    "terminal[x]": -0.4,
    "theta": 0.8,
    "gamma": 0.7,
    "recurrent_log_rate": -0.2,
    "recurrent_shape": 0.8,
    "terminal_log_rate": -1.8,
    "terminal_shape": 1.4,
}
MARKER_TRUTH = {
    "marker": [10.0, -1.0, 2.0],
    "survival": [1.4, 0.3],
    "sigma_marker": 0.8,
    "sigma_survival": 0.6,
    "sigma_random": [2.0, 0.5],
    "rho": [0.3, 0.6],
    "correlation": [-0.2],
}


def weibull(formula="x", **options):
    return jf.Hazard(formula, jf.Weibull(), **options)


def shared(**options):
    """The cheapest model with a frailty: its integral has a closed form."""
    return jf.FrailtyModel(**{"recurrent": jf.Hazard("x", jf.Exponential())} | options)


def shared_priors(mean=0.0, sd=1.0):
    """The priors of `exact_shared`. The arguments are those of the coefficient's."""
    return {
        "recurrent": dist.Normal(mean, sd),
        "recurrent_log_rate": dist.Normal(0, 1),
        "theta": dist.LogNormal(0, 0.7),
    }


def exact_shared(frame, mean=0.0, sd=1.0):
    """The posterior of `shared` on a grid: the coefficient, the log weight and each subject's term at each point."""
    people = frame.assign(time=frame["stop"] - frame["start"]).groupby("id", sort=False)
    n, time, x = (column.to_numpy() for column in (people["event"].sum(), people["time"].sum(), people["x"].first()))
    axis = np.linspace(-1, 1, 61)
    b, a, log_theta = np.meshgrid(mean + sd * 8 * axis, 4 * axis, 3.5 * axis[::2], indexing="ij", sparse=True)
    log_rate, k = (a[..., None] + b[..., None] * x), np.exp(-log_theta[..., None])
    terms = n * log_rate + special.gammaln(k + n) - special.gammaln(k) + k * np.log(k)
    terms = terms - (k + n) * np.log(k + np.exp(log_rate) * time)
    log_weight = terms.sum(axis=-1) - (((b - mean) / sd) ** 2 + a**2 + (log_theta / 0.7) ** 2) / 2
    return (b + 0 * log_weight).ravel(), special.log_softmax(log_weight.ravel()), terms.reshape(-1, len(n))


def joint(**options):
    return jf.FrailtyModel(**{"recurrent": weibull(), "terminal": weibull(), "origin": 0.0} | options)


def events(frame, **columns):
    return jf.read_events(frame, **COLUMNS | columns)


def readmission():
    columns = {"id": "id", "start": "t.start", "stop": "t.stop", "event": "event", "terminal": "death"}
    return jf.read_events(SHARED / "data/peers/readmission.csv", **columns)


def bladder():
    return events(jf.dataset("bladder1"), event=("status", 1), terminal=("status", [2, 3]))


def lives(rng, x, p=TRUTH, family="gamma", *, end=6.0, gap=False, cure=0.0, background=0.0, most=80):
    """Whole lives from time 0 under Weibull baselines: deaths, and a matrix of recurrence times padded with inf."""
    n = len(x)
    if family == "gamma":
        u = rng.gamma(1 / p["theta"], p["theta"], n)
    else:
        u = np.exp(rng.normal(0, np.sqrt(p["theta"]) if family else 0, n))
    v = u ** p.get("gamma", 0)
    if family == "correlated":
        standard = p["rho"] * np.log(u) / np.sqrt(p["theta"]) + np.sqrt(1 - p["rho"] ** 2) * rng.normal(size=n)
        v = np.exp(np.sqrt(p["theta_terminal"]) * standard)
    cured = rng.random(n) < cure
    death = (rng.exponential(size=n) / (v * np.exp(p["terminal_log_rate"] + p["terminal[x]"] * x))) ** (
        1 / p["terminal_shape"]
    )
    death[cured] = np.inf
    if background:
        death = np.minimum(death, rng.exponential(1 / background, n))
    waits = rng.exponential(size=(n, most)) / (u * np.exp(p["recurrent_log_rate"] + p["recurrent[x]"] * x))[:, None]
    power = 1 / p["recurrent_shape"]
    times = np.cumsum(waits**power, axis=1) if gap else np.cumsum(waits, axis=1) ** power
    times[cured[:, None] | (times > np.minimum(death, end)[:, None])] = np.inf
    return death, times


def cohort(rng, n, p=TRUTH, family="gamma", *, late=0.0, follow=4.0, window=None, **options):
    """An event table of `n` subjects, selected forwards from a source population."""
    size = n * (8 if late or window else 1)
    x, entry = rng.integers(2, size=size), rng.uniform(0, late, size)
    death, times = lives(rng, x, p, family, end=late + follow, **options)
    kept = death > entry
    if window:
        kept &= ((times > window[0]) & (times <= window[1])).any(axis=1)
    rows = []
    for i in np.flatnonzero(kept)[:n]:
        stop = min(death[i], entry[i] + follow)
        cuts = [entry[i], *times[i][(times[i] > entry[i]) & (times[i] < stop)], stop]
        for k in range(1, len(cuts)):
            last = k == len(cuts) - 1
            rows.append((i, cuts[k - 1], cuts[k], int(not last), int(last and stop == death[i]), x[i]))
    return pd.DataFrame(rows, columns=["id", "start", "stop", "event", "death", "x"])


def marker_people(rng, w):
    """Random intercepts, slopes and times of death under MARKER_TRUTH."""
    p = MARKER_TRUTH
    sd = np.array([*p["sigma_random"], p["sigma_survival"]])
    (r0, r1), (c,) = p["rho"], p["correlation"]
    draws = rng.multivariate_normal(np.zeros(3), np.outer(sd, sd) * [[1, c, r0], [c, 1, r1], [r0, r1, 1]], len(w))
    return draws[:, 0], draws[:, 1], np.exp(p["survival"][0] + p["survival"][1] * w + draws[:, 2])


def marker_cohort(rng, n, late=3.0):
    w = rng.normal(size=3 * n)
    intercept, slope, death = marker_people(rng, w)
    entry, beta, rows = rng.uniform(0, late, 3 * n) * (rng.random(3 * n) < 0.6), MARKER_TRUTH["marker"], []
    for i in np.flatnonzero(death > entry)[:n]:
        stop = min(death[i], entry[i] + 5)
        for t in np.arange(entry[i], stop, 0.7):
            y = (
                beta[0]
                + intercept[i]
                + (beta[1] + slope[i]) * t
                + beta[2] * w[i]
                + rng.normal(0, MARKER_TRUTH["sigma_marker"])
            )
            rows.append((i, t, y, w[i], entry[i], stop, int(stop == death[i])))
    return pd.DataFrame(rows, columns=["id", "t", "y", "w", "entry", "stop", "death"])


def markers(frame):
    return jf.read_markers(frame, id="id", time="t", stop="stop", terminal="death", entry="entry")


def marker_model(**options):
    return jf.MarkerModel(**{"marker": "y ~ t + w", "random": "1 + t", "survival": "w"} | options)


def known(model, data, parameters, design=EMPTY):
    """A fit whose every draw is these values, so that its predictions can be set against the truth."""
    from jfbayes.inference.optimisation.estimation import Optimum

    study = model._bind(data, design)
    values = study.values(parameters)
    draws = {name: np.stack([value] * 4) for name, value in values.items()}
    return jf.Estimate(study, (), Optimum("mle", values, np.ones(len(study.rows)), draws, 0.0, True, (), 0.0))


def sites_at(function, level):
    """The trace of a NumPyro model with every sample site near `level`, which compiles no random generator."""

    def value(site):
        if site["type"] == "sample" and not site["is_observed"]:
            return level * np.linspace(0.8, 1.2, np.prod(site["fn"].shape(), dtype=int)).reshape(site["fn"].shape())

    return handlers.trace(handlers.substitute(function, substitute_fn=value)).get_trace()


def assert_mean(samples, expected, slack=0.0):
    """Within `Z` standard errors, or Student's wider equivalent where the samples are few."""
    samples = np.asarray(samples, float)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples)) * stats.t.isf(FALSE_ALARM / 2, len(samples) - 1)
    np.testing.assert_array_less(np.abs(samples.mean(axis=0) - expected), error + slack + 1e-12)


def assert_recorded(study, outcome, values):
    """The study of a replicate holds its events, its time at risk and its measurements, and has a likelihood."""
    again = study.replicator().real
    assert (np.abs(study.pointwise(values)) < 1e5).all()
    np.testing.assert_array_equal([again.exit, again.cause], [outcome.exit, outcome.cause])
    for name, events in outcome.events.items():
        keys = [np.sort(own.subject + 1j * own.upper) for own in (again.events[name], events)]
        np.testing.assert_allclose(*keys)
        spans = (again.at_risk[name], outcome.at_risk[name])
        np.testing.assert_allclose(*(np.bincount(s.subject, s.upper - s.lower, len(again.exit)) for s in spans))
    for name, seen in outcome.measurements.items():
        np.testing.assert_array_equal(again.measurements[name], seen)


def assert_scores_vanish(study, values):
    """Each subject's derivative of the log-likelihood has a mean of 0, as it must at the truth."""
    truth = dict(zip(study.rows, study.table(values), strict=True))
    for label, value in truth.items():
        ahead, behind = (study.pointwise(study.values(truth | {label: value + step})) for step in (1e-4, -1e-4))
        assert_mean((ahead - behind) / 2e-4, 0)


def assert_seldom_fails(trial, rate):
    """For a verdict that fails right code at a known `rate`, such as `check.ok`: it may not fail every time.

    `trial(seed)` makes new data and returns a result with `ok`. So many are allowed that chance fails them all as
    seldom as it misses by `Z`. One is usually enough, and a fault that the verdict always sees fails them all.
    """
    results = []
    for attempt in range(int(np.ceil(np.log(FALSE_ALARM) / np.log(rate)))):
        results.append(trial(SEED + attempt))
        if results[-1].ok:
            return
    pytest.fail("\n".join(map(repr, results)))


def assert_same_posterior(first, second):
    """Means, and the mass outside a central 80% interval on each side, agree within `Z` Monte Carlo errors.

    Standard deviations are not compared: their error is unknown where theta has a heavy tail.
    """
    a, b = first.summary(0.8), second.summary(0.8)
    error = np.sqrt(a["sd"] ** 2 / a["ess_bulk"] + b["sd"] ** 2 / b["ess_bulk"])
    np.testing.assert_array_less(np.abs(a["mean"] - b["mean"]), Z * error)
    draws, error = second._study.table(second._draws.stack), 0.3 * np.sqrt(1 / a["ess_tail"] + 1 / b["ess_tail"])
    for outside in (draws < a["lower"].to_numpy(), draws > a["upper"].to_numpy()):
        np.testing.assert_array_less(np.abs(outside.mean(axis=0) - 0.1), Z * error)


def assert_healthy(fit, least_ess=400):
    """The verdict's own limits, an R-hat of 1.01 and no divergence at all, fail a sound run too often for a test.

    Over the eight half chains, R-hat squared less 1 is at most about a chi-squared on 7 degrees of freedom, times 8/7,
    over the ESS. `least_ess` is to be under half of what the fit usually has. Divergences come in runs, so a few pass.
    """
    table, metrics = fit.summary(), fit.diagnose().metrics
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
    assert ess[~table.index.str.match("recurrent_|terminal_")].to_numpy().min(initial=np.inf) >= least_ess, table
    assert ess.min() >= least_ess / 2, table
    np.testing.assert_array_less(table["r_hat"] ** 2 - 1, stats.chi2.isf(FALSE_ALARM, 7) * 8 / 7 / ess)
    assert metrics["divergences"] <= 4 and metrics["min_e_bfmi"] > 0.3 and metrics["quadrature_error"] < 1e-3, metrics


@contextmanager
def local_cluster(workers):
    """A Dask cluster of processes on this machine, and its client."""
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": workers, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options |= {"scheduler_kwargs": {"dashboard": False}, "worker_dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield cluster, client


@contextmanager
def file_limit(size):
    """As under `ulimit -f`, no file may grow past this many bytes."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def read_spec(path):
    from jfbayes.api.models.spec_file import SpecFile

    return SpecFile.read(path)
