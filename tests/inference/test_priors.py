import json

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions.constraints import interval, unit_interval
from numpyro.distributions.transforms import AffineTransform, ExpTransform, SigmoidTransform
from scipy import stats

import jfbayes as jf
from jfbayes import ModelError
from jfbayes.inference import priors
from jfbayes.inference.arrangement import arrange
from jfbayes.inference.layout import natural_range
from tests import support


@pytest.mark.parametrize(
    ("base", "steps", "expected"),
    [
        (dist.Beta(2, 2), [AffineTransform(0, 4, domain=unit_interval)], (0, 4)),
        (dist.Beta(2, 2), [AffineTransform(4, -3.5)], (0.5, 4)),
        (dist.LogNormal(), [AffineTransform(0.5, 2)], (0.5, np.inf)),
        (dist.Normal(), [SigmoidTransform(), AffineTransform(-1, 3)], (-1, 2)),
        (dist.Uniform(0, 1), [ExpTransform()], (1, np.e)),
    ],
)
def test_a_transformed_prior_keeps_its_range_and_density_in_a_file(base, steps, expected):
    prior = dist.TransformedDistribution(base, steps)
    loaded = priors.from_dict(json.loads(json.dumps(priors.to_dict(prior))), "The prior")
    np.testing.assert_allclose([priors.bounds(prior), priors.bounds(loaded)], [expected, expected])
    assert float(loaded.log_prob(1.5)) == pytest.approx(float(prior.log_prob(1.5)), rel=1e-5)


def study_of(family, rng):
    """A study with every kind of parameter that the family has."""
    visits, random = support.markers(support.marker_cohort(rng, 30)), "1 + t + I(t**2)"
    if family == "marker":
        return support.marker_model(random=random)._bind(visits)
    if family == "linked":
        return jf.JointModel({"y": jf.Marker("y ~ t", random, "student")}, "value(y)", frailty="gamma")._bind(visits)
    frame = support.cohort(rng, 60)
    frame = frame.assign(site=frame["id"] % 4, rate=0.01, z=np.sin(frame["id"]).mask(frame["id"] % 7 == 0))
    terms = {"population": "rate", "population_ratio": "x", "cure": "x", "missing": "impute"}
    recurrent = jf.Hazard("x + z + (1 | site)", jf.Weibull(), varying={"x": jf.Piecewise(intervals=2)})
    model = jf.FrailtyModel(recurrent, jf.Hazard("x", jf.Gompertz()), frailty="correlated", **terms)
    return model._bind(support.events(frame))


@pytest.mark.parametrize("family", ["frailty", "linked", "marker"])
def test_every_parameter_keeps_to_its_priors_support_and_can_reach_both_ends(family, rng):
    study = study_of(family, rng)
    for column, (label, (parameter, element)) in enumerate(study.rows.items()):
        cases = [(dist.Uniform(0.1, 0.3), 0.1, 0.3)]
        if natural_range(parameter)[1] == np.inf:
            cases.append((dist.TruncatedNormal(0, 1, low=0.2), 0.2, np.inf))
        if natural_range(parameter)[0] == -np.inf:
            cases.append((dist.TruncatedNormal(0, 1, high=-0.2), -np.inf, -0.2))
        for prior, *ends in cases:
            layout = arrange(study.parameters, {}, {label: prior})
            z = rng.uniform(-0.1, 0.1, (31, layout.size))
            z[:, layout.elements().index((parameter.name, element))] = np.linspace(-15, 15, 31)
            found = study.table(layout.forward(z)[0])[:, column]
            reached = np.clip([found.min(), found.max()], -9, 9)
            np.testing.assert_allclose(reached, np.clip(ends, -9, 9), atol=1e-4, err_msg=label)


