import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS
from numpyro.infer.reparam import LocScaleReparam
from scipy import special, stats

import jfbayes as jf
from jfbayes.inference.prior_draws import draw_prior
from tests import support
from tests.inference.programs.examples import counts, draws_of, poisson, tied
from tests.support import QUIET, SEED, Z, assert_mean


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(SEED)
    x, w = rng.normal(size=(2, 60))
    return counts(rng, 0.25 * x, x=x, w=w)


@pytest.fixture(scope="module")
def fit(data):
    return poisson("x + w", priors=tied).sample(data, **QUIET)


def test_tied_priors_give_the_posterior_of_importance_sampling(data, fit, rng):
    size, frame = 400_000, data.frame
    tau = np.abs(rng.normal(0, 0.3, size))
    b, level = tau[:, None] * rng.normal(size=(size, 2)), rng.normal(0, 0.3, size)
    log_rate = level[:, None] + b @ frame[["x", "w"]].to_numpy().T
    logs = (frame["n"].to_numpy() * log_rate - np.exp(log_rate)).sum(axis=1)
    weights = special.softmax(logs + stats.norm.logpdf(level, 0, 1 + tau) - stats.norm.logpdf(level, 0, 0.3))
    table = fit.summary().loc[["tau", "recurrent[x]", "recurrent[w]", "recurrent_log_rate"]]
    error = table["sd"] * np.sqrt(1 / table["ess_bulk"] + weights @ weights)
    np.testing.assert_array_less(np.abs(table["mean"] - weights @ np.column_stack([tau, b, level])), Z * error)
    np.testing.assert_allclose(draws_of(fit, "recurrent"), draws_of(fit, "tau")[:, None] * draws_of(fit, "z"))
    assert {"tau", "z[1]"} <= set(fit.sensitivity().index) and "Sampled" in repr(fit.diagnose())
    assert "set by tied" in repr(fit) and "tau (HalfNormal(scale=0.3))" in fit.methods()


def test_the_log_prior_is_the_functions(fit):
    tau, terms = draws_of(fit, "tau"), fit.idata["log_prior"]
    assert set(terms) == {"tau", "z", "recurrent_log_rate"}
    np.testing.assert_allclose(np.ravel(terms["tau"]), stats.halfnorm.logpdf(tau, scale=0.3))
    expected = stats.norm.logpdf(draws_of(fit, "recurrent_log_rate"), 0, 1 + tau)
    np.testing.assert_allclose(np.ravel(terms["recurrent_log_rate"]), expected)


def test_a_fit_loads_without_its_function_and_notices_a_changed_one(fit, tmp_path):
    path = fit.save(tmp_path / "fit.nc")
    bare = jf.load(jf.load(path).save(tmp_path / "again.nc"))
    assert repr(bare) == repr(fit) and b"numpyro.sample" not in path.read_bytes()
    for ask in (jf.Posterior.sensitivity, lambda each: each.mean_events({"x": 1, "w": 0}, [1])):
        pd.testing.assert_frame_equal(ask(bare), ask(fit), atol=1e-6)
    with pytest.raises(jf.ModelError, match=r"functions=\{'priors': tied\}"):
        bare.extend(10)
    whole = jf.load(tmp_path / "again.nc", functions={"priors": tied})
    assert whole.extend(10, progress=False).summary().equals(fit.extend(10, progress=False).summary())
    with pytest.raises(jf.ModelError, match="log density of 'recurrent_log_rate' has changed"):
        jf.load(path, functions={"priors": lambda: tied() | {"recurrent_log_rate": dist.Normal(0, 2)}})
    with pytest.raises(jf.ModelError, match="unknown key 'prior'"):
        jf.load(path, functions={"prior": tied})


def test_parameters_may_be_given_as_the_sites_or_as_what_they_make(data):
    model, level = poisson("x + w", priors=tied), {"recurrent_log_rate": 0.1}
    expected = poisson("x + w").log_likelihood(data, level | {"recurrent": [0.2, -0.1]})
    for given in ({"tau": 0.1, "z": [2, -1]}, {"recurrent": [0.2, -0.1]}):
        np.testing.assert_allclose(model.log_likelihood(data, level | given), expected)
    simulated = model.simulate({"x": np.ones(4000), "w": 0.0}, level | {"tau": 0.1, "z": [2, -1]}, stop=1, seed=SEED)
    assert_mean(simulated.frame.groupby("id")["event"].sum(), np.exp(0.3))


