"""The prior from `jf.borrow`, against its closed form, direct integration and a posterior on a grid."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jfbayes as jf
from jfbayes.inference import priors
from tests import support
from tests.inference.programs.examples import counts, poisson
from tests.support import QUIET, Z

EARLIER = pd.DataFrame({"estimate": [-0.4, -0.1, -0.3], "se": [0.2, 0.15, 0.3]})
POINTS = np.array([-1.5, -0.6, -0.25, 0.1, 0.9])
LABEL = "recurrent[x]"


def predictive(tau):
    weights = 1 / (EARLIER["se"] ** 2 + tau**2)
    return stats.norm(np.average(EARLIER["estimate"], weights=weights), np.sqrt(1 / weights.sum() + tau**2))


def test_a_known_heterogeneity_gives_the_closed_form():
    prior, exact = jf.borrow(EARLIER), predictive(0.125)
    density = 0.8 * exact.pdf(POINTS) + 0.2 * stats.norm.pdf(POINTS, 0, 2)
    np.testing.assert_allclose(np.exp(jax.jit(lambda given: given.log_prob(POINTS))(prior)), density)
    plain = jf.borrow(EARLIER, robust=0)
    assert plain.effective_sample_size == pytest.approx(4 / exact.var(), rel=1e-4)
    assert f"effective sample size  {4 / exact.var():.0f} events" in repr(plain)
    assert 0.5 * plain.effective_sample_size < prior.effective_sample_size < 0.8 * plain.effective_sample_size


@pytest.mark.parametrize(
    ("prior", "same"),
    [(dist.HalfNormal(0.25), stats.halfnorm(0, 0.25)), (dist.HalfCauchy(0.5), stats.halfcauchy(0, 0.5))],
)
def test_a_prior_on_the_heterogeneity_is_updated_and_integrated_out(prior, same):
    """The mean of the studies is integrated over numerically too."""
    tau, mean = np.geomspace(1e-5, 30, 600)[:, None], np.sinh(np.linspace(-7, 7, 701)) / 20 - 0.2
    each = stats.norm.pdf(EARLIER["estimate"].values, mean[:, None], np.hypot(EARLIER["se"].values, tau)[:, None])
    weight = integrate.trapezoid(each.prod(axis=-1), mean) * same.pdf(tau[:, 0])
    below = np.array([predictive(value).cdf(POINTS) for value in tau[:, 0]])
    exact = integrate.trapezoid(weight[:, None] * below, tau, axis=0) / integrate.trapezoid(weight, tau[:, 0])
    np.testing.assert_allclose(jf.borrow(EARLIER, heterogeneity=prior, robust=0).cdf(POINTS), exact, atol=1e-3)


def test_published_ratios_are_read_on_the_log_scale():
    prior = jf.borrow({"Ratio": [0.5], "lower": [0.25], "upper": [1]})
    np.testing.assert_allclose([prior.estimate[0], prior.se[0]], [-0.693147, 0.693147 / 1.959964], rtol=1e-5)
    with pytest.warns(jf.JfbayesWarning, match="far from the middle"):
        jf.borrow({"ratio": [0.9], "lower": [0.25], "upper": [1]})


def test_fits_are_read_by_label(posterior):
    earlier = jf.load(support.ROOT / "tests/fixtures/format_3/frailty-mle.nc")
    prior = jf.borrow([posterior, earlier], LABEL)
    rows = [fit.summary().loc[LABEL].iloc[:2] for fit in (posterior, earlier)]
    np.testing.assert_array_equal([prior.estimate, prior.se], np.transpose(rows))
    assert jf.borrow(earlier.summary(), LABEL).se == prior.se[1]
    for label, message in ((None, "Say which"), ("recurrent[z]", "Did you mean"), ("theta", "bounded")):
        with pytest.raises(jf.ModelError, match=message):
            jf.borrow(posterior, label)
    with pytest.raises(jf.ModelError, match="parameters, and not studies"):
        jf.borrow(earlier.summary())


@pytest.mark.parametrize(
    ("earlier", "options", "message"),
    [
        (EARLIER.assign(se=[0.2, 0, 0.1]), {}, "'se' has 0 in row 1"),
        (EARLIER.assign(estimate=[0.2, 0, np.nan]), {}, "'estimate' has nan in row 2"),
        (EARLIER[["estimate"]], {}, "se"),
        ([], {}, "empty"),
        ({"estimate": [0.7], "lower": [0.5], "upper": [1]}, {}, "name the columns ratio, lower and upper"),
        ({"ratio": [-0.3], "lower": [-0.7], "upper": [0.1]}, {}, "not logs"),
        ({"ratio": [7], "lower": [0.5], "upper": [1]}, {}, "not between lower and upper in row 0"),
        (EARLIER, {"robust": 20}, "weight of the vague part"),
        (EARLIER, {"heterogeneity": -1}, "sd between studies"),
        (EARLIER, {"heterogeneity": dist.Normal(0, 1)}, "one positive number"),
    ],
)
def test_bad_input(earlier, options, message):
    with pytest.raises(ValueError, match=message):
        jf.borrow(earlier, **options)


def on_a_grid(data, prior):
    """With the baseline known and no frailty: the coefficient's values, their posterior, and the borrowed weight."""
    arm = data.frame.query("x == 1")
    events, time, grid = arm["event"].sum(), (arm["stop"] - arm["start"]).sum(), np.linspace(-3, 3, 6001)
    parts = np.array([0.8 * stats.norm.pdf(grid, prior.estimate, prior.se), 0.2 * stats.norm.pdf(grid, 0, 2)])
    joint = parts * special.softmax(events * grid - time * np.exp(grid))
    return grid, joint.sum(axis=0) / joint.sum(), joint[0].sum() / joint.sum()


