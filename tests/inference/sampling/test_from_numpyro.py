"""Draws from NumPyro's own algorithms, as a Posterior."""

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide

import jfbayes as jf
from tests.support import QUIET, SEED, assert_same_posterior, events, marker_model, shared, sites_at

KEY = jax.random.key(SEED)

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def mcmc(small_data):
    mcmc = MCMC(NUTS(shared().to_numpyro(small_data)), num_warmup=300, num_samples=3000, progress_bar=False)
    mcmc.run(KEY, extra_fields=("energy",))
    return mcmc


def reopened(fit, folder):
    loaded = jf.load(fit.save(folder / "fit.nc"))
    assert repr(loaded) == repr(fit)
    assert loaded.idata["posterior"].equals(fit.idata["posterior"])
    return loaded


def test_numpyros_nuts_finds_our_posterior(small_data, mcmc, tmp_path):
    fit = reopened(shared().from_numpyro(small_data, mcmc), tmp_path)
    assert_same_posterior(shared().sample(small_data, **QUIET), fit)
    assert fit.summary().loc["theta", "mean"] == pytest.approx(np.mean(mcmc.get_samples()["theta"]))
    assert fit.diagnose().metrics["divergences"] == mcmc.get_extra_fields()["diverging"].sum()
    assert fit.diagnose().metrics["min_e_bfmi"] > 0.3
    assert "NumPyro's NUTS, marginal form; 1 chain of 3,000" in repr(fit) and fit.seed is None
    assert len(fit.loo().elpd_i) == 25
    with pytest.raises(jf.ModelError, match="made outside"):
        fit.compare_priors({"other": {}})


def test_sample_sites_or_parameter_names_are_enough(small_data, mcmc):
    samples = mcmc.get_samples(group_by_chain=True)
    whole = shared().from_numpyro(small_data, mcmc).summary()
    named = {name: draws for name, draws in samples.items() if not name.endswith("_standardized")}
    sites = {name: draws for name, draws in samples.items() if f"{name}_standardized" not in samples}
    for part in (named, sites):
        fit = shared().from_numpyro(small_data, part)
        pd.testing.assert_frame_equal(fit.summary(), whole)
        assert "divergences" not in fit.diagnose().metrics


def test_chains_that_disagree_are_a_problem(small_data, mcmc):
    names = ("recurrent", "recurrent_log_rate", "theta")
    samples = {name: np.stack(np.split(np.array(mcmc.get_samples()[name]), 2)) for name in names}
    samples["theta"][1] *= 3
    with pytest.warns(jf.JfbayesWarning, match="chains disagree.*'theta'"):
        shared().from_numpyro(small_data, samples)


@pytest.mark.long
def test_a_guides_draws_are_never_called_sound(small_data, tmp_path):
    latent = shared().to_numpyro(small_data, frailties="latent")
    guide = autoguide.AutoNormal(latent)
    svi = SVI(latent, guide, numpyro.optim.Adam(0.05), Trace_ELBO())

    @jax.jit  # One compilation, in place of one for each operation.
    def fitted(key):
        params = svi.run(key, 200, progress_bar=False).params
        sites = Predictive(guide, params=params, num_samples=500)(key)
        return sites, Predictive(latent, sites)(key)

    sites, expected = fitted(KEY)
    with pytest.warns(jf.JfbayesWarning, match="without chains"):
        fit = reopened(shared().from_numpyro(small_data, sites), tmp_path)
    assert not fit.diagnose().ok and fit.summary()["r_hat"].isna().all()
    for name in ("frailty", "recurrent", "recurrent_log_rate"):
        np.testing.assert_allclose(fit.idata["posterior"][name][0], expected[name], rtol=1e-9)


def test_a_latent_marker_model_with_a_fixed_element(marker_data):
    model = marker_model(fixed={"marker[w]": 2.0})
    latent = model.to_numpyro(marker_data, frailties="latent")
    draw = jax.vmap(lambda level: {name: site["value"] for name, site in sites_at(latent, level).items()})
    samples = jax.jit(draw)(np.linspace(0.2, 0.4, 6))
    found = model.from_numpyro(marker_data, samples).to_idata(log_likelihood=False)["posterior"]
    for name in found.data_vars:
        np.testing.assert_allclose(found[name][0], samples[name], rtol=1e-9)
    assert (found["marker"].sel(marker_dim="w") == 2).all() and "effect" in found.dims


def test_draws_that_do_not_belong_are_refused(small_data, mcmc):
    samples, frame = dict(mcmc.get_samples()), small_data.frame
    for model, data, given, reason in [
        (shared(), events(frame.assign(x=frame["x"] * 2)), mcmc, "other data or another model"),
        (shared(fixed={"theta": 1.0}), small_data, mcmc, "'theta' were made for other"),
        (shared(), small_data, {k: v for k, v in samples.items() if k != "theta"}, "no draws of 'theta'"),
        (shared(), small_data, samples | {"theta": samples["theta"][:9]}, "same .draws,. or"),
        (shared(), small_data, {name: draws[0] for name, draws in samples.items()}, "same .draws,. or"),
        (shared(), small_data, samples | {"theta": -samples["theta"]}, "outside its range"),
        (shared(), small_data, samples | {"theta": samples["theta"] * np.nan}, "not finite"),
        (shared(), small_data, {}, "none of this model's sites"),
        (shared(), small_data, [1, 2], "must be an MCMC"),
        (shared(), small_data, MCMC(mcmc.sampler, num_warmup=1, num_samples=1), "no draws yet"),
    ]:
        with pytest.raises(jf.ModelError, match=reason):
            model.from_numpyro(data, given)
    with pytest.warns(jf.JfbayesWarning, match="leaves out 'mine'"):
        shared().from_numpyro(small_data, samples | {"mine": samples["theta"]})
