"""Curves, forecasts and simulations, against lives that were run forwards and against dense grids."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jfbayes as jf
from tests.families.linked import world
from tests.support import FALSE_ALARM, SEED, assert_mean, known, weibull

TIMES, ONE = np.array([2.0, 3.5, 4.9]), pd.DataFrame({"x": [1], "rate": [0.03]})
ERROR = 1e-3


@pytest.fixture(scope="module")
def lives():
    """Of people with x = 1: their effects, each outcome's first time, and their recurrences."""
    count = 20_000
    b, events = world.lives(np.random.default_rng(SEED), np.ones(count), 0.03)
    return b, {name: world.first(own, count) for name, own in events.items()}, events["recurrent"]


@pytest.fixture(scope="module")
def tables():
    return world.tables(np.random.default_rng(SEED + 1), 14)


def estimate(table):
    return table["estimate"].to_numpy()


@pytest.mark.filterwarnings("ignore:A column of population rates")
@pytest.mark.parametrize("start", [0.0, 1.5])
def test_curves_are_those_of_the_lives(lives, tables, start):
    (b, first, (who, when)), options = lives, {"alive_at": start, "net": False}
    fit = known(world.model(population={"other": "rate"}), world.read(*tables), world.TRUTH)
    death = np.min([first[name] for name in ("cardiac", "other", "population")], axis=0)
    alive, counted = death > start, (when > start) & (when < death[who])
    counts = np.column_stack([np.bincount(who, counted & (when <= time), len(death)) for time in TIMES])
    dead = death[alive, None] <= TIMES
    assert_mean(~dead, estimate(fit.survival(ONE, TIMES, **options)))
    assert_mean(counts[alive], estimate(fit.mean_events(ONE, TIMES, **options)))
    assert_mean(np.minimum(death[alive, None], TIMES) - start, estimate(fit.restricted_mean(ONE, TIMES, **options)))
    for cause, name in (("cardiac", "cardiac"), ("excess", "other"), ("population", "population")):
        own = dead & (first[name] == death)[alive, None]
        assert_mean(own, estimate(fit.incidence(ONE, TIMES, cause=cause, **options)))
    assert_mean(world.marker(b, 1, 3.5)[alive], estimate(fit.trajectory(ONE, 3.5, **options)))
    assert_mean(world.marker(b, 1, 3.5)[death > 3.5], estimate(fit.trajectory(ONE, 3.5, among="survivors", **options)))


def test_the_hazard_is_the_slope_of_log_survival_and_a_given_frailty_is_used(tables):
    fit = known(world.model(), world.read(*tables), world.TRUTH)
    slope = -np.diff(np.log(estimate(fit.survival(ONE, [2.99, 3.01])))) / 0.02
    np.testing.assert_allclose(estimate(fit.hazard(ONE, 3.0)), slope, rtol=ERROR)
    grid = world.Grid(tables[0].assign(x=1).head(1), tables[1].head(0), frailty=None)
    grid.u = np.full((1, 1), 2.0)
    early, late = ((grid.prior * np.exp(-grid.total(world.CAUSES, 0, time))).sum() for time in (1, 4))
    assert estimate(fit.survival(ONE, 4, alive_at=1, frailty=2)) == pytest.approx(late / early, abs=ERROR)


def test_a_binary_markers_curve_is_a_probability(rng):
    fit = known(world.model("binary"), world.read(*world.tables(rng, 14, "binary")), world.truth("binary"))
    b = rng.multivariate_normal([0, 0], world.COVARIANCE, 100_000).T
    assert_mean(special.expit(world.marker(b, 1, 4.0)), estimate(fit.trajectory(ONE, 4.0)))


def test_what_is_said_of_subjects_is_their_posterior(tables, rng):
    fit = known(world.model(population={"other": "rate"}), world.read(*tables), world.TRUTH)
    grids = world.grids(*tables, background=0.03)
    means = [[grid.mean(own) for own in (*grid.b, grid.u)] for grid in grids]
    np.testing.assert_allclose(estimate(fit.frailties()), np.ravel(means), atol=ERROR)
    with pytest.warns(jf.JfbayesWarning, match="column of population rates"):
        residuals = fit.residuals()
    expected = [grid.mean(grid.total([name], grid.entry, grid.exit)) for grid in grids for name in world.POWERS]
    np.testing.assert_allclose(residuals["expected"] - residuals["population"], expected, rtol=ERROR, atol=ERROR)
    reader = fit._study.subjects(fit.data)
    drawn = np.array([reader.draw_effects(fit._draws.point, rng) for _ in range(60)]) - means
    variances = [[grid.mean(own**2) - grid.mean(own) ** 2 for own in (*grid.b, grid.u)] for grid in grids]
    assert_mean(drawn.mean(axis=1), 0.0)
    assert_mean((drawn**2 / variances).mean(axis=1), 1.0)


def until(events, visits, landmark):
    """The tables of those under observation at the landmark, as they stood then."""
    span = events.groupby("id").agg({"start": "min", "stop": "max"})
    ids = span.index[(span["start"] < landmark) & (span["stop"] > landmark)]
    early = events[events["id"].isin(ids) & (events["start"] < landmark)].copy()
    early.loc[early["stop"] > landmark, ["stop", "event", *world.CAUSES]] = [landmark, 0, 0, 0]
    return early, visits[visits["id"].isin(ids) & (visits["t"] <= landmark)]


