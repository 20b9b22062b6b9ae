import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jfbayes as jf
from jfbayes.inference import compiling, diagnostics
from jfbayes.inference.sampling import hmc, sampler, surrogates, warmup
from jfbayes.inference.sampling.chain import Metric, Run
from tests.support import QUIET, Z, assert_mean, assert_same_posterior, joint

GAMMA_ON_THE_RATE = dist.TransformedDistribution(dist.Gamma(1.0, 1.0), dist.transforms.ExpTransform().inv)
MODEL = jf.FrailtyModel(
    jf.Hazard("1", jf.Exponential()), frailty=None, priors={"recurrent_log_rate": GAMMA_ON_THE_RATE}
)


def conjugate(count):
    data = jf.read_events(pd.DataFrame({"id": range(count), "t": 2, "event": 1}), id="id", stop="t", event="event")
    return data, stats.loggamma(1 + count, loc=-np.log(1 + 2 * count))


def assert_shares(draws, exact, shares):
    """Returns the last share's Monte Carlo error."""
    for share in shares:
        below = draws < exact.ppf(share)
        error = np.sqrt(share * (1 - share) / diagnostics.convergence(below[..., None] * 1.0)["ess_bulk"].item())
        assert abs(below.mean() - share) < Z * error
    return error


def test_a_skewed_posterior_is_right_far_into_both_tails():
    data, exact = conjugate(15)
    fit = MODEL.sample(data, draws=8000, **QUIET)
    assert "(HMC) along a fixed path, guided" in repr(fit)
    draws = fit.idata["posterior"]["recurrent_log_rate"].to_numpy().reshape(4, -1)
    error = assert_shares(draws, exact, (0.005, 0.025, 0.5, 0.975, 0.995))
    assert abs(stats.norm.cdf(exact.ppf(0.005), exact.mean(), exact.std()) - 0.005) > Z * error  # A normal would fail.


@pytest.mark.long
def test_a_tuning_argument_asks_for_nuts_and_the_two_agree(posterior, late_data):
    fit = joint().sample(late_data, target_accept=0.8, **QUIET)
    assert "HMC" not in repr(fit)
    assert_same_posterior(fit, posterior)


def test_nuts_can_be_asked_for_by_name(tmp_path):
    data, exact = conjugate(15)
    fit = MODEL.sample(data, sampler="nuts", checkpoint=tmp_path, **QUIET)
    assert "NUTS" in repr(fit) and "HMC" not in repr(fit)
    assert fit.idata["posterior"].attrs["sampler"] == "nuts" and fit.idata["sample_stats"]["tree_depth"].min() >= 1
    assert_shares(fit.idata["posterior"]["recurrent_log_rate"].to_numpy(), exact, (0.05, 0.5, 0.95))
    with pytest.raises(jf.ModelError, match="sampler='nuts', not 'auto'"):
        MODEL.sample(data, checkpoint=tmp_path, **QUIET)
    with pytest.raises(jf.ModelError, match="Did you mean 'nuts'"):
        MODEL.sample(data, sampler="NUTS")


def test_a_posterior_far_from_normal_goes_to_nuts():
    data, _ = conjugate(1)
    heavy = MODEL.replace(priors={"recurrent_log_rate": dist.Cauchy(-3.0, 0.1)})
    assert "HMC" not in repr(heavy.sample(data, **QUIET))


def test_a_run_that_sticks_is_made_again_with_nuts(monkeypatch):
    failed = warmup.fixed_path_failed
    monkeypatch.setattr(warmup, "fixed_path_failed", lambda run: run.positions.shape[1] == 1000 or failed(run))
    data, exact = conjugate(15)
    fit = MODEL.sample(data, **QUIET)
    row = fit.summary().iloc[0]
    assert "HMC" not in repr(fit)
    assert abs(row["mean"] - exact.mean()) < Z * exact.std() / np.sqrt(row["ess_bulk"])


def test_a_guided_run_that_sticks_is_made_again_with_short_steps(monkeypatch):
    failed = warmup.fixed_path_failed

    def stuck(run):
        return (run.positions.shape[1] == 1000 and run.statistics["n_steps"].max() == 1) or failed(run)

    monkeypatch.setattr(warmup, "fixed_path_failed", stuck)
    data, exact = conjugate(40)
    fit = MODEL.sample(data, **QUIET)
    assert "fixed path of 5 steps" in repr(fit)
    assert_shares(fit.idata["posterior"]["recurrent_log_rate"].to_numpy(), exact, (0.025, 0.5, 0.975))


