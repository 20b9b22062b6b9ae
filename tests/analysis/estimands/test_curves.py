"""Every predicted quantity against whole simulated lives, or a closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jfbayes as jf
from tests import support
from tests.support import MARKER_TRUTH, TRUTH, assert_mean, cohort, events, joint, known, lives, weibull

ONE, TIMES = {"x": [1], "rate": [0.1]}, np.array([2.0, 2.3, 4.0])
CORRELATED = {k: v for k, v in TRUTH.items() if k != "gamma"} | {"theta_terminal": 1.2, "rho": 0.6}
MODELS = {
    "gamma": ({}, TRUTH, {}),
    "lognormal, negative": ({"frailty": "lognormal"}, TRUTH | {"gamma": -0.8}, {"family": "lognormal"}),
    "correlated": ({"frailty": "correlated"}, CORRELATED, {"family": "correlated"}),
    "gap": ({"recurrent": weibull(clock="gap")}, TRUTH, {"gap": True}),
    "cure, excess": (
        {"cure": "1", "population": "rate"},
        TRUTH | {"cure": [np.log(3 / 7)]},
        {"cure": 0.3, "background": 0.1},
    ),
}


@pytest.fixture(scope="module")
def data():
    return events(cohort(np.random.default_rng(support.SEED), 60, follow=6.0).assign(rate=0.1))


def values(table):
    return table["estimate"].to_numpy()


@pytest.mark.parametrize(("options", "parameters", "forward"), MODELS.values(), ids=MODELS)
def test_curves(rng, data, options, parameters, forward):
    fit = known(joint(**options), data, parameters)
    death, times = lives(rng, np.ones(150_000), parameters, end=4.5, **forward)
    for start in (0.0,) if forward.get("gap") else (0.0, 1.5):
        alive, asked = death > start, {"alive_at": start, "net": False}
        assert_mean(death[alive, None] > TIMES, values(fit.survival(ONE, TIMES, **asked)))
        assert_mean(np.minimum(death[alive, None], TIMES) - start, values(fit.restricted_mean(ONE, TIMES, **asked)))
        counts = np.column_stack([((times[alive] > start) & (times[alive] <= t)).sum(axis=1) for t in TIMES])
        assert_mean(counts, values(fit.mean_events(ONE, TIMES, **asked)))
    around = [1.999, 2.0, 2.001]
    survival = values(fit.survival(ONE, around, net=False))
    assert values(fit.hazard(ONE, 2, net=False)) == pytest.approx(np.log(survival[0] / survival[2]) / 0.002, rel=1e-3)
    if not forward.get("gap"):
        slope = np.diff(values(fit.mean_events(ONE, around, net=False))[::2]) / 0.002
        assert values(fit.hazard(ONE, 2, process="recurrent")) == pytest.approx(slope / survival[1], rel=1e-3)


@pytest.mark.parametrize(("options", "parameters", "forward"), MODELS.values(), ids=MODELS)
def test_forecasts(rng, data, options, parameters, forward):
    fit = known(joint(**options), data, parameters)
    death, times = lives(rng, np.ones(300_000), parameters, end=3.5, most=40, **forward)
    # Both die later, and the second has a later recurrence: the forecast must not peek.
    rows = [("a", 0, 3, 0, 1), ("b", 0, 0.7, 1, 0), ("b", 0.7, 2, 1, 0), ("b", 2, 3, 0, 1)]
    new = events(pd.DataFrame(rows, columns=["id", "start", "stop", "event", "death"]).assign(x=1, rate=0.1))
    table = fit.forecast(new, landmark=1, horizon=[0, 2.5]).set_index(["id", "quantity", "horizon"])["estimate"]
    assert (table.xs(0, level="horizon") == 0).all()
    earlier = (times <= 1).sum(axis=1)
    for name, like in (("a", earlier == 0), ("b", (earlier == 1) & (np.abs(times[:, 0] - 0.7) < 0.1))):
        like = like & (death > 1)
        assert_mean(death[like] <= 3.5, table[name, "death", 2.5])
        assert_mean(np.isfinite(times[like]).sum(axis=1) - earlier[like], table[name, "recurrences", 2.5])


def test_closed_forms(data):
    constant = jf.Hazard("x", jf.Exponential())
    parameters = {
        "recurrent": [0.0],
        "terminal": [np.log(2)],
        "recurrent_log_rate": 0,
        "terminal_log_rate": np.log(0.1),
        "theta": 0.5,
        "gamma": 1,
    }
    fit, t = known(joint(recurrent=constant, terminal=constant), data, parameters), np.array([0, 0.01, 3.0])
    treated, untreated = (1 + 0.1 * t) ** -2, (1 + 0.05 * t) ** -2
    np.testing.assert_allclose(values(fit.survival(ONE, t)), treated, rtol=1e-6)
    np.testing.assert_allclose(values(fit.mean_events(ONE, t)), (1 - treated) / 0.2, rtol=1e-5)
    np.testing.assert_allclose(values(fit.restricted_mean(ONE, t)), t / (1 + 0.1 * t), rtol=1e-5)
    np.testing.assert_allclose(values(fit.survival(ONE, t, frailty=3)), np.exp(-0.6 * t))
    np.testing.assert_allclose(
        values(fit.survival(ONE, t, versus={"x": [0]}, contrast="ratio")), treated / untreated, rtol=1e-6
    )
    np.testing.assert_allclose(
        values(fit.survival({"x": [1, 0, 1]}, t, average=True)), (2 * treated + untreated) / 3, rtol=1e-6
    )
    mixed = (0.2 * treated**1.5 + 0.1 * untreated**1.5) / (treated + untreated)
    np.testing.assert_allclose(values(fit.hazard({"x": [1, 0]}, t, average=True)), mixed, rtol=1e-5)
    renewing = known(joint(recurrent=jf.Hazard("x", jf.Exponential(), "gap"), terminal=constant), data, parameters)
    np.testing.assert_allclose(values(renewing.mean_events(ONE, t)), (1 - treated) / 0.2, rtol=4e-3)


def test_breslow_predicts_the_nelson_aalen_curve(data):
    fit = jf.FrailtyModel(jf.Hazard("1", jf.Breslow()), frailty=None).optimize(data, method="mle")
    times = np.sort(data.stop[data.event])
    exposed = ((data.start < times[:, None]) & (data.stop >= times[:, None])).sum(axis=1)
    np.testing.assert_allclose(
        values(fit.mean_events(times=times[[0, 9, -1]])), np.cumsum(1 / exposed)[[0, 9, -1]], rtol=1e-4
    )


def test_overall_survival_uses_the_life_table(data):
    rates = jf.LifeTable.us().match(age=70, sex="sex", year=1990, time_unit="years")
    fit, person = (
        known(joint(population=rates), events(data.frame.assign(sex="male")), TRUTH),
        {"x": [0], "sex": ["male"]},
    )
    table = pd.read_csv(next((support.ROOT / "jfbayes/data/bundled").glob("us_life*"))).set_index(
        ["sex", "age", "year"]
    )["rate"]
    ratio = values(fit.survival(person, 1.5, net=False)) / values(fit.survival(person, 1.5))
    assert ratio == pytest.approx(np.exp(-table["male", 70, 1990] - table["male", 71, 1991] / 2))


def test_theta_near_zero_is_the_model_without_frailty(data):
    fit = known(joint(), data, TRUTH | {"theta": 1e-12})
    np.testing.assert_allclose(values(fit.survival(ONE, TIMES)), np.exp(-np.exp(-2.2) * TIMES**1.4), rtol=1e-5)


def test_the_age_scale_starts_at_the_origin(data):
    aged = events(data.frame.assign(start=data.start + 60, stop=data.stop + 60))
    fit = known(joint(origin=None), aged, TRUTH | {"terminal_log_rate": -4})
    assert fit.survival(ONE).iloc[0][["time", "estimate"]].tolist() == [60, 1]
    expected = np.exp(-np.exp(-4.4) * (62**1.4 - 60**1.4))
    assert values(fit.survival(ONE, 62, frailty=1)) == pytest.approx(expected)
    with pytest.raises(jf.ModelError, match="before the model's origin, 60"):
        fit.survival(ONE, [1, 2])


def test_levels_and_limits(data):
    named = events(data.frame.assign(x=np.where(data.frame["x"], "yes", "no")))
    parameters = {key.replace("[x]", "[x[T.yes]]"): value for key, value in TRUTH.items()}
    fit = known(joint(), named, parameters)
    table = fit.survival({"x": ["yes"]}, TIMES)
    assert list(table) == ["row", "time", "estimate", "lower", "upper"]
    np.testing.assert_allclose(values(table), values(known(joint(), data, TRUTH).survival(ONE, TIMES)))
    with pytest.raises(jf.DataError, match="maybe"):
        fit.survival({"x": ["maybe"]}, TIMES)
    with pytest.warns(jf.JfbayesWarning, match="extrapolate"):
        fit.survival({"x": ["no"]}, 100)
    with pytest.raises(TypeError, match="Did you mean 'alive_at'"):
        fit.survival(alive=1)


def test_a_landmark_at_an_event_counts_that_event(data):
    fit, row = known(joint(), data, TRUTH), np.flatnonzero(data.event)[0]
    at, before = (
        fit.forecast(ids=data.ids[data.subject[row]], landmark=data.stop[row] - e, horizon=1) for e in (0, 1e-9)
    )
    assert (values(at) > 1.1 * values(before)).all()


def test_a_landmark_in_a_gap_carries_the_subjects_own_covariates_on(data):
    rows = [("a", 0, 1, 1), ("a", 3, 4, 0), ("b", 0, 4, 0)]
    new = events(pd.DataFrame(rows, columns=["id", "start", "stop", "x"]).assign(event=0, death=0))
    plain = {k: v for k, v in TRUTH.items() if k not in ("theta", "gamma")}
    table = known(joint(frailty=None), data, plain).forecast(new, landmark=2, horizon=1).query("quantity == 'death'")
    np.testing.assert_allclose(values(table), -np.expm1(-np.exp([-2.2, -1.8]) * (3**1.4 - 2**1.4)))


@pytest.mark.parametrize(("landmark", "units"), [(0, 1), (2.9, 1), (3, 2)])
def test_a_forecast_counts_the_units_that_have_started(landmark, units):
    frame = pd.DataFrame({"id": 1, "side": ["a", "b"], "start": [3, 0], "stop": 5, "event": 0, "death": 0})
    model = jf.FrailtyModel(jf.Hazard("1", jf.Exponential()), frailty=None)
    fit = known(model, events(frame, unit="side", time_unit="years"), {"recurrent_log_rate": 0})
    assert values(fit.forecast(landmark=landmark, horizon=1)) == pytest.approx(units)
    with pytest.raises(jf.DataError, match="different units"):
        fit.forecast(events(frame, unit="side", time_unit="days"), horizon=1)


def test_renewals_do_not_depend_on_the_other_times_asked_for(data):
    parameters = {"recurrent_log_rate": 1, "recurrent_slope": -30}
    fit = known(jf.FrailtyModel(jf.Hazard("1", jf.Gompertz(), "gap"), frailty=None), data, parameters)
    chance = -np.expm1(-np.e / 30)  # Of any further event, and it comes at once: the count is geometric.
    np.testing.assert_allclose(values(fit.mean_events(times=[2, 5])), chance / (1 - chance), rtol=1e-3)


def test_intervals_come_from_the_draws(posterior):
    draws = posterior.idata["posterior"]
    exact = np.exp(-np.exp(draws["terminal_log_rate"]) * 3 ** draws["terminal_shape"]).to_numpy()
    found = posterior.survival({"x": [0]}, 3, frailty=1, level=0.8, draws=4000).iloc[0]
    assert found[["estimate", "lower", "upper"]].tolist() == pytest.approx(
        [exact.mean(), *np.quantile(exact, [0.1, 0.9])]
    )


def test_marker_curves(rng, marker_data):
    fit, person = known(support.marker_model(), marker_data, MARKER_TRUTH), {"w": [0.5]}
    intercept, slope, death = support.marker_people(rng, np.full(200_000, 0.5))
    marker, alive = 11 + intercept[:, None] + (slope[:, None] - 1) * TIMES, death > 2
    assert_mean(death[alive, None] > TIMES, values(fit.survival(person, TIMES, alive_at=2)))
    assert_mean(np.minimum(death[:, None], TIMES), values(fit.restricted_mean(person, TIMES)))
    assert_mean(death[alive] > values(fit.median_survival(person, alive_at=2)), 0.5)
    assert_mean(marker, values(fit.trajectory(person, TIMES)))
    assert_mean(marker[alive], values(fit.trajectory(person, TIMES, alive_at=2)))
    assert_mean(marker[death > 4, 2], values(fit.trajectory(person, 4, among="survivors")))
    lifetime = stats.lognorm(0.6, scale=np.exp(1.55))
    np.testing.assert_allclose(values(fit.hazard(person, TIMES)), lifetime.pdf(TIMES) / lifetime.sf(TIMES))

    # One measurement of 7 at time 2; the one after the landmark must not count.
    like = alive & (np.abs(marker[:, 0] + rng.normal(0, 0.8, len(death)) - 7) < 0.15)
    new = support.markers(
        pd.DataFrame({"id": 1, "t": [2, 3], "y": [7, 50], "w": 0.5, "entry": 0, "stop": 3.5, "death": 1})
    )
    assert_mean(death[like] <= 4, values(fit.forecast(new, landmark=2, horizon=2)))
