from types import SimpleNamespace

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jfbayes as jf
from jfbayes.analysis.checks import predictive
from tests import support
from tests.support import SEED, TRUTH, assert_seldom_fails, cohort, events, joint, known, weibull

SHORT = {"draws": 250, "chains": 2, "progress": False}
IMMORTAL = TRUTH | {"terminal_log_rate": -30}
DEATHS = {k: v for k, v in TRUTH.items() if k.startswith("terminal")}
RECURRENCES = {k: v for k, v in TRUTH.items() if k.startswith(("recurrent", "theta"))}


def flagged(check):
    return set(check.table.query("flagged")["statistic"])


@pytest.mark.long
def test_a_correct_model_passes_under_delayed_entry():
    def check(seed):
        data = events(cohort(np.random.default_rng(seed), 140, late=3.0))
        result = joint().sample(data, seed=seed, **SHORT).check(by="x", replicates=200, seed=seed)
        assert set(result.table["group"]) == {"all", "x = 0", "x = 1"}
        return result

    assert_seldom_fails(check, 0.05)


def test_ascertainment_is_replicated():
    def check(seed):
        data = events(cohort(np.random.default_rng(seed), 400, IMMORTAL, window=(1, 1.3)))
        assert "recurrences" in flagged(known(jf.FrailtyModel(weibull()), data, RECURRENCES).check(replicates=200))
        selected = jf.FrailtyModel(weibull(), ascertainment=jf.AtLeastOneEvent(1, 1.3))
        return known(selected, data, RECURRENCES).check(replicates=200, seed=seed)

    assert_seldom_fails(check, 0.05)


@pytest.mark.long
def test_tail_probabilities_are_uniform_after_fitting(rng):
    """This fails if the fitting is not allowed for, or if replicates are censored at the observed deaths."""
    fits = (joint().optimize(events(cohort(rng, 200, late=5.0))) for _ in range(40))
    tables = [fit.check(replicates=25, seed=SEED + i).table.set_index("statistic") for i, fit in enumerate(fits)]
    tails = pd.DataFrame([{**table["p_value"], "overall": table["overall_p_value"].min()} for table in tables])
    for name, column in tails.dropna(axis=1).items():
        assert stats.kstest(column, "uniform").pvalue > 1e-5, name


def test_a_death_that_ignores_frailty_is_flagged_and_explained(rng):
    data = events(cohort(rng, 560, TRUTH | {"gamma": 1.5}))
    check = joint(fixed={"gamma": 0}).optimize(data).check(replicates=100, seed=SEED)
    (finding,) = (text for text in check.findings if text.startswith("terminal by earlier events"))
    assert "deaths in subjects with" in finding and "Let gamma be estimated" in finding and not check.ok
    assert " ".join(finding.split()) in " ".join(repr(check).split())


@pytest.mark.parametrize(
    ("statistic", "remedy", "options"),
    [
        ("recurrent by time since an event", 'clock="gap"', {"gap": True}),
        ("cured fraction", "cure=", {"cure": 0.4}),
    ],
)
def test_a_flag_names_the_change_to_try(rng, statistic, remedy, options):
    truth = TRUTH | {"recurrent_shape": 1.5, "theta": 0.3}
    check = known(joint(), events(cohort(rng, 300, truth, **options)), truth).check(replicates=100, seed=SEED)
    assert statistic in flagged(check) and remedy in check.remedies[statistic]


def test_a_bent_effect_and_an_effect_of_entry_are_flagged(rng):
    z, entry = rng.normal(size=1000), rng.uniform(0, 2, 1000)
    life = rng.exponential(np.exp(1 - 0.5 * z**2 - entry))
    table = {"z": z, "entry": entry, "stop": entry + life.clip(max=2), "death": life < 2}
    data = jf.read_events(table, entry="entry", stop="stop", terminal="death")
    model = jf.FrailtyModel(terminal=jf.Hazard("z", jf.Exponential()), frailty=None)
    check = model.optimize(data).check(replicates=100, seed=SEED)
    assert {"shape of terminal[z]", "terminal by entry"} <= flagged(check)
    assert "ns(z, 3)" in check.remedies["shape of terminal[z]"]


def test_the_band_of_a_residual_curve_closes_where_the_fit_pins_it(rng):
    """An estimated constant hazard reproduces the number of deaths, so the residuals are a Brownian bridge."""
    life = rng.exponential(size=400)
    data = jf.read_events({"stop": life.clip(max=1), "death": life < 1}, stop="stop", terminal="death")
    model = jf.FrailtyModel(terminal=jf.Hazard("1", jf.Exponential()), frailty=None)
    curve = model.optimize(data, method="mle").check(replicates=100, seed=SEED).curves
    deaths, times = (life < 1).sum(), curve["x"].to_numpy()[:, None]
    by_hand = ((life < 1) & (life <= times)).sum(axis=1) - deaths * np.minimum(life, times).sum(1) / data.exit.sum()
    # The expected numbers come from 30 replicates, and a bridge has an sd of at most half the root of its total.
    np.testing.assert_allclose(curve["residual"], by_hand, atol=support.Z * np.sqrt(deaths / 4 / 30))
    assert curve["residual_limit"].iloc[-1] < curve["residual_limit"].max() / 4


