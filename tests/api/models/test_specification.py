import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import jfbayes as jf
from jfbayes.errors import suggestion
from jfbayes.inference import priors
from tests.support import TRUTH, Z, joint, marker_model, sites_at


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frailty": "lognorml"}, "Did you mean 'lognormal'"),
        ({"fixed": {"gama": 1}}, "Did you mean 'gamma'"),
        ({"fixed": {"theta": -1}}, "must lie between 0 and inf"),
        ({"fixed": {"recurrent[z]": 1}}, r"Did you mean 'recurrent\[x\]'"),
        ({"priors": {"gamma": 1.0}}, "must be a NumPyro distribution"),
        ({"priors": {"theta": dist.Normal(0, 1)}}, "outside the parameter's range"),
        ({"priors": {"gamma": dist.Normal()}, "fixed": {"gamma": 1}}, "fixed and also has a prior"),
        ({"recurrent": None, "terminal": None}, "Give recurrent="),
        ({"recurrent": jf.Hazard("x", jf.Spline(smooth=True))}, "smoothed by its prior"),
    ],
)
def test_a_bad_specification_says_why(late_data, options, message):
    with pytest.raises(jf.ModelError, match=message):
        model = joint(**options)
        model.to_numpyro(late_data)
        model.optimize(late_data, method="mle")


def test_missing_parameters_are_listed(late_data):
    with pytest.raises(jf.ModelError, match="no value for 'theta'"):
        joint().log_likelihood(late_data, {k: v for k, v in TRUTH.items() if k != "theta"})


def test_a_model_prints_its_priors_and_cannot_change():
    model = joint(priors={"gamma": dist.Normal(1, 0.3)}, fixed={"theta": 2})
    for text in (repr(model), model._repr_html_()):
        assert "Normal(loc=1, scale=0.3)" in text
        assert "fixed at 2" in text
        assert "LogNormal(0, 1)" in text
    with pytest.raises(AttributeError):
        model.frailty = None
    with pytest.raises(TypeError):
        model.fixed["theta"] = 3
    assert repr(pickle.loads(pickle.dumps(model))) == repr(model)


@pytest.mark.parametrize(
    "prior",
    [
        dist.StudentT(3, 0, 2.5),
        dist.TruncatedNormal(0.5, 2, low=0),
        dist.TruncatedNormal(0.5, 2, low=0, high=3),
        dist.LogNormal(0, 1),
        dist.InverseGamma(2, 1),
        dist.HalfCauchy(2),
        dist.Uniform(-1, 4),
        dist.Normal(np.array([0, 1.0]), 2).to_event(1),
        dist.MultivariateNormal(np.zeros(2), np.array([[1, 0.5], [0.5, 2]])),
        dist.TransformedDistribution(dist.Beta(2, 3), dist.transforms.AffineTransform(-1, 2)),
    ],
    ids=priors.describe,
)
def test_priors_survive_being_written_down(prior):
    point = np.full(prior.shape(), 0.4)
    assert np.sum(priors.from_dict(priors.to_dict(prior), "").log_prob(point)) == pytest.approx(
        np.sum(prior.log_prob(point))
    )


def test_log_priors_are_the_documented_densities(late_data):
    study = joint(priors={"terminal[x]": dist.Laplace(1, 2), "recurrent_log_rate": dist.Normal(1, 3)})._bind(late_data)
    found = study.layout.log_priors(study.values(TRUTH))
    assert found["recurrent"] == pytest.approx(stats.norm.logpdf(0.5, 0, 1))
    assert found["terminal"] == pytest.approx(stats.laplace.logpdf(-0.4, 1, 2))
    assert found["recurrent_log_rate"] == pytest.approx(stats.norm.logpdf(-0.2, 1, 3))
    assert found["theta"] == pytest.approx(stats.halfnorm.logpdf(0.8**0.5, scale=1.5) - np.log(2 * 0.8**0.5))


