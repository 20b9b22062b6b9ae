import json

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions.constraints import interval, unit_interval
from numpyro.distributions.transforms import AffineTransform, ExpTransform, SigmoidTransform
from scipy import stats

from jfbayes import ModelError
from jfbayes.inference import priors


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
        (
            dist.MixtureSameFamily(SHARES, dist.Normal(np.array([[0.0, 1], [2, 3]])).to_event(1)),
            0.8 * stats.norm.pdf(0.5, [0, 1]).prod() + 0.2 * stats.norm.pdf(0.5, [2, 3]).prod(),
            (-np.inf, np.inf),
        ),
    ],
)
def test_a_mixture_keeps_its_range_and_density_in_a_file(prior, density, ends):
    loaded = priors.from_dict(json.loads(json.dumps(priors.to_dict(prior))), "The prior")
    priors.check("x", loaded)
    np.testing.assert_array_equal([priors.bounds(prior), priors.bounds(loaded)], [ends, ends])
    assert np.exp(loaded.log_prob(np.full(prior.shape(), 0.5))) == pytest.approx(density)


def test_a_mixture_is_described_by_its_parts():
    assert priors.describe(dist.MixtureGeneral(SHARES, [dist.Normal(-0.3, 0.1), dist.Normal(0, 2)])) == (
        "MixtureGeneral(mixing_distribution=Categorical(probs=[0.8, 0.2]), "
        "component_distributions=[Normal(loc=-0.3, scale=0.1), Normal(loc=0, scale=2)])"
    )


def test_a_mixture_is_not_cut_to_the_range_of_its_first_component():
    with pytest.raises(ModelError, match=r"different ranges.*support="):
        priors.check("x", dist.MixtureGeneral(SHARES, [dist.Uniform(0, 1), dist.Uniform(-1, 2)]))
