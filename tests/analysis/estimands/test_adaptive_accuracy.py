import numpy as np
import pytest

import jfbayes as jf
from jfbayes.analysis.draws import Draws, Prediction
from jfbayes.analysis.estimands import adaptive_accuracy
from jfbayes.inference import progress
from tests.support import cohort, events, joint


@pytest.fixture(scope="module")
def fit():
    return joint().optimize(events(cohort(np.random.default_rng(0), 140, late=3.0)), method="mle")


CROWD, TIMES = {"x": np.linspace(-2, 2, 100) ** 3 / 4}, np.linspace(0.2, 4, 8)
CALLS = {
    "mean_events": lambda fit: fit.mean_events(CROWD, TIMES, average=True, draws=60),
    "hazard": lambda fit: fit.hazard(CROWD, TIMES, average=True, weights=np.arange(100), draws=60),
    "win_ratio": lambda fit: fit.win_ratio(CROWD, 3, average=True, versus={"x": 1}, draws=60),
    "forecast": lambda fit: fit.forecast(cohort(np.random.default_rng(1), 100, late=3.0), horizon=0.5, draws=60),
}


@pytest.mark.parametrize(("name", "at_once"), [*((name, 8192) for name in CALLS), ("mean_events", 50)])
def test_a_cheaper_version_gives_the_full_intervals(fit, monkeypatch, name, at_once):
    savings, summarise = [], Draws.summarise

    def watch(draws, cheap, level, full, *options):
        savings.append(full.work / cheap.work)
        return summarise(draws, cheap, level, full, *options)

    monkeypatch.setattr(Draws, "summarise", watch)
    monkeypatch.setattr(adaptive_accuracy, "_ROWS_AT_ONCE", at_once)
    monkeypatch.setattr(adaptive_accuracy, "_CHEAP", 0)
    quick = CALLS[name](fit)
    monkeypatch.setattr(adaptive_accuracy, "_CHEAP", np.inf)
    exact = CALLS[name](fit)
    assert savings[0] > 3 and savings[1] == 1
    for column in ("estimate", "lower", "upper"):
        assert (abs(quick[column] - exact[column]) <= 1e-3 * (exact["upper"] - exact["lower"])).all()


def test_a_stand_in_that_is_off_by_a_hundredth_of_an_sd_is_refused(fit):
    def shifted(size, work):
        step = size * fit.summary().loc["gamma", "se"]
        return Prediction(lambda batch: batch.stack["gamma"][:, None, None] + step, work)

    validation, exact = adaptive_accuracy.Validation(fit._draws.thinned(50), 1e-3), shifted(0, 10)
    off, near, slow = ("off", shifted(1e-2, 1)), ("near", shifted(1e-8, 2)), ("slow", shifted(0, 11))
    assert adaptive_accuracy.first_accurate(validation, exact, [off, slow], "exact") == "exact"
    assert adaptive_accuracy.first_accurate(validation, exact, [off, near], "exact") == "near"


def test_only_slow_work_shows_progress(fit, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_SLOW_SECONDS", np.inf)
    fit.survival({"x": [0]}, [1], draws=5)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_SLOW_SECONDS", 0)
    fit.survival({"x": [0]}, [1], draws=5)
    with pytest.warns(jf.JfbayesWarning, match="too few"):
        fit.check(replicates=10)
    assert {"Predicting...", "Replicating the study..."} <= set(capsys.readouterr().err.splitlines())