def test_a_forecast_is_the_posterior_mean_given_the_record_so_far(tables):
    fit, past = known(world.model(), world.read(*tables), world.TRUTH), until(*tables, 2.5)
    table, (points, weights) = fit.forecast(past, horizon=2).set_index("quantity"), np.polynomial.legendre.leggauss(6)
    for i, grid in enumerate(world.grids(*past)):
        assert table["estimate"]["death"].iloc[i] == pytest.approx(
            1 - grid.mean(np.exp(-grid.total(world.CAUSES, 2.5, 4.5))), abs=ERROR
        )
        alive = [np.exp(-grid.total(world.CAUSES, 2.5, t)) for t in 3.5 + points]
        for quantity, name in (("death[cardiac]", "cardiac"), ("recurrences", "recurrent")):
            rates = [world.rates(grid.b, grid.x, t)[name] * grid.u ** world.POWERS[name] for t in 3.5 + points]
            expected = weights @ [grid.mean(a * rate) for a, rate in zip(alive, rates, strict=True)]
            assert table["estimate"][quantity].iloc[i] == pytest.approx(expected, abs=ERROR, rel=ERROR)


def test_a_forecast_sees_nothing_after_the_landmark(tables):
    (events, visits), past = tables, until(*tables, 2.5)
    fit, ids = known(world.model(), world.read(*tables), world.TRUTH), past[0]["id"].unique()[:3]
    past = tuple(table[table["id"].isin(ids)] for table in past)
    altered = (
        events.assign(event=events["event"] * (events["stop"] <= 2.5)),
        visits.assign(y=visits["y"] + 9 * (visits["t"] > 2.5)),
    )
    options = {"landmark": 2.5, "ids": ids}
    then = fit.forecast(past, horizon=2, draws=2)
    for other in (None, altered):
        pd.testing.assert_frame_equal(fit.forecast(other, horizon=2, draws=2, **options), then)
        pd.testing.assert_frame_equal(
            fit.subject_trajectories([1, 4], data=other, **options), fit.subject_trajectories([1, 4], data=past)
        )
    worse = fit.forecast((past[0], past[1].assign(y=past[1]["y"] + 1)), horizon=2, draws=2)
    assert estimate(worse).sum() > estimate(then).sum()


@pytest.mark.parametrize(("unselected", "once"), [("drop", False), ("redraw", True)])
def test_simulated_subjects_are_like_the_lives_that_reached_entry(lives, unselected, once):
    (b, first, (who, when)), count = lives, 6000
    model, people = world.model(once=once, population={"other": "rate"}), ONE.iloc[np.zeros(count, int)]
    with pytest.warns(jf.JfbayesWarning, match="column of population rates"):
        data = model.simulate(
            people, world.TRUTH, time="t", visits=[0, 1], entry=2.2, stop=4.9, unselected=unselected, seed=SEED
        )
    death = np.min([first[name] for name in ("cardiac", "other", "population")], axis=0)
    entered, exit = (death > 2.2) & ~(once & (first["recurrent"] <= 2.2)), np.minimum(death, 4.9)
    counts = np.bincount(who, (when > 2.2) & (when < exit[who]), len(death))
    visits, noise = data.visits.frame, np.random.default_rng(SEED + 2).normal(0, 0.6, len(death))
    pairs = [
        (data.exit, exit[entered]),
        (data.cause == 0, (first["cardiac"] == exit)[entered]),
        (np.bincount(data.subject, data.event), np.minimum(counts, 1 if once else np.inf)[entered]),
        (data.stop[data.event], (first["recurrent"][entered & (first["recurrent"] < exit)] if once else None)),
        (visits["y"][visits["t"] > 3], (world.marker(b, 1, 3.2) + noise)[entered & (death > 3.2)]),
        (np.arange(count) < data.n_subjects, entered if unselected == "drop" else None),
    ]
    for simulated, lived in pairs:
        assert lived is None or stats.ttest_ind(1.0 * simulated, 1.0 * lived, equal_var=False).pvalue > FALSE_ALARM


def test_with_no_link_survival_is_the_frailty_models_even_at_an_extreme_frailty(tables):
    hazards = {"recurrent": weibull("1"), "terminal": weibull("1"), "frailty": "lognormal", "origin": 0}
    values = {"theta": 7, "gamma": 2.9, "recurrent_log_rate": 0, "recurrent_shape": 0.6}
    values |= {"terminal_log_rate": -1, "terminal_shape": 1.3}
    data, marker = world.read(*tables), {"y": [0, 0], "y_sigma": 1, "y_sd": [1]}
    fits = (
        known(jf.FrailtyModel(**hazards), data, values),
        known(jf.JointModel({"y": "y ~ t"}, **hazards), data, values | marker),
    )
    np.testing.assert_allclose(*(estimate(fit.survival(ONE, TIMES)) for fit in fits), atol=1e-4)
