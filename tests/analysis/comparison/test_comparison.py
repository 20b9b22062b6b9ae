import inspect
from types import SimpleNamespace

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.special import logsumexp

import jfbayes as jf
from jfbayes import display, limits
from jfbayes.analysis.comparison import pointwise
from jfbayes.api.fits import refits
from jfbayes.api.fits.methods import account_of
from jfbayes.inference.diagnostics import convergence
from jfbayes.output import report
from jfbayes.output.report.source import Source
from tests import support
from tests.support import QUIET, TRUTH, Z, events, exact_shared, joint, known, shared, shared_priors, weibull


@pytest.fixture(scope="module")
def small_fit(small_data):
    return shared(priors=shared_priors()).sample(small_data, draws=2500, **QUIET)


def test_loo_agrees_with_exact_refits(small_fit, small_data):
    """The refits are by quadrature, since sampled ones would add an error as large as that under test."""
    _, log_weight, terms = exact_shared(small_data.frame)
    within, exact = (sign * logsumexp(log_weight[:, None] + sign * terms, axis=0) for sign in (1, -1))
    found, weights = small_fit.loo(), np.exp(exact - terms)
    ess = convergence(small_fit.idata["log_likelihood"]["outcome"].to_numpy())
    ess = np.minimum(ess["ess_bulk"], ess["ess_tail"])
    # An importance estimate's error is the sd of its weights, whose mean is 1, over the root of their ESS.
    tolerance = Z * np.sqrt(np.exp(log_weight) @ (weights - 1) ** 2 / ess)
    np.testing.assert_array_less(np.abs(found.elpd_i - exact), tolerance)
    assert abs(found.elpd - exact.sum()) < Z * np.sqrt(np.exp(log_weight) @ (weights - 1).sum(axis=1) ** 2 / ess.min())
    assert np.mean(within - exact > tolerance) > 0.5  # So the tolerance could not hide a missing correction.


@pytest.fixture(scope="module")
def plain(late_data):
    return joint(frailty=None).approximate(late_data, draws=4000, **QUIET)


def test_a_subsample_estimates_the_whole(posterior):
    whole, part = posterior.loo(), posterior.loo(subsample=60)
    # A sample that misses the few large corrections understates its own error, so the tolerance is from them all.
    exact, surrogate = whole.elpd_i.to_numpy(), part.elpd_loo_approx.to_numpy()
    error = np.sqrt(140 * (140 - 60) / 60) * np.std(exact - surrogate, ddof=1)
    assert abs(part.elpd - whole.elpd) < Z * error
    squares = np.sqrt(140 * (140 - 60) / 60) * np.std(
        (exact - exact.mean()) ** 2 - (surrogate - exact.mean()) ** 2, ddof=1
    )
    assert abs(part.se**2 - whole.se**2) < Z * squares + (Z * error) ** 2 / 140
    chosen = part.loo_subsample_observations
    np.testing.assert_allclose(part.elpd_i[chosen], exact[chosen])
    assert part.subsampling_se == pytest.approx(np.sqrt(140 * 80 / 60) * np.std((exact - surrogate)[chosen], ddof=1))
    assert np.isfinite(part.pareto_k).sum() == 60 and "subsampled" in str(part)


def test_arviz_compares_subsamples_as_we_do(posterior, plain, monkeypatch):
    import arviz_stats

    fits = {"gamma": posterior, "none": plain}
    unrounded = {"round_to": "none"} if "round_to" in inspect.signature(arviz_stats.compare).parameters else {}
    whole = arviz_stats.compare({name: fit.loo() for name, fit in fits.items()}, **unrounded)
    theirs = arviz_stats.compare({name: fit.loo(subsample=100) for name, fit in fits.items()}, **unrounded)
    monkeypatch.setattr(limits, "CELLS_BY_DEFAULT", 4000 * 100)
    ours, found = jf.compare(fits).loc["none"], theirs.loc["none"]
    assert abs(found["elpd_diff"]) == pytest.approx(-ours["elpd_difference"])
    assert np.hypot(found["dse"], found["subsampling_dse"]) == pytest.approx(ours["difference_se"], rel=0.01)
    assert abs(found["weight"] - whole.loc["none", "weight"]) < abs(0.5 - whole.loc["none", "weight"]) / 2


