import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import jfbayes as jf
from jfbayes.inference.compiling import Objective
from jfbayes.inference.optimisation import optimizer
from jfbayes.inference.optimisation.integrated import Integrated
from jfbayes.inference.optimisation.sparse_hessian import Pattern
from jfbayes.inference.prior_draws import draw_prior
from tests.inference.programs.examples import counts, draws_of, poisson
from tests.support import QUIET, SEED, Z, assert_mean, known

EVERYTHING = poisson("x + (1 + x + w | country/centre) + (1 + x || surgeon)")
SDS = {"recurrent_sd": [0.5, 0.3, 0.2, 0.4, 0.3, 0.2, 0.3, 0.2], "recurrent_correlation": [0.6, -0.3, 0.2, -0.5, 0, 0]}


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(SEED), 120
    groups = {"country": np.repeat(list("abc"), 40), "centre": np.arange(n) % 2, "surgeon": rng.integers(5, size=n)}
    return counts(rng, np.ones(n), x=rng.integers(2, size=n), w=rng.normal(size=n), **groups)


def covariance(sds, correlations):
    matrix = np.eye(3)
    matrix[np.triu_indices(3, 1)] = matrix[np.tril_indices(3, -1)] = correlations
    return np.outer(sds, sds) * matrix


@pytest.mark.long
def test_the_effects_prior_is_multivariate_normal_and_its_coordinates_keep_it(data, rng):
    study = EVERYTHING._bind(data)
    assert {"recurrent_sd[w | centre]", "recurrent_correlation[Intercept, x | country]"} <= set(study.rows)
    assert not [label for label in study.rows if "correlation" in label and "surgeon" in label]
    z = rng.normal(0, 0.5, study.layout.size)
    values, log_jacobian = study.layout.forward(z)
    names = ["recurrent_centre", "recurrent_x_by_centre", "recurrent_w_by_centre"]
    law = stats.multivariate_normal(cov=covariance(values["recurrent_sd"][3:6], values["recurrent_correlation"][3:]))
    terms = study.layout.log_priors(values)
    assert sum(terms[name] for name in names) == pytest.approx(
        law.logpdf(np.transpose([values[n] for n in names])).sum()
    )
    ahead, behind = (
        np.column_stack(list(study.layout.forward(z + h * np.eye(len(z)))[0].values())) for h in (1e-6, -1e-6)
    )
    assert log_jacobian == pytest.approx(np.linalg.slogdet((ahead - behind) / 2e-6)[1], abs=1e-5)


def test_drawn_effects_have_the_covariance_and_a_new_group_is_averaged_over_it(data, rng):
    study, truth = EVERYTHING._bind(data), SDS | {"recurrent": [0.1], "recurrent_log_rate": 0.0}
    drawn = [study.values(truth, rng) for _ in range(300)]
    u = np.vstack([np.transpose([v[f"recurrent_{n}country"] for n in ("", "x_by_", "w_by_")]) for v in drawn])
    country, centre = covariance([0.5, 0.3, 0.2], [0.6, -0.3, 0.2]), covariance([0.4, 0.3, 0.2], [-0.5, 0, 0])
    assert_mean(u[:, :, None] * u[:, None], country)

    values = drawn[0]
    fit, row = known(EVERYTHING, data, values), np.array([1, 1, 0.5])
    own = np.array([values[f"recurrent_{n}country"][1] for n in ("", "x_by_", "w_by_")]) @ row
    person = {"x": 1, "w": 0.5, "surgeon": 2, "country": "b"}
    surgeon = values["recurrent_surgeon"][2] + values["recurrent_x_by_surgeon"][2]
    curve = fit.mean_events(person, [1])
    assert curve.attrs["label"].endswith("in a new centre")
    assert curve["estimate"].item() == pytest.approx(np.exp(0.1 + own + surgeon + row @ centre @ row / 2), rel=0.02)
    with pytest.raises(jf.DataError, match="'centre' is nested in 'country'"):
        fit.mean_events({"x": 1, "w": 0, "centre": 0}, [1])
    table = fit.centres(by="centre")
    assert table["centre"].tolist()[:3] == ["a/0", "a/1", "b/0"] and table["effect"].unique().tolist() == [
        "Intercept",
        "x",
        "w",
    ]
    np.testing.assert_allclose(np.log(table.query("effect == 'x'")["estimate"]), values["recurrent_x_by_centre"])
    assert len(jf.plot.centres(fit, by="surgeon")) == 2
    with pytest.raises(jf.ModelError, match="Say which, as in by='country'"):
        fit.centres()


@pytest.mark.long
def test_the_sparse_hessian_is_the_dense_one_and_laplaces_gradient_is_that_of_its_value(data, rng):
    study = poisson("(1 + x | country/centre) + (1 | surgeon)")._bind(data)
    joint = Objective(study.target("mle"))
    pattern, z = Pattern(study.layout, study.memberships(data)), rng.normal(0, 0.3, study.layout.size)
    dense = optimizer.hessian(joint, z)[-pattern.size :, -pattern.size :]
    roots, log_volume = pattern.roots(joint, z)
    np.testing.assert_allclose(pattern.solve(roots, dense), np.eye(pattern.size), atol=1e-4)
    assert log_volume == pytest.approx(-np.linalg.slogdet(dense)[1] / 2, abs=1e-4)
    objective = Integrated(joint, study.memberships(data))
    z = z[: objective.size]
    differences = [(objective(z + step)[0] - objective(z - step)[0]) / 2e-3 for step in 1e-3 * np.eye(len(z))]
    np.testing.assert_allclose(objective(z)[1], differences, atol=2e-3)


