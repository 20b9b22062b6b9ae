"""The likelihood of moves between states, against an integral over the frailty that is written out here."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jfbayes as jf
from benchmarks.studies.simulators.moving_lives import Move, World, hospital
from tests import support

ILLNESS = World(
    {
        "onset": Move(("well",), "ill", 3.0, 1.3, "gap", effect=0.4),
        "death": Move(("well",), "dead", 8.0, 1.2, power=0.5),
        "death_ill": Move(("ill",), "dead", 2.0, 0.8, "gap", 1.2, -0.3),
    },
    0.7,
)
LOG_U = np.linspace(-40, 6, 4000)


def log_marginal(world, rows, until=np.inf):
    """Of one subject's whole stays, up to a time."""
    terms = stats.gamma.logpdf(np.exp(LOG_U), 1 / world.theta, scale=world.theta) + LOG_U
    for _, start, stop, origin, to, x in rows[rows["start"] < until].itertuples(index=False):
        for move in (move for move in world.moves.values() if origin in move.origins):
            zero, level = start * (move.clock == "gap"), np.append(0, move.in_states)[move.origins.index(origin)]
            log_factor = move.power * LOG_U + move.effect * x + level
            terms -= np.exp(log_factor) * (move.cumulative(min(stop, until) - zero) - move.cumulative(start - zero))
            if to == move.target and stop <= until:
                terms += log_factor + np.log(move.shape * move.cumulative(stop - zero) / (stop - zero))
    return np.log(np.trapezoid(np.exp(terms), LOG_U))


def late(world, rng, first):
    """Whole lives of those who are alive at their times of entry."""
    rows, entry = world.lives(rng, np.arange(40) % 2, 5.0, first), rng.uniform(0, 2, 40)
    return rows[rows.groupby("id")["stop"].transform("max") > entry[rows["id"]]], entry


def expected(world, rows, entry):
    return [log_marginal(world, own) - log_marginal(world, own, entry[i]) for i, own in rows.groupby("id")]


@pytest.mark.parametrize(("world", "first"), [(hospital(0.4), "home"), (ILLNESS, "well")])
def test_late_entry_in_any_state_is_conditional_on_the_whole_history(rng, world, first):
    rows, entry = late(world, rng, first)
    found = world.model().log_likelihood(world.read(rows.assign(e=entry[rows["id"]]), entry="e"), world.parameters())
    np.testing.assert_allclose(found, expected(world, rows, entry), atol=1e-5)


def test_late_entry_in_a_state_with_no_way_in_needs_no_history(rng):
    rows, entry = late(ILLNESS, rng, "well")
    rows = rows[rows.groupby("id")["stop"].transform("min") > entry[rows["id"]]]
    data = ILLNESS.read(rows.assign(start=np.maximum(rows["start"], entry[rows["id"]])))
    found = ILLNESS.model(origin=0).log_likelihood(data, ILLNESS.parameters())
    np.testing.assert_allclose(found, expected(ILLNESS, rows, entry), atol=1e-5)


def test_other_late_entry_is_exact_or_refused():
    rows = {"id": [1, 2, 2], "start": [0, 1, 2], "stop": [3, 2, 4], "from": ["home", "hospital", "home"]}
    world = hospital(discharge={"clock": "calendar", "scale": 0.5})
    data = world.read(pd.DataFrame(rows | {"to": ["hospital", "home", "dead"], "x": [1, 0, 0]}))
    with pytest.raises(jf.ModelError, match=r"subject '2' start after the origin .* 'hospital'.* Or use frailty=None"):
        world.model().log_likelihood(data, world.parameters())
    timed, plain = hospital(theta=0), world._replace(theta=0)
    with pytest.raises(jf.ModelError, match=r"gap clock of 'discharge' needs the time at which a stay began"):
        timed.model().log_likelihood(data, timed.parameters())
    admission, discharge, death = plain.moves.values()
    rates = [move.shape * move.cumulative(t) / t for move, t in ((discharge, 2), (death, 4))]
    spans = [(discharge, 1, 2, 1), (death, 1, 2, np.exp(2)), (admission, 2, 4, 1), (death, 2, 4, 1)]
    by_hand = np.log(rates).sum() - sum(k * (move.cumulative(b) - move.cumulative(a)) for move, a, b, k in spans)
    assert plain.model().log_likelihood(data, plain.parameters()).iloc[1] == pytest.approx(by_hand)


