"""The time from which curves, contrasts and reports count, and stretches in which almost nobody is at risk."""

import numpy as np
import pandas as pd
import pytest

import jfbayes as jf
from jfbayes import limits
from jfbayes.analysis.estimands import curves
from tests import support

FLAT = jf.Hazard("x", jf.Exponential())
MODEL = jf.FrailtyModel(FLAT, FLAT, frailty=None)
TRUTH = {"recurrent[x]": -0.5, "terminal[x]": -0.7, "recurrent_log_rate": -1.0, "terminal_log_rate": -2.5}
DEATH, EVENTS = np.exp(-2.5 - 0.7 * np.arange(2)), np.exp(-1.0 - 0.5 * np.arange(2))


def ageing(mistake=0.0):
    """Entry from 60 to 80, with subject 7's ages off by the `mistake`."""
    ids = np.arange(200)
    start = 60 + ids / 10 + mistake * (ids == 7)
    return pd.DataFrame({"id": ids, "start": start, "stop": start + 6, "event": ids % 3 == 0, "x": ids % 2}).assign(
        death=ids % 5 == 1
    )


@pytest.fixture(scope="module")
def right():
    return support.known(MODEL, support.events(ageing()), TRUTH)


@pytest.fixture(scope="module")
def mistyped():
    return support.known(MODEL, support.events(ageing(-36)), TRUTH)


