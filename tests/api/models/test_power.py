import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jfbayes as jf
from jfbayes.analysis.planning.trials import END, TrialDesign
from jfbayes.api.models.power import PowerPlan, covariates_of, truth_of
from tests import support
from tests.support import FALSE_ALARM, SEED, assert_mean

MODEL = jf.FrailtyModel(terminal=jf.Hazard("arm", jf.Exponential()), frailty=None)
DESIGN = {"treatment": "arm", "accrual": 2.0, "follow_up": 1.0, "dropout": 0.1, "method": "mle", "seed": SEED}


def truth(effect):
    return {"terminal[arm]": effect, "terminal_log_rate": np.log(0.5)}


def power(effect=0.0, sizes=130, **options):
    return MODEL.power(truth(effect), sizes, **{"test": "terminal[arm]"} | DESIGN | options)


@pytest.mark.parametrize("effect", [0.0, -0.5])
@pytest.mark.long
def test_power_is_that_of_the_formula_for_exponential_times(effect):
    hazards = 0.5 * np.exp([0, effect])
    leaving = hazards + 0.1
    deaths = 65 * hazards / leaving * (1 - (np.exp(-leaving) - np.exp(-3 * leaving)) / (2 * leaving))
    score, found = abs(effect) / np.sqrt((1 / deaths).sum()), power(effect, replicates=50)
    expected, row = stats.norm.sf(1.96 - score) + stats.norm.cdf(-1.96 - score), found.table.iloc[0]
    assert stats.binomtest(round(50 * row["power"]), 50, expected).pvalue > FALSE_ALARM
    assert row["mc_error"] == pytest.approx(np.sqrt(row["power"] * (1 - row["power"]) / 50))
    assert_mean(found.studies["deaths"], deaths.sum())
    assert_mean(found.studies["estimate"], effect)


def test_an_estimand_is_tested_on_the_log_scale():
    """With deaths alone, the win ratio is the inverse of the hazard ratio."""
    found = power(-0.5, test=["terminal[arm]", "win_ratio"], replicates=2)
    slope, wins = (found.studies.query("test == @name") for name in found.table["test"])
    np.testing.assert_allclose(wins["estimate"], -slope["estimate"], rtol=1e-4)
    widths = [(own["upper"] - own["lower"]).to_numpy() for own in (slope, wins)]
    np.testing.assert_allclose(*widths, rtol=support.Z / np.sqrt(2 * 200))
    assert len(found.plot().get_legend().get_texts()) == 2 and "at time 1" in repr(found)
    plt.close("all")


def test_a_rerun_resumes_and_another_plan_does_not(tmp_path, monkeypatch):
    with ThreadPoolExecutor(2) as executor:
        first = power(replicates=3, directory=tmp_path, executor=executor)
    fitted, fit = [], PowerPlan._fit
    monkeypatch.setattr(PowerPlan, "_fit", lambda *arguments: fitted.append(1) or fit(*arguments))
    pd.testing.assert_frame_equal(power(replicates=4, directory=tmp_path).studies[:3], first.studies)
    assert len(fitted) == 1
    for change in ({"effect": 0.1}, {"dropout": 0.2}, {"allocation": {0: 1, 1: 2}}):
        power(replicates=1, directory=tmp_path, **change)
    assert len(fitted) == 4


def test_a_study_that_cannot_be_fitted_counts_as_showing_nothing(monkeypatch):
    fits, fit = iter([True, False, True, True]), PowerPlan._fit
    monkeypatch.setattr(PowerPlan, "_fit", lambda *arguments: fit(*arguments) if next(fits) else 1 / 0)
    with pytest.warns(jf.JfbayesWarning, match="count as showing nothing"):
        assert power(2.0, replicates=4).table[["power", "failed"]].iloc[0].tolist() == [0.75, 1]


@pytest.mark.parametrize("follow_up", [0.5, 9.0])
def test_a_pilot_s_knots_and_estimates_carry_over_to_any_follow_up(follow_up, rng):
    model = jf.FrailtyModel("x", jf.Hazard("x", jf.Piecewise(intervals=3)))
    values = {"recurrent[x]": 0.5, "terminal[x]": -0.4, "theta": 0.8, "gamma": 0.7}
    values |= {"recurrent_log_rate": [0.5, -1, 0, -1, -2, -1], "terminal_log_rate": [-1, -3, -2]}
    data = support.events(support.cohort(rng, 100))
    pilot = support.known(model, data, values | {"terminal[x]": 3.0})
    design = TrialDesign(follow_up, 0.0, 0.0, covariates_of(None, pilot, {}), "x", {0: 1, 1: 3}, 0.0)
    plan = PowerPlan(model, truth_of(model, pilot, {"terminal[x]": -0.4}, {}), design, [], None, "map", 0.95)
    study, expected = plan.simulate(6000, rng), support.known(model, data, values)
    arm = study.frame["x"].to_numpy()[study.first_rows] == 1
    assert (study.n_subjects, arm.sum(), study.frame[END].max()) == (6000, 4500, follow_up)
    assert_mean(study.died[arm], expected.incidence({"x": [1]}, follow_up)["estimate"][0])
    counts = np.bincount(study.subject, study.event)
    assert_mean(counts[arm], expected.mean_events({"x": [1]}, follow_up)["estimate"][0])


@pytest.mark.long
def test_a_marker_study_is_planned_from_a_pilot(marker_data):
    pilot = support.known(support.marker_model(), marker_data, support.MARKER_TRUTH)
    options = {"follow_up": 4, "time": "t", "visits": [0, 1, 2, 3], "replicates": 1, "seed": SEED}
    found = pilot.model.power(pilot, 140, test="marker[w]", **options)
    assert found.table[["power", "failed"]].iloc[0].tolist() == [1, 0]


def test_a_mistake_is_refused_before_any_fit():
    for message, options in {
        r"Did you mean 'terminal\[arm\]'": {"test": "terminal[trt]"},
        "no coefficient or estimand": {"test": "mean_events"},
        "compares two arms": {"test": "survival", "allocation": {0: 1, 1: 1, 2: 1}},
        "positive share": {"allocation": {0: 1, 1: 0}},
        "Each of sizes": {"sizes": [100, 2.5]},
        "dropout must be": {"dropout": -1},
        "does not take stop=": {"stop": 3},
    }.items():
        with pytest.raises(jf.ModelError, match=message):
            power(**options)


def test_kept_studies_are_not_reused_for_another_reference_level(tmp_path):
    for levels in (["a", "b"], ["b", "a"]):
        rows = pd.DataFrame({"g": pd.Categorical(["a", "b"], levels)})
        design = TrialDesign(1.0, 0.0, 0.0, rows, None, None, 0.0)
        PowerPlan(MODEL, truth_of(MODEL, truth(0), None, {}), design, [], None, "mle", 0.95).folder(
            tmp_path, 10
        ).mkdir()
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers_are_refused():
    pool = ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork"))
    with pool, pytest.raises(jf.ModelError, match="spawn"):
        power(replicates=1, executor=pool)