def test_a_large_fit_does_without_the_pointwise_matrix(posterior, monkeypatch):
    expected = posterior.sensitivity()["likelihood"]
    monkeypatch.setattr(limits, "CELLS_BY_DEFAULT", 4000 * 100)
    large = jf.Posterior(posterior._study, (), posterior._sample)
    assert large.loo().subsample_size == 100
    with pytest.warns(jf.JfbayesWarning, match="leaves out the pointwise"):
        assert "log_likelihood" not in large.idata.children
    np.testing.assert_allclose(large.sensitivity()["likelihood"], expected, atol=1e-6)


@pytest.mark.long
def test_compare_prefers_frailty_for_frail_subjects(posterior, plain, late_data):
    table = jf.compare({"none": plain, "gamma": posterior})
    assert list(table.index) == ["gamma", "none"]
    gaps = (plain.loo().elpd_i - posterior.loo().elpd_i).to_numpy()
    assert table.loc["none", "elpd_difference"] == pytest.approx(gaps.sum())
    assert table.loc["none", "difference_se"] == pytest.approx(np.sqrt(len(gaps)) * gaps.std())
    by_aic = jf.compare({str(f): joint(frailty=f).optimize(late_data, method="mle") for f in (None, "gamma")})
    # To first order, -2 elpd is AIC with one of its two counts of the parameters replaced by p_loo.
    penalty = (table.loc["none", "p_loo"] - 6) - (table.loc["gamma", "p_loo"] - 8)
    expected = -2 * table.loc["none", "elpd_difference"] - penalty
    assert by_aic.loc["None", "aic_difference"] == pytest.approx(expected, abs=3 + abs(penalty) / 2)


def test_compare_refuses_unlike_likelihoods(late_frame):
    data = events(late_frame.assign(rate=0.01))
    base, recurrences = (
        known(joint(), data, TRUTH),
        {k: v for k, v in TRUTH.items() if k.startswith(("recurrent", "theta"))},
    )
    jumps = {k: v for k, v in TRUTH.items() if not k.startswith("terminal_")} | {"terminal_log_jump": -4}
    for other, reason in [
        (known(joint(population="rate"), data, TRUTH), "population"),
        (known(joint(delayed_entry="naive"), data, TRUTH), "delayed entry"),
        (known(joint(ascertainment=jf.NoEventBefore(0)), data, TRUTH), "ascertainment"),
        (known(joint(terminal=jf.Hazard("x", jf.Breslow())), data, jumps), "Breslow"),
        (known(jf.FrailtyModel(weibull()), data, recurrences), "outcomes modelled"),
        (known(joint(), data.subset(np.arange(100)), TRUTH), "subjects"),
    ]:
        with pytest.raises(jf.ModelError, match=reason):
            jf.compare({"base": base, "other": other})


def test_sensitivity_flags_a_tight_conflicting_prior_and_not_a_weak_one(late_data, small_data):
    weak = joint().sample(late_data, draws=250, **QUIET).sensitivity({"x": [1]}, [0, 3])
    # In some cohorts gamma does lean on its prior, and with it what depends on gamma.
    assert weak.loc[["recurrent[x]", "survival(row 0, time 0)"], "diagnosis"].eq("ok").all(), weak
    assert weak["prior"].median() < 0.05
    tight = shared(priors=shared_priors(-4.0, 0.4)).sample(small_data, draws=250, **QUIET)
    table = tight.sensitivity({"x": [1]}, [3])
    assert (
        table.loc[["recurrent[x]", "mean_events(row 0, time 3)"], "diagnosis"].eq("possible prior-data conflict").all()
    )


def test_uniform_priors_are_insensitive_and_said_to_be_unexamined(small_data):
    model = jf.FrailtyModel(jf.Hazard("1", jf.Exponential()), frailty=None)
    fit = model.replace(priors={"recurrent_log_rate": dist.Uniform(-9, 9)}).approximate(small_data, **QUIET)
    with pytest.warns(jf.JfbayesWarning, match="'recurrent_log_rate' is flat"):
        row = fit.sensitivity().iloc[0]
    assert row["prior"] == 0 and row["likelihood"] > 0.02 and row["diagnosis"] == "ok"