CALLS = {
    "survival": lambda fit, **options: fit.survival({"x": 1}, 85, **options),
    "mean_events": lambda fit, **options: fit.mean_events(**options),
    "hazard": lambda fit, **options: fit.hazard({"x": 1}, 70, **options),
    "win_ratio": lambda fit, **options: fit.win_ratio(times=80, treatment="x", versus=0, **options),
    "contrasts": lambda fit, **options: fit.contrasts("x", 80, **options),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_mistyped_age_is_named_and_the_remedy_works(right, mistyped, call):
    with pytest.warns(jf.JfbayesWarning, match=r"From time 24.7 to 60.4, almost .* in subject '7', .* alive_at=60.4\."):
        assert call(mistyped).attrs["alive_at"] == pytest.approx(24.7)
    np.testing.assert_allclose(call(mistyped, alive_at=60.4)["estimate"], call(right, alive_at=60.4)["estimate"])
    assert call(right).attrs["alive_at"] == 60


def test_the_warnings_give_the_unit_of_time():
    fit = support.known(MODEL, support.events(ageing(-36), time_unit="years"), TRUTH)
    with pytest.warns(jf.JfbayesWarning) as caught:
        notes = fit.contrasts("x", 120).attrs["notes"]
    said = " ".join(str(warning.message) for warning in caught)
    assert "The data end at 85.9 years. Predictions up to 120 years" in said
    assert "From 24.7 years to 60.4 years, almost nobody" in said
    assert "The data end at 85.9 years, so these extrapolate the model." in notes


def test_other_stretches_with_nobody_at_risk(right):
    late = support.known(MODEL, support.events(ageing(50)), TRUTH)
    with pytest.warns(jf.JfbayesWarning, match="in subject '7', .* no time past 85.5"):
        late.survival(times=112)
    with pytest.warns(jf.JfbayesWarning, match="From time 0 to 60.4, almost nobody .* alone. To keep"):
        support.known(MODEL.replace(origin=0), right.data, TRUTH).survival(times=70)
    two_waves = support.events(
        pd.concat([ageing(), ageing().eval("id = id + 200\nstart = start + 40\nstop = stop + 40")])
    )
    with pytest.warns(jf.JfbayesWarning, match="From time 85.5 to 100.4"):
        support.known(MODEL, two_waves, TRUTH).survival(times=110)


def test_the_marker_families_warn_too(rng):
    frame = support.marker_cohort(rng, 60, late=0.0)
    data = support.markers(frame.assign(**{name: frame[name] + 30 for name in ("t", "entry", "stop")}))
    joint = jf.JointModel({"y": jf.Marker("y ~ w", "1")}, jf.Hazard("value(y)", jf.Exponential()), origin=0)
    linked = {"y": [10, 2], "y_sigma": 1, "y_sd": 2, "terminal": [-0.1], "terminal_log_rate": -3}
    marker = support.known(support.marker_model(), data, support.MARKER_TRUTH)
    for call in (marker.median_survival, marker.trajectory, support.known(joint, data, linked).survival):
        with pytest.warns(jf.JfbayesWarning, match="From time 0 to 30, nobody is at risk"):
            call({"w": 0})


def test_contrasts_count_from_alive_at(right):
    table = right.contrasts("x", 80, alive_at=70)
    alive = np.exp(-10 * DEATH)
    expected = {"survival": alive, "restricted_mean": (1 - alive) / DEATH, "mean_events": EVENTS * (1 - alive) / DEATH}
    for name, values in expected.items():
        np.testing.assert_allclose(table.loc[(name, 1), ["control", "treated"]].astype(float), values, rtol=1e-5)
    assert table.attrs["alive_at"] == 70 and "from time 70" in " ".join(table.attrs["notes"])
    assert right.contrasts("x", alive_at=84).attrs["horizon"] > 84
    with pytest.raises(jf.ModelError, match="horizon=65 must be after alive_at, 70"):
        right.contrasts("x", 65, alive_at=70)


def test_a_standardised_curve_from_alive_at_is_the_mean_of_the_rows_own(right):
    options = {"newdata": {"x": [0, 1]}, "times": 80, "alive_at": 70, "average": True}
    table = right.survival(**options)
    assert table["estimate"][0] == pytest.approx(np.exp(-10 * DEATH).mean())
    pooled_first = right.survival(**options, weights=np.exp(-10 * DEATH))["estimate"][0]
    assert pooled_first == pytest.approx(np.exp(-20 * DEATH).mean() / np.exp(-10 * DEATH).mean())
    assert "From time 70" in jf.plot.curves(table).get_title("left")


def test_sensitivity_takes_alive_at(posterior):
    early, late = (posterior.sensitivity({"x": 1}, [4], alive_at=start) for start in (0, 3))
    plain = posterior.sensitivity({"x": 1}, [4]).loc["survival(row 0, time 4)"]
    assert early.loc["survival(row 0, time 4, from 0)"].tolist() == plain.tolist()
    assert late.loc["survival(row 0, time 4, from 3)", "prior"] != plain["prior"] and late.attrs["alive_at"] == 3


@pytest.mark.parametrize("alive_at, start", [(None, "24.7"), (70, "70")])
def test_a_reports_tables_and_figures_count_from_one_time(mistyped, alive_at, start, tmp_path, monkeypatch, recwarn):
    monkeypatch.setattr("jfbayes.output.report.checks.section", lambda *_: [])
    page = mistyped.report(tmp_path / "report.html", treatment="x", horizon=80, alive_at=alive_at).read_text("utf-8")
    assert page.count(f"among those alive at time {start} and counting from then") == 3  # Finding, table and figures.
    assert f"{100 * np.exp(-(80 - float(start)) * DEATH[1]):.1f}% against" in page
    warned = any("subject '7'" in str(warning.message) for warning in recwarn)
    assert warned == ("Look for a mistyped date or age in 1 subject" in page) == (alive_at is None)


def test_limits_are_checked_before_any_prediction(posterior, monkeypatch):
    monkeypatch.setattr(curves.RequestedCurve, "prediction", lambda *_: pytest.fail("It began."))
    monkeypatch.setattr(type(posterior._study), "forecasts", None)
    many, most = np.linspace(0, 4, 700_000), np.linspace(0, 4, limits.TIMES)
    for message, call in {
        "times has 700,000 values": lambda: posterior.survival({"x": 1}, many),
        "horizon has 700,000 values": lambda: posterior.forecast(horizon=many),
        "would hold 600,000,000 numbers": lambda: posterior.survival({"x": np.arange(30)}, most),
        "would hold 800,000,000 numbers": lambda: posterior.sensitivity({"x": [0, 1]}, most),
        "Each draw .* 600,000,000": lambda: posterior.survival({"x": np.arange(6000)}, most, average=True),
        "level must lie": lambda: posterior.survival(level=95),
    }.items():
        with pytest.raises(jf.ModelError, match=message):
            call()
