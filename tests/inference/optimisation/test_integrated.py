"""Centre effects: Laplace's approximation against direct integration, and predictions for known and new centres."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import jfbayes as jf
from jfbayes.inference.compiling import Objective
from jfbayes.inference.optimisation.integrated import Integrated
from tests.support import SEED, assert_mean, known

HAZARD = jf.Hazard("(1 | site)", jf.Exponential())
MODEL = jf.FrailtyModel(HAZARD, HAZARD, fixed={"gamma": 1})
TRUTH = {"recurrent_log_rate": 0, "terminal_log_rate": -1, "recurrent_sd": [0.5], "terminal_sd": [0.7], "theta": 0.4}
SITES, SIZE = 12, 45


@pytest.fixture(scope="module")
def data():
    return MODEL.simulate({"site": np.repeat(np.arange(SITES), SIZE)}, TRUTH, stop=3, seed=SEED)


@pytest.fixture(scope="module")
def fit(data):
    return MODEL.optimize(data, method="mle")


def by_site(data, p):
    """Each site's log density on a grid of its two effects, from the closed gamma form."""
    a, b = np.meshgrid(*[np.linspace(-3.5, 3.5, 141)] * 2, indexing="ij")
    n, d, k = np.bincount(data.subject, data.event), data.died, 1 / p["theta"]
    rate, hazard = p["recurrent_log_rate"] + a[..., None], p["terminal_log_rate"] + b[..., None]
    moment = np.array([np.log(k + np.arange(total)).sum() for total in n + d]) + k * np.log(k)
    terms = n * rate + d * hazard + moment - (k + n + d) * np.log(k + data.exit * (np.exp(rate) + np.exp(hazard)))
    prior = stats.norm.logpdf(a, 0, p["recurrent_sd[site]"]) + stats.norm.logpdf(b, 0, p["terminal_sd[site]"])
    return a, terms.reshape(*a.shape, SITES, SIZE).sum(axis=-1) + prior[..., None] + 2 * np.log(0.05)


def test_the_likelihood_and_the_centres_against_direct_integration(data, fit):
    a, joint = by_site(data, fit.summary()["estimate"])
    totals = logsumexp(joint, axis=(0, 1))
    # Laplace's error is about 1 / (12 * events) for each effect, and a site has ten deaths or more.
    assert fit.log_likelihood == pytest.approx(totals.sum(), abs=2 * SITES / 120)
    table, chances = fit.centres().query("hazard == 'recurrent'"), np.exp(joint - totals)
    mean = (chances * a[..., None]).sum(axis=(0, 1))
    sd = np.sqrt((chances * a[..., None] ** 2).sum(axis=(0, 1)) - mean**2)
    np.testing.assert_array_less(np.abs(np.log(table["estimate"]) - mean), 0.15 * sd)  # A mode against a mean.
    # The intervals also carry the parameters' uncertainty, so they are no narrower, to within 1,000 draws' error.
    np.testing.assert_array_less(3.92 * sd * (1 - 4.5 * 0.031), np.log(table["upper"] / table["lower"]))
    assert table["subjects"].eq(SIZE).all() and "recurrent_centre[0]" not in fit.summary().index


def test_the_gradient_is_that_of_the_value(data, rng):
    study = MODEL._bind(data)
    objective = Integrated(Objective(study.target("mle")), study.memberships(data))
    z = rng.normal(0, 0.3, objective.size)
    differences = [(objective(z + step)[0] - objective(z - step)[0]) / 2e-4 for step in 1e-4 * np.eye(len(z))]
    np.testing.assert_allclose(objective(z)[1], differences, atol=1e-3)


def test_a_fit_with_centres_is_saved_whole_and_plotted(fit, tmp_path):
    pd.testing.assert_frame_equal(jf.load(fit.save(tmp_path / "fit.nc")).centres(), fit.centres())
    first, _ = jf.plot.centres(fit)
    assert first.lines[0].get_xdata().tolist() == sorted(fit.centres().query("hazard == 'recurrent'")["estimate"])


def test_predictions_for_a_known_centre_and_a_new_one(data, rng):
    effects = np.linspace(-1, 1, SITES)
    fit = known(MODEL, data, TRUTH | {"recurrent_centre": effects, "terminal_centre": -effects})

    def survival(effect):
        return (1 + 0.4 * 2 * np.exp(effect - 1)) ** -2.5

    assert fit.survival({"site": [0]}, 2)["estimate"].item() == pytest.approx(survival(1))
    with pytest.warns(jf.JfbayesWarning, match="'site' has 99, which the fit did not see"):
        unknown = fit.survival({"site": [99]}, 2)["estimate"].item()
    new = fit.survival({"other": [0]}, 2)
    assert unknown == new["estimate"].item() and "new centre" in new.attrs["label"]
    assert_mean(survival(rng.normal(0, 0.7, 5000)), unknown)

    # Three early events say that a new patient's centre may be a busy one, and not only that they are frail.
    a, b, u = rng.normal(0, 0.5, 400_000), rng.normal(0, 0.7, 400_000), rng.gamma(2.5, 0.4, 400_000)
    like = (rng.poisson(u * np.exp(a)) == 3) & (rng.exponential(size=len(u)) > u * np.exp(b - 1))
    patient = {"id": 1, "start": [0, 0.2, 0.4, 0.6], "stop": [0.2, 0.4, 0.6, 1], "event": [1, 1, 1, 0], "death": 0}
    records = jf.read_events(patient, id="id", start="start", stop="stop", event="event", terminal="death")
    assert_mean(-np.expm1(-u * np.exp(b - 1))[like], fit.forecast(records, horizon=1, draws=2)["estimate"][0])


def test_a_likelihood_needs_the_centres_effects(data):
    with pytest.raises(jf.ModelError, match="needs 'recurrent_centre' too"):
        MODEL.log_likelihood(data, TRUTH)