def test_splitting_a_stay_changes_nothing(rng):
    world = hospital(0.4)
    rows = world.lives(rng, np.arange(20) % 2, 3.0, "home")
    middle = (rows["start"] + rows["stop"]) / 2
    halves = pd.concat([rows.assign(stop=middle, to=None), rows.assign(start=middle)])
    whole, split = (world.model().log_likelihood(world.read(table), world.parameters()) for table in (rows, halves))
    np.testing.assert_allclose(split, whole, atol=1e-8)


def test_a_move_has_only_the_states_that_it_leaves_as_levels(rng):
    moves = {"a_b": Move(("a",), "b"), "b_c": Move(("b",), "c"), "death": Move(("b", "c"), "dead", in_states=(0.5,))}
    world = World(moves, 0.5)
    rows = world.lives(rng, np.arange(20) % 2, 3.0, "a")
    fit = support.known(world.model(), world.read(rows), world.parameters())
    assert [label for label in fit.summary().index if "state" in label] == ["death[state[T.c]]"]
    found = world.model().log_likelihood(fit.data, world.parameters())
    np.testing.assert_allclose(found, expected(world, rows, np.zeros(20)), atol=1e-5)


def test_episodes_keep_their_gap_clock_from_the_last_start():
    def log_likelihood(recurrent, values, **end):
        stays = jf.Episodes({"id": [1, 1], "in": [1, 4], "out": [2, 4.5]}, time="in", until="out", **end)
        data = jf.read_subjects({"id": [1], "exit": [7]}, id="id", stop="exit", events=stays)
        values = {"recurrent_shape": 2, "recurrent_log_rate": 0} | values
        return jf.FrailtyModel(recurrent, frailty=None).log_likelihood(data, values).sum()

    gap, admissions = support.weibull("1", clock="gap"), np.log(2 * 1 * 2 * 3) - (1 + (9 - 1) + (9 - 0.25))
    assert log_likelihood(gap, {}) == pytest.approx(admissions)
    both = log_likelihood({"recurrent": gap, "out": gap}, {"out_shape": 2, "out_log_rate": 0}, end="out")
    assert both == pytest.approx(admissions + np.log(2 * 1 * 2 * 0.5) - (1 + 0.25))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recurrent": "x"}, "cannot be pooled"),
        ({"recurrent": {"admission": jf.Hazard(once=True)}}, "leave out once="),
        ({"recurrent": {"admission": "state"}}, "happens only in 'home'"),
        ({"recurrent": {"admission": "x"}, "ascertainment": jf.AtLeastOneEvent()}, "not supported with states"),
        ({"terminal": {"home_death": "x"}, "population": "x"}, "acts in every state"),
    ],
)
def test_what_makes_no_sense_is_refused(rng, options, message):
    world = hospital()
    apart = {"home_death": ("home", "dead"), "death": ("hospital", "dead")}
    data = world.read(world.lives(rng, np.arange(20) % 2, 3.0, "home"), transitions=world.transitions | apart)
    with pytest.raises(jf.ModelError, match=message):
        jf.FrailtyModel(**options).optimize(data)


def test_without_states_death_has_no_gap_clock(small_data):
    with pytest.raises(jf.ModelError, match="no gap clock"):
        jf.FrailtyModel(terminal=jf.Hazard(clock="gap"))
    data = support.events(small_data.to_frame(), terminal={"died": "death"})
    with pytest.raises(jf.ModelError, match="no gap clock"):
        jf.FrailtyModel(terminal={"died": jf.Hazard(clock="gap")}).optimize(data)
