import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jfbayes as jf
from jfbayes.inference import compiling, diagnostics
from jfbayes.inference.sampling import pareto
from jfbayes.likelihood.quadrature import Rule
from tests import support
from tests.support import (
    QUIET,
    SEED,
    TRUTH,
    Z,
    assert_healthy,
    assert_same_posterior,
    assert_seldom_fails,
    cohort,
    events,
    joint,
    needs_shared,
    shared,
)

TWO = QUIET | {"chains": 2, "draws": 2000}  # The usual number of draws, for half the warm-up.
CONSTANT = jf.FrailtyModel(jf.Hazard("1", jf.Exponential()), frailty=None)


@pytest.mark.parametrize(("method", "count", "draws"), [("sample", 3, 4000), ("approximate", 38, 20_000)])
def test_a_conjugate_posterior(method, count, draws):
    """Importance weights need the larger count: with a few events their variance is far above what the ESS says."""
    data = jf.read_events(pd.DataFrame({"id": range(count), "t": 2, "event": 1}), id="id", stop="t", event="event")
    prior = dist.TransformedDistribution(dist.Gamma(2.0, 1.0), dist.transforms.ExpTransform().inv)
    exact = stats.loggamma(2 + count, loc=-np.log(1 + 2 * count))
    fit = getattr(CONSTANT.replace(priors={"recurrent_log_rate": prior}), method)(data, draws=draws, **QUIET)
    row, resampled = fit.summary().iloc[0], 2 if method == "approximate" else 1  # Resampling may double a variance.
    tolerance = Z * exact.std() * np.sqrt(resampled / row["ess_bulk"])
    assert abs(row["mean"] - exact.mean()) < tolerance < abs(np.log((2 + count) / (1 + 2 * count)) - exact.mean())
    tails = exact.cdf(row[["lower", "upper"]].to_numpy(float))
    assert np.abs(tails - [0.025, 0.975]).max() < Z * np.sqrt(0.025 * 0.975 * resampled / row["ess_tail"])


def test_the_same_seed_gives_the_same_draws_on_any_number_of_cores(small_data, monkeypatch):
    first, second = (shared().sample(small_data, draws=150, progress=False) for _ in range(2))
    assert not first.summary().equals(second.summary())
    for cores in (1, 3):
        monkeypatch.setattr(compiling, "cores", lambda cores=cores: cores)
        assert shared().sample(small_data, draws=150, seed=first.seed, progress=False).summary().equals(first.summary())


def test_idata(posterior, late_data):
    import arviz_stats

    tree = posterior.idata
    assert {"posterior", "sample_stats", "log_likelihood", "log_prior"} <= set(tree.children)
    assert tree["log_likelihood"]["outcome"].dims == ("chain", "draw", "subject")
    assert set(arviz_stats.summary(tree).index) == set(posterior.summary().index)
    draw = tree["posterior"].dataset.isel(chain=2, draw=7)
    expected = joint().log_likelihood(late_data, {name: draw[name].to_numpy() for name in draw})
    np.testing.assert_allclose(
        tree["log_likelihood"]["outcome"].sel(subject=list(expected.index))[2, 7], expected, atol=1e-6
    )
    assert tree["log_prior"]["gamma"][2, 7] == pytest.approx(stats.norm.logpdf(draw["gamma"], 0, 2))
    assert arviz_stats.psense_summary(tree, var_names=["theta"]).shape[0] == 1


def test_a_short_run_is_called_short_and_shows_progress(late_data, capsys):
    with pytest.warns(jf.JfbayesWarning, match="effective draws"):
        fit = joint().sample(late_data, draws=30, warmup=20, seed=SEED)
    assert "Do not trust" in repr(fit)
    assert "Sampling" in "".join(capsys.readouterr())


def test_divergences_are_reported(late_data):
    with pytest.warns(jf.JfbayesWarning, match="diverged.*target_accept"):
        joint().sample(late_data, draws=200, target_accept=0.01, **QUIET)


def test_the_verdict_sees_low_energy_and_a_poor_rule(posterior, late_data, rng, monkeypatch):
    statistics = posterior._sample.statistics | {"energy": rng.normal(size=(4, 1000)).cumsum(axis=1)}
    assert "E-BFMI" in diagnostics.judge_chains(posterior.summary(), statistics)[0][0]
    monkeypatch.setattr(Rule, "finer", lambda rule: rule._replace(drop=3.0))
    assert "integral is too coarse" in joint().optimize(late_data).diagnose().problems[0]


@pytest.mark.long
def test_latent_and_marginal_agree_under_delayed_entry(posterior, late_data):
    latent = joint().sample(late_data, frailties="latent", **QUIET)
    assert_healthy(latent)
    assert_same_posterior(latent, posterior)
    draws = latent.to_idata(log_likelihood=False)["posterior"]["frailty"].to_numpy()
    # The marginal form averages conditional means, which vary less than the frailties do, over 1,000 thinned draws.
    error = draws.std(axis=(0, 1)) * np.sqrt(1 / diagnostics.convergence(draws)["ess_bulk"] + 1 / 1000)
    np.testing.assert_array_less(np.abs(draws.mean(axis=(0, 1)) - posterior.frailties()["estimate"]), Z * error)


@pytest.mark.parametrize(
    ("options", "truth", "design"),
    [
        ({"terminal": None, "ascertainment": jf.AtLeastOneEvent(1, 2)}, {"terminal_log_rate": -30}, {"window": (1, 2)}),
        (
            {"cure": "1", "population": "rate", "fixed": {"gamma": 1}},
            {"gamma": 1},
            {"cure": 0.3, "late": 2.0, "background": 0.05},
        ),
    ],
    ids=["ascertained", "cure and excess"],
)
@pytest.mark.long
def test_latent_and_marginal_agree(rng, options, truth, design):
    data = events(cohort(rng, 140, TRUTH | truth, follow=6.0, **design).assign(rate=0.05))
    assert_same_posterior(*(joint(**options).sample(data, frailties=form, **TWO) for form in ("marginal", "latent")))