def test_a_marker_models_fit_keeps_to_a_bounded_prior_on_a_correlation(marker_data):
    fit = support.marker_model(priors={"correlation": dist.Uniform(0.5, 0.9)}).optimize(marker_data)
    assert 0.5 < fit.summary().loc["correlation[Intercept, t]", "estimate"] < 0.9  # The truth is -0.2.


def test_a_prior_that_bounds_only_some_elements_is_refused(small_data):
    prior = dist.TransformedDistribution(dist.LogNormal(np.zeros(2)), AffineTransform(0, np.array([1, -1])))
    with pytest.raises(jf.ModelError, match="bounds some elements and not others"):
        support.shared(recurrent="x + I(x * stop)", priors={"recurrent": prior}).optimize(small_data)


SHARES = dist.Categorical(probs=np.array([0.8, 0.2]))
PAIR = np.array([0.0, 1.0])


@pytest.mark.parametrize(
    ("prior", "density", "ends"),
    [
        (
            dist.MixtureSameFamily(SHARES, dist.Normal(PAIR, 1 + PAIR)),
            0.8 * stats.norm.pdf(0.5) + 0.2 * stats.norm.pdf(0.5, 1, 2),
            (-np.inf, np.inf),
        ),
        (dist.MixtureSameFamily(SHARES, dist.Normal().expand([2])), stats.norm.pdf(0.5), (-np.inf, np.inf)),
        (
            dist.MixtureGeneral(SHARES, [dist.Uniform(0, 1), dist.Uniform(-1, 2)], support=interval(-1, 2)),
            0.8 + 0.2 / 3,
            (-1, 2),
        ),
        (
            dist.MixtureGeneral(dist.Categorical(logits=0 * PAIR), [dist.Gamma(2, 1), dist.HalfNormal(3)]),
            (stats.gamma.pdf(0.5, 2) + stats.halfnorm.pdf(0.5, 0, 3)) / 2,
            (0, np.inf),
        ),
        (
            dist.MixtureGeneral(SHARES, [dist.HalfNormal(), dist.Cauchy()], support=dist.constraints.real),
            0.8 * stats.halfnorm.pdf(0.5) + 0.2 * stats.cauchy.pdf(0.5),
            (-np.inf, np.inf),
        ),
    ],
)
def test_a_mixture_keeps_its_range_and_density_in_a_file(prior, density, ends):
    loaded = priors.from_dict(json.loads(json.dumps(priors.to_dict(prior))), "The prior")
    priors.check("x", loaded)
    np.testing.assert_array_equal([priors.bounds(prior), priors.bounds(loaded)], [ends, ends])
    assert np.exp(loaded.log_prob(np.full(prior.shape(), 0.5))) == pytest.approx(density)


@pytest.mark.skipif(numpyro.__version__.startswith("0.21."), reason="NumPyro 0.21 cannot make this mixture")
def test_a_mixture_of_vectors_keeps_its_range_and_density_in_a_file():
    prior = dist.MixtureSameFamily(SHARES, dist.Normal(np.array([[0.0, 1], [2, 3]])).to_event(1))
    density = 0.8 * stats.norm.pdf(0.5, [0, 1]).prod() + 0.2 * stats.norm.pdf(0.5, [2, 3]).prod()
    test_a_mixture_keeps_its_range_and_density_in_a_file(prior, density, (-np.inf, np.inf))


def test_a_mixture_is_described_by_its_parts():
    assert priors.describe(dist.MixtureGeneral(SHARES, [dist.Normal(-0.3, 0.1), dist.Normal(0, 2)])) == (
        "MixtureGeneral(mixing_distribution=Categorical(probs=[0.8, 0.2]), "
        "component_distributions=[Normal(loc=-0.3, scale=0.1), Normal(loc=0, scale=2)])"
    )


def test_a_mixture_is_not_cut_to_the_range_of_its_first_component():
    with pytest.raises(ModelError, match=r"different ranges.*support="):
        priors.check("x", dist.MixtureGeneral(SHARES, [dist.Uniform(0, 1), dist.Uniform(-1, 2)]))
