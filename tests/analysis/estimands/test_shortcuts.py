import numpy as np
import pytest

import jfbayes as jf
from jfbayes.analysis.estimands import shortcuts
from jfbayes.inference import progress
from tests.support import cohort, events, joint


@pytest.fixture(scope="module")
def fit():
    return joint().optimize(events(cohort(np.random.default_rng(0), 140, late=3.0)), method="mle")


@pytest.fixture
def taken(monkeypatch):
    """Whether each shortcut on offer was taken."""
    found, choose = [], shortcuts.first_accurate

    def watch(draws, cost, exact, candidates):
        found.append((chosen := choose(draws, cost, exact, candidates)) is not exact)
        return chosen

    monkeypatch.setattr(shortcuts, "first_accurate", watch)
    return found


CROWD = {"x": np.linspace(-2, 2, 300) ** 3 / 4}
CALLS = {
    "mean_events": lambda fit: fit.mean_events(CROWD, np.linspace(0.2, 4, 20), average=True, draws=80),
    "hazard": lambda fit: fit.hazard(CROWD, np.linspace(0.2, 4, 20), average=True, weights=np.arange(300), draws=80),
    "forecast": lambda fit: fit.forecast(cohort(np.random.default_rng(1), 400, late=3.0), horizon=0.5, draws=80),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_shortcut_gives_the_exact_intervals(fit, taken, monkeypatch, name):
    quick = CALLS[name](fit)
    monkeypatch.setattr(shortcuts, "_CHEAP", np.inf)
    exact = CALLS[name](fit)
    assert taken == [True, False]
    for column in ("estimate", "lower", "upper"):
        assert (abs(quick[column] - exact[column]) <= 1e-3 * (exact["upper"] - exact["lower"])).all()


def test_a_stand_in_that_is_off_by_a_hundredth_of_an_sd_is_refused(fit):
    def exact(values):
        return np.array([values["theta"], values["gamma"]])

    step = np.array([0, fit.summary().loc["gamma", "se"]])
    off, near = (lambda values, size=size: exact(values) + size * step for size in (1e-2, 1e-8))
    assert shortcuts.first_accurate(fit._draws, 1e4, exact, [off]) is exact
    assert shortcuts.first_accurate(fit._draws, 1e4, exact, [off, near]) is near


def test_only_slow_work_shows_progress(fit, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_SLOW_SECONDS", np.inf)
    fit.survival({"x": [0]}, [1], draws=5)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_SLOW_SECONDS", 0)
    fit.survival({"x": [0]}, [1], draws=5)
    with pytest.warns(jf.JfbayesWarning, match="too few"):
        fit.check(replicates=10)
    assert {"Predicting...", "Replicating the study..."} <= set(capsys.readouterr().err.splitlines())