def test_refits_under_named_priors(small_fit, small_data, tmp_path):
    priors = {"sceptical": shared_priors(-1.0, 0.3)}
    result = small_fit.compare_priors(priors, directory=tmp_path)
    rows = result.table.query("parameter == 'recurrent[x]'").set_index("prior")
    for name, prior in (("original", (0.0, 1.0)), ("sceptical", (-1.0, 0.3))):
        coefficient, log_weight, _ = exact_shared(small_data.frame, *prior)
        error = rows.loc[name, "sd"] / np.sqrt(small_fit.summary()["ess_tail"].min() / 2)
        assert abs(rows.loc[name, "mean"] - np.exp(log_weight) @ coefficient) < Z * error
    (saved,) = tmp_path.iterdir()
    written = saved.stat().st_mtime_ns
    assert small_fit.compare_priors(priors, directory=tmp_path).table.equals(result.table)
    assert saved.stat().st_mtime_ns == written
    assert len(result.plot().get_yticklabels()) == 2

    asked = small_fit.compare_priors(priors, treatment="x", horizon=2, threshold=0.6, directory=tmp_path)
    assert list(asked.fits) == ["original", "sceptical"] and saved.stat().st_mtime_ns == written
    exact = np.exp(log_weight) @ np.clip((np.log(0.6) - coefficient) / 0.08 + 0.5, 0, 1)  # The grid's step is 0.08.
    below = asked.effects.loc[("recurrent[x]", "sceptical"), "p_below"]
    assert abs(below - exact) < Z * np.sqrt(exact * (1 - exact) / (small_fit.summary()["ess_tail"].min() / 2))
    # With no death, the ratio of the mean numbers of events is the rate ratio.
    of_events = asked.contrasts.loc[("mean_events", 1, "sceptical"), "p_below"]
    assert abs(of_events - exact) < Z * np.sqrt(exact * (1 - exact) / (asked.contrasts.attrs["draws"] / 2))
    assert f"{below:.3f}" in repr(asked) and f"{below:.3f}" in [text.get_text() for text in asked.plot()[0].texts]
    source = Source(small_fit, account_of(small_fit, None))
    report.priors.section(source, asked, None)
    any_effect = asked.fits["sceptical"].effects().loc["recurrent[x]", "p_below"]
    for finding, threshold, chance in zip(source.findings, (1, 0.6), (any_effect, below), strict=False):
        assert f"below {threshold} is" in finding
        assert f"{display.probability(chance, in_sentence=True)} under the sceptical prior" in finding
    with pytest.raises(jf.ModelError, match="not a row"):
        small_fit.compare_priors(priors, threshold={"mean_events": 0.8})
    with pytest.raises(jf.ModelError, match="compare_priors"):
        small_fit.report(tmp_path / "report.html", priors=priors)


@pytest.mark.parametrize("name", ["frailty-posterior", "weighted-counts-posterior"])
def test_the_sampler_s_record_gives_the_likelihood_s_totals(name):
    fit = jf.load(support.ROOT / f"tests/fixtures/format_2/{name}.nc")
    study, weights = fit._study, np.ones(fit.n_subjects) if fit.data.weights is None else fit._study.weights
    terms = study.likelihood.pointwise({key: array[1, 3] for key, array in fit._as_sampled.items()})
    assert pointwise.recorded_totals(study, fit._sample)[1, 3] == pytest.approx(terms[: len(weights)] @ weights)


@pytest.mark.parametrize(("changed", "kept"), [("gamma", {"gamma[dropout]"}), ("gamma[dropout]", set())])
def test_a_refit_replaces_only_the_priors_of_the_parameter_that_it_names(changed, kept):
    """The label gamma[dropout] is of the parameter dropout_gamma, and is no element of gamma."""
    saved = jf.load(support.ROOT / "tests/fixtures/format_3/dropout-ratio-map.nc")
    model = saved.model.replace(priors={"gamma[dropout]": dist.Normal(1, 0.1)})
    fit = SimpleNamespace(model=model, _study=model._bind(saved.data))
    assert set(refits._models(fit, {"other": {changed: dist.Normal(0, 0.2)}})["other"].priors) == {changed} | kept
