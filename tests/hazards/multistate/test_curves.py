"""Curves and forecasts that follow states, against matrix exponentials, msm's figures and a forward simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import jfbayes as jf
from benchmarks.studies.simulators.moving_lives import Move, World, hospital
from jfbayes.prediction import engine
from tests import support

pytestmark = pytest.mark.filterwarnings("ignore:.*(data end at|nobody is at risk|at risk\\. Whatever)")
FLAT, ONE = jf.Exponential(), {"x": 1}
STEADY = hospital(0.02, 0, **{name: {"shape": 1.0} for name in ("admission", "discharge", "death")})


@pytest.fixture(autouse=True)
def _without_compiling(monkeypatch):
    monkeypatch.setattr(engine, "_WORTH_COMPILING", np.inf)


def fit_of(world, rng, first="home", **options):
    data = world.read(world.lives(rng, np.arange(60) % 2, 4.0, first))
    return support.known(world.model(**options), data, world.parameters())


def estimate(table):
    return table["estimate"].to_numpy()


def generator(x=1.0, further=0.0):
    """Of `STEADY`, for home, hospital and dead."""
    admission, discharge, death = (np.exp(move.effect * x) / move.scale for move in STEADY.moves.values())
    rates = np.array([[0, admission, death + further], [discharge, 0, death * np.exp(2) + further], [0, 0, 0]])
    return rates - np.diag(rates.sum(axis=1))


def assert_lives(curves, lives):
    support.assert_mean(lives, curves[lives.columns], slack=1e-4)


def test_constant_rates_give_the_matrix_exponential(rng):
    """The discharges are a Weibull on the gap clock, and so go through its sums of exponentials."""
    fit, times, q = fit_of(STEADY, rng, np.resize(["home", "home", "hospital"], 60)), [0, 0.02, 1, 4], generator()
    chances = np.array([expm(q * time) for time in times])
    areas = np.array([expm(np.block([[q, np.eye(3)], [np.zeros((3, 6))]]) * time)[:3, 3:] for time in times])
    table = fit.occupancy(ONE, times, initial="hospital")
    assert list(table.columns) == ["row", "state", "time", "estimate", "lower", "upper"]
    np.testing.assert_allclose(estimate(table), chances[:, 1].T.ravel(), atol=2e-5)
    shares = np.array([2, 1, 0]) / 3
    np.testing.assert_allclose(estimate(fit.survival(ONE, times)), 1 - chances[:, :, 2] @ shares, atol=2e-5)
    np.testing.assert_allclose(
        estimate(fit.restricted_mean(ONE | {"state": "home"}, times, state="hospital")), areas[:, 0, 1], atol=2e-5
    )
    rate = estimate(fit.while_alive(ONE, 4, event="admission", initial="home"))
    assert rate == pytest.approx(areas[-1, 0, 0] * q[0, 1] / areas[-1, 0, :2].sum(), rel=1e-4)
    dying = chances[1:, 0, :2] @ q[:2, 2] / chances[1:, 0, :2].sum(axis=1)
    np.testing.assert_allclose(estimate(fit.hazard(ONE, times[1:], initial="home")), dying, rtol=1e-3)
    first = estimate(fit.incidence(ONE, 4, event="admission", initial="home"))
    assert first == pytest.approx(q[0, 1] / -q[0, 0] * -np.expm1(4 * q[0, 0]), rel=1e-4)


def test_the_populations_mortality_acts_in_every_state(rng):
    data = STEADY.read(STEADY.lives(rng, np.arange(60) % 2, 4.0, "home").assign(rate=0.1))
    fit = support.known(STEADY.model(population="rate"), data, STEADY.parameters())
    with pytest.warns(jf.JfbayesWarning):  # That a column of rates is taken to be constant.
        crude = fit.occupancy(ONE | {"rate": 0.1}, 3, net=False)
    np.testing.assert_allclose(estimate(crude), expm(3 * generator(further=0.1))[0], atol=2e-5)


def test_contrasts_give_the_time_alive_and_out_of_each_state(rng):
    table = fit_of(STEADY, rng).contrasts("x", 3)
    areas = [expm(np.block([[generator(x), np.eye(3)], [np.zeros((3, 6))]]) * 3)[0, 3:] for x in (1, 0)]
    for state, other in (("hospital", 0), ("home", 1)):
        found = table.loc[f"alive_out_of[{state}]", ["treated", "control", "estimate"]].to_numpy(float)[0]
        np.testing.assert_allclose(found, [areas[0][other], areas[1][other], (areas[0] - areas[1])[other]], atol=1e-4)


@support.needs_shared
def test_msms_figures():
    moves = {"fall": ("normal", "low"), "recovery": ("low", "normal"), "a": ("normal", "dead"), "b": ("low", "dead")}
    rows = pd.read_csv(support.SHARED / "data/peers/prothrombin.csv").query("prednisone == 1")
    time = (rows["stop"] - rows["start"]).groupby(rows["from"]).sum()
    values = {
        f"{n}_log_rate": np.log(((rows["from"] == a) & (rows["to"] == b)).sum() / time[a])
        for n, (a, b) in moves.items()
    }
    hazard = jf.Hazard("1", FLAT)
    model = jf.FrailtyModel({"fall": hazard, "recovery": hazard}, {"a": hazard, "b": hazard}, frailty=None)
    fit = support.known(model, STEADY.read(rows, transitions=moves), values)
    np.testing.assert_allclose(estimate(fit.occupancy(None, 4, initial="normal")), [0.5340, 0.0965, 0.3695], atol=1e-4)
    spent = [estimate(fit.restricted_mean(None, 4, state=state, initial="normal"))[0] for state in ("normal", "low")]
    np.testing.assert_allclose(spent, [2.8661, 0.3830], atol=1e-4)


def test_a_frailty_and_short_stays_with_competing_ends_on_the_gap_clock(rng):
    apart = {"death": Move(("home",), "dead", 10.0, 1.2), "dying": Move(("hospital",), "dead", 2.0, 0.6, "gap", 0.7)}
    world = World(hospital(0.04).moves | apart, 0.8)
    curves = world.curves(fit_of(world, rng, "hospital"), [4.0])
    assert_lives(curves.loc[4.0], world.outcomes(world.lives(rng, np.ones(50_000), 4.0, "hospital"), 4.0))


def test_a_later_start_is_among_those_who_are_in_the_state_then(rng):
    world = hospital(0.4)
    fit, rows = fit_of(world, rng), world.lives(rng, np.ones(60_000), 2.3, "home")
    rows = rows[rows["id"].isin(rows.query("start < 2 <= stop and `from` == 'hospital'")["id"])]
    found = estimate(fit.occupancy(ONE, 2.3, alive_at=2, initial="hospital"))[:2]
    support.assert_mean(world.outcomes(rows, 2.3, 2)["occupancy"], found)


def test_a_forecast_goes_on_from_the_stay_under_way(rng):
    world = hospital(0.4, discharge={"shape": 2.5, "power": 0.0}, death={"power": 1.0})
    past = {"id": 7, "start": [0, 1], "stop": [1, 1.3], "from": ["home", "hospital"], "to": ["hospital", None], "x": 1}
    found = fit_of(world, rng).forecast(pd.DataFrame(past), horizon=0.5).set_index("quantity")["estimate"]
    admission, _, death = world.moves.values()  # With powers of 0 and 1, the frailty's posterior is a gamma.
    total = admission.cumulative(1) * np.exp(admission.effect)
    total += np.exp(death.effect) * (death.cumulative(1) + np.exp(2) * (death.cumulative(1.3) - death.cumulative(1)))
    u = rng.gamma(1 / world.theta + 1, 1 / (1 / world.theta + total), 50_000)
    lives = world.outcomes(world.lives(rng, np.ones(len(u)), 1.8, "hospital", u, 1.3, 1.0), 1.8, 1.3)
    names = [f"{kind}[{of}]".replace("moves[death]", "death").replace("moves", "recurrences") for kind, of in lives]
    support.assert_mean(lives, found[names])


def test_previous_moves_and_drop_out(rng):
    """The second admission is twice as fast, and those who leave the study have all their rates tripled."""
    hazard, again = jf.Hazard("x", FLAT), jf.Hazard("x + I(previous(admission) > 0)", FLAT)
    model = jf.FrailtyModel({"admission": again, "discharge": hazard}, {"death": hazard}, frailty=None, dropout=hazard)
    values = {"admission": [0, np.log(2)], "discharge": 0, "death": 0, "dropout": 0}
    values |= {f"{name}_log_rate": np.log(r) for name, r in zip(values, [1, 9, 0.2, 0.3], strict=True)}
    data = model.simulate({"x": [0, 1] * 20}, values, stop=3, transitions=STEADY.transitions, seed=support.SEED)
    stayed = np.array([[-1.2, 1, 0], [0, -9.2, 9], [0, 2, -2.2]])  # Never admitted, in hospital, and home again.
    q = np.block([[stayed - 0.3 * np.eye(3), 0.3 * np.eye(3)], [np.zeros((3, 3)), 3 * stayed]])
    found = support.known(model, data, values).occupancy(ONE, 2, state="hospital", treatment="x", after_dropout=3)
    np.testing.assert_allclose(estimate(found), [expm(2 * stayed)[0, 1], expm(2 * q)[0, [1, 4]].sum()], atol=2e-5)


def test_episodes_are_followed_given_a_hazard_for_their_end(rng):
    rows = STEADY.lives(rng, np.arange(60) % 2, 4.0, "home")
    people = rows.groupby("id").tail(1).assign(died=lambda last: last["to"] == "dead", state=lambda last: last["x"])
    stays = jf.Episodes(rows[rows["from"] == "hospital"], time="start", until="stop", end="discharge")
    data = jf.read_subjects(
        people[["id", "stop", "died", "state"]], id="id", stop="stop", terminal="died", events=stays
    )
    q, hazard = generator(), jf.Hazard("state", FLAT)
    values = {"recurrent": np.log(q[0, 1]), "terminal": [np.log(q[0, 2]), 2], "discharge": np.log(q[1, 0])}
    values |= {f"{name}_log_rate": 0 for name in values}
    model = jf.FrailtyModel(
        {"recurrent": hazard, "discharge": hazard}, jf.Hazard("state + episode", FLAT), frailty=None
    )
    fit, area = support.known(model, data, values), expm(np.block([[q, np.eye(3)], [np.zeros((3, 6))]]) * 3)[0, 3]
    assert estimate(fit.survival({"state": 1}, 3)) == pytest.approx(1 - expm(3 * q)[0, 2], abs=2e-5)
    assert estimate(fit.mean_events({"state": 1}, 3)) == pytest.approx(area * q[0, 1], abs=1e-4)
    alone = support.known(jf.FrailtyModel(hazard, frailty=None), data, {"recurrent": 0, "recurrent_log_rate": 0})
    with pytest.warns(jf.JfbayesWarning, match="at risk all the time"):
        alone.mean_events({"state": 1}, 3)


def test_what_cannot_be_followed_is_refused(rng, small_data):
    fit, hazard = fit_of(STEADY, rng), jf.Hazard("1", FLAT)
    lacking = jf.FrailtyModel({"admission": hazard}, frailty=None)
    lacking = support.known(lacking, fit.data, {"admission_log_rate": 0})
    coded = jf.FrailtyModel({"admission": hazard, "discharge": hazard}, jf.Hazard("`from`", FLAT), frailty=None)
    values = {"admission_log_rate": 0, "discharge_log_rate": 0, "terminal_log_rate": 0, "terminal": 1}
    plain = support.known(support.shared(frailty=None), small_data, {"recurrent": 0, "recurrent_log_rate": 0})
    for call, message in [
        (lacking.survival, "no hazard for 'discharge'"),
        (lacking.check, "no hazard for 'discharge'"),
        (support.known(coded, fit.data, values).survival, "'from' only says which state"),
        (lambda: fit.win_ratio(ONE, 1, versus={"x": 0}), "move between states"),
        (lambda: fit.occupancy(state="ward"), "not one of the states"),
        (lambda: fit.occupancy(initial="dead"), "not a state in which people live"),
        (plain.occupancy, "read_states"),
        (lambda: plain.survival(initial="home"), "read_states"),
    ]:
        with pytest.raises(jf.ModelError, match=message):
            call()
    with pytest.raises(jf.DataError, match="same transitions="):
        fit.forecast(
            STEADY.read(fit.data.to_frame(), transitions=STEADY.transitions | {"gone": ("home", "away")}), horizon=1
        )


def test_a_breslow_baseline_with_few_at_risk_gets_a_warning(rng):
    flat = jf.Hazard("1", FLAT)
    model = jf.FrailtyModel({"admission": flat, "discharge": jf.Hazard("1", jf.Breslow())}, frailty=None)
    study = model._bind(data := STEADY.read(STEADY.lives(rng, np.zeros(20), 2.0, "home")))
    values = {p.name: np.zeros(len(p.row_labels)).squeeze() for p in study.parameters}
    with pytest.warns(jf.JfbayesWarning, match="Breslow baseline of 'discharge' has large jumps"):
        support.known(model, data, values).occupancy(None, 1)


def test_a_linked_marker(rng):
    """Each subject's own level of the marker is a log-normal frailty of admission."""
    hazard = jf.Hazard("1", FLAT)
    moves = {"admission": jf.Hazard("value(y)", FLAT), "discharge": support.weibull("1", clock="gap")}
    model = jf.JointModel(
        {"y": jf.Marker("y ~ 1", random="1")}, recurrent=moves, terminal={"death": hazard}, frailty=None
    )
    values = {
        "y[Intercept]": 0,
        "y_sigma": 0.3,
        "y_sd[Intercept]": 0.7,
        "admission[value(y)]": 1,
        "admission_log_rate": 0,
    }
    values |= {"discharge_shape": 2, "discharge_log_rate": 2 * np.log(5), "death_log_rate": -2}
    world = World(
        {
            "admission": Move(("home",), "hospital"),
            "discharge": Move(("hospital",), "home", 0.2, 2.0, "gap", 0.0),
            "death": Move(("home", "hospital"), "dead", np.exp(2), power=0.0),
        },
        0.49,
        "lognormal",
    )
    data = model.simulate(
        1500, values, time="t", visits=[0, 1], stop=2, transitions=world.transitions, seed=support.SEED
    )
    found = estimate(support.known(model, data, values).restricted_mean(None, 2, state="hospital"))
    support.assert_mean(world.outcomes(world.lives(rng, np.ones(30_000), 2.0, "home"), 2.0)["time", "hospital"], found)
    support.assert_mean(world.outcomes(data.to_frame(), 2.0)["time", "hospital"], found)


@pytest.mark.parametrize("at_origin", [30, 5])
def test_late_entrants_states_are_not_taken_for_those_at_the_origin(rng, at_origin):
    """All who are seen at the origin are at home, and half of the others enter in hospital."""
    late = np.arange(60) >= at_origin
    first = np.where(late & (np.arange(60) % 4 > 1), "hospital", "home")
    rows = STEADY.lives(rng, np.arange(60) % 2, 4.0, first)
    shift = late[rows["id"]] * 0.5
    data = STEADY.read(rows.assign(start=rows["start"] + shift, stop=rows["stop"] + shift))
    flat = jf.Hazard("1", FLAT)
    model = jf.FrailtyModel({"admission": flat, "discharge": flat}, {"death": flat}, frailty=None)
    fit = support.known(model, data, {f"{name}_log_rate": 0.0 for name in STEADY.moves})
    if at_origin < 20:
        with pytest.warns(jf.JfbayesWarning, match="Few subjects were seen at the origin"):
            fit.occupancy(times=0, state="hospital")
        return
    for people in (None, ONE):
        assert estimate(fit.occupancy(people, 0, state="hospital")) == pytest.approx(0, abs=1e-12)