@pytest.mark.long
def test_latent_and_marginal_agree_for_a_marker(marker_posterior, marker_data):
    assert_healthy(marker_posterior)
    assert_same_posterior(support.marker_model().sample(marker_data, frailties="latent", **TWO), marker_posterior)


def cohort_with_no_overdispersion(rng):
    """Half of all cohorts without frailty look a little frail by chance. This is one of the other half."""
    while True:
        frame = cohort(rng, 140, family=None, late=3.0)
        expected = np.exp(-0.2 + 0.5 * frame["x"]) * (frame["stop"] ** 0.8 - frame["start"] ** 0.8)
        people = frame.assign(residual=frame["event"] - expected).groupby("id")[["residual", "event"]].sum()
        if (people["residual"] ** 2).sum() < people["event"].sum():
            return frame


@pytest.mark.long
def test_data_without_frailty_sample_cleanly(rng):
    fit = joint().sample(events(cohort_with_no_overdispersion(rng)), **QUIET)
    assert_healthy(fit, 200)
    assert fit.summary().loc["theta", "lower"] < 0.01
    assert "Do not interpret gamma" in fit.diagnose().cautions[0]


@pytest.mark.long
def test_the_smooth_spline_learns_its_roughness(rng):
    model, roughness = jf.FrailtyModel(jf.Hazard("1", jf.Spline(smooth=True)), frailty=None), []
    for rates in ([0] * 6, [0, 1.5, 0, -1, 1, 0]):
        source = model.replace(recurrent=jf.Hazard("1", jf.Piecewise([1, 2, 3, 4, 5])))
        fit = model.sample(
            source.simulate(80, {"recurrent_log_rate": np.array(rates) - 0.4}, stop=6, seed=SEED), **QUIET
        )
        assert_healthy(fit)
        roughness.append(fit.summary().loc["recurrent_roughness"])
    assert roughness[0]["mean"] < roughness[1]["lower"]


@pytest.mark.long
def test_nuts_with_breslow_agrees_with_the_cox_model():
    # survival::coxph(Surv(tstart, tstop, status) ~ sex + treat, cgd, ties = "breslow"): -1.08766 (0.26133)
    data = jf.read_events(jf.dataset("cgd"), id="id", start="tstart", stop="tstop", event="status")
    model = jf.FrailtyModel(jf.Hazard("sex + treat", jf.Breslow()), frailty=None, default_priors="diffuse")
    fit = model.sample(data, **QUIET)
    assert_healthy(fit)
    row = fit.summary().loc["recurrent[treat[T.rIFN-g]]"]
    # With 20 and 56 events in the arms, skew puts the mean 1/40 - 1/112 below the mode, and widens the sd by 1%.
    assert abs(row["mean"] - (-1.088 - 1 / 40 + 1 / 112)) < Z * row["sd"] / np.sqrt(row["ess_bulk"]) + 0.005
    assert abs(row["sd"] / (0.261 * 1.01) - 1) < Z / np.sqrt(row["ess_tail"])
    with pytest.raises(jf.ModelError, match="Breslow"):
        fit.loo()


@pytest.mark.long
def test_the_approximation_agrees_with_nuts(late_data):
    """Without gamma, whose tail in a small cohort makes the error larger than the weights' ESS says."""
    assert_same_posterior(shared().sample(late_data, **QUIET), shared().approximate(late_data, draws=10_000, **QUIET))


def test_the_approximation_passes_its_own_verdict_on_enough_data():
    def verdict(seed):
        data = events(cohort(np.random.default_rng(seed), 140, late=3.0))
        return joint().approximate(data, draws=2000, seed=seed, progress=False).diagnose()

    assert_seldom_fails(verdict, 0.3)


def test_heavy_tailed_weights_call_for_nuts(rng):
    log_weights, pareto_k = pareto.smoothed(np.log(rng.pareto(1 / 1.2, 200_000) + 1))
    weights = np.exp(log_weights)
    assert abs(pareto_k - 1.2) < Z * (1 + 1.2) / np.sqrt(3 * np.sqrt(200_000))  # Its fit uses the 3 sqrt(n) largest.
    assert "NUTS is needed" in diagnostics.judge_weights(pareto_k, 1 / (weights**2).sum())[0]


def test_similar_data_with_new_knots_compile_nothing(rng):
    model = jf.FrailtyModel(jf.Hazard("x", jf.Spline()))
    frame = cohort(rng, 200)
    model.optimize(events(frame))
    compiled = compiling._compiled._cache_size()
    model.optimize(events(frame.assign(start=frame["start"] ** 1.5, stop=frame["stop"] ** 1.5, x=frame["id"] % 2)))
    assert compiling._compiled._cache_size() == compiled


@pytest.mark.long
def test_bladder_with_default_settings():
    assert_healthy(jf.FrailtyModel("treatment + number", "treatment").sample(support.bladder(), **QUIET), 600)


@needs_shared
@pytest.mark.long
def test_readmission_agrees_with_stan():
    hazard = support.weibull("chemo + sex + dukes")
    fit = jf.FrailtyModel(hazard, hazard).sample(support.readmission(), **QUIET)
    assert_healthy(fit, 800)
    # The Stan fit has other weak priors, and is given to two decimals: a fifth of a posterior sd allows for both.
    rows = fit.summary().loc[["theta", "gamma"]]
    np.testing.assert_array_less(np.abs(rows["mean"] - [1.32, 0.95]) / rows["sd"], 0.2 + Z / np.sqrt(rows["ess_bulk"]))
