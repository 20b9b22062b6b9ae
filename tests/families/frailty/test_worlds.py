"""Types, causes and the special terms, against whole lives from a simulator that shares no code with them."""

import numpy as np
import pytest
from scipy import special, stats

import jfbayes as jf
from tests.families.frailty.worlds import END, WORLDS, people
from tests.support import SEED, assert_mean, assert_scores_vanish, known

ONE, TIMES, ENTRY = {"x": [1], "g": ["b"], "o": [0.2], "rate": [0.08]}, np.array([1.8, 3.5]), 1.0
ALIKE = {name: column[0] for name, column in ONE.items()}


@pytest.fixture(scope="module", params=WORLDS)
def world(request):
    return WORLDS[request.param]


@pytest.fixture(scope="module")
def cohort(world):
    rng = np.random.default_rng([SEED, 1])
    return world.data(world.live(rng, people(rng, 6000)), rng.uniform(0, 2, 6000))


@pytest.fixture(scope="module")
def fit(world, cohort):
    return known(world.model, cohort.subset(np.arange(400)), world.parameters)


@pytest.fixture(scope="module")
def lives(world):
    rng = np.random.default_rng([SEED, 2])
    return world.live(rng, people(rng, 60_000, **ALIKE))


def values(table):
    return table["estimate"].to_numpy()


def test_the_score_has_mean_zero_at_the_truth(world, cohort):
    """Under delayed entry this fails for any error in the numerator or the denominator that could bias a fit."""
    study = world.model._bind(cohort)
    assert_scores_vanish(study, study.values(world.parameters))


def test_the_score_test_sees_the_naive_likelihood(rng):
    world = WORLDS["once"]
    cohort = world.data(world.live(rng, people(rng, 12_000)), 2.5)
    naive = world.model.replace(delayed_entry="naive")
    ahead, behind = (naive.log_likelihood(cohort, world.parameters | {"a_log_rate": -0.7 + h}) for h in (1e-4, -1e-4))
    assert (ahead - behind).mean() < -4.5 * (ahead - behind).sem()


@pytest.mark.parametrize("start", [0.0, ENTRY])
def test_curves(world, fit, lives, start):
    there, asked = (lives.death > start) & world.event_free(lives, start), {"alive_at": start, "net": False, "draws": 2}
    death, total = lives.death[there, None], values(fit.survival(ONE, TIMES, **asked))
    assert_mean(death > TIMES, total)
    for cause, codes in world.causes.items():
        of_it, incidence = (
            np.isin(lives.cause[there, None], codes),
            values(fit.incidence(ONE, TIMES, cause=cause, **asked)),
        )
        assert_mean(of_it & (death <= TIMES), incidence)
        assert_mean(of_it * (TIMES - np.minimum(death, TIMES)), values(fit.time_lost(ONE, TIMES, cause=cause, **asked)))
        total = total + incidence
    np.testing.assert_allclose(total, 1, atol=1e-7)
    for event in world.types:
        if start and world.model.hazards[event].clock == "gap":
            continue  # The curve restarts the clock at alive_at, and these lives do not.
        counts = np.column_stack([lives.count(event, start, t)[there] for t in TIMES])
        assert_mean(counts, values(fit.mean_events(ONE, TIMES, event=event, **asked)))
        assert_mean(counts > 0, values(fit.incidence(ONE, TIMES, event=event, **asked)))
        assert_mean((counts == 0) & (death > TIMES), values(fit.survival(ONE, TIMES, event=event, **asked)))


def test_hazards_are_the_slopes_of_the_curves(world, fit):
    around, asked = [2.49, 2.51], {"net": False, "draws": 2}
    alive = values(fit.survival(ONE, 2.5, **asked))
    for cause in world.causes:
        slope = np.diff(values(fit.incidence(ONE, around, cause=cause, **asked))) / 0.02
        assert values(fit.hazard(ONE, 2.5, cause=cause, **asked)) == pytest.approx(slope / alive, rel=1e-3)
    for event, hazard in ((name, world.model.hazards[name]) for name in world.types):
        first = hazard.once or hazard.clock == "gap"
        at_risk = values(fit.survival(ONE, 2.5, event=event, **asked)) if first else alive
        slope = np.diff(values((fit.incidence if first else fit.mean_events)(ONE, around, event=event, **asked))) / 0.02
        assert values(fit.hazard(ONE, 2.5, event=event, **asked)) == pytest.approx(slope / at_risk, rel=1e-3)


