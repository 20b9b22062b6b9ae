import numpy as np
import pytest
from scipy import special

import jfbayes as jf
from jfbayes.inference import diagnostics
from jfbayes.inference.arrangement import arrange
from jfbayes.inference.optimisation import modes
from jfbayes.likelihood.parameters import REAL, scalar
from tests.support import ROOT, events

LAYOUT = arrange([scalar("gamma", REAL, "Normal", 0.0, 2.0)._replace(needs="theta")], {}, {})


def mixture(share):
    """Normals at 1 and -3, with this share at -3. A search from 0 finds the first."""

    def potential(z):
        scores = (z[0] - np.array([1.0, -3.0])) / 0.3
        logs = np.log([1 - share, share]) - scores**2 / 2
        return -special.logsumexp(logs), np.array([special.softmax(logs) @ scores / 0.3])

    return potential


@pytest.mark.parametrize(("share", "centre", "missed"), [(0.999, -3, 0), (0.8, -3, 0.2), (0.3, 1, 0.3), (0.01, 1, 0)])
def test_the_larger_mode_is_taken_and_draws_that_miss_the_other_are_noticed(share, centre, missed):
    found = modes.normal(mixture(share), LAYOUT, 1)
    assert found.centre == pytest.approx([centre], abs=1e-3)
    assert found.missed(LAYOUT, np.full((100, 1), centre)) == pytest.approx(missed, abs=1e-3)
    assert found.missed(LAYOUT, np.where(np.arange(100)[:, None] < 100 * share, -3.0, 1.0)) == 0


def test_a_missed_mode_is_a_problem_in_the_verdict():
    settings = {"algorithm": "laplace", "pareto_k": 0.1, "ess": 900, "quadrature_error": 0.0}
    assert diagnostics.judge(None, {}, settings, ()).ok
    assert "roughly 20%" in diagnostics.judge(None, {}, settings | {"missed_mode": 0.2}, ()).problems[0]


@pytest.mark.long
def test_very_early_deaths_do_not_trap_the_fit_at_a_positive_power():
    """These 100 subjects were simulated with gamma = -1.9. One search from 0 ends at a far lower mode, near 6.5."""
    hazard = jf.Hazard("x", jf.Spline([1, 2]))
    data, model = events(ROOT / "tests/fixtures/two-modes.csv", terminal="died"), jf.FrailtyModel(hazard, hazard)
    fit = model.optimize(data)
    assert fit.summary().loc["gamma", "estimate"] < 0
    assert fit.log_likelihood > model.replace(fixed={"gamma": 6.5}).optimize(data).log_likelihood


def test_the_second_search_ends_once_it_is_back_at_a_clear_sign():
    def potential(z):
        seen.append(z[0])
        return 50 * (z[0] - 1) ** 2 + 5 * (z[0] - 1) ** 4, 100 * (z - 1) + 20 * (z - 1) ** 3

    seen = []
    assert len(modes.search(potential, LAYOUT, 1, 100)) == 1
    assert sum(point > 0 for point in seen[seen.index(-2.0) :]) == 1