def in_conflict(data, errors):
    """A model whose sharp borrowed prior lies so many standard errors under the data's estimate."""
    arm = data.frame.query("x == 1")
    estimate, se = np.log(arm["event"].sum() / (arm["stop"] - arm["start"]).sum()), arm["event"].sum() ** -0.5
    prior = jf.borrow({"estimate": estimate - errors * se, "se": se / 20}, heterogeneity=0)
    return support.shared(frailty=None, fixed={"recurrent_log_rate": 0.0}, priors={LABEL: prior}), prior


@pytest.mark.long
def test_the_sampler_finds_both_modes_in_their_shares(small_data, tmp_path):
    model, prior = in_conflict(small_data, 3.0)
    fit, (grid, exact, weight) = model.sample(small_data, **QUIET), on_a_grid(small_data, prior)
    size = fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None)
    assert 0.1 < weight < 0.9 and size > 400
    assert abs(fit.borrowing().loc[LABEL, "posterior_weight"] - weight) < Z * np.sqrt(weight * (1 - weight) / size)
    cut = prior.estimate[0] + 10 * prior.se[0]
    below = fit.effects(threshold=np.exp(cut))["p_below"].item()
    assert abs(below - exact[grid < cut].sum()) < Z * np.sqrt(below * (1 - below) / size)

    again = jf.load(fit.save(tmp_path / "fit.nc"))
    assert again.borrowing().equals(fit.borrowing()) and "posterior_weight" in repr(again)
    assert again.sensitivity().loc[LABEL, "diagnosis"] == "borrowed, and so meant to matter"
    assert "borrowed from 1 earlier study" in again.methods() and "Schmidli H" in again.methods()


@pytest.mark.parametrize("errors", [1.0, 6.0])
def test_an_estimate_is_at_the_higher_mode_and_tells_of_a_conflict(small_data, errors):
    model, prior = in_conflict(small_data, errors)
    fit, (grid, exact, weight) = model.optimize(small_data), on_a_grid(small_data, prior)
    assert fit.summary().loc[LABEL, "estimate"] == pytest.approx(grid[exact.argmax()], abs=1e-3)
    assert fit.borrowing().loc[LABEL, "posterior_weight"] == pytest.approx(weight, abs=0.01)  # The likelihood's skew.
    assert any("conflict" in text for text in fit.diagnose().cautions) == (errors > 3)


def test_a_prior_on_the_heterogeneity_is_saved():
    prior = jf.borrow(EARLIER, heterogeneity=dist.HalfNormal(0.25), robust=0.1)
    assert repr(priors.from_dict(priors.to_dict(prior), "It")) == repr(prior) and "HalfNormal(0.25)" in repr(prior)


@pytest.mark.long
def test_operating_characteristics_follow_the_normal_theory():
    """With a plain normal prior, success is an estimate under a bound."""
    prior, count = jf.borrow({"estimate": -0.3, "se": 0.1}, heterogeneity=0, robust=0), 60
    model = support.shared(frailty=None, priors={LABEL: prior})
    design = {"treatment": "x", "follow_up": 1, "replicates": count, "seed": support.SEED}
    table = model.operating_characteristics(
        {LABEL: -0.3, "recurrent_log_rate": 1}, 100, test=LABEL, drifts=[0, 0.3], **design
    )
    for column, truth in (("false_positive", 0), ("power", -0.3)):
        variance = (1 + np.exp(-truth)) / (50 * np.e)
        bound = variance * (-1.96 * np.sqrt(100 + 1 / variance) - 100 * (truth - table.index.to_numpy()))
        exact = stats.norm.cdf(bound, truth, np.sqrt(variance))
        assert (stats.binom.sf(table[column] * count - 0.5, count, exact) > support.FALSE_ALARM / 2).all()
        assert (stats.binom.cdf(table[column] * count + 0.5, count, exact) > support.FALSE_ALARM / 2).all()
    assert table.loc[0.3, "false_positive"] > table.loc[0, "false_positive"]
    with pytest.raises(jf.ModelError, match="has no prior from"):
        model.operating_characteristics({}, 100, test="recurrent[z]", **design)


def test_a_summary_is_read_by_label_wherever_its_labels_are(tmp_path):
    summary = pd.DataFrame({"estimate": [-0.4, 1.0], "se": [0.2, 0.3]}, ["recurrent[arm]", "theta"])
    summary.to_csv(path := tmp_path / "summary.csv")
    for table in (summary, summary.reset_index(), path, pd.concat({"first": summary})):
        assert jf.borrow(table, "recurrent[arm]").estimate.tolist() == [-0.4]
        with pytest.raises(jf.ModelError, match="rows are parameters"):
            jf.borrow(table)
    assert len(jf.borrow(summary.set_axis(["Smith[12]", "Jones [3]"]), "recurrent[arm]").estimate) == 2


def test_fits_whose_reference_levels_may_differ_get_a_warning(rng):
    groups, model = np.resize(list("ABC"), 90), poisson("g")
    fits = [model.optimize(counts(rng, np.ones(90), g=pd.Categorical(groups, list(order)))) for order in ("ABC", "CAB")]
    with pytest.warns(jf.JfbayesWarning, match="same reference"):
        jf.borrow(fits, "recurrent[g[T.B]]")


def test_a_prior_that_a_function_returns_has_the_same_weight(rng):
    data, priors = (
        counts(rng, np.ones(90), x=np.arange(90) % 2),
        {"recurrent[x]": jf.borrow({"estimate": [0], "se": [1]})},
    )
    plain, returned = (poisson("x", priors=given).optimize(data) for given in (priors, lambda: priors))
    pd.testing.assert_frame_equal(returned.borrowing(), plain.borrowing(), rtol=1e-4)
    assert "meta-analytic" in returned.methods()
