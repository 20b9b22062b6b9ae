"""Keeps the validation studies running, and checks their simulators and summaries against outside facts."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import jfbayes as jf
from benchmarks.studies import performance, runner
from benchmarks.studies.calibration import designs, ranking, uniformity, weibull
from benchmarks.studies.papers import balan, belot, boehnstedt, piccorelli
from benchmarks.studies.recovery import cure
from benchmarks.studies.simulators import histories, mortality
from tests.support import SEED, Z, assert_mean


@pytest.fixture(autouse=True)
def shifted_seeds(monkeypatch):
    """A study takes its seed from its name."""
    replicate = jf.replicate
    monkeypatch.setattr(jf, "replicate", lambda *task, seed, **options: replicate(*task, seed=seed + SEED, **options))


def run(module, scenario, out):
    module.STUDY.main(["--replicates", "2", "--scenarios", scenario, "--out", str(out)])
    return pd.read_csv(out / f"{module.STUDY.name}.csv")


@pytest.mark.parametrize(
    ("module", "scenario"),
    [(boehnstedt, "follow-up-8"), (belot, "2"), (balan, "forget-10"), (piccorelli, "lognormal-30-0.8"), (cure, "base")],
)
@pytest.mark.long
def test_two_replicates_agree_with_the_committed_table(module, scenario, tmp_path):
    found = run(module, scenario, tmp_path)
    committed = pd.read_csv(runner.RESULTS / f"{module.STUDY.name}.csv", dtype={"scenario": str})
    committed = committed[committed["scenario"] == scenario].reset_index(drop=True)
    assert list(found) == list(committed)
    keys = ["method", "parameter", "truth"]
    pd.testing.assert_frame_equal(found[keys], committed[keys], check_dtype=False)
    assert (found["replicates"] == 2).all() and (found["failed"] == 0).all()
    assert ((found["bias"] - committed["bias"]).abs() < Z * committed["empirical_se"] / np.sqrt(2)).all()
    assert (found["mean_se"] / committed["mean_se"]).between(0.4, 2.5).all()


@pytest.mark.long
def test_calibration_ranks_every_parameter(tmp_path):
    found = run(weibull, "ascertained", tmp_path)
    assert set(found["quantity"]) == {*designs.SHARED, "log_likelihood"}
    assert (found.filter(like="bin_").sum(axis=1) == 2).all()
    assert found["mean_rank"].between(0, ranking.KEPT, inclusive="neither").all()


@pytest.mark.parametrize("design", designs.DESIGNS)
def test_calibration_data_have_a_fixed_size(design):
    (model, priors, simulate), rng = designs.DESIGNS[design], np.random.default_rng(SEED)
    assert simulate(rng, ranking.draw_truth(rng, model, priors)).n_subjects == designs.SUBJECTS


@pytest.mark.parametrize("arguments", [["--replicates", "2"], ["--scenarios", "base"]])
def test_a_partial_run_cannot_overwrite_the_committed_tables(arguments, capsys):
    with pytest.raises(SystemExit):
        cure.STUDY.main(arguments)
    assert "give --out" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["positive", "zero", "negative", "B-75", "A-64", "B-64"])
def test_table_s1_gives_about_500_subjects(name):
    rng = np.random.default_rng(SEED)
    sizes = [boehnstedt.SCENARIOS[name].simulate(rng)["id"].nunique() for _ in range(50)]
    assert_mean(sizes, 500, slack=10)  # The paper says "about".


@pytest.mark.parametrize(("theta", "sizes"), [(0, [384.15, 181.64, 173.72]), (1, [308.37, 146.07, 144.06])])
def test_samples_have_the_sizes_of_table_41(theta, sizes):
    rng = np.random.default_rng(SEED)
    tables = [balan.simulate(rng, theta) for _ in range(100)]
    found = [[balan.select(table, window)["id"].nunique() for window in balan.WINDOWS.values()] for table in tables]
    assert_mean(found, sizes, slack=1)  # The paper's are means of simulations too.


def test_lifetimes_follow_the_life_table():
    size, age = 100_000, 84.3
    deaths = mortality.lifetimes(np.random.default_rng(SEED), np.full(size, age), np.ones(size, int), 5)
    steps = [year + part for year in range(5) for part in (0, 0.7)]
    total = quad(lambda time: mortality.rate(age, 1, time), 0, 5, points=steps)[0]
    assert_mean(np.isinf(deaths), np.exp(-total))
    assert mortality.rate(age, 1, 0) > mortality.rate(age, 0, 0)


def test_event_table_by_hand():
    events = np.array([1, 1]), np.array([3.0, 2.0])
    table = histories.event_table(events, np.array([0.0, 1.0]), np.array([5.0, 4.0]), [False, True], x=[7, 8])
    assert table.to_numpy().tolist() == [[0, 0, 5, 0, 0, 7], [1, 1, 2, 1, 0, 8], [1, 2, 3, 1, 0, 8], [1, 3, 4, 0, 1, 8]]


def test_failed_fits_are_counted_and_a_missing_interval_is_a_miss():
    columns = {
        "status": ["converged", "converged", "not converged"],
        "estimate": [1.0, 2.0, 99.0],
        "se": [0.5, np.nan, 1.0],
        "lower": [0.0, np.nan, 0.0],
        "upper": [2.0, np.nan, 200.0],
    }
    found = performance.measures(pd.DataFrame(columns | {"truth": 1.0, "subjects": 10}))
    assert found[["replicates", "failed", "no_interval", "bias", "coverage"]].tolist() == [3, 1, 1, 0.5, 0.5]


def test_uniformity_test_keeps_its_level_and_sees_a_narrow_posterior():
    rng = np.random.default_rng(SEED)
    null = np.array([uniformity.p_value(rng.integers(10, size=100), 9) for _ in range(100)])
    assert_mean(null, 0.5, slack=0.03)  # Ties make a discrete test a little conservative.
    ranks = (rng.normal(0, 0.6, (500, 99)) < rng.normal(size=(500, 1))).sum(axis=1)
    assert uniformity.p_value(ranks, 99) < 0.001
