import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from scipy import stats

import jfbayes as jf
from tests import support
from tests.inference.programs.examples import counts, draws_of, emax, poisson
from tests.support import QUIET, SEED, assert_mean

EMAX = {"emax": emax}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(SEED)
    dose = rng.choice([0.0, 0.5, 1, 4], 140)
    return counts(rng, 1 - 1.2 * dose / (1 + dose), dose=dose)


@pytest.fixture(scope="module")
def fit(data):
    return poisson("emax(dose)", EMAX).sample(data, draws=250, **QUIET)


def rates(fit, dose):
    level, top, half = (draws_of(fit, name)[:, None] for name in ("recurrent_log_rate", "top", "half"))
    return np.exp(level + top * dose / (half + dose))


def test_curves_and_loo_go_through_the_term_at_any_dose(data, fit):
    dose = np.array([0.0, 2.5, 40.0])
    np.testing.assert_allclose(
        fit.mean_events({"dose": dose}, [1])["estimate"], rates(fit, dose).mean(axis=0), rtol=1e-4
    )
    expected = stats.poisson.logpmf(data.frame["n"].to_numpy(), rates(fit, data.frame["dose"].to_numpy()))
    np.testing.assert_allclose(fit.idata["log_likelihood"]["outcome"].to_numpy().reshape(expected.shape), expected)
    with pytest.raises(jf.DataError, match="dose"):
        fit.mean_events({"age": 1}, [1])


def test_simulation_follows_the_term():
    truth = {"top": -1.0, "half": 2.0, "recurrent_log_rate": 0.5}
    data = poisson("emax(dose)", EMAX).simulate({"dose": np.full(4000, 6.0)}, truth, stop=1, seed=SEED)
    assert_mean(data.frame.groupby("id")["event"].sum(), np.exp(0.5 - 0.75))


def test_a_site_can_be_fixed_or_given_a_prior(data):
    held = poisson("emax(dose)", EMAX, fixed={"half": 1}, priors={"top": dist.Normal(0, 0.1)})
    level = {"recurrent_log_rate": dist.Normal(0, 2)}
    ours = held.replace(priors=held.priors | level).optimize(data)
    plain = poisson("I(dose / (1 + dose))", priors={"recurrent": dist.Normal(0, 0.1)} | level).optimize(data)
    assert list(ours.summary().index) == ["top", "recurrent_log_rate"] and ours.aic == pytest.approx(
        plain.aic, abs=1e-3
    )
    np.testing.assert_allclose(ours.summary(), plain.summary(), atol=1e-4)
    assert held.likelihood(data).shapes == {"top": (), "recurrent_log_rate": ()}


def test_without_its_term_a_fit_does_what_its_draws_allow(fit, tmp_path):
    path = fit.save(tmp_path / "fit.nc")
    bare = jf.load(jf.load(path).save(tmp_path / "again.nc"))
    assert bare.summary().equals(fit.summary()) and bare.loo().elpd == fit.loo().elpd
    assert "recurrent[dose]: shape('dose', hazard='recurrent') says why" in repr(bare)
    pd.testing.assert_frame_equal(bare.sensitivity(), fit.sensitivity(), atol=1e-6)
    with pytest.raises(jf.ModelError, match="needs the term 'emax'"):
        bare.mean_events({"dose": 1}, [1])
    whole = jf.load(tmp_path / "again.nc", functions=EMAX)
    assert whole.mean_events({"dose": 1}, [1]).equals(fit.mean_events({"dose": 1}, [1]))
    with pytest.raises(jf.ModelError, match="the log-likelihood has changed"):
        jf.load(path, functions={"emax": lambda dose: 1.001 * emax(dose)})


def scaled(function):
    return lambda dose: numpyro.sample("b", dist.Normal()) * function(dose)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (scaled(lambda dose: jnp.log(dose - 1)), r"f\(dose\) has a value that is NaN.*subject"),
        (lambda dose: jnp.sqrt(dose * numpyro.sample("b", dist.LogNormal())), "derivative that is NaN"),
        (scaled(lambda dose: dose - dose.mean()), "depends on the other rows"),
        (scaled(lambda dose: jnp.stack([dose, dose])), "one number a row"),
        (lambda dose: numpyro.sample("each", dist.Normal().expand(dose.shape)), "'each'.*follows the number of rows"),
        (lambda dose: dose * numpyro.sample("b", dist.Normal(dose.mean())), "'b'.*cannot depend on the columns"),
        (lambda dose: dose * numpyro.sample("recurrent", dist.Normal()), "'recurrent' has a name"),
        (lambda dose, age: dose, "'f' failed.*'age'"),
    ],
)
def test_a_bad_term_is_refused_by_name(data, function, message):
    with pytest.raises(jf.ModelError, match=message):
        poisson("f(dose)", {"f": function}).optimize(data)


