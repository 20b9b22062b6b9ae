import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.special import logsumexp

import jfbayes as jf
from jfbayes import limits
from tests.support import TRUTH, cohort, events, joint, known, weibull

SHARED = jf.FrailtyModel(jf.Hazard("x", jf.Exponential()))


def test_loo_agrees_with_exact_refits(rng):
    frame = cohort(rng, 25)
    data = events(frame)
    approximate, exact = SHARED.sample(data, seed=0, progress=False).loo(), []
    for subject in data.ids:
        refit = SHARED.sample(events(frame[frame["id"] != int(subject)]), chains=2, seed=0, progress=False)
        study = SHARED._bind(events(frame[frame["id"] == int(subject)]))
        exact.append(logsumexp([study.pointwise(values)[0] for values in refit._draws.thinned(600)]) - np.log(600))
    np.testing.assert_allclose(approximate.elpd_i, exact, atol=0.15)
    assert approximate.elpd == pytest.approx(sum(exact), abs=0.5)
    assert approximate.p > 1.5  # So the tolerance above could not hide a missing correction.


def test_a_subsample_estimates_the_whole(posterior, monkeypatch):
    whole, part = posterior.loo(), posterior.loo(subsample=60)
    assert 0 < part.subsampling_se < 2
    assert abs(part.elpd - whole.elpd) < 4.5 * part.subsampling_se
    assert part.se == pytest.approx(whole.se, rel=0.05)
    monkeypatch.setattr(limits, "CELLS_BY_DEFAULT", 4000 * 100)
    large = jf.Posterior(posterior._study, (), posterior._sample)
    assert large.loo().subsample_size == 100
    with pytest.warns(jf.JfbayesWarning, match="leaves out the pointwise"):
        assert "log_likelihood" not in large.idata.children
    np.testing.assert_allclose(large.sensitivity()["likelihood"], posterior.sensitivity()["likelihood"], atol=1e-6)


def test_compare_prefers_frailty_for_frail_subjects(posterior, late_data):
    table = jf.compare({"none": joint(frailty=None).sample(late_data, seed=0, progress=False), "gamma": posterior})
    assert list(table.index) == ["gamma", "none"]
    assert table.loc["none", "elpd_difference"] < -2 * table.loc["none", "difference_se"]
    by_aic = jf.compare({str(f): joint(frailty=f).optimize(late_data, method="mle") for f in (None, "gamma")})
    assert by_aic.loc["None", "aic_difference"] == pytest.approx(-2 * table.loc["none", "elpd_difference"], rel=0.2)


def test_compare_refuses_unlike_likelihoods(late_frame):
    data = events(late_frame.assign(rate=0.01))
    base, recurrences = (
        known(joint(), data, TRUTH),
        {k: v for k, v in TRUTH.items() if k.startswith(("recurrent", "theta"))},
    )
    jumps = {k: v for k, v in TRUTH.items() if not k.startswith("terminal_")} | {"terminal_log_jump": -4}
    for other, reason in [
        (known(joint(population="rate"), data, TRUTH), "population"),
        (known(joint(delayed_entry="naive"), data, TRUTH), "delayed entry"),
        (known(joint(ascertainment=jf.NoEventBefore(0)), data, TRUTH), "ascertainment"),
        (known(joint(terminal=jf.Hazard("x", jf.Breslow())), data, jumps), "Breslow"),
        (known(jf.FrailtyModel(weibull()), data, recurrences), "outcomes modelled"),
        (known(joint(), data.subset(np.arange(100)), TRUTH), "subjects"),
    ]:
        with pytest.raises(jf.ModelError, match=reason):
            jf.compare({"base": base, "other": other})


def test_sensitivity_flags_a_tight_conflicting_prior_and_not_a_weak_one(posterior, late_data):
    weak = posterior.sensitivity({"x": [1]}, [0, 3])
    assert (weak["diagnosis"] == "ok").all(), weak
    tight = joint(priors={"recurrent[x]": dist.Normal(-0.5, 0.15)}).sample(late_data, seed=0, progress=False)
    table = tight.sensitivity({"x": [1]}, [3])
    assert (
        table.loc[["recurrent[x]", "mean_events(row 0, time 3)"], "diagnosis"].eq("possible prior-data conflict").all()
    )


def test_refits_under_named_priors(posterior, tmp_path):
    priors = {"sceptical": {"recurrent[x]": dist.Normal(0, 0.15)}}
    result = posterior.compare_priors(priors, directory=tmp_path)
    original, sceptical = (row for _, row in result.table.query("parameter == 'recurrent[x]'").iterrows())
    # The posterior is nearly normal, so the two priors' precisions give the answer.
    precision = original["sd"] ** -2 - 5**-2 + 0.15**-2
    assert sceptical["mean"] == pytest.approx(original["mean"] / original["sd"] ** 2 / precision, abs=0.02)
    (saved,) = tmp_path.iterdir()
    written = saved.stat().st_mtime_ns
    assert posterior.compare_priors(priors, directory=tmp_path).table.equals(result.table)
    assert saved.stat().st_mtime_ns == written
    assert len(result.plot().get_yticklabels()) == 4
