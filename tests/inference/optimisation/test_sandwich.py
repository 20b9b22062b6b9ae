"""Weights: the estimate, its sandwich errors, and a posterior with the same spread."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jfbayes as jf
from tests.support import QUIET, SEED, Z, cohort, events, known

POISSON = jf.FrailtyModel(jf.Hazard("x", jf.Exponential()), frailty=None)


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(SEED)
    rows = cohort(rng, 280)
    return rows.assign(w=rng.choice([0, 1, 2, 6], 280)[rows["id"]])


@pytest.fixture(scope="module")
def by_hand(frame):
    """The log rate ratio, its robust standard error, and the log-likelihood. The subjects are in truth frail."""
    people = frame.groupby("id").agg(n=("event", "sum"), t=("stop", "max"), x=("x", "first"), w=("w", "first"))
    totals = people[["n", "t"]].mul(people["w"], axis=0).groupby(people["x"]).sum()
    rate = totals["n"] / totals["t"]
    influence = people["w"] * (people["n"] - people["x"].map(rate) * people["t"]) / people["x"].map(totals["n"])
    return np.log(rate[1] / rate[0]), np.sqrt((influence**2).sum()), (totals["n"] * (np.log(rate) - 1)).sum()


@pytest.fixture(scope="module")
def weighted(frame):
    return POISSON.sample(events(frame, weights="w"), **QUIET)


def test_an_estimate_has_sandwich_errors(frame, by_hand):
    fit = POISSON.optimize(events(frame, weights="w"), method="mle")
    assert [*fit.summary().iloc[0, :2], fit.log_likelihood] == pytest.approx(by_hand, rel=1e-3)
    assert POISSON.log_likelihood(fit.data, fit.summary()["estimate"]).sum() == pytest.approx(fit.log_likelihood)


def test_a_posterior_has_that_spread_whatever_the_scale(frame, weighted, by_hand):
    row = weighted.summary().iloc[0]
    assert abs(row["sd"] / by_hand[1] - 1) < 4.5 / np.sqrt(2 * row["ess_tail"])
    assert abs(row["mean"] - by_hand[0]) < 4.5 * row["sd"] / np.sqrt(row["ess_bulk"])
    doubled = POISSON.sample(events(frame.assign(w=2 * frame["w"]), weights="w"), **QUIET)
    pd.testing.assert_frame_equal(doubled.summary(), weighted.summary())


@pytest.mark.long
def test_heavy_subjects_who_say_nothing_do_not_drag_the_posterior_from_its_mode():
    """Eighty others have 0 or 2 events in a year, as variable as Poisson counts, so the log rate is 0 ± 0.11."""
    people = pd.DataFrame({"t": [1] * 80 + [1e-9] * 10, "n": [0, 2] * 40 + [0] * 10, "w": [1] * 80 + [40] * 10})
    flat = {"recurrent_log_rate": dist.Normal(0, 100)}
    model = jf.FrailtyModel(jf.Hazard("1", jf.Exponential()), frailty=None, priors=flat)
    row = model.sample(jf.read_events(people, stop="t", count="n", weights="w"), **QUIET).summary().iloc[0]
    # Kish's scale leaves 2.4 events, whose log-gamma posterior has its mean 0.22 below its mode.
    assert abs(row["mean"]) < Z * row["sd"] / np.sqrt(row["ess_bulk"])
    assert row["lower"] < -0.2 and row["upper"] > 0.15


def test_a_weighted_posterior_does_all_that_another_does(weighted, tmp_path):
    loaded = jf.load(weighted.save(tmp_path / "fit.nc"))
    assert repr(loaded) == repr(weighted) and loaded.loo().elpd == weighted.loo().elpd
    assert loaded.sensitivity().equals(weighted.sensitivity())
    assert "log_likelihood" not in weighted.idata.children
    within = POISSON.log_likelihood(weighted.data, weighted.summary()["mean"]).sum()
    assert 1.1 * within < weighted.loo().elpd < within
    assert loaded.extend(5, progress=False).summary().equals(weighted.extend(5, progress=False).summary())


def test_curves_and_checks_count_a_subject_as_often_as_their_weight(frame):
    copies = pd.concat([frame[frame["w"] > k].assign(id=lambda rows, k=k: rows["id"] + 1000 * k) for k in range(6)])
    values = {"recurrent": [0.5], "recurrent_log_rate": -0.5}
    fits = [known(POISSON, data, values) for data in (events(frame, weights="w"), events(copies))]
    np.testing.assert_allclose(*(fit.mean_events(times=2)["estimate"] for fit in fits))
    np.testing.assert_allclose(
        *(fit.check(replicates=10).curves.query("statistic == 'counts'")["observed"][:2] for fit in fits)
    )
    rows = {"x": [0, 1], "share": [3, 1]}
    for weights in ("share", [0.75, 0.25]):
        found = fits[1].mean_events(rows, 1, average=True, weights=weights)["estimate"].item()
        assert found == pytest.approx(0.75 * np.exp(-0.5) + 0.25)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (lambda f: f["w"] - 1, r"'w' \(weights\) is negative in .*subjects"),
        (lambda f: f["w"].where(f.index > 0), r"'w' \(weights\) is missing in .*subject"),
        (lambda f: f["stop"], r"'w' \(weights\) varies within .*subjects"),
    ],
)
def test_bad_weights(frame, weights, message):
    with pytest.raises(jf.DataError, match=message):
        events(frame.assign(w=weights), weights="w")


def test_what_weights_do_not_combine_with(frame):
    data, frail = events(frame.assign(site=frame["id"] % 5), weights="w"), POISSON.replace(frailty="gamma")
    for call in (
        lambda: frail.sample(data, frailties="latent"),
        lambda: frail.to_numpyro(data),
        lambda: jf.FrailtyModel("(1 | site)").optimize(data),
    ):
        with pytest.raises(jf.ModelError, match="not supported with weights"):
            call()
