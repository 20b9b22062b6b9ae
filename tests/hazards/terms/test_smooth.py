import numpy as np
import pandas as pd
import pytest
from scipy.integrate import simpson

import jfbayes as jf
from jfbayes.hazards.terms.smooth import wiggles
from tests.inference.programs.examples import counts, poisson
from tests.support import SEED, Z, known


def wave(age):
    return 0.6 * np.sin(age / 8)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(SEED)
    age, sex = rng.uniform(30, 90, 1000), rng.choice(["f", "m"], 1000)
    return counts(
        rng, 2 + np.where(sex == "f", wave(age), 0.01 * (age - 60)), age=age, sex=sex, three=np.arange(1000) % 3
    )


@pytest.fixture(scope="module")
def fit(data):
    return poisson("s(age, by=sex)").optimize(data)


def test_the_prior_penalises_the_integrated_squared_curvature():
    knots = np.array([0, 1, 1.5, 4, 7, 8.0])
    (spline, sds), x = wiggles(knots), np.linspace(0, 8, 1601)
    bends = spline(x, 2) * sds
    penalty = simpson(bends[:, :, None] * bends[:, None], x=x, axis=0)
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(4), atol=1e-6)
    np.testing.assert_allclose(np.column_stack([knots**0, knots]).T @ spline(knots), 0, atol=1e-9)


def test_a_smooth_finds_a_wave_and_a_line(fit):
    ages = np.array([35.0, 45, 70, 85])
    table = fit.shape("age", ages, reference=60)
    truth, error = np.append(wave(ages) - wave(60), 0.01 * (ages - 60)), np.log(table["upper"] / table["lower"]) / 3.92
    assert list(table) == ["sex", "value", "estimate", "lower", "upper"] and error.max() < 0.1
    np.testing.assert_array_less(np.abs(np.log(table["estimate"]) - truth), Z * error)
    means = fit.mean_events({"age": [*ages, 60], "sex": "f"}, [1])["estimate"].to_numpy()
    np.testing.assert_allclose(means[:4] / means[4], table["estimate"][:4], rtol=1e-6)


def test_past_the_data_it_goes_on_straight_and_warns(fit):
    with pytest.warns(jf.JfbayesWarning, match="goes on as a straight line"):
        logs = np.log(fit.shape("age", [95, 100, 105]).query("sex == 'f'")["estimate"])
    assert np.diff(logs, 2) == pytest.approx(0, abs=1e-9)
    with pytest.warns(jf.JfbayesWarning, match="as at 20"):
        fit.mean_events({"age": 20, "sex": "f"}, [1])


def test_its_shape_stands_in_the_place_of_its_coefficients(fit, tmp_path):
    assert not len(fit.effects()) and "recurrent_roughness[s(age, by=sex)]" in fit.summary().index
    assert "Curved effects" in repr(fit) == repr(jf.load(fit.save(tmp_path / "fit.nc")))
    assert "against" in jf.plot.forest(fit).get_yticklabels()[0].get_text()
    np.testing.assert_allclose(jf.plot.shape(fit, "age").lines[0].get_ydata(), fit.shape("age")["estimate"][:51])
    assert "penalised natural cubic spline of age for each sex" in fit.methods()


def test_a_pilots_knots_go_with_its_parameters(data, fit):
    older = jf.read_events(data.frame.query("age > 50"), id="id", start="start", stop="stop", count="n")
    other = known(fit._study.terms.pinned(), older, fit.summary()["estimate"])
    np.testing.assert_allclose(*(each.shape("age", [55, 80], 60)["estimate"] for each in (fit, other)))


def test_the_reference_is_the_median_of_subjects_and_not_of_rows():
    ages = np.array([40, 50, 60, 70, *[80] * 9])
    rows = pd.DataFrame({"id": ages, "age": ages, "stop": np.arange(1.0, 14), "event": 1})
    data = jf.read_events(rows, id="id", stop="stop", event="event")
    fit = known(poisson("poly(age, 2, raw=True)"), data, {"recurrent": [0.02, -1e-4], "recurrent_log_rate": 0})
    assert fit.shape("age").attrs["reference"] == 60


def test_a_basis_has_a_shape_and_a_true_measure(data):
    fit = known(poisson("poly(age, 2, raw=True)"), data, {"recurrent": [0.02, -1e-4], "recurrent_log_rate": 0})
    assert fit.shape("age", [40], 60)["estimate"].item() == pytest.approx(np.exp(-0.4 + 0.2))
    assert set(fit.effects()["measure"]) == {"exp of a basis coefficient"} and "basis" not in repr(fit)
    with pytest.raises(jf.ModelError, match="Did you mean 'age'"):
        fit.shape("agee")


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("s(three)", jf.DataError, "at least 4 different values"),
        ("s(age, k=2)", jf.ModelError, "k must be a whole number"),
        ("s(age, bs='cr')", jf.ModelError, "takes one column, and then by="),
        ("sex * s(age)", jf.ModelError, r"write s\(age, by=sex\)"),
    ],
)
def test_a_bad_smooth_is_refused(data, formula, error, message):
    with pytest.raises(error, match=message):
        poisson(formula).optimize(data)


def test_maximum_likelihood_is_refused_and_the_units_play_no_part(data, fit):
    with pytest.raises(jf.ModelError, match="smoothed by its prior"):
        fit.model.optimize(data, method="mle")
    days = jf.read_events(
        data.frame.assign(age=365 * data.frame["age"]), id="id", start="start", stop="stop", count="n"
    )
    pd.testing.assert_series_equal(
        fit.model.optimize(days).shape("age")["estimate"], fit.shape("age")["estimate"], rtol=1e-4
    )
