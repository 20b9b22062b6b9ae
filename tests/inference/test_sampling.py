import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jfbayes as jf
from jfbayes.inference import compiling, diagnostics, importance
from tests import support
from tests.support import TRUTH, assert_healthy, assert_same_posterior, cohort, events, joint, needs_shared

QUIET = {"seed": 0, "progress": False}
CONSTANT = jf.FrailtyModel(jf.Hazard("1", jf.Exponential()), frailty=None)


def test_a_conjugate_posterior(rng):
    data = events(cohort(rng, 4))
    prior = dist.TransformedDistribution(dist.Gamma(2.0, 1.0), dist.transforms.ExpTransform().inv)
    exact = stats.loggamma(2 + data.event.sum(), loc=-np.log(1 + data.exit.sum()))
    for method in ("sample", "approximate"):
        fit = getattr(CONSTANT.replace(priors={"recurrent_log_rate": prior}), method)(data, draws=4000, **QUIET)
        row = fit.summary().iloc[0]
        assert abs(row["mean"] - exact.mean()) < 4.5 * exact.std() / np.sqrt(row["ess_bulk"])
        assert np.abs(exact.cdf(row[["lower", "upper"]].to_numpy()) - [0.025, 0.975]).max() < 4.5 * 0.156 / np.sqrt(
            row["ess_tail"]
        )


def test_the_same_seed_gives_the_same_draws_on_any_number_of_cores(posterior, late_data, monkeypatch):
    monkeypatch.setattr(compiling, "cores", lambda: 3)
    assert joint().sample(late_data, **QUIET).summary().equals(posterior.summary())
    short = [joint().sample(late_data, draws=10, progress=False) for _ in range(2)]
    assert not short[0].summary().equals(short[1].summary())
    assert joint().sample(late_data, draws=10, seed=short[0].seed, progress=False).summary().equals(short[0].summary())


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
        fit = joint().sample(late_data, draws=30, warmup=20, seed=0)
    assert "Do not trust" in repr(fit)
    assert "Sampling" in "".join(capsys.readouterr())


def test_divergences_are_reported(late_data):
    with pytest.warns(jf.JfbayesWarning, match="diverged.*target_accept"):
        joint().sample(late_data, draws=200, target_accept=0.01, **QUIET)


def test_the_verdict_sees_low_energy_and_a_poor_rule(posterior, late_data, rng, monkeypatch):
    statistics = posterior._sample.statistics | {"energy": rng.normal(size=(4, 1000)).cumsum(axis=1)}
    assert "E-BFMI" in diagnostics.judge_chains(posterior.summary(), statistics)[0][0]
    monkeypatch.setattr(type(diagnostics.STANDARD), "finer", lambda rule: rule._replace(drop=3.0))
    assert "frailty integral is off" in joint().optimize(late_data).diagnose().problems[0]


def test_latent_and_marginal_agree_under_delayed_entry(posterior, late_data):
    latent = joint().sample(late_data, frailties="latent", **QUIET)
    assert_healthy(latent)
    assert_same_posterior(latent, posterior)
    explicit = latent.idata["posterior"]["frailty"].mean(["chain", "draw"])
    np.testing.assert_allclose(explicit, posterior.frailties()["estimate"], rtol=0.12)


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
def test_latent_and_marginal_agree(rng, options, truth, design):
    data = events(cohort(rng, 140, TRUTH | truth, follow=6.0, **design).assign(rate=0.05))
    assert_same_posterior(*(joint(**options).sample(data, frailties=form, **QUIET) for form in ("marginal", "latent")))


def test_latent_and_marginal_agree_for_a_marker(marker_posterior, marker_data):
    assert_healthy(marker_posterior)
    assert_same_posterior(support.marker_model().sample(marker_data, frailties="latent", **QUIET), marker_posterior)


def test_data_without_frailty_sample_cleanly(rng):
    fit = joint().sample(events(cohort(rng, 140, family=None, late=3.0)), **QUIET)
    assert_healthy(fit)
    assert fit.summary().loc["theta", "lower"] < 0.01
    assert "Do not interpret gamma" in fit.diagnose().cautions[0]


def test_the_smooth_spline_learns_its_roughness(rng):
    model, roughness = jf.FrailtyModel(jf.Hazard("1", jf.Spline(smooth=True)), frailty=None), []
    for rates in ([0] * 6, [0, 1.5, 0, -1, 1, 0]):
        source = model.replace(recurrent=jf.Hazard("1", jf.Piecewise([1, 2, 3, 4, 5])))
        fit = model.sample(source.simulate(80, {"recurrent_log_rate": np.array(rates) - 0.4}, stop=6, seed=0), **QUIET)
        assert fit.diagnose().ok, fit.diagnose()
        roughness.append(fit.summary().loc["recurrent_roughness"])
    assert roughness[0]["upper"] < roughness[1]["lower"]


def test_nuts_with_breslow_agrees_with_the_cox_model():
    # survival::coxph(Surv(tstart, tstop, status) ~ sex + treat, cgd, ties = "breslow"): -1.08766 (0.26133)
    data = jf.read_events(jf.dataset("cgd"), id="id", start="tstart", stop="tstop", event="status")
    fit = jf.FrailtyModel(jf.Hazard("sex + treat", jf.Breslow()), frailty=None).sample(data, **QUIET)
    assert fit.diagnose().metrics["divergences"] == 0
    assert fit.summary().loc["recurrent[treat[T.rIFN-g]]", ["mean", "sd"]].tolist() == pytest.approx(
        [-1.088, 0.261], abs=0.03
    )
    with pytest.raises(jf.ModelError, match="Breslow"):
        fit.loo()


def test_the_approximation_agrees_with_nuts(posterior, late_data):
    fit = joint().approximate(late_data, draws=4000, **QUIET)
    assert fit.diagnose().ok
    assert_same_posterior(fit, posterior)


def test_heavy_tailed_weights_call_for_nuts(rng):
    weights, pareto_k = importance.smooth(np.log(rng.pareto(1 / 1.2, 20_000) + 1))
    assert pareto_k == pytest.approx(1.2, abs=0.35)
    assert "NUTS is needed" in diagnostics.judge_weights(pareto_k, 1 / (weights**2).sum())[0]


def test_similar_data_with_new_knots_compile_nothing(rng):
    model = jf.FrailtyModel(jf.Hazard("x", jf.Spline()))
    model.optimize(events(cohort(rng, 180)))
    compiled = compiling._compiled._cache_size()
    model.optimize(events(cohort(rng, 200)))
    assert compiling._compiled._cache_size() == compiled


def test_bladder_with_default_settings():
    assert_healthy(jf.FrailtyModel("treatment + number", "treatment").sample(support.bladder(), **QUIET), 1000)


@needs_shared
def test_readmission_agrees_with_stan():
    hazard = support.weibull("chemo + sex + dukes")
    fit = jf.FrailtyModel(hazard, hazard).sample(support.readmission(), **QUIET)
    assert_healthy(fit, 1000)
    # The Stan fit has other weak priors, so the means agree to a quarter of a posterior sd.
    assert fit.summary().loc[["theta", "gamma"], "mean"].tolist() == pytest.approx([1.32, 0.95], abs=0.05)