@pytest.mark.long
def test_forecasts_are_calibrated_and_follow_the_past(world, fit, lives):
    """Errors have mean zero, and are unrelated to the forecast itself."""
    size = 300 if world.model.previous_counts() and world.cure else 800
    few = lives._replace(death=np.where(np.arange(len(lives.death)) < size, lives.death, 0.0))
    table = fit.forecast(world.data(few), landmark=1.5, horizon=2, draws=2).pivot(
        index="id", columns="quantity", values="estimate"
    )
    who = table.index.astype(int)
    seen = {"death": lives.death <= 3.5, "recurrences": lives.count(world.types, 1.5, 3.5)}
    seen |= {f"death[{name}]": seen["death"] & np.isin(lives.cause, codes) for name, codes in world.causes.items()}
    seen |= {f"recurrences[{name}]": lives.count(name, 1.5, 3.5) for name in world.types}
    for name, forecast in table.items():
        error = seen[name][who] - forecast
        assert_mean(np.column_stack([error, error * (forecast - forecast.mean())]), 0)


def test_residuals_have_mean_zero(world, cohort):
    table = known(world.model, cohort, world.parameters).residuals()
    assert_mean(table.pivot(index="id", columns="process", values="residual"), 0)


def summaries(data):
    counts = np.add.reduceat(data.tally * (data.stop > ENTRY)[:, None], data.first_rows)
    early = np.add.reduceat(data.tally.sum(axis=1) * (data.stop <= ENTRY), data.first_rows)
    causes = data.cause[:, None] == np.arange(len(data.causes))
    return np.column_stack([data.exit, causes, counts, counts == 0, early, counts * data.died[:, None]])


def test_simulate_gives_the_same_data(world, lives, rng):
    size, subjects = 12_000, people(rng, 12_000, **ALIKE).assign(g=lambda f: np.where(f.index == 0, "a", "b"))
    timing = {"entry": ENTRY, "start": 0.0 if world.history else None, "stop": END, "seed": int(rng.integers(2**31))}
    ours, theirs = (
        world.model.simulate(subjects, world.parameters, unselected="drop", **timing),
        world.data(lives, ENTRY),
    )
    share = theirs.n_subjects / len(lives.death)
    assert abs(ours.n_subjects / size - share) < 4.5 * np.sqrt(share * (1 - share) * (1 / size + 1 / len(lives.death)))
    first, second = summaries(ours), summaries(theirs)
    error = np.sqrt(first.var(axis=0) / len(first) + second.var(axis=0) / len(second))
    np.testing.assert_array_less(np.abs(first.mean(axis=0) - second.mean(axis=0)), 4.5 * error + 1e-12)


@pytest.mark.long
def test_replicates_are_like_the_real_study(world, cohort):
    """The observed curves lie within 4.5 sds of the replicates', as judged from their quartiles."""
    check = known(world.model, cohort.subset(np.arange(1500)), world.parameters).check(replicates=40, level=0.5)
    names = {f"incidence[{name}]" for name in world.causes} if len(world.causes) > 1 else {"recurrences"}
    assert names | {"survival"} <= set(check.table["statistic"])
    middles = check.curves.query("~statistic.str.startswith('counts')").groupby("statistic").nth(30)
    # The quartiles of 40 draws give the sd to within a fifth, so the bound has that margin twice over.
    np.testing.assert_array_less(
        (middles["observed"] - middles["median"]).abs(), 1.4 * 4.5 * (middles["upper"] - middles["lower"]) / 1.349
    )


def test_it_is_saved_whole(world, fit, tmp_path):
    loaded = jf.load(fit.save(tmp_path / "fit.nc"))
    assert repr(loaded) == repr(fit)
    assert loaded.survival(ONE, TIMES, draws=2).equals(fit.survival(ONE, TIMES, draws=2))


def test_mean_events_when_the_frailest_die_at_once(late_data):
    """With Weibull rates, the mean count at a given frailty is an incomplete gamma function."""
    times, ratio, hazard = np.array([0.5, 2, 5]), 0.6 / 1.3, jf.Hazard("1", jf.Weibull())
    truth = {"theta": 7, "gamma": 2.9, "recurrent_log_rate": 0, "recurrent_shape": 0.6}
    truth |= {"terminal_log_rate": -1, "terminal_shape": 1.3}
    fit = known(jf.FrailtyModel(hazard, hazard, frailty="lognormal", origin=0), late_data, truth)
    w = np.linspace(-25, 25, 5001)[:, None]
    dying = np.exp(2.9 * w - 1)
    given = np.exp(w) * dying**-ratio * special.gamma(ratio + 1) * special.gammainc(ratio, dying * times**1.3)
    exact = (0.01 * stats.norm.pdf(w, 0, np.sqrt(7)) * given).sum(axis=0)
    np.testing.assert_allclose(fit.mean_events(times=times, draws=2)["estimate"], exact, rtol=5e-3)