def test_a_curved_posterior_is_right_along_a_path_of_short_steps(monkeypatch):
    """The data fix a + b**2 / 12, so the posterior of a and b is a banana. A grid gives that of b."""

    def curved():
        a, b = numpyro.sample("a", dist.Normal(-1.0, 1.0)), numpyro.sample("b", dist.Normal())
        return {"recurrent_log_rate": a + b**2 / 12}

    monkeypatch.setattr(warmup, "_REJECTED_WITH_SURROGATE", 0.0)  # Either quicker path might serve by chance.
    monkeypatch.setattr(warmup, "_NEARLY_NORMAL", 0.0)
    fit = MODEL.replace(priors=curved).sample(conjugate(10)[0], draws=6000, **QUIET)
    assert "fixed path of 5 steps" in repr(fit)
    edges, rate = np.linspace(-7, 7, 1401), np.linspace(-4, 2, 601)[:, None]
    b = (edges[1:] + edges[:-1]) / 2
    density = np.exp(10 * rate - 20 * np.exp(rate) - (rate - b**2 / 12 + 1) ** 2 / 2 - b**2 / 2).sum(axis=0)
    exact = stats.rv_histogram((density, edges), density=False)
    assert_shares(fit.idata["posterior"]["b"].to_numpy(), exact, (0.005, 0.025, 0.5, 0.975, 0.995))


def test_a_start_that_no_path_can_leave_does_not_cost_the_fixed_path(monkeypatch):
    """The rate is exp(y), so the density falls far faster than a normal's to the right."""
    initial = warmup.initial

    def one_far_out(*arguments):
        tuning = initial(*arguments)
        return tuning._replace(positions=np.vstack([[14.0], tuning.positions[1:]]))

    monkeypatch.setattr(warmup, "initial", one_far_out)
    data, exact = conjugate(40)
    fit = MODEL.sample(data, draws=4000, **QUIET)
    assert "HMC" in repr(fit)
    assert_shares(fit.idata["posterior"]["recurrent_log_rate"].to_numpy().reshape(4, -1), exact, (0.025, 0.5, 0.975))


@pytest.mark.parametrize("stuck", [False, True])
def test_only_a_chain_that_stays_at_its_start_is_moved_in_and_tried_again(rng, monkeypatch, stuck):
    starts = []

    def stage(adapt, tuning, steps):
        starts.append(tuning.positions)
        positions = rng.normal(size=(2, steps, 1))
        positions[0, : steps * stuck] = 14.0
        run = warmup.Run(positions, None, {"diverging": np.zeros((2, steps), bool)}, [])
        return tuning._replace(positions=positions[:, -1]), run

    monkeypatch.setattr(warmup, "_stage", stage)
    warmup._first_trial(None, warmup.Tuning(None, np.zeros((2, 1)), [], 1.0), 50)
    assert [start[0, 0] for start in starts] == [0.0, 7.0][: 1 + stuck]


def test_a_path_without_its_surrogate_is_not_compiled_again(monkeypatch):
    data = conjugate(40)[0]
    MODEL.sample(data, draws=10, **QUIET)
    compiled = hmc._compiled._cache_size()
    monkeypatch.setattr(warmup, "_REJECTED_WITH_SURROGATE", 0.0)
    printed = repr(MODEL.sample(data, draws=10, **QUIET))
    assert "HMC" in printed and "guided" not in printed
    assert hmc._compiled._cache_size() == compiled


@pytest.mark.parametrize(("stay", "failed"), [(5, False), (60, True)])
def test_sticking_is_seen_at_the_end_of_a_chain(rng, stay, failed):
    density = rng.normal(size=(2, 200))
    density[1, -stay:] = 0
    run = warmup.Run(None, None, {"lp": density, "diverging": np.zeros((2, 200), bool)}, [])
    assert warmup.fixed_path_failed(run) is failed


def test_a_fixed_path_resumes_and_extends_to_the_same_draws(tmp_path):
    data, model = conjugate(100)[0], MODEL.replace(priors={})
    whole = model.sample(data, draws=700, **QUIET)
    start = model.sample(data, draws=450, checkpoint=tmp_path / "run", **QUIET)
    assert "HMC" in repr(start)
    reopened = jf.load(start.save(tmp_path / "fit.nc"))
    for fit in (
        reopened.extend(250, progress=False),
        model.sample(data, draws=700, checkpoint=tmp_path / "run", **QUIET),
    ):
        assert fit.summary().equals(whole.summary())
        attributes = fit.idata["posterior"].attrs
        assert (attributes["sampler"], attributes["algorithm"]) == ("fixed_path_hmc", "nuts")
        assert "tree_depth" not in fit.idata["sample_stats"]


