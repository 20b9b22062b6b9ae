"""Posteriors that are far from normal: the verdict is never clean unless the draws are right."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special

from tests.inference.programs.examples import counts, draws_of, mixture, poisson
from tests.support import QUIET, SEED, Z

LEVEL = {"recurrent_log_rate": 0.0}
COLUMNS = [f"x{j}" for j in range(5)]


def assert_share(draws, expected):
    """`draws` are indicators, by chain."""
    from arviz_stats.base import array_stats

    assert abs(draws.mean() - expected) < Z * np.sqrt(
        expected * (1 - expected) / array_stats.ess(1.0 * draws, method="mean")
    )


@pytest.mark.parametrize("as_site", [False, pytest.param(True, marks=pytest.mark.long)])
def test_two_modes_get_their_shares(rng, as_site):
    data, b = counts(rng, np.full(40, 0.6), x=np.linspace(0.9, 1.1, 40)), np.linspace(-1, 2, 30_001)
    x, n = data.frame["x"].to_numpy(), data.frame["n"].to_numpy()
    likelihood = (b[:, None] * x * n - np.exp(b[:, None] * x)).sum(axis=1)
    peak = b[likelihood.argmax()]
    prior = mixture([0.95, 0.05], [peak - 0.55, 0.0], [0.01, 2.0])  # A spike, five standard errors from the data.
    share = special.softmax(likelihood + prior.log_prob(b))[b < peak - 0.45].sum()
    prior = mixture([1 - (vague := share / (19 * (1 - share) + share)), vague], [peak - 0.55, 0.0], [0.01, 2.0])
    share = special.softmax(likelihood + prior.log_prob(b))[b < peak - 0.45].sum()
    assert 0.2 < share < 0.8

    priors = (lambda: {"recurrent": numpyro.sample("b", prior)}) if as_site else {"recurrent": prior}
    model = poisson("x", priors=priors, fixed=LEVEL)
    fit = model.sample(data, draws=500, **QUIET).extend(100, progress=False)
    assert "jumps between the 2 modes" in repr(fit.diagnose())
    assert_share(fit.idata["posterior"]["recurrent"].to_numpy()[..., 0] < peak - 0.45, share)
    for other in (model.optimize(data), model.approximate(data, **QUIET)):
        assert any("more than one mode" in problem for problem in other.diagnose().problems)


@pytest.mark.long
def test_a_symmetry_between_sites_gives_each_sign_its_half(rng):
    def priors():
        return {"recurrent": numpyro.sample("root", dist.Normal()) ** 2}

    fit = poisson("x", priors=priors, fixed=LEVEL).sample(
        counts(rng, np.ones(100), x=rng.uniform(0.9, 1.1, 100)), **QUIET
    )
    assert_share(fit.idata["posterior"]["root"].to_numpy() > 0, 0.5)


def centred():
    return {"recurrent": dist.Normal(0, numpyro.sample("tau", dist.HalfNormal(0.5)))}


def horseshoe():
    tau = numpyro.sample("tau", dist.HalfCauchy(0.1))
    with numpyro.plate("effects", len(COLUMNS)):
        return {"recurrent": tau * numpyro.sample("local", dist.HalfCauchy(1)) * numpyro.sample("z", dist.Normal())}


@pytest.mark.long
@pytest.mark.parametrize("priors", [centred, horseshoe])
def test_a_clean_verdict_on_a_funnel_has_the_exact_posterior(priors):
    """Each column is 1 in its own subjects, so given tau the effects are independent, and a grid integrates them."""
    rng, clean = np.random.default_rng(SEED), []
    b = np.sinh(np.linspace(-9, 9, 3001)) * 5e-4
    tau, local = np.geomspace(1e-3, 20, 300), np.tan((np.arange(200) + 0.5) * np.pi / 400) if priors is horseshoe else 1
    log_prior = np.log(tau) - (np.log1p((tau / 0.1) ** 2) if priors is horseshoe else (tau / 0.5) ** 2 / 2)
    edges = np.concatenate([[-np.inf], (b[1:] + b[:-1]) / 2, [np.inf]])
    masses = np.array([np.diff(special.ndtr(edges / np.reshape(t * local, (-1, 1)))).mean(axis=0) for t in tau])
    for spread in (0.0, 0.3, 1.5):
        group = np.arange(140) % (len(COLUMNS) + 1)
        effects = np.append(spread * np.linspace(-1, 1, len(COLUMNS)), 0)
        data = counts(rng, effects[group], **{name: 1 * (group == j) for j, name in enumerate(COLUMNS)})
        sums = [(data.frame["n"][group == j].sum(), (group == j).sum()) for j in range(len(COLUMNS))]
        evidence = sum(np.log(masses @ special.softmax(n * b - size * np.exp(b))) for n, size in sums)
        below = np.cumsum(special.softmax(log_prior + evidence))
        fit = poisson(" + ".join(COLUMNS), priors=priors, fixed=LEVEL).sample(data, **QUIET)
        clean.append(fit.diagnose().ok)
        for share in (0.05, 0.5) if clean[-1] else ():
            cut = np.interp(share, below, tau * np.sqrt(tau[1] / tau[0]))
            assert_share(draws_of(fit, "tau").reshape(4, -1) < cut, share)
        if priors is centred and not spread:
            assert "funnel" in repr(fit.model.optimize(data).diagnose()) or clean[-1]
    assert clean[-1] or priors is horseshoe  # Large effects close the centred funnel.


@pytest.mark.long
def test_a_periodic_prior_has_all_its_modes(rng):
    """The data fix cos(a) alone, so each of its periods has the prior's share."""
    data, a = counts(rng, np.zeros(400), x=np.ones(400) + np.linspace(-0.1, 0.1, 400)), np.linspace(-12, 12, 48_001)
    x, n = data.frame["x"].to_numpy(), data.frame["n"].to_numpy()
    b = np.linspace(-1, 1, 2001)
    likelihood = np.interp(np.cos(a), b, (b[:, None] * x * n - np.exp(b[:, None] * x)).sum(axis=1))
    model = poisson("x", priors=lambda: {"recurrent": jnp.cos(numpyro.sample("a", dist.Normal(0, 2.5)))}, fixed=LEVEL)
    draws = model.sample(data, **QUIET).idata["posterior"]["a"].to_numpy()
    assert_share(np.abs(draws) > np.pi, special.softmax(likelihood - (a / 2.5) ** 2 / 2)[np.abs(a) > np.pi].sum())
