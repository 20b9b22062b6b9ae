"""Curves under which leaving changes the rates, against lives that are stepped through time by code of their own."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import jfbayes as jf
from jfbayes.analysis.estimands.tipping import crossing
from tests.support import assert_mean, known, weibull

END, SIZE = 4.0, 30_000
TRUTH = {"recurrent[x]": -0.6, "terminal[x]": -0.4, "dropout[x]": 0.5, "theta": 0.7, "gamma": 0.8}
TRUTH |= {"gamma[dropout]": 1.4, "recurrent_log_rate": -0.6, "terminal_log_rate": -2.2, "dropout_log_rate": -1.8}
TRUTH |= {"recurrent_shape": 1.1, "terminal_shape": 1.3, "dropout_shape": 1.0}
MODEL = jf.FrailtyModel(weibull(), weibull(), dropout=weibull(), origin=0)


@pytest.fixture(scope="module")
def data():
    return MODEL.simulate({"x": [0, 1] * 150}, TRUTH, stop=END, seed=1)


def lives(rng, x, after, start=0.0, ill=0.0):
    """Counts and times of death of those alive at `start`. `ill` is added to the log hazard after a first event."""
    u, edges = rng.gamma(1 / 0.7, 0.7, SIZE), np.linspace(0, END, 201)
    left, ever, count, death = np.zeros(SIZE, bool), np.zeros(SIZE, bool), np.zeros(SIZE), np.full(SIZE, np.inf)

    def mean(name, power, lower, upper, gone):
        shape, arm = TRUTH[f"{name}_shape"], np.where(gone & (after == "control"), 0, x)
        factor = np.where(gone, after, 1.0) if isinstance(after, float) else 1.0
        level = np.exp(TRUTH[f"{name}_log_rate"] + TRUTH[f"{name}[x]"] * arm)
        return factor * u**power * level * (upper**shape - lower**shape)

    for lower, upper in pairwise(edges):
        middle = (lower + upper) / 2  # Each half of the leaving and of the events falls on either side of the deaths.
        for first, last in ((lower, middle), (middle, upper)):
            leaves = (rng.exponential(size=SIZE) < mean("dropout", 1.4, first, last, False)) & (first >= start)
            left |= leaves & (first == lower)
            new = rng.poisson(mean("recurrent", 1.0, first, last, left)) * np.isinf(death)
            count, ever = count + new * (first >= start), ever | (new > 0)
            if first == lower:
                dies = rng.exponential(size=SIZE) < mean("terminal", 0.8, lower, upper, left) * np.exp(ill * ever)
                death = np.where(dies & np.isinf(death), middle, death)
            left |= leaves
    return count[death > start], death[death > start]


def value(table):
    return table["estimate"].to_numpy()


@pytest.mark.parametrize("after", ["same", "control", 3.0])
def test_each_choice_agrees_with_simulated_lives(after, data, rng):
    fit, (count, death) = known(MODEL, data, TRUTH), lives(rng, 1, after)
    table, usual = (
        fit.contrasts("x", END, after_dropout=after).xs(1, level="arm"),
        fit.contrasts("x", END).xs(1, level=1),
    )
    assert_mean(count, table.loc["mean_events", "treated"])
    assert_mean(death > END, table.loc["survival", "treated"])
    assert_mean(np.minimum(death, END), table.loc["restricted_mean", "treated"])
    np.testing.assert_allclose(table["control"], usual["control"][table.index], rtol=1e-5)
    by_arm = value(fit.mean_events(times=END, treatment="x", control=0, after_dropout=after))
    against = value(fit.mean_events({"x": 1}, END, versus={"x": 0}, contrast="ratio", after_dropout=after))
    np.testing.assert_allclose(
        [*by_arm, *against], table.loc["mean_events", ["control", "treated", "estimate"]].tolist()
    )
    around = value(fit.survival(times=[1.999, 2, 2.001], treatment="x", after_dropout=after))[3:]
    rate = value(fit.hazard(times=2, treatment="x", after_dropout=after))[1]
    assert rate == pytest.approx((around[0] - around[2]) / 0.002 / around[1], rel=1e-4)


def test_with_previous_events_and_a_later_start(data, rng):
    model = MODEL.replace(terminal=weibull("x + I(previous() > 0)"))
    values = {key: x for key, x in TRUTH.items() if key != "terminal[x]"} | {"terminal": [-0.4, 0.7]}
    fit, (count, death) = known(model, data, values), lives(rng, 1, "control", start=1.0, ill=0.7)
    asked = {"times": END, "treatment": "x", "alive_at": 1, "after_dropout": "control"}
    assert_mean(count, value(fit.mean_events(**asked))[1])
    assert_mean(death > END, value(fit.survival(**asked))[1])


def linked_lives(rng):
    """With a random intercept alone, the link is a log-normal frailty, and the marker's arm is a covariate."""
    flat = jf.Exponential()
    hazards = {"terminal": jf.Hazard("value(y)", flat), "dropout": jf.Hazard("value(y)", flat)}
    model = jf.JointModel({"y": jf.Marker("y ~ x", "1")}, **hazards, origin=0)
    values = {"y": [0.0, -1.0], "y_sigma": 0.5, "y_sd": [0.8], "terminal": [0.7], "dropout": [0.5]}
    values |= {"terminal_log_rate": -1.5, "dropout_log_rate": -1.0}
    fit = known(model, model.simulate({"x": [0, 1] * 20}, values, time="t", visits=[0, 1], stop=END, seed=1), values)
    b = rng.normal(0, 0.8, SIZE)
    leaves, staying, later = rng.exponential(np.exp([1 - 0.5 * (b - 1), 1.5 - 0.7 * (b - 1), 1.5 - 0.7 * b]))
    return fit, b, leaves, staying, later