def assert_symmetric(series, total):
    np.testing.assert_allclose(series, series[::-1], atol=1e-12)
    assert series.sum() == pytest.approx(total)


@pytest.mark.parametrize("count", range(1, hmc.MOST_STEPS + 1))
def test_a_path_reads_the_same_backwards_and_weights_its_whole_turn(count):
    """Otherwise it would not be reversible, and the draws would be wrong."""
    turns, each, kicks = hmc._steps(2.0, count)
    cos, sin, pushes, _, taken = turns[:count].T
    for series in (np.arctan2(sin, cos), np.append(kicks[0, 0], kicks[:count, 1])):
        assert_symmetric(series, 2.0)
        assert (series > 0).all()
    assert each == 1 and not pushes.any() and not taken.any() and not kicks[1:, 0].any()


def test_a_guided_path_reads_the_same_backwards_and_mixes_its_momenta_without_loss():
    turns, each, kicks = hmc._guided_steps()
    cos, sin, pushes, kept, taken = turns[:each].T
    for series in (np.arctan2(sin, cos), pushes[:-1]):
        assert_symmetric(series, 2 * hmc._LEG)
    assert_symmetric(1.0 * (taken[:-1] > 0), 1)
    np.testing.assert_allclose(kept**2 + taken**2, 1)
    assert not pushes[-1] and not taken[-1] and not kicks.any()


def test_a_guided_paths_energy_is_that_of_the_draw_and_one_momentum():
    fit = MODEL.sample(conjugate(2000)[0], **QUIET)
    statistics, size = fit._sample.statistics, len(fit._sample.state["centre"])
    kinetic = (statistics["energy"] + statistics["lp"]).ravel()
    assert "guided" in repr(fit) and kinetic.min() >= 0
    assert_mean(kinetic, size / 2)


@pytest.mark.parametrize(("stay", "accepted", "slow"), [(25, 0.85, True), (1, 0.85, False), (25, 0.99, False)])
def test_a_path_that_is_often_rejected_must_have_mixed(rng, stay, accepted, slow):
    positions = rng.normal(size=(4, 2000 // stay, 2)).repeat(stay, axis=1)
    run = Run(positions, positions, {"acceptance_rate": np.full((4, 2000), accepted)}, [])
    assert warmup.mixed_slowly(run, Metric(np.zeros(2), np.eye(2), np.ones(0))) == slow


def test_a_large_cohort_is_right_after_one_short_stage_of_warm_up(monkeypatch):
    monkeypatch.setattr(sampler, "_SHORT_WARM_UP", 100)
    data, exact = conjugate(2000)
    fit = MODEL.sample(data, draws=4000, **QUIET)
    assert fit._sample.settings["warmup"] == 32 and "guided" in repr(fit)
    assert_shares(fit.idata["posterior"]["recurrent_log_rate"].to_numpy(), exact, (0.005, 0.025, 0.5, 0.975, 0.995))


@pytest.mark.parametrize("surrogate", ["none", "misleading"])
def test_the_draws_are_right_with_no_surrogate_and_with_a_wrong_one(monkeypatch, surrogate):
    fit = surrogates.fit
    if surrogate == "none":
        monkeypatch.setattr(surrogates, "MOST_COORDINATES", 0)
    else:
        monkeypatch.setattr(surrogates, "fit", lambda *seen: 0.03 - fit(*seen))
        monkeypatch.setattr(warmup, "_REJECTED_WITH_SURROGATE", 1.0)
    data, exact = conjugate(40)
    found = MODEL.sample(data, draws=4000, **QUIET)
    assert "HMC" in repr(found) and ("guided" in repr(found)) == (surrogate != "none")
    draws = found.idata["posterior"]["recurrent_log_rate"].to_numpy().reshape(4, -1)
    assert_shares(draws, exact, (0.025, 0.5, 0.975))


def test_a_large_study_does_without_gradients_and_makes_the_same_draws(monkeypatch):
    data = conjugate(40)[0]
    usual = MODEL.sample(data, draws=100, **QUIET)
    monkeypatch.setattr(compiling, "LARGE", 0)
    large = MODEL.sample(data, draws=100, **QUIET)
    np.testing.assert_allclose(large.summary(), usual.summary(), rtol=1e-6)
    assert not np.allclose(large._sample.state["gradient"], usual._sample.state["gradient"])