@pytest.mark.long
def test_outside_evidence_counts_with_the_prior(data, rng):
    def priors():
        b = numpyro.sample("b", dist.Normal(0, 1))
        numpyro.sample("published", dist.Normal(b, 0.2), obs=0.5)
        return {"recurrent[x]": b}

    mean, sd = 0.5 / 1.04, (1 / 26) ** 0.5
    model = poisson("x + w", priors=priors)
    plain = poisson("x + w", priors={"recurrent[x]": dist.Normal(mean, sd)}).optimize(data).summary()
    pd.testing.assert_frame_equal(model.optimize(data).summary().drop("b"), plain, atol=1e-4)
    drawn = draw_prior(model._bind(data).layout, 200, rng)["b"]
    assert_mean(np.column_stack([drawn, (drawn - mean) ** 2]), [mean, sd**2])


@pytest.mark.long
def test_the_coordinates_of_any_site_keep_its_density(data):
    """The potential's Jacobian is checked by differentiation, for plates, simplices, moving bounds and `reparam`."""

    @handlers.reparam(config={"level": LocScaleReparam(0)})
    def priors():
        top = numpyro.sample("top", dist.Exponential(2.0))
        with numpyro.plate("rows", 2, dim=-2), numpyro.plate("columns", 3):
            table = numpyro.sample("table", dist.Uniform(0, top))
        shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
        level = numpyro.sample("level", dist.Normal(1.0, top))
        return {"recurrent[x]": table[1] @ shares, "recurrent[w]": dist.Uniform(-top, top), "recurrent_log_rate": level}

    study = poisson("x + w", priors=priors)._bind(data)
    z = np.linspace(-1, 1, study.layout.size)

    def free(z):
        values, log_jacobian = study.layout.forward(z, softplus=True)
        parts = [
            values["top"],
            values["table"],
            values["shares"][:2],
            values["level_decentered"],
            values["recurrent"][1],
        ]
        return jnp.hstack(parts), (values, log_jacobian, study.layout.log_priors(values))

    jacobian, (values, log_jacobian, terms) = jax.jit(jax.jacfwd(free, has_aux=True))(z)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1])
    top = float(values["top"])
    assert [terms["table"], terms["recurrent"]] == pytest.approx([-6 * np.log(top), -np.log(2 * top)])
    assert values["level"] == pytest.approx(1 + top * values["level_decentered"]) and "table[1, 2]" in study.rows
    assert set(terms) == {"top", "table", "shares", "level_decentered", "recurrent"}


def test_maximum_likelihood_leaves_the_function_out_and_says_so(data):
    with pytest.warns(jf.JfbayesWarning, match="'recurrent' is free"):
        estimate = poisson("x + w", priors=tied).optimize(data, method="mle")
    assert estimate.summary().equals(poisson("x + w").optimize(data, method="mle").summary())


def returning(**given):
    return lambda: given


def sampling(name, prior, key="recurrent[x]"):
    return lambda: {key: numpyro.sample(name, prior) * 1.0}


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (sampling("k", dist.Bernoulli(0.5)), "'k' is discrete"),
        (sampling("theta", dist.Normal()), "site 'theta' has a name that the model already uses"),
        (sampling("a/b", dist.Normal()), "'a/b' has a slash"),
        (sampling("b", dist.Normal(), "recurent"), "'recurent'.*Did you mean 'recurrent'"),
        (sampling("b", dist.Normal().expand([3]), "recurrent"), r"'recurrent' has shape \(3,\), but 'recurrent' has 2"),
        (returning(recurrent=dist.Normal().expand([3])), r"'recurrent' has shape \(3,\)"),
        (sampling("b", dist.Normal(), "theta"), "'theta' can be -.*outside"),
        (returning(theta=dist.Normal()), "'theta' reaches outside"),
        (returning(theta="wide"), "returns str for 'theta'"),
        (lambda: [numpyro.sample("b", dist.Normal())], "must return a dict"),
        (lambda: {"theta": np.exp(numpyro.sample("b", dist.Normal()))}, "Use jax.numpy"),
        (lambda data: {}, "missing 1 required positional argument"),
    ],
)
def test_a_bad_program_is_refused_by_name(data, priors, message):
    with pytest.raises(jf.ModelError, match=message):
        support.shared(recurrent=jf.Hazard("x + w", jf.Exponential()), priors=priors).optimize(data)


