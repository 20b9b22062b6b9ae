import numpy as np
import pytest
from scipy import stats

import jfbayes as jf
from tests import support
from tests.support import SEED, TRUTH, assert_seldom_fails, cohort, events, joint, known, weibull

SHORT = {"draws": 250, "chains": 2, "progress": False}
IMMORTAL = TRUTH | {"terminal_log_rate": -30}
RECURRENCES = {k: v for k, v in TRUTH.items() if k.startswith(("recurrent", "theta"))}


def flagged(check):
    return set(check.table.query("flagged")["statistic"])


def test_a_correct_model_passes_under_delayed_entry():
    def check(seed):
        data = events(cohort(np.random.default_rng(seed), 140, late=3.0))
        result = joint().sample(data, seed=seed, **SHORT).check(by="x", replicates=200, seed=seed)
        assert set(result.table["group"]) == {"all", "x = 0", "x = 1"}
        return result

    assert_seldom_fails(check, 14 * 0.01)


def test_ascertainment_is_replicated():
    def check(seed):
        data = events(cohort(np.random.default_rng(seed), 400, IMMORTAL, window=(1, 1.3)))
        assert "recurrences" in flagged(known(jf.FrailtyModel(weibull()), data, RECURRENCES).check(replicates=200))
        selected = jf.FrailtyModel(weibull(), ascertainment=jf.AtLeastOneEvent(1, 1.3))
        return known(selected, data, RECURRENCES).check(replicates=200, seed=seed)

    assert_seldom_fails(check, 4 * 0.01)


def test_tail_probabilities_are_uniform_at_the_truth(rng):
    """This fails if replicates are censored at the observed deaths, or have the unselected frailty distribution."""
    tails = [
        known(joint(), events(cohort(rng, 200, late=5.0)), TRUTH).check(replicates=39, seed=SEED + i).table["p_value"]
        for i in range(40)
    ]
    for column in np.transpose(tails):
        assert stats.kstest(column - rng.random(40) / 40, "uniform").pvalue > 1e-4


def test_a_constant_baseline_is_flagged_on_a_steep_one(rng):
    data = events(cohort(rng, 140, TRUTH | {"terminal_shape": 4.0, "terminal_log_rate": -4.5}))
    assert "survival" in flagged(
        jf.FrailtyModel(terminal=jf.Hazard("x", jf.Exponential()), frailty=None).optimize(data).check()
    )


def test_too_few_replicates_give_no_verdict(late_data):
    wrong = known(joint(), late_data, TRUTH | {"terminal_log_rate": 1.0})
    with pytest.warns(jf.JfbayesWarning, match="99 replicates are too few"):
        few = wrong.check(replicates=99)
    assert not few.ok and not flagged(few) and "No verdict" in repr(few) and "stands out" not in repr(few)
    assert "survival" in flagged(wrong.check(replicates=100))


def test_no_frailty_is_flagged_on_frail_subjects(late_data):
    assert {"counts", "variance of counts"} <= flagged(joint(frailty=None).optimize(late_data).check())


def test_the_marker_check_passes_a_fit():
    def check(seed):
        data = support.markers(support.marker_cohort(np.random.default_rng(seed), 140))
        return support.marker_model().sample(data, seed=seed, **SHORT).check(replicates=200, seed=seed)

    assert_seldom_fails(check, 2 * 0.01)


def test_the_marker_check_flags_a_wrong_slope_and_nothing_else(marker_data):
    right, wrong = (
        known(support.marker_model(), marker_data, support.MARKER_TRUTH | {"marker": [10, slope, 2]}).check(seed=SEED)
        for slope in (-1, 0)
    )
    assert flagged(wrong) == flagged(right) | {"marker"}


@pytest.mark.parametrize("baseline", [jf.Weibull(), jf.Spline(smooth=True), jf.Breslow()], ids=repr)
def test_the_prior_check_is_far_wider_than_the_posterior_one(late_data, posterior, baseline):
    prior = joint(recurrent=jf.Hazard("x", baseline)).prior_check(late_data, replicates=40)
    widths = [
        check.curves.query("statistic == 'survival'").eval("upper - lower").mean()
        for check in (prior, posterior.check(replicates=40))
    ]
    assert widths[0] > 2 * widths[1]
