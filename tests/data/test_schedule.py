"""Curves along covariates that change, against closed forms and a forward simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import jfbayes as jf
from tests import support
from tests.families.linked import world as linked
from tests.support import TRUTH, assert_mean, known

PLANS = pd.DataFrame({"plan": ["late", "never", "late", "late"], "from": [2.5, 0, 0.5, 1], "x": [0, 0, 0, 1]})
SCHEDULE, TIMES = jf.Schedule(PLANS, time="from", id="plan"), np.array([0.7, 1.0, 2.0, 4.0])


def value(table):
    return table["estimate"].to_numpy().reshape(table["row"].nunique(), -1)


def cumulative(name, t):
    """Under the plan "late", which is treated from 1 to 2.5."""
    shape, rate, ratio = TRUTH[f"{name}_shape"], np.exp(TRUTH[f"{name}_log_rate"]), np.exp(TRUTH[f"{name}[x]"])
    return rate * (t**shape + (ratio - 1) * (np.clip(t, 1, 2.5) ** shape - 1))


@pytest.fixture(scope="module")
def fit(late_data):
    return known(support.joint(origin=0), late_data, TRUTH)


def test_closed_forms_at_a_given_frailty(fit):
    table = fit.survival(SCHEDULE, TIMES, frailty=1, alive_at=0.6)
    assert table.attrs["rows"] == ["late", "never"]
    np.testing.assert_allclose(value(table)[0], np.exp(cumulative("terminal", 0.6) - cumulative("terminal", TIMES)))
    slope = (cumulative("terminal", TIMES) - cumulative("terminal", TIMES - 1e-7)) / 1e-7
    np.testing.assert_allclose(value(fit.hazard(SCHEDULE, TIMES, frailty=1))[0], slope, rtol=1e-5)
    np.testing.assert_allclose(
        value(fit.mean_events(SCHEDULE, TIMES))[1:], value(fit.mean_events({"x": 0}, TIMES)), 1e-5
    )


def test_estimands_agree_with_simulated_lives(fit, rng):
    grid, size = np.linspace(0, 4, 4001), 40_000
    u = rng.gamma(1 / TRUTH["theta"], TRUTH["theta"], size)
    death = np.interp(rng.exponential(size=size) / u ** TRUTH["gamma"], cumulative("terminal", grid), grid, right=9)
    there = death > 1.5
    count = rng.poisson(u * (cumulative("recurrent", np.clip(death, 1.5, 4)) - cumulative("recurrent", 1.5)))[there]
    lived, later = np.minimum(death[there], 4) - 1.5, {"alive_at": 1.5}
    assert_mean(death[:, None] > TIMES, value(fit.survival(SCHEDULE, TIMES))[0])
    assert_mean(count, value(fit.mean_events(SCHEDULE, 4, **later))[0])
    assert_mean(lived, value(fit.restricted_mean(SCHEDULE, 4, **later))[0])
    assert_mean(np.minimum(death, 4), value(fit.restricted_mean(SCHEDULE, 4))[0])
    rates = rng.poisson(u * cumulative("recurrent", np.minimum(death, 4))) / np.minimum(death, 4)
    assert_mean(rates, value(fit.while_alive(SCHEDULE, 4, "patient"))[0])
    assert value(fit.win_ratio(SCHEDULE, 4, versus={"x": 0}))[:, 0] == pytest.approx(
        [1 / value(fit.win_ratio({"x": 0}, 4, versus=jf.Schedule(PLANS.query("plan == 'late'")))).item(), 1], rel=1e-3
    )


def test_illness_and_death_along_a_plan(rng):
    """Without frailty, the curve from the change on is the held one's, for the well and for the ill."""
    frame = support.cohort(rng, 60)
    rate = jf.Exponential()
    model = jf.FrailtyModel(jf.Hazard("x", rate), jf.Hazard("x + I(previous() > 0)", rate), frailty=None)
    values = {"recurrent": [0.7], "terminal": [-0.5, 1.0], "recurrent_log_rate": -1.0, "terminal_log_rate": -2.0}

    def moves(x, time):
        onset, well, ill = np.exp([-1 + 0.7 * x, -2 - 0.5 * x, -1 - 0.5 * x])
        return expm(time * np.array([[-onset - well, onset], [0, -ill]]))

    found = known(model, support.events(frame), values).survival(SCHEDULE, 4)
    assert value(found)[0] == pytest.approx((moves(0, 1) @ moves(1, 1.5) @ moves(0, 1.5))[0].sum(), rel=1e-5)


def test_a_linked_model_along_a_plan(rng):
    """With a link of 0, the marker drops out and the closed form holds."""
    data = linked.read(*linked.tables(rng, 30))
    model = jf.JointModel({"y": jf.Marker("y ~ t", "1")}, support.weibull("x + value(y)"), origin=0)
    values = {key: x for key, x in TRUTH.items() if key.startswith("terminal")} | {"terminal[value(y)]": 0.0}
    fit = known(model, data, values | {"y": [0.5, 0.3], "y_sigma": 0.6, "y_sd": [0.7]})
    np.testing.assert_allclose(value(fit.survival(SCHEDULE, TIMES))[0], np.exp(-cumulative("terminal", TIMES)), 1e-5)
    slope = (cumulative("terminal", TIMES) - cumulative("terminal", TIMES - 1e-7)) / 1e-7
    np.testing.assert_allclose(value(fit.hazard(SCHEDULE, TIMES))[0], slope, rtol=1e-5)


def test_bad_schedules(fit, late_data, marker_posterior):
    cured = known(support.joint(cure="x"), late_data, TRUTH | {"cure": [0.0, 1.0]})
    for message, call in {
        "two rows at the same time": lambda: jf.Schedule(PLANS.assign(**{"from": 1})),
        "'plan' is missing in row 1": lambda: jf.Schedule(PLANS.assign(plan=["a", None, "a", "a"]), id="plan"),
        "start": lambda: jf.Schedule(PLANS, time="start"),
        "'x' changes within a plan.*cure formula": lambda: cured.survival(SCHEDULE, 1),
        "takes no Schedule": lambda: marker_posterior.survival(jf.Schedule({"from": [0, 1], "w": [0, 1]}), 1),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
