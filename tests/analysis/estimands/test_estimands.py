"""The trial and registry estimands against whole lives, simulated and compared by code that shares none of theirs."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jfbayes as jf
from tests import support
from tests.families.frailty import worlds
from tests.support import TRUTH, assert_mean

END, SIZE = 3.0, 60_000
ARMS = pd.DataFrame({"x": [1, 0]})
ONE, OTHER = ARMS[:1], ARMS[1:]
STEEP = TRUTH | {"terminal_shape": 1.8}  # So that a person's own rate has a finite variance.
CORRELATED = {key: value for key, value in STEEP.items() if key != "gamma"} | {"theta_terminal": 0.6, "rho": 0.5}
CASES = {
    "gamma": ("gamma", STEEP, 0.0),
    "lognormal": ("lognormal", STEEP | {"theta": 0.5}, 0.0),
    "negative power": ("gamma", STEEP | {"theta": 0.4, "gamma": -0.7}, 0.0),
    "negative power, lognormal, cure": ("lognormal", STEEP | {"theta": 0.5, "gamma": -0.7}, 0.3),
    "cure": ("gamma", STEEP, 0.3),
    "correlated": ("correlated", CORRELATED | {"theta": 0.5}, 0.0),
    "no frailty": (None, {key: value for key, value in STEEP.items() if key not in ("theta", "gamma")}, 0.0),
}


def value(table):
    return table["estimate"].to_numpy()


def assert_ratio(top, bottom, expected):
    assert_mean(top - expected * bottom, 0.0)


def wins(own, other, end):
    """Each is the times of death, the counts and the times of the last event."""
    (death, count, last), (their_death, their_count, their_last) = own, other
    by_events = (count < their_count) | ((count == their_count) & (count > 0) & (last > their_last))
    return np.where(np.minimum(death, their_death) <= end, death > their_death, by_events) * 1.0


def outcome(death, times, end, start=0.0):
    counted = (times > start) & (times <= end)
    return death, counted.sum(axis=1), np.where(counted, times, 0).max(axis=1)


def assert_trial(fit, one, other, end, start=0.0, rows=(ONE, OTHER), **options):
    options |= {"alive_at": start} if start else {}
    (death, count, _), lived = one, np.minimum(one[0], end) - start
    assert_ratio(count + 2 * (death <= end), lived, value(fit.while_alive(rows[0], end, death=2, **options)))
    assert_mean(count / lived, value(fit.while_alive(rows[0], end, "patient", **options)))
    size = min(len(death), len(other[0]))
    one, other = ([column[:size] for column in side] for side in (one, other))
    won, lost = wins(one, other, end), wins(other, one, end)
    assert_ratio(won, lost, value(fit.win_ratio(rows[0], end, versus=rows[1], **options)))
    assert_mean(won - lost, value(fit.win_ratio(rows[0], end, versus=rows[1], contrast="difference", **options)))


@pytest.mark.parametrize("case", CASES)
def test_estimands_agree_with_simulated_lives(case, rng, late_data):
    family, p, cure = CASES[case]
    model = support.joint(frailty=family, cure="1" if cure else None)
    fit = support.known(model, late_data, p | ({"cure": [special.logit(cure)]} if cure else {}))
    lives = [support.lives(rng, np.full(SIZE, x), p, family, end=END, cure=cure, most=70) for x in (1, 0)]
    assert_trial(fit, *(outcome(*each, END) for each in lives), END)
    assert_mean(np.maximum(END - lives[0][1], 0).sum(axis=1), value(fit.mean_events_area(ONE, END)))
    later = [outcome(death[death > 1], times[death > 1], END, 1.0) for death, times in lives]
    assert_trial(fit, *later, END, 1.0)


@pytest.mark.parametrize("name", ["types", "once", "strata, offset, varying"])
def test_types_causes_and_terms(name, rng):
    world = worlds.WORLDS[name]
    fit = support.known(world.model, world.data(world.live(rng, worlds.people(rng, 300))), world.parameters)
    people = [worlds.people(rng, 25_000, x=x, g="b", o=0.2) for x in (1, 0)]
    both, rows = [world.live(rng, each) for each in people], [each[:1] for each in people]

    def seen(lives, kinds):
        own = lives.events[lives.events["kind"].isin(kinds) & (lives.events["time"] <= END)]
        last = own.groupby("person")["time"].max().reindex(range(len(lives.death)), fill_value=0.0)
        return lives.death, lives.count(kinds, 0, END), last.to_numpy()

    assert_trial(fit, *(seen(lives, world.types) for lives in both), END, rows=rows)
    assert_trial(fit, *(seen(lives, world.types[-1:]) for lives in both), END, rows=rows, event=world.types[-1])


def test_an_arm_is_given_to_everyone_and_people_are_pooled_before_they_are_compared(rng, late_frame):
    frame = late_frame.assign(z=np.where(late_frame["id"] % 4, "low", "high"))
    p = STEEP | {"recurrent[z[T.low]]": -1.5, "terminal[z[T.low]]": -1.2}
    model = support.joint(recurrent=support.weibull("x + z"), terminal=support.weibull("x + z"))
    fit, share = support.known(model, support.events(frame), p), (frame.groupby("id")["z"].first() == "low").mean()

    def arm(x):
        low = rng.random(SIZE) < share
        own = p | {"recurrent_log_rate": -0.2 - 1.5 * low, "terminal_log_rate": -1.8 - 1.2 * low}
        return outcome(*support.lives(rng, np.full(SIZE, x), own, end=END), END)

    one, other = arm(1), arm(0)
    ratio, rates = fit.win_ratio(times=END, treatment="x", versus=0), fit.while_alive(times=END, treatment="x")
    assert_ratio(wins(one, other, END), wins(other, one, END), value(ratio))
    assert rates["x"].tolist() == [0, 1] and ratio.attrs["rows"] == ["x = 1 against 0"]
    assert_ratio(one[1], np.minimum(one[0], END), value(rates)[1])
    table, cohort = fit.contrasts("x", END), frame.groupby("id").first()
    assert table.loc[("win_ratio", 1), "estimate"] == pytest.approx(value(ratio)[0])
    np.testing.assert_allclose(table.loc[("while_alive", 1), ["control", "treated"]].to_numpy(float), value(rates))
    by_hand = fit.restricted_mean(cohort.assign(x=1), END, versus=cohort.assign(x=0), average=True)
    assert table.loc[("restricted_mean", 1), "estimate"] == pytest.approx(value(by_hand)[0])
    assert fit.contrasts("x", END, control="1").loc[("win_ratio", 0), "estimate"] == pytest.approx(1 / value(ratio)[0])


def test_the_own_rate_has_its_closed_form_and_says_when_it_is_infinite(late_data):
    def fit(events, deaths):
        p = CASES["no frailty"][1] | {"recurrent_shape": events, "terminal_shape": deaths}
        return support.known(support.joint(frailty=None), late_data, p)

    def exact(events, deaths, weight, times):
        rate, hazard = np.exp([-0.2, -1.8])

        def moment(power):  # E[D**power; D <= time]
            shape = 1 + power / deaths
            return hazard ** (1 - shape) * special.gamma(shape) * special.gammainc(shape, hazard * times**deaths)

        living = rate * times ** (events - 1) * np.exp(-hazard * times**deaths)
        return living + rate * moment(events - 1) + (weight and weight * moment(-1))

    times = np.array([0.01, 1.0, 5.0])
    for events, deaths, weight in [(0.8, 1.4, 0), (0.5, 0.6, 0), (1.0, 1.05, 2), (2.0, 3.0, 1)]:
        found = value(fit(events, deaths).while_alive(OTHER, times, "patient", weight))
        np.testing.assert_allclose(found, exact(events, deaths, weight, times), rtol=5e-4)
    for events, deaths, weight in [(0.4, 0.6, 0), (1.0, 1.0, 1), (1.0, 0.9, 1)]:
        with pytest.warns(jf.JfbayesWarning, match="infinite in some draws"):
            assert np.isposinf(value(fit(events, deaths).while_alive(OTHER, times, "patient", weight))).all()
    with pytest.warns(jf.JfbayesWarning, match="while_alive_patient is left out"):
        assert "while_alive_patient" not in fit(0.4, 0.5).contrasts("x", END).index


@pytest.mark.parametrize(("theta", "rate"), [(0.01, 0.001), (0.01, 30.0), (0.8, 1.0), (5.0, 3.0)])
def test_the_win_ratio_of_counts_alone_is_that_of_two_negative_binomials(theta, rate, late_data):
    """Under proportional rates, pairs with equal counts split evenly."""
    p = {"recurrent[x]": -0.5, "recurrent_log_rate": np.log(rate), "theta": theta}
    counts, means = np.arange(5000), END * rate * np.exp([-0.5, 0])
    one, other = (stats.nbinom(1 / theta, 1 / (1 + theta * mean)) for mean in means)
    even = one.pmf(counts[1:]) @ other.pmf(counts[1:]) / 2
    exact = (one.pmf(counts) @ other.sf(counts) + even) / (other.pmf(counts) @ one.sf(counts) + even)
    found = support.known(support.shared(origin=0), late_data, p).win_ratio(ONE, END, versus=OTHER)
    assert value(found) == pytest.approx(exact, rel=1e-3)


def test_the_win_ratio_of_deaths_alone_is_the_inverse_hazard_ratio(late_data):
    p = {key: TRUTH[key] for key in TRUTH if key.startswith("terminal")}
    fit = support.known(support.joint(recurrent=None, frailty=None), late_data, p)
    np.testing.assert_allclose(value(fit.win_ratio(ONE, versus=OTHER)), np.exp(0.4), rtol=1e-5)


@pytest.mark.parametrize("jumping", [("recurrent",), ("terminal",), ("recurrent", "terminal")])
@pytest.mark.long
def test_many_small_jumps_give_what_a_smooth_baseline_does(jumping, rng):
    data = support.events(support.cohort(rng, 1500, STEEP))
    model = support.joint(**dict.fromkeys(jumping, jf.Hazard("x", jf.Breslow())))
    p, study = {k: v for k, v in STEEP.items() if not k.startswith(tuple(f"{n}_" for n in jumping))}, model._bind(data)
    for name in jumping:
        process = study.hazards[name].process
        cumulative = np.exp(STEEP[f"{name}_log_rate"]) * process.breaks() ** STEEP[f"{name}_shape"]
        p[f"{name}_{process.curve.level}"] = np.log(np.diff(cumulative, prepend=0.0))
    rough, smooth = support.known(model, data, p), support.known(support.joint(), data, STEEP)
    # Jumps lag the curve by under 0.01 in time, which is half a percent of the horizon.
    np.testing.assert_allclose(*(fit.contrasts("x", END)[["treated", "control"]] for fit in (rough, smooth)), rtol=0.01)
    np.testing.assert_allclose(*(value(fit.win_ratio(ONE, END, versus=OTHER)) for fit in (rough, smooth)), rtol=0.01)


@pytest.mark.parametrize("case", ["gamma", "negative power, lognormal, cure"])
def test_crude_probabilities_and_years_lost(case, rng, late_frame):
    family, p, cure = CASES[case]
    model, rows = support.joint(frailty=family, cure="1" if cure else None, population="rate"), ARMS.assign(rate=0.15)
    given = p | ({"cure": [special.logit(cure)]} if cure else {})
    fit = support.known(model, support.events(late_frame.assign(rate=0.15)), given)
    lives = [support.lives(rng, np.full(SIZE, x), p, family, end=END, cure=cure, most=70) for x in (1, 0)]
    others = rng.exponential(1 / 0.15, (2, SIZE))
    death = np.minimum(lives[0][0], others[0])
    for cause, own in {"excess": death < others[0], "population": death == others[0]}.items():
        assert_mean(own * (death <= END), value(fit.incidence(rows[:1], END, cause=cause)))
        assert_mean(own * np.maximum(END - death, 0), value(fit.time_lost(rows[:1], END, cause=cause)))
    crude = [
        outcome(np.minimum(death, other), np.where(times < other[:, None], times, np.inf), END)
        for (death, times), other in zip(lives, others, strict=True)
    ]
    assert_trial(fit, *crude, END, rows=(rows[:1], rows[1:]), net=False)
    net = [(death > END) for death, _ in lives]
    assert_mean(0.2 * net[0] + 0.8 * net[1], value(fit.survival(times=END, weights={"x": {1: 20, 0: 80}})))


@pytest.mark.parametrize("name", ["types, cure, excess, gap", "illness-death"])
def test_the_joint_law_is_refused_where_it_is_not_known(name, rng):
    world = worlds.WORLDS[name]
    fit = support.known(world.model, world.data(world.live(rng, worlds.people(rng, 300))), world.parameters)
    with pytest.raises(jf.ModelError, match=r"joint law.*(gap clock|previous)"):
        fit.win_ratio(ONE, END, versus=OTHER)
    table, lives = fit.contrasts("x", END), world.live(rng, worlds.people(rng, 20_000, x=1, rate=0.0))
    assert [note.split()[0] for note in table.attrs["notes"][:2]] == ["while_alive_patient", "win_ratio"]
    count, area = lives.count(world.types, 0, END), np.maximum(END - lives.events["time"], 0)
    assert_ratio(count, np.minimum(lives.death, END), table.loc[("while_alive", 1), "treated"])
    assert_mean(np.bincount(lives.events["person"], area, len(count)), table.loc[("mean_events_area", 1), "treated"])


def test_a_call_repeats_its_result_and_has_an_interval(posterior):
    first, second = (posterior.contrasts("x", END, draws=30) for _ in range(2))
    pd.testing.assert_frame_equal(first, second, check_exact=True)
    assert json.loads(json.dumps(first.attrs))["control"] == 0  # As Parquet keeps them.
    assert ((first["lower"] < first["estimate"]) & (first["estimate"] < first["upper"])).all()


def test_bad_requests(late_frame):
    fit = support.known(support.joint(), support.events(late_frame.assign(z=late_frame["id"] % 2)), TRUTH)
    for message, call in {
        "compares two groups": lambda: fit.win_ratio(ONE, 1),
        "No formula has the treatment": lambda: fit.contrasts("z"),
        "must be a level of 'x'": lambda: fit.survival(treatment="x", versus=OTHER),
        "after the model's origin": lambda: fit.contrasts("x", 0),
        "Did you mean 'patient'": lambda: fit.while_alive(weighting="patients"),
        "death must be": lambda: fit.while_alive(death=-1),
        "no share for '1'": lambda: fit.survival(weights={"z": {0: 1}}),
        "which the standard needs": lambda: fit.survival(weights={"z": {0: 1, 1: 1, 2: 1}}),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_the_area_under_a_mean_count_with_jumps_is_that_of_its_steps(small_data):
    hazard = jf.Hazard("x", jf.Breslow())
    study = (model := support.joint(recurrent=hazard, terminal=hazard))._bind(small_data)
    jumps = {f"{n}_{h.process.curve.level}": -3 + 0 * h.process.breaks() for n, h in study.hazards.items()}
    fit = support.known(model, small_data, {k: v for k, v in TRUTH.items() if "_" not in k} | jumps)
    steps = np.unique(np.r_[0, small_data.stop[small_data.stop < END], END])
    heights = value(fit.mean_events(ONE, steps[:-1]))
    assert value(fit.mean_events_area(ONE, END)) == pytest.approx(heights @ np.diff(steps))
