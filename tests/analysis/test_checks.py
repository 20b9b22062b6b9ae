import numpy as np
import pytest
from scipy import stats

import jfbayes as jf
from tests import support
from tests.support import TRUTH, cohort, events, joint, known, weibull

IMMORTAL = TRUTH | {"terminal_log_rate": -30}
RECURRENCES = {k: v for k, v in TRUTH.items() if k.startswith(("recurrent", "theta"))}


def flagged(check):
    return set(check.table.query("flagged")["statistic"])


def test_a_correct_model_passes_under_delayed_entry(posterior):
    check = posterior.check(by="x")
    assert check.ok, check
    assert set(check.table["group"]) == {"all", "x = 0", "x = 1"}


def test_ascertainment_is_replicated(rng):
    data = events(cohort(rng, 400, IMMORTAL, window=(1, 1.3)))
    selected = jf.FrailtyModel(weibull(), ascertainment=jf.AtLeastOneEvent(1, 1.3))
    assert selected.optimize(data).check().ok
    assert "recurrences" in flagged(known(selected.replace(ascertainment=None), data, RECURRENCES).check())


def test_tail_probabilities_are_uniform_at_the_truth(rng):
    """This fails if replicates are censored at the observed deaths, or have the unselected frailty distribution."""
    tails = [
        known(joint(), events(cohort(rng, 200, late=5.0)), TRUTH).check(replicates=39, seed=i).table["p_value"]
        for i in range(40)
    ]
    for column in np.transpose(tails):
        assert stats.kstest(column - rng.random(40) / 40, "uniform").pvalue > 1e-4


def test_a_constant_baseline_is_flagged_on_a_steep_one(rng):
    data = events(cohort(rng, 140, TRUTH | {"terminal_shape": 4.0, "terminal_log_rate": -4.5}))
    assert "survival" in flagged(
        jf.FrailtyModel(terminal=jf.Hazard("x", jf.Exponential()), frailty=None).optimize(data).check()
    )


def test_no_frailty_is_flagged_on_frail_subjects(late_data):
    assert {"counts", "variance of counts"} <= flagged(joint(frailty=None).optimize(late_data).check())


def test_the_marker_check_passes_the_fit_and_flags_a_wrong_slope(marker_posterior, marker_data):
    assert marker_posterior.check().ok
    wrong = known(support.marker_model(), marker_data, support.MARKER_TRUTH | {"marker": [10, -0.4, 2]})
    assert flagged(wrong.check()) == {"marker"}


@pytest.mark.parametrize("baseline", [jf.Weibull(), jf.Spline(smooth=True), jf.Breslow()], ids=repr)
def test_the_prior_check_is_far_wider_than_the_posterior_one(late_data, posterior, baseline):
    prior = joint(recurrent=jf.Hazard("x", baseline)).prior_check(late_data, replicates=40)
    widths = [
        check.curves.query("statistic == 'survival'").eval("upper - lower").mean()
        for check in (prior, posterior.check(replicates=40))
    ]
    assert widths[0] > 2 * widths[1]