@pytest.mark.long
def test_a_fit_keeps_its_function_as_it_was_and_the_next_fit_sees_the_edit(data, tmp_path):
    width = 0.01

    def priors():
        return {"recurrent": dist.Normal(0, width)}

    model, options = poisson("x + w", priors=priors), QUIET | {"draws": 200, "checkpoint": tmp_path / "run"}
    narrow = model.sample(data, **options)
    before = narrow.compare_priors({"same": priors}, directory=tmp_path).fits["same"]
    width = 1.0
    assert narrow.extend(200, progress=False).summary()["sd"].iloc[0] < 0.02 > before.summary()["sd"].iloc[0]
    assert narrow.compare_priors({"same": priors}, directory=tmp_path).fits["same"].summary()["sd"].iloc[0] > 0.05
    with pytest.raises(jf.ModelError, match="another model"):
        model.sample(data, **options)


def test_an_alternative_overrides_its_keys_and_the_functions_sites(fit):
    from jfbayes.api.fits.refits import _models

    def wider():
        return {"recurrent": dist.Normal(0, numpyro.sample("tau", dist.HalfNormal(2.0)))}

    alternatives = {"function": wider, "site": {"tau": dist.Exponential(1.0)}, "label": {"recurrent[x]": dist.Normal()}}
    alternatives["all"] = {"recurrent": dist.Normal(), "recurrent_log_rate": dist.Normal()}
    models = _models(fit, alternatives)
    lines = {name: model.prior_outline() for name, model in models.items()}
    assert (lines["function"]["tau"], lines["function"]["original_tau"]) == tuple(
        f"HalfNormal(scale={scale})" for scale in (2, 0.3)
    )
    assert lines["site"]["tau"] == "Exponential(rate=1)" and lines["site"]["recurrent"].startswith("set by")
    assert [tie.elements for tie in models["label"]._bind(fit.data).layout.ties] == [(1,)]
    assert models["all"].priors == alternatives["all"]


def test_the_likelihood_is_a_pure_function(late_data, posterior):
    likelihood = support.joint(fixed={"gamma": 0.7}).likelihood(late_data)
    assert (
        likelihood.shapes["recurrent"] == (1,) and likelihood.shapes["theta"] == () and "gamma" not in likelihood.shapes
    )
    draws = {name: draws_of(posterior, name)[:2] for name in likelihood.shapes}
    first = {name: each[0] for name, each in draws.items()}

    def expected(**changes):
        return support.joint().log_likelihood(late_data, first | {"gamma": 0.7} | changes).sum()

    totals, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda values: likelihood(values).sum())))(draws)
    assert totals[0] == pytest.approx(expected())
    difference = expected(theta=first["theta"] + 1e-5) - expected(theta=first["theta"] - 1e-5)
    assert slopes["theta"][0] == pytest.approx(difference / 2e-5, abs=1e-3)
    with pytest.raises(jf.ModelError, match=r"'recurrent' has shape \(2, 1\).*vmap"):
        likelihood(draws)


@pytest.mark.long
def test_draws_from_numpyro_know_their_priors(data, fit, tmp_path):
    model, plain = poisson("x + w", priors=tied), poisson("x + w")
    likelihood = plain.likelihood(data)

    def theirs():
        values = {name: numpyro.sample(name, dist.Normal(0, 0.05).expand(n)) for name, n in likelihood.shapes.items()}
        numpyro.factor("counts", likelihood(values))

    def brought(owner, function):
        mcmc = MCMC(NUTS(function, target_accept_prob=0.95), num_warmup=500, num_samples=4000, progress_bar=False)
        mcmc.run(jax.random.key(SEED))
        return jf.load(owner.from_numpyro(data, mcmc).save(tmp_path / "fit.nc"))

    ours, other = brought(model, model.to_numpyro(data)), brought(plain, theirs)
    support.assert_same_posterior(fit, ours)
    assert "\nPriors\n" in repr(ours) and "outside jfbayes" not in repr(ours.diagnose())
    expected = stats.norm.logpdf(draws_of(other, "recurrent"), 0, 0.05).sum(axis=1)
    np.testing.assert_allclose(np.ravel(other.idata["log_prior"]["recurrent"]), expected)
    assert other.sensitivity().loc["recurrent[x]", "diagnosis"] not in ("ok", "priors not known")


@pytest.mark.long
def test_another_process_gives_the_same_draws(data, fit):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert fit.extend(20, executor=pool, progress=False).summary().equals(fit.extend(20, progress=False).summary())


@pytest.mark.long
def test_a_marker_model_takes_a_function(marker_data, marker_posterior):
    def priors():
        return {"rho": dist.LKJ(3, 1.0), "survival[w]": numpyro.sample("b", dist.Normal(0, 5))}

    table = support.marker_model(priors=priors).optimize(marker_data).summary()
    plain = support.marker_model(priors={"survival[w]": dist.Normal(0, 5)}).optimize(marker_data).summary()
    pd.testing.assert_frame_equal(table.drop("b"), plain, atol=1e-3)