@pytest.mark.parametrize(
    ("formula", "terms", "message"),
    [
        ("dose", EMAX, "must call the term 'emax' once"),
        ("x * emax(dose)", EMAX, "must stand alone"),
        ("offset(dose)", {"offset": emax}, "cannot name a term"),
        ("emax(dose)", emax, "must give each name a function"),
    ],
)
def test_a_formula_must_call_each_term_once_and_alone(formula, terms, message):
    with pytest.raises(jf.ModelError, match=message):
        jf.Hazard(formula, terms=terms)


def product(x, w):
    return numpyro.sample("b", dist.Normal()) * x * w


@pytest.mark.long
def test_two_hazards_need_their_own_sites_and_one_may_be_named_terms(late_frame, late_data, tmp_path):
    named = support.events(late_frame, event={"terms": "event"})

    def model(function):
        hazards = [support.weibull("f(x, 1 + x)", terms={"f": each}) for each in (product, function)]
        return support.joint(recurrent={"terms": hazards[0]}, terminal=hazards[1])

    with pytest.raises(jf.ModelError, match=r"`b`.*handlers.scope"):
        model(product).optimize(named)
    death = handlers.scope(product, "death", divider="_")
    truth = {key.replace("recurrent", "terms"): value for key, value in support.TRUTH.items() if "[" not in key}
    known = support.known(model(death), named, truth | {"b": 0.25, "death_b": -0.2})
    loaded = jf.load(known.save(tmp_path / "fit.nc"), functions={"terms.f": product, "terminal.f": death})
    plain = support.known(support.joint(), late_data, support.TRUTH)
    for ask in (
        lambda fit: fit.mean_events({"x": [0, 1]}, [2]),
        lambda fit: fit.forecast(horizon=1.0).query("quantity != 'recurrences[terms]'"),
    ):
        np.testing.assert_allclose(ask(loaded)["estimate"], ask(plain)["estimate"])


@pytest.mark.long
def test_checks_and_the_report_work_through_a_term(fit, tmp_path):
    assert len(fit.check(replicates=100).table) and len(fit.model.prior_check(fit.data, replicates=20).table)
    assert "emax" in fit.report(tmp_path / "report.html", treatment="dose").read_text("utf-8")


def test_an_estimate_with_a_matrix_of_sites_is_saved_and_has_a_prior_group(data, tmp_path):
    def curved(dose):
        weights = numpyro.sample("weights", dist.Normal().expand([2, 3]))
        return weights[0].sum() * dose + weights[1].sum() * jnp.sqrt(dose + 1)

    model = poisson("curved(dose)", {"curved": curved})
    fit = model.optimize(data)
    loaded = jf.load(fit.save(tmp_path / "fit.nc"), functions={"curved": curved})
    pd.testing.assert_frame_equal(loaded.mean_events({"dose": 1}, 1), fit.mean_events({"dose": 1}, 1))
    prior = model.approximate(data, draws=200, **QUIET).to_idata(prior=True)["prior"]["weights"]
    assert prior.shape == (1, 200, 2, 3)


def test_a_terms_column_is_imputed_within_the_range_on_which_the_function_was_tried(rng):
    """A normal dose could be negative, where an Emax curve has a pole."""
    dose = rng.uniform(0, 4, 140)
    blanks = counts(rng, 1 - 1.2 * dose / (1 + dose), dose=np.where(np.arange(140) % 5, dose, np.nan))
    fit = poisson("emax(dose)", EMAX, missing="impute").optimize(blanks)
    assert fit.imputed()["lower"].min() >= 0
    assert np.isfinite(fit.summary()["se"]).all()


def test_the_likelihood_is_nan_outside_a_parameters_range(small_data):
    likelihood = jf.FrailtyModel(jf.Hazard("1", jf.Exponential())).likelihood(small_data)
    assert np.isfinite(likelihood({"recurrent_log_rate": 0.0, "theta": 1.0})).all()
    assert np.isnan(likelihood({"recurrent_log_rate": 0.0, "theta": -1.0})).all()