@pytest.mark.long
def test_an_lkj_prior_sets_the_correlations(data, rng):
    model = poisson("(1 + x + w | surgeon)", priors={"recurrent_correlation": dist.LKJ(3, 5.0)})
    assert_mean(draw_prior(model._bind(data).layout, 4000, rng)["recurrent_correlation"] ** 2, 1 / 12)


@pytest.mark.long
def test_many_groups_are_sampled_as_a_grid_integrates_them(rng, tmp_path):
    group = np.arange(140) // 2
    data = counts(rng, 1 + rng.normal(0, 0.4, 70)[group], centre=group)
    model = poisson("(1 | centre)", priors={"recurrent_log_rate": dist.Normal(1, 1)})
    fit = jf.load(model.sample(data, **QUIET).save(tmp_path / "fit.nc")).extend(50, progress=False)
    assert len(fit._sample.state["slots"]) == 70
    n, u = np.bincount(group, data.frame["n"])[:, None, None, None], np.linspace(-6, 6, 81)
    level, sd = np.meshgrid(np.linspace(0.5, 1.5, 61), np.linspace(0.005, 1, 100), indexing="ij")
    eta = level[..., None] + sd[..., None] * u
    by_group = n * eta - 2 * np.exp(eta) - u**2 / 2
    weights = special.softmax(special.logsumexp(by_group, axis=-1).sum(axis=0) - (level - 1) ** 2 / 2 - 2 * sd**2)
    table = fit.summary().loc[["recurrent_log_rate", "recurrent_sd[centre]"]]
    expected = [(weights * level).sum(), (weights * sd).sum()]
    np.testing.assert_array_less(np.abs(table["mean"] - expected), Z * table["sd"] / np.sqrt(table["ess_bulk"]))
    first = (weights * (special.softmax(by_group[0], axis=-1) * sd[..., None] * u).sum(axis=-1)).sum()
    assert_mean(draws_of(fit, "recurrent_centre")[::10, 0], first)


def test_subgroups_are_standardised_over_their_own_subjects(data):
    model, slopes = poisson("x + w + (0 + x | country)"), np.array([-0.3, 0.0, 0.4])
    truth = {
        "recurrent": [-0.2, 0.5],
        "recurrent_log_rate": 0.0,
        "recurrent_sd": [0.3],
        "recurrent_x_by_country": slopes,
    }
    result, frame = known(model, data, truth).subgroups("x", ["country", "w"], horizon=1), data.frame
    table = result.table.loc["mean_events"].droplevel("arm")
    np.testing.assert_allclose(table.loc["country", "estimate"], np.exp(slopes - 0.2), rtol=1e-4)
    lowest = frame.nsmallest(40, "w")
    rates = np.exp(0.5 * lowest["w"])
    ratio = np.average(np.exp(lowest["country"].map(dict(zip("abc", slopes, strict=True))) - 0.2), weights=rates)
    assert table.loc["w"].iloc[0][["subjects", "control", "estimate"]].tolist() == pytest.approx(
        [40, rates.mean(), ratio], 1e-3
    )
    assert "no interaction of 'x' with 'w'" in " ".join(repr(result).split())
    np.testing.assert_allclose(result.plot("mean_events")[0].lines[0].get_xdata(), table["estimate"])


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("(1 | one)", jf.DataError, "'one' has only 1 level"),
        ("(1 + size | country)", jf.DataError, "'size' never varies within a country"),
        ("(0 | country)", jf.ModelError, "has no effect in it"),
        ("x * (1 | country)", jf.ModelError, "must stand alone"),
        ("(1 | country/country)", jf.ModelError, "name each grouping column once"),
        ("(1 | country) + (1 + x | country)", jf.ModelError, "Two terms would each have a parameter"),
        ("(C(surgeon) + x + w | country)", jf.ModelError, "limit is 6"),
    ],
)
def test_bad_groups_are_refused(data, formula, error, message):
    frame = data.frame.assign(one=1, size=pd.factorize(data.frame["country"])[0])
    with pytest.raises(error, match=message):
        poisson(formula).optimize(jf.read_events(frame, id="id", start="start", stop="stop", count="n"))


def test_a_ratio_in_a_new_group_with_slopes_is_the_median_over_groups(data):
    """It is log-normal about exp(beta), with a mean three times that."""
    truth = {"recurrent": -0.5, "recurrent_log_rate": 0.0, "recurrent_sd": [1.5], "recurrent_x_by_surgeon": np.zeros(5)}
    fit = known(poisson("x + (0 + x | surgeon)"), data, truth)
    curve = fit.mean_events({"x": 1}, 1, versus={"x": 0}, contrast="ratio")
    table = fit.contrasts("x", 1, newdata={"x": [0]})
    assert [curve["estimate"].item(), table.loc["mean_events", "estimate"].item()] == pytest.approx(
        [np.exp(-0.5)] * 2, rel=0.01
    )


def test_subgroups_keep_apart_nested_groups_of_one_name(data):
    table = poisson("x + (1 | country/centre)").optimize(data).subgroups("x", by="centre", horizon=1, draws=5).table
    assert table.loc["mean_events"].loc["centre"]["subjects"].tolist() == [20] * 6
