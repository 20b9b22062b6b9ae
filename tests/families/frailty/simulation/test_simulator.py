"""The simulator and the selection probabilities, against a forward simulation of whole lives."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jfbayes as jf
from jfbayes.analysis import nonparametric
from tests.support import (
    FALSE_ALARM,
    MARKER_TRUTH,
    SEED,
    TRUTH,
    Z,
    assert_mean,
    joint,
    lives,
    marker_model,
    marker_people,
    weibull,
)

CORRELATED = {k: v for k, v in TRUTH.items() if k != "gamma"} | {"theta_terminal": 1.2, "rho": 0.6}
PLAIN = {k: v for k, v in TRUTH.items() if k not in ("theta", "gamma")}
ONE, NONE = jf.AtLeastOneEvent(0.8, 1.2), jf.NoEventBefore(1.2)
DESIGNS = {
    "delayed entry": ({}, TRUTH, {}),
    "gap clock": ({"recurrent": weibull(clock="gap")}, TRUTH, {"gap": True}),
    "one event, gamma": ({"ascertainment": ONE}, TRUTH, {}),
    "one event, lognormal": ({"ascertainment": ONE, "frailty": "lognormal"}, TRUTH, {"family": "lognormal"}),
    "one event, no frailty": ({"ascertainment": ONE, "frailty": None}, PLAIN, {"family": None}),
    "one event, correlated": ({"ascertainment": ONE, "frailty": "correlated"}, CORRELATED, {"family": "correlated"}),
    "no event, gap": ({"ascertainment": NONE, "recurrent": weibull(clock="gap")}, TRUTH, {"gap": True}),
    "no event, cure, excess": (
        {"ascertainment": NONE, "cure": "1", "population": "rate"},
        TRUTH | {"cure": [np.log(0.3 / 0.7)]},
        {"cure": 0.3, "background": 0.1},
    ),
}


def assert_same_means(first, second):
    error = np.sqrt(first.var(axis=0) / len(first) + second.var(axis=0) / len(second))
    np.testing.assert_array_less(np.abs(first.mean(axis=0) - second.mean(axis=0)), Z * error + 1e-12)


@pytest.mark.parametrize(("options", "parameters", "forward"), DESIGNS.values(), ids=DESIGNS)
def test_selection_and_outcomes_match_a_forward_simulation(rng, options, parameters, forward):
    size, rule = 40_000, options.get("ascertainment")
    death, times = lives(rng, np.ones(size), parameters, end=5.0, **forward)
    inside = ((times > getattr(rule, "start", 0)) & (times <= 1.2)).any(axis=1)
    selected = (death > 2) & (inside if rule is ONE else ~inside if rule is NONE else True)
    early, later = (times <= 2).sum(axis=1), ((times > 2) & (times <= 5)).sum(axis=1)
    truth = np.column_stack([death <= 5, np.minimum(death, 5), early, later, later == 0, later * (death <= 5)])[
        selected
    ]

    subjects = pd.DataFrame({"x": np.ones(size), "rate": 0.1})
    data = joint(**options).simulate(subjects, parameters, start=0, entry=2, stop=5, unselected="drop", seed=SEED + 1)
    assert_same_means(selected * 1.0, (np.arange(size) < data.n_subjects) * 1.0)
    early, later = (np.bincount(data.subject, data.event & side) for side in (data.stop <= 2, data.stop > 2))
    assert_same_means(truth, np.column_stack([data.died, data.exit, early, later, later == 0, later * data.died]))


def test_a_window_with_a_chance_of_one_in_a_million_can_be_simulated():
    model = jf.FrailtyModel(jf.Hazard("1", jf.Exponential()), ascertainment=jf.AtLeastOneEvent(1, 1 + 1e-6))
    data = model.simulate(20_000, {"recurrent_log_rate": 0, "theta": 0.5}, stop=3, seed=SEED)
    # The selected are size-biased, with mean frailty 1 + theta.
    assert_mean(np.bincount(data.subject, data.event), 1 + 3 * 1.5)


def test_the_same_seed_gives_the_same_table():
    tables = [joint().simulate({"x": [0, 1] * 10}, TRUTH, stop=3, seed=seed).to_frame() for seed in (1, 1, 2)]
    assert tables[0].equals(tables[1])
    assert not tables[0].equals(tables[2])


def test_reusing_the_seed_of_the_covariates_does_no_harm():
    model = jf.FrailtyModel(jf.Hazard("1", jf.Exponential()))
    unrelated = np.random.default_rng(SEED + 1).random(5000)
    data = model.simulate({"z": unrelated}, {"recurrent_log_rate": 1, "theta": 1}, stop=1, seed=SEED + 1)
    assert_mean(np.bincount(data.subject, data.event) * (unrelated - 0.5), 0)


def test_markers_match_a_forward_simulation(rng):
    size = 30_000
    intercept, slope, death = marker_people(rng, np.zeros(size))
    subjects = pd.DataFrame({"w": np.zeros(size)})
    data = marker_model().simulate(
        subjects, MARKER_TRUTH, time="t", visits=[0, 2], entry=3, stop=6, unselected="drop", seed=SEED + 1
    )
    assert_same_means((death > 3) * 1.0, (np.arange(size) < data.n_subjects) * 1.0)
    assert_same_means(np.minimum(death, 6)[death > 3], data.exit)
    assert_same_means((10 + intercept + 5 * (slope - 1))[death > 5], data.frame.query("t == 5")["y"].to_numpy())


def test_censoring_times_of_the_dead_have_the_right_distribution(rng):
    entry = rng.uniform(0, 20, 5000)
    planned, death = entry + rng.uniform(1, 4, 5000), entry + rng.exponential(4, 5000)
    died = death < planned
    drawn = nonparametric.Censoring(entry, np.minimum(death, planned), died).draw(rng)
    assert (drawn[died] > death[died]).mean() > 0.995
    # The draws share the error of one Kaplan-Meier curve, which adds half again to the variance that the test expects.
    assert stats.ks_2samp((drawn - entry)[died], (planned - entry)[died]).pvalue > FALSE_ALARM**1.5


def test_kaplan_meier_with_delayed_entry_by_hand():
    entry, exit, died = np.array([0, 0, 1, 2.0]), np.array([1, 3, 3, 4.0]), np.array([True, True, False, True])
    np.testing.assert_allclose(
        nonparametric.kaplan_meier(entry, exit, died, np.array([0.5, 1, 3, 4])), [1, 1 / 2, 1 / 3, 0]
    )