def test_a_linked_leaver_takes_the_controls_trajectory(rng):
    fit, _, leaves, staying, later = linked_lives(rng)
    found = value(fit.survival(times=END, treatment="x", after_dropout="control"))[1]
    assert_mean(np.where(staying < leaves, staying, leaves + later) > END, found)


def test_a_leavers_marker_jumps_to_the_controls_trajectory(rng):
    fit, b, leaves, staying, later = linked_lives(rng)
    marker, alive = b - (leaves > 2), np.where(staying < leaves, staying, leaves + later) > 2
    for among, sample in {"population": marker, "survivors": marker[alive]}.items():
        found = value(fit.trajectory(times=[0, 2], among=among, treatment="x", after_dropout="control"))
        assert_mean(sample, found[3])
        plain = value(fit.trajectory(times=[0, 2], among=among, treatment="x"))
        np.testing.assert_allclose(found[:3], plain[:3], atol=5e-4)
    doubled = np.where(staying < leaves, staying, leaves + (staying - leaves) / 2) > 2
    assert_mean((b - 1)[doubled], value(fit.trajectory(times=2, among="survivors", treatment="x", after_dropout=2))[1])


@pytest.mark.long
def test_a_tipping_point_is_where_the_contrasts_interval_reaches_no_effect(data):
    fit = MODEL.optimize(data)
    result = fit.tipping_point("x", END, draws=30)
    tip = result.summary().loc[("mean_events", 1), "tipping_point"]
    there = fit.contrasts("x", END, after_dropout=tip, draws=30).loc[("mean_events", 1)]
    assert tip > 1 and there["upper"] == pytest.approx(1, abs=0.01)  # It is interpolated between multipliers.
    at_two = fit.contrasts("x", END, after_dropout=2, draws=30)
    pd.testing.assert_frame_equal(result.table.xs(2.0, level="multiplier"), at_two, rtol=1e-6)
    assert "cannot say which number is true" in " ".join(repr(result).split())
    assert len(result.plot()) == len(result.summary()) == 5


def test_crossings():
    multipliers, rising = np.array([0.25, 0.5, 1, 2, 4]), np.array([-4.0, -3, -2, -1, 1])
    assert crossing(multipliers, rising - 1, rising, 0) == pytest.approx(2**1.5)
    assert crossing(multipliers, rising + 3.5, rising + 4, 0) == pytest.approx(2**-1.5)
    assert crossing(multipliers, rising, rising + 3, 0) == 1
    assert np.isnan(crossing(multipliers, rising - 9, rising - 8, 0))


def test_bad_requests(data, posterior):
    fit = known(MODEL, data, TRUTH)
    for message, call in {
        "no hazard of drop-out": lambda: posterior.tipping_point("x", END),
        "Give treatment=": lambda: fit.survival({"x": 1}, after_dropout="control"),
        "or a positive number": lambda: fit.contrasts("x", after_dropout=-1),
        "joint law": lambda: fit.win_ratio(times=END, treatment="x", versus=0, after_dropout=2),
        "positive numbers": lambda: fit.tipping_point("x", multipliers=[0]),
        "control= names an arm": lambda: fit.survival({"x": 1}, control=0),
    }.items():
        with pytest.raises(jf.ModelError, match=message):
            call()
