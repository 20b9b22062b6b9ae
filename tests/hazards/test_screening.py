"""Designs that are refused, or named, before any fitting."""

import numpy as np
import pandas as pd
import pytest

import jfbayes as jf
from tests.support import TRUTH, cohort, events, joint, weibull

GAP = weibull(clock="gap")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"x": 1}, {}, r"'x'.* constant|onstant.*'x'"),
        ({"y": lambda f: 1 - 2 * f["x"]}, {"terminal": weibull("x + y")}, "ollinear|combination"),
        ({"death": 0}, {}, "'death' has no deaths at all"),
        ({}, {"recurrent": GAP}, "gap clock needs the time of the last recurrence"),
        ({}, {"origin": 1.0}, "before the origin"),
        ({"rate": -1.0}, {"population": "rate"}, "'rate' has a negative rate for"),
        ({"y": lambda f: f["stop"]}, {"cure": "y"}, "'y' changes within"),
        ({}, {"ascertainment": jf.NoEventBefore(2.0)}, "known to be alive at the end of the window"),
        ({}, {"ascertainment": jf.NoEventBefore(9.0), "terminal": None}, r"contradict NoEventBefore.* subjects \('"),
        ({}, {"ascertainment": jf.AtLeastOneEvent(), "terminal": None}, r"contradict AtLeastOneEvent.* subjects \('"),
    ],
)
def test_refusals(late_frame, change, options, message):
    with pytest.raises(jf.DataError, match=message):
        joint(**options).optimize(events(late_frame.assign(**change)))


def test_an_event_at_time_zero_is_refused_only_by_weibull():
    frame = pd.DataFrame({"id": [1, 1, 2], "time": [0, 3, 2], "status": [1, 0, 1]})
    data = jf.read_events(frame, id="id", stop="time", event="status")
    with pytest.raises(jf.DataError, match=r"'time' has recurrences at time 0 .* subject '1'"):
        jf.FrailtyModel(weibull("1")).optimize(data)
    constant = jf.FrailtyModel(jf.Hazard("1", jf.Exponential()), frailty=None)
    assert constant.log_likelihood(data, {"recurrent_log_rate": 1}).sum() == pytest.approx(2 - 5 * np.e)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"x": lambda f: np.where(f["death"], "a", "b")}, {}, "'x' has no deaths at level 'b'"),
        ({}, {"terminal": jf.Hazard("x", jf.Piecewise([0.001, 2]))}, "no deaths from 'the start to 0.001'"),
        ({"x": lambda f: (1 - f["death"]) * (1 + f["x"])}, {"terminal": weibull("C(x)")}, "no deaths at level 1, 2"),
        ({"rate": 40.0}, {"population": "rate"}, "mistake in units"),
        ({}, {"recurrent": None}, "With deaths alone"),
    ],
)
def test_warnings(late_frame, change, options, message):
    with pytest.warns(jf.JfbayesWarning, match=message):
        joint(**options)._screened(events(late_frame.assign(**change)))


def test_a_sound_design_gets_no_warning(late_frame):
    assert joint(population="rate")._bind(events(late_frame.assign(rate=0.05))).screen() == []


def test_shuffled_rows_with_a_missing_value(late_frame):
    frame = late_frame.astype({"x": float})
    victim = frame["id"][frame["id"].duplicated()].iloc[0]
    frame.loc[frame.index[frame["id"] == victim][-1], "x"] = np.nan
    data = events(frame.sample(frac=1, random_state=0))
    with pytest.raises(jf.DataError, match=rf"(?s)'x'.*'{victim}'.*missing=\"drop\""):
        joint().log_likelihood(data, TRUTH)
    with pytest.warns(jf.JfbayesWarning, match=f"Dropped subject '{victim}'"):
        found = joint(missing="drop").log_likelihood(data, TRUTH)
    pd.testing.assert_series_equal(found, joint().log_likelihood(events(late_frame), TRUTH).drop(str(victim)))


def test_units_must_agree_on_terminal_covariates():
    frame = pd.DataFrame({"id": 1, "side": ["l", "r"], "start": 0, "stop": 2, "event": [1, 0], "death": 1, "x": [0, 1]})
    with pytest.raises(jf.DataError, match="differs between units"):
        joint().log_likelihood(events(frame, unit="side"), TRUTH)


@pytest.mark.parametrize(("follow", "cautioned"), [(0.5, True), (40.0, False)])
def test_short_follow_up_cannot_show_cure(rng, follow, cautioned):
    study = joint(cure="1")._bind(events(cohort(rng, 100, follow=follow, cure=0.3)))
    values = study.values(TRUTH | {"cure": [-0.8]})
    assert any("too short" in text for text in study.cautions(values, {"theta": np.ones(5)})) == cautioned


@pytest.mark.parametrize(
    ("rho_sd", "log_theta_sd", "cautioned"), [(0.05, 0.1, False), (0.3, 0.1, True), (0.05, 0.8, True)]
)
def test_a_fit_says_when_rho_is_barely_informed(rng, late_data, rho_sd, log_theta_sd, cautioned):
    draws = {"rho": rng.normal(0.4, rho_sd, 1000), "theta_terminal": rng.lognormal(0, log_theta_sd, 1000)}
    found = joint(frailty="correlated")._bind(late_data).cautions({}, draws)
    assert any("barely inform rho" in text for text in found) == cautioned


def test_a_life_table_refuses_current_age(late_frame):
    rates = jf.LifeTable.us().match(age="age", sex="sex", year=1990, time_unit="years")
    with pytest.raises(jf.DataError, match="'age' changes within"):
        joint(population=rates).log_likelihood(
            events(late_frame.assign(age=60 + late_frame["start"], sex="male")), TRUTH
        )


def test_an_instant_of_one_unit_cannot_set_the_covariates_of_death():
    frame = pd.DataFrame(
        {"id": 1, "side": ["l", "r"], "start": [0, 2], "stop": [9, 2], "event": 1, "death": 0, "x": [0, 1]}
    )
    with pytest.raises(jf.DataError, match="differs between units"):
        joint().log_likelihood(events(frame, unit="side"), TRUTH)


def test_a_window_that_no_row_covers_gets_a_warning(late_frame):
    assert "not corrected" in joint(ascertainment=jf.NoEventBefore(1e-3))._bind(events(late_frame)).screen()[0]


def test_a_splines_coefficients_are_not_taken_for_anothers(late_data):
    spline, few = jf.Spline([2.0]), late_data.subset(late_data.exit < 5)
    model = jf.FrailtyModel(jf.Hazard("1", spline), frailty=None, origin=0)
    summary = dict(zip(model._bind(late_data).rows, [0, 0, 0, -2, 1], strict=True))
    with pytest.raises(jf.ModelError, match="not a parameter"):
        model.log_likelihood(few, summary)
    pinned = model.replace(recurrent=jf.Hazard("1", jf.Spline([2.0], end=late_data.exit.max())))
    np.testing.assert_allclose(pinned.log_likelihood(few, summary), model.log_likelihood(late_data, summary)[few.ids])
