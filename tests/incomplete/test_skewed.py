"""The scale on which a continuous column is imputed, and the predictors that no formula names."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import jfbayes as jf
from tests import support
from tests.incomplete import cohorts
from tests.incomplete.cohorts import RATES, blanked, flat, likelihood, model

SHAPES = {
    "zeros": lambda p: stats.lognorm.ppf(np.clip((p - 0.3) / 0.7, 0, 1), 1),
    "centred": lambda p: stats.gamma.ppf(p, 1) - 1,
    "left": lambda p: 10 - stats.gamma.ppf(p, 1),
    "ceiling": lambda p: np.minimum(stats.norm.ppf(p), 0.6),
}
LIFE_TABLE = {"age": [0, 60, 70, 80], "male": [0.01, 0.02, 0.04, 0.1], "female": [0.005, 0.01, 0.03, 0.08]}


def column(rng, shape, size=120):
    """The values seen are the law's quantiles, so that no seed changes their shape."""
    values = np.full(size, np.nan)
    values[: size * 3 // 4] = SHAPES[shape]((np.arange(size * 3 // 4) + 0.5) / (size * 3 // 4))
    return rng.permutation(values)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_posterior_does_not_depend_on_a_columns_unit_or_zero(rng, shape):
    frame = cohorts.table(rng, 120, x=column(rng, shape), w=blanked(np.arange(120) % 2, 7))
    fitted, found = model("x + w", missing={"x": "1"}), []
    for unit, zero in [(1, 0), (1000, 0), (1e-3, 0), (1.8, 32)]:
        study = fitted._bind(support.events(frame.assign(x=zero + unit * frame["x"])))
        values = study.layout.forward(np.linspace(-0.3, 0.3, study.layout.size))[0]
        seen = study.data.frame["x"].iloc[study.data.first_rows].notna()
        scale = study.chain.covariates[0].scale
        exact = seen & (scale.censored(scale.forward(study.data.frame["x"].iloc[study.data.first_rows])) == 0)
        found.append([*(study.pointwise(values) + exact * np.log(unit)), values["terminal"][0] * unit])
    np.testing.assert_allclose(found[1:], found[:1] * 3, atol=1e-7)


def test_zeros_are_censored_and_a_blank_may_be_one(rng):
    frame = cohorts.table(rng, 120, x=column(rng, "zeros"))
    study = model()._bind(support.events(frame))
    (mean,), sd = study.chain.pilot["impute_x"] + 0.1, 1.1 * study.chain.pilot["impute_x_sd"]
    values = study.values(RATES | {"recurrent": 0.1, "terminal": -0.2, "impute_x": mean, "impute_x_sd": sd})
    power, zero, unit, *_ = study.chain.covariates[0].scale
    rows = cohorts.records(frame).loc[study.data.ids.astype(int)]
    least, most = rows["x"][rows["x"] > 0].min() / 2, 1.5 * rows["x"].max()

    def below(x):
        return stats.norm.cdf(special.boxcox((x - zero) / unit, power), mean, sd)

    expected, grid = [], np.geomspace(least, most, 4001)
    for row in rows.itertuples():
        x = grid if np.isnan(row.x) else row.x
        given, none = likelihood(row, 0.1 * x, -0.2 * x), below(least) * likelihood(row, 0, 0)
        if np.isnan(row.x):
            expected.append(none + integrate.trapezoid(given, below(grid)) + (1 - below(most)) * given[-1])
        else:
            expected.append(given * (below(x + 1e-6) - below(x - 1e-6)) / 2e-6 if x else none)
    np.testing.assert_allclose(study._at_level(2).pointwise(values), np.log(expected), atol=1e-3)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_blank_with_no_outcome_has_the_law_of_the_column(rng, shape):
    """A normal law misses each of these by over 0.1."""
    x = column(rng, shape, 400)
    study = model("x", "1")._bind(support.events(cohorts.table(rng, 400, x=x)))
    seen = np.sort(x[~np.isnan(x)])
    values = study.values(RATES | {"recurrent": 0} | study.chain.pilot)
    copies, _, shares = study.copies(study.data.subset(np.isnan(x)[study.data.ids.astype(int)]), dense=True)
    imputed, weights = copies.frame["x"].iloc[copies.first_rows].to_numpy(), shares(values)
    points = (seen[1:] + seen[:-1])[np.diff(seen) > 0] / 2
    found = (imputed < points[:, None]) @ weights / weights.sum()
    np.testing.assert_allclose(found, np.searchsorted(seen, points) / len(seen), atol=0.05)


def test_the_censored_regression_is_the_maximum_likelihood_fit(rng):
    from jfbayes.incomplete.scales import tobit

    x = np.column_stack([np.ones(200), rng.normal(size=200)])
    y = np.clip(x @ [0.2, 1.0] + rng.normal(size=200), -0.3, 2.0)
    side = 1.0 * (y == -0.3) - (y == 2.0)

    def loss(p):
        law = stats.norm(x @ p[:2], np.exp(p[2]))
        return -np.select([side > 0, side < 0], [law.logcdf(y), law.logsf(y)], law.logpdf(y)).sum()

    found, exact = tobit(x, y[:, None], side), optimize.minimize(loss, np.zeros(3)).x
    np.testing.assert_allclose([*found.coefficients[:, 0], np.log(found.sd[0])], exact, atol=1e-4)


def test_the_scale_is_saved_and_a_new_patient_may_lie_outside_it(rng, tmp_path):
    study = model()._bind(support.events(cohorts.table(rng, 120, x=column(rng, "centred"))))
    fit = support.known(model(), study.data, dict.fromkeys(study.rows, 0.3))
    again = jf.load(fit.save(tmp_path / "fit.nc"))
    assert again._study.chain.covariates[0].scale == fit._study.chain.covariates[0].scale
    patients = pd.DataFrame({"id": [1, 2], "start": 0, "stop": 1, "event": 0, "x": [-5, None]})
    both, alone = (again.forecast(rows, horizon=1).query("id == '1'")["estimate"] for rows in (patients, patients[:1]))
    np.testing.assert_allclose(both, alone, rtol=1e-5)


@pytest.mark.filterwarnings("error")
def test_a_fit_that_an_earlier_version_saved_keeps_its_models():
    folder = support.ROOT / "tests/fixtures/imputation"
    fit, expected = jf.load(folder / "skewed-excess.nc"), pd.read_csv(folder / "skewed-excess.imputed.csv")
    ends = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(fit.imputed(draws=4)[ends], expected[ends], rtol=1e-8)
    assert all(kind in repr(fit._study.notes()) for kind in ("log(1 + x)", "cube root", "log-normal"))


@pytest.fixture
def registry(rng):
    people = pd.DataFrame({"age": rng.uniform(50, 85, 200), "sex": rng.choice(["female", "male"], 200)})
    return people.assign(x=blanked(np.arange(200) % 2), time=rng.uniform(0.1, 5, 200), died=rng.integers(2, size=200))


def excess(formula, population):
    return jf.FrailtyModel(terminal=flat(formula), frailty=None, population=population, missing="impute")


def read(people):
    return jf.read_subjects(people, stop="time", terminal="died", time_unit="years")


def test_under_excess_hazard_a_blank_is_predicted_by_the_life_tables_columns(registry):
    table = jf.LifeTable.read(LIFE_TABLE, year=None, rate=["male", "female"])
    fitted = excess("x", table.match(age="age", sex="sex", time_unit="years"))
    values = {"terminal": 0.7, "terminal_log_rate": -2.0, "impute_x": [-7.0, 0.1, 0.5]}
    band, male = np.searchsorted([60, 70, 80], registry["age"] + registry["time"]), registry["sex"] == "male"
    other = np.where(male, np.take(LIFE_TABLE["male"], band), np.take(LIFE_TABLE["female"], band))
    chance, expected = special.expit(-7 + 0.1 * registry["age"] + 0.5 * male), 0.0
    for x, share in enumerate([1 - chance, chance]):
        rate = np.exp(-2 + 0.7 * x)
        expected += (
            (registry["x"] != 1 - x) * share * (rate + other) ** registry["died"] * np.exp(-rate * registry["time"])
        )
    found = fitted.log_likelihood(read(registry), values)
    np.testing.assert_allclose(found.set_axis(found.index.astype(int)).sort_index(), np.log(expected), atol=1e-9)


def test_a_date_of_diagnosis_predicts_as_a_year_and_no_column_comes_twice(registry):
    people = registry.assign(seen=pd.Timestamp("2000-01-01") + pd.to_timedelta(np.arange(200) * 10, "D"))
    population = jf.LifeTable.us().match(age="age", year="seen", sex="sex", time_unit="years")
    study = excess("x + sex + scale(age)", population)._bind(read(people))
    assert study.chain.links[0].labels == ["Intercept", "sex[T.male]", "scale(age)", "seen"]
    assert not study.chain.cautions and np.isfinite(study.pointwise(study.layout.forward(np.zeros(8))[0])).all()


def test_a_column_of_rates_predicts_unless_it_gives_away_the_time_of_exit(registry):
    people = registry.assign(rate=np.exp(0.09 * (registry["age"] + registry["time"]) - 10), time=5 - registry["time"])
    assert "log(rate)" in excess("x + age", "rate")._bind(read(people)).chain.links[0].labels
    people["time"] = registry["time"]
    assert "log(rate)" not in excess("x + age", "rate")._bind(read(people)).chain.links[0].labels


def test_the_end_of_a_window_of_ascertainment_is_a_predictor(rng):
    frame = cohorts.table(rng, x=blanked(np.arange(40) % 2))
    people = frame.groupby("id")
    frame = frame.assign(until=people["stop"].transform("max"), death=0)[people["event"].transform("max") > 0]
    fitted = jf.FrailtyModel(flat("x"), missing="impute", ascertainment=jf.AtLeastOneEvent(0, "until"))
    assert fitted._bind(support.events(frame)).chain.links[0].labels == ["Intercept", "until"]
