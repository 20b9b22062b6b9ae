"""The occupancy of states without a model."""

import numpy as np
import pandas as pd
import pytest

import jfbayes as jf
from benchmarks.studies.simulators.moving_lives import hospital
from jfbayes.analysis.observed import aalen_johansen
from tests import support

WORLD = hospital(0.4)


def test_by_hand():
    """Subject 2 dies on the day of admission, 3 is censored at a tied time, and 5 enters late."""
    rows = [(1, 0, 1, "home", "hospital"), (1, 1, 3, "hospital", "home"), (1, 3, 5, "home", None)]
    rows += [(2, 0, 2, "home", "hospital"), (2, 2, 2, "hospital", "dead"), (3, 0, 2, "home", None)]
    rows += [(4, 0, 4, "hospital", "dead"), (5, 2.5, 5, "hospital", None)]
    data = WORLD.read(pd.DataFrame(rows, columns=["id", "start", "stop", "from", "to"]))
    found = jf.observed(data, "occupancy", [0, 1, 2, 3, 4]).pivot_table("estimate", "state", "time", observed=True)
    chances = np.array([[9, 6, 3, 5, 5], [3, 6, 6, 4, 2], [0, 0, 3, 3, 5]]) / 12
    np.testing.assert_allclose(found, chances)
    spent = jf.observed(data, "restricted_mean", 4.5, state="home")["estimate"].item()
    assert spent == pytest.approx(chances[0] @ [1, 1, 1, 1, 0.5])
    assert jf.observed(data, "occupancy", 4, state="dead", initial="hospital")["estimate"].item() == 1


def test_a_death_on_the_first_day_counts():
    rows = {"id": [1, 2, 3, 4], "start": 0, "stop": [0, 1, 2, 2], "from": "home", "to": ["dead", "dead", None, None]}
    data = WORLD.read(pd.DataFrame(rows))
    for table in (jf.observed(data, "survival", [0.5, 1.5]), jf.observed(data, "occupancy", [0.5, 1.5], state="home")):
        np.testing.assert_allclose(table["estimate"], [0.75, 0.5])


@pytest.mark.parametrize("area", [False, True])
def test_the_error_is_that_of_changing_each_subjects_weight(rng, monkeypatch, area):
    monkeypatch.setattr(aalen_johansen, "_JUMPS_AT_ONCE", 7)
    rows = WORLD.lives(rng, np.zeros(25), rng.uniform(1, 3, 25), np.resize(["home", "hospital"], 25))
    stays, weights = aalen_johansen.Stays.of(WORLD.read(rows)), rng.uniform(0.5, 2, 25)

    def estimate(weights):
        estimator = aalen_johansen.AalenJohansen(stays, np.zeros(25), 0.0, 3, weights)
        return estimator.estimate(np.array([2.0, 0.5]), np.eye(3)[:, :1], area=area)

    values, errors = estimate(weights)
    slopes = [(estimate(weights * (1 + 1e-6 * one))[0] - values) / 1e-6 for one in np.eye(25)]
    np.testing.assert_allclose(errors, np.linalg.norm(slopes, axis=0), rtol=1e-4)


def test_under_censoring_it_estimates_what_whole_lives_show(rng):
    """The frailty and the gap clock make the moves far from Markov."""
    truth = WORLD.outcomes(WORLD.lives(rng, np.zeros(40_000), 2.0, "home"), 2.0)
    data = WORLD.read(WORLD.lives(rng, np.zeros(4000), rng.uniform(0.5, 4, 4000), "home"))
    for key, quantity, options in [
        (("occupancy", "hospital"), "occupancy", {"state": "hospital"}),
        (("time", "home"), "restricted_mean", {"state": "home"}),
        (("moves", "admission"), "mean_events", {"event": "admission"}),
    ]:
        row = jf.observed(data, quantity, 2, **options).iloc[0]
        error = np.hypot((row["upper"] - row["lower"]) / 3.92, truth[key].sem())
        assert abs(row["estimate"] - truth[key].mean()) < support.Z * error