def test_a_pass_says_what_was_examined():
    def check(seed):
        result = known(joint(), events(cohort(np.random.default_rng(seed), 140, late=3.0)), TRUTH).check(replicates=100)
        assert not result.ok or ("the time of entry" in result.examined and "This examined" in repr(result))
        return result

    assert_seldom_fails(check, 0.05)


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


def test_deaths_that_no_replicate_has_are_flagged(late_data):
    assert "survival" in flagged(known(joint(), late_data, IMMORTAL).check(replicates=100))


def test_a_large_cohort_gets_fewer_replicates_and_the_same_table(late_data, monkeypatch):
    monkeypatch.setattr("jfbayes.analysis.checks.predictive._MOST_LIVES", 1000)
    fit = known(jf.FrailtyModel(terminal=weibull(), frailty=None), late_data, DEATHS)
    check = fit.check()
    assert check.replicates == 200 and check.table.equals(fit.check(replicates=100).table)


def test_a_default_check_cuts_only_the_bands_of_a_large_cohort_and_a_chosen_number_stands(late_data, monkeypatch):
    monkeypatch.setattr("jfbayes.analysis.checks.predictive._MANY_SUBJECTS", 1)
    fit = known(jf.FrailtyModel(terminal=weibull(), frailty=None), late_data, DEATHS | {"terminal_log_rate": 0.0})
    check, chosen = fit.check(), fit.check(replicates=500)
    assert (check.replicates, chosen.replicates, fit.check(level=0.99).replicates) == (39, 500, 199)
    assert check.table.equals(chosen.table) and flagged(check) and "No verdict" not in repr(check)


def test_a_band_from_few_replicates_has_its_coverage(rng):
    replicated, new = rng.normal(size=(39, 4000)), rng.normal(size=4000)
    statistic = SimpleNamespace(probe=SimpleNamespace(name="", group=""), grid=np.arange(4000))
    band = predictive._curve(statistic, new, replicated, replicated, 0.95)
    support.assert_mean(band["observed"].between(band["lower"], band["upper"]).to_numpy(float), 0.95)


def test_a_fault_in_the_first_batch_does_not_leave_the_others_waiting(posterior, monkeypatch):
    def fail(*_):
        raise FloatingPointError

    monkeypatch.setattr("jfbayes.analysis.checks.residuals.Examined.tallies", fail)
    with pytest.raises(jf.ModelError, match="too extreme"):
        posterior.check(replicates=100)


def test_no_frailty_is_flagged_on_frail_subjects(late_data):
    assert {"counts", "variance of counts"} <= flagged(joint(frailty=None).optimize(late_data).check())


@pytest.mark.long
def test_the_marker_check_passes_a_fit():
    def check(seed):
        data = support.markers(support.marker_cohort(np.random.default_rng(seed), 140))
        return support.marker_model().sample(data, seed=seed, **SHORT).check(replicates=200, seed=seed)

    assert_seldom_fails(check, 0.05)


def test_the_marker_check_flags_a_wrong_slope(marker_data):
    wrong = known(support.marker_model(), marker_data, support.MARKER_TRUTH | {"marker": [10, 0, 2]})
    assert {"marker", "y by time"} <= flagged(wrong.check(replicates=100, seed=SEED))


@pytest.mark.long
def test_the_marker_check_sees_a_spread_that_grows_and_a_fall_before_death(rng):
    frame = support.marker_cohort(rng, 140)
    noisy = frame.assign(y=frame["y"] + rng.normal(0, 0.5 * frame["t"]))
    falling = frame.assign(y=frame["y"] - 4 * frame["death"] * (frame["stop"] - frame["t"] < 0.5))
    for statistic, table in {"spread of y by time": noisy, "y before death": falling}.items():
        fit = support.marker_model().optimize(support.markers(table))
        assert statistic in flagged(fit.check(replicates=100, seed=SEED))


@pytest.mark.long
def test_a_prior_that_cannot_give_the_data_is_flagged(late_data):
    model = joint(
        fixed={"gamma": 0, "terminal_shape": 1, "terminal[x]": 0}, priors={"terminal_log_rate": dist.Normal(-5, 0.1)}
    )
    assert "survival" in flagged(model.prior_check(late_data, replicates=100, seed=SEED))


def test_replicates_do_not_depend_on_the_cores(posterior, monkeypatch):
    first = posterior.check(replicates=20)
    monkeypatch.setattr("jfbayes.analysis.checks.replicates.cores", lambda: 1)
    second = posterior.check(replicates=20)
    assert first.table.equals(second.table) and first.curves.equals(second.curves)


@pytest.mark.parametrize("baseline", [jf.Weibull(), jf.Spline(smooth=True), jf.Breslow()], ids=repr)
@pytest.mark.long
def test_the_prior_check_is_far_wider_than_the_posterior_one(late_data, posterior, baseline):
    prior = joint(recurrent=jf.Hazard("x", baseline)).prior_check(late_data, replicates=40)
    widths = [
        check.curves.query("statistic == 'survival'").eval("upper - lower").mean()
        for check in (prior, posterior.check(replicates=40))
    ]
    assert widths[0] > 2 * widths[1]
