import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jfbayes as jf
from jfbayes.inference.optimisation import estimation, optimizer
from tests.support import cohort, events, joint

CONSTANT = jf.Hazard("x", jf.Exponential())
POISSON = jf.FrailtyModel(CONSTANT, frailty=None)


def test_a_poisson_regression_by_hand(late_frame):
    fit = POISSON.optimize(events(late_frame), method="mle")
    count, time = (
        late_frame.assign(t=late_frame["stop"] - late_frame["start"]).groupby("x")[c].sum() for c in ("event", "t")
    )
    estimate, se = np.log(count[1] / time[1] * time[0] / count[0]), np.sqrt((1 / count).sum())
    expected = [estimate, se, *stats.norm(estimate, se).interval(0.9), 2 * stats.norm.sf(abs(estimate) / se)]
    assert fit.summary(0.9).loc["recurrent[x]"].tolist() == pytest.approx(expected, rel=1e-3)
    assert fit.aic == pytest.approx(4 - 2 * (count * (np.log(count / time) - 1)).sum())
    assert fit.converged and fit.diagnose().ok


def test_the_mode_follows_the_prior_and_the_likelihood_ignores_it(late_data):
    tight = POISSON.replace(priors={"recurrent[x]": dist.TruncatedNormal(3, 0.001, low=2)})
    assert tight.optimize(late_data).summary().iloc[0, 0] == pytest.approx(3, abs=0.01)
    assert tight.optimize(late_data, method="mle").summary().equals(POISSON.optimize(late_data, method="mle").summary())


def test_intervals_for_variances_are_on_the_log_scale(late_data):
    row = joint().optimize(late_data, method="mle").summary().loc["theta"]
    assert row["lower"] * row["upper"] == pytest.approx(row["estimate"] ** 2)
    assert np.isnan(row["p_value"])


def test_the_test_of_no_frailty(late_data):
    weak = late_data.subset(np.arange(15))
    fit, null = (POISSON.replace(frailty=frailty).optimize(weak, method="mle") for frailty in ("gamma", None))
    statistic = 2 * (fit.log_likelihood - null.log_likelihood)
    assert fit.frailty_test().tolist() == pytest.approx([statistic, 1, stats.chi2.sf(statistic, 1) / 2])


def test_with_a_free_power_the_test_of_no_frailty_allows_for_the_search(late_data):
    statistic, df, p_value = joint().optimize(late_data, method="mle").frailty_test()
    assert (df, np.log(p_value)) == (2, pytest.approx(-statistic / 2))


def test_breslow_on_the_gap_clock_fits_but_predicts_no_recurrences():
    data = jf.read_events(jf.dataset("cgd"), id="id", start="tstart", stop="tstop", event="status")
    fit = jf.FrailtyModel(jf.Hazard("treat", jf.Breslow(), clock="gap"), frailty=None).optimize(data, method="mle")
    assert fit.converged
    for call in (fit.mean_events, fit.check, lambda: fit.forecast(horizon=1, landmark=50)):
        with pytest.raises(jf.ModelError, match="gap clock"):
            call()


@pytest.mark.parametrize("frailty", ["gamma", "lognormal"])
def test_a_boundary_is_named(frailty):
    # Everyone has exactly two events, which is less variation than even a Poisson process has.
    frame = pd.DataFrame(
        [(i, t, t + 1, t < 2, 0, i % 2) for i in range(30) for t in range(3)],
        columns=["id", "start", "stop", "event", "death", "x"],
    )
    with pytest.warns(jf.JfbayesWarning, match="'theta' lies on the boundary"):
        fit = POISSON.replace(frailty=frailty).optimize(events(frame), method="mle")
    assert np.isnan(fit.summary().loc["theta", "se"])
    assert fit.summary().loc["recurrent[x]", "se"] == pytest.approx(np.sqrt(2 / 30), rel=1e-3)
    assert fit.converged and fit.frailty_test()["p_value"] == 1


def test_an_infinite_estimate_is_named(late_frame):
    frame = late_frame.assign(event=late_frame["event"] * (1 - late_frame["x"]))
    with pytest.warns(jf.JfbayesWarning, match=r"singular in 'recurrent\[x\]': the likelihood keeps rising"):
        fit = POISSON.optimize(events(frame), method="mle")
    assert not fit.converged
    assert fit.summary().loc["recurrent_log_rate", "se"] == pytest.approx(frame["event"].sum() ** -0.5, rel=1e-3)


def test_an_unidentified_parameter_is_named(late_data):
    with pytest.warns(jf.JfbayesWarning, match="singular in 'gamma'"):
        assert not joint(fixed={"theta": 1e-12}).optimize(late_data, method="mle").converged


def test_stopping_early_is_not_called_convergence(late_data, monkeypatch):
    def stop(function, z, scale, rough):
        return optimizer.Mode(z, *function(z), optimizer.hessian(function, z))

    monkeypatch.setattr(estimation.optimizer, "minimize", stop)
    with pytest.warns(jf.JfbayesWarning, match=r"did not converge: 'recurrent\[x\]'"):
        assert not POISSON.optimize(late_data).converged


def test_breslow_with_many_jumps_is_the_cox_model(rng):
    data = events(cohort(rng, 250))
    fit = POISSON.replace(recurrent=jf.Hazard("x", jf.Breslow())).optimize(data, method="mle")
    assert len(fit.summary()) > optimizer.SMALL
    beta, se = fit.summary().iloc[0, :2]
    x, times = data.frame["x"].to_numpy(), data.stop[data.event, None]
    risk = ((data.start < times) & (data.stop >= times)) * np.exp(beta * x)
    mean = risk @ x / risk.sum(axis=1)
    assert (x[data.event] - mean).sum() * se == pytest.approx(0, abs=1e-3)
    assert se == pytest.approx((mean * (1 - mean)).sum() ** -0.5, rel=1e-3)