@pytest.mark.parametrize("softplus", [False, True])
def test_the_jacobian_of_the_coordinates(late_data, marker_data, rng, softplus):
    bounded = {
        "terminal[x]": dist.TruncatedNormal(0, 1, high=0.5),
        "theta": dist.Uniform(0.1, 3),
        "cure[x]": dist.HalfNormal(1),
    }
    frailty = joint(recurrent=jf.Hazard("x", jf.Spline(smooth=True)), frailty="correlated", cure="x", priors=bounded)
    for study in (frailty._bind(late_data), marker_model(random="1 + t + I(t**2)")._bind(marker_data)):
        z = rng.normal(0, 0.7, study.layout.size)
        ahead, behind = (
            study.table(study.layout.forward(z + step * np.eye(len(z)), softplus)[0]) for step in (1e-6, -1e-6)
        )
        assert study.layout.forward(z, softplus)[1] == pytest.approx(
            np.linalg.slogdet((ahead - behind) / 2e-6)[1], abs=1e-5
        )


@pytest.mark.long
def test_the_numpyro_model_holds_the_likelihood_and_the_priors(late_data):
    model = joint(fixed={"terminal_shape": 1.4})
    function, layout = model.to_numpyro(late_data), model._bind(late_data).layout
    names = ["recurrent", "terminal", "theta", "gamma", "recurrent_shape", "recurrent_log_rate", "terminal_log_rate"]

    @jax.jit
    def evaluate(level):
        trace = sites_at(function, level)
        terms = trace.pop("log_likelihood")["fn"].log_factor
        values = {name: trace[name]["value"] for name in names} | {"terminal_shape": 1.4}
        theirs = sum(site["fn"].log_prob(site["value"]).sum() for site in trace.values() if site["type"] == "sample")
        return values, terms, theirs - sum(layout.log_priors(values).values())

    (values, terms, gap), (_, _, other_gap) = evaluate(0.4), evaluate(1.3)
    np.testing.assert_allclose(terms, joint().log_likelihood(late_data, values), rtol=1e-8)
    assert gap == pytest.approx(other_gap)  # Standardizing is linear, so its Jacobian is a constant.


@pytest.mark.parametrize("kind", ["frailty", "marker"])
@pytest.mark.long
def test_the_latent_numpyro_model_integrates_to_the_marginal_one(late_data, marker_data, rng, kind):
    """Averaging the latent model's factor over its standard normal noise gives the marginal factor."""
    model, data = (joint(), late_data) if kind == "frailty" else (marker_model(), marker_data)
    study = model._bind(data)
    marginal_model = model.to_numpyro(data)

    @jax.jit
    def marginal_at(level):
        trace = sites_at(marginal_model, level)
        terms = trace.pop("log_likelihood")["fn"].log_factor
        return {name: site["value"] for name, site in trace.items() if site["type"] == "sample"}, terms

    point, marginal = marginal_at(0.4)
    latent, site = model.to_numpyro(data, frailties="latent"), f"{study.latent_name}_standardized"
    noise = rng.normal(0, 2, (4000, study.likelihood.latent_dimensions, data.n_subjects))
    factors = jax.jit(
        jax.vmap(lambda e: log_density(latent, (), {}, point | {site: e})[1]["log_likelihood"]["fn"].log_factor)
    )(noise)
    ratios = np.exp(factors - marginal + (stats.norm.logpdf(noise) - stats.norm.logpdf(noise, 0, 2)).sum(axis=1))
    assert abs(ratios.mean() - 1) < Z * ratios.std() / np.sqrt(ratios.size)


def test_a_factor_named_without_its_level_is_told_the_label():
    said = suggestion("recurrent[treat]", ["recurrent[age]", "recurrent[treat[T.interferon gamma]]"])
    assert said.startswith("Did you mean 'recurrent[treat[T.interferon gamma]]'?")


def test_the_other_arm_is_never_suggested_for_the_reference():
    said = suggestion("recurrent[arm[T.A]]", ["recurrent[arm[T.B]]"])
    assert said.startswith("The reference level has no coefficient") and "Did you mean" not in said
