"""Hazards that depend on a marker and on previous events, against dense grids and lives that were run forwards."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jfbayes as jf
from benchmarks.studies.simulators import forward
from tests.support import FALSE_ALARM, SEED, assert_mean, assert_seldom_fails, known

END, TIMES, ERROR = 4.0, np.array([2.0, 3.9]), 1e-3
ROLES = {"id": "id", "start": "start", "stop": "stop", "entry": "entry"}
ROLES |= {"event": ("status", "event"), "terminal": ("status", "death")}
MARKER = {"y": [0.0, 0.2], "y_sigma": 0.5, "y_sd": [0.8]}
TRUTH = MARKER | {"recurrent[value(y)]": 0.5, "recurrent[minimum(previous(), 2)]": 0.3, "recurrent_log_rate": -0.8}
TRUTH |= {"terminal[value(y)]": 0.8, "terminal[I(previous() > 0)]": 0.9, "terminal[value(y):I(previous() > 0)]": -0.4}
TRUTH |= {"terminal_log_rate": -2.3, "theta": 0.3, "gamma": 1.0}


def model(once=False):
    recurrent = jf.Hazard("value(y) + minimum(previous(), 2)", jf.Exponential(), once=once)
    terminal = jf.Hazard("value(y) * I(previous() > 0)", jf.Exponential())
    return jf.JointModel({"y": "y ~ t"}, terminal, recurrent, frailty="gamma", origin=0)


def rates(b, t, count):
    value, ill = b + 0.2 * t, count > 0
    event = np.exp(-0.8 + 0.5 * value + 0.3 * np.minimum(count, 2))
    return {"event": event, "death": np.exp(-2.3 + (0.8 - 0.4 * ill) * value + 0.9 * ill)}


def live(rng, size):
    def process(name):
        return forward.Process(lambda t, people, state: rates(people["b"], t, state["event"])[name], 1, name == "death")

    people, u = pd.DataFrame({"b": rng.normal(0, 0.8, size)}), forward.frailties(rng, size, "gamma", 0.3)
    return forward.live(rng, people, u, {name: process(name) for name in ("event", "death")}, END)


def tables(rng, size):
    """Of late entrants, with their events back to the origin."""
    lives, entry = live(rng, size), rng.uniform(0, 2, size)
    rows = forward.table(lives, entry, END, start=0.0)
    people = rows.groupby("id", as_index=False).last()
    visits = people.merge(pd.DataFrame({"after": [0.0, 1, 2]}), "cross").eval("t = entry + after").query("t < stop")
    return rows.drop(columns="b"), visits.assign(y=rng.normal(visits["b"] + 0.2 * visits["t"], 0.5))[["id", "t", "y"]]


def read(events, visits):
    return jf.read_events(events, **ROLES).with_markers(visits, time="t")


@pytest.fixture(scope="module")
def lives():
    return live(np.random.default_rng(SEED), 30_000)


@pytest.fixture(scope="module")
def study():
    return tables(np.random.default_rng(SEED + 1), 40)


@pytest.fixture(scope="module")
def fit(study):
    return known(model(), read(*study), TRUTH)


B, W = np.linspace(-5, 5, 101), np.linspace(-7, 3, 81)[:, None]
PRIOR = special.softmax(stats.norm(0, 0.8).logpdf(B) + (W - np.exp(W)) / 0.3)


def of_history(rows, until):
    """The density of a subject's events up to a time, on the grid of the effect and the log frailty."""
    found, (points, weights) = 1.0, np.polynomial.legendre.leggauss(12)
    for count, row in enumerate(rows[rows["start"] < until].itertuples()):
        half = (min(row.stop, until) - row.start) / 2
        total = sum(rates(B, row.start + half * (1 + points[:, None]), count).values())
        found = found * np.exp(-np.exp(W) * half * (weights @ total))
        if row.stop <= until and row.status != "censored":
            found = found * np.exp(W) * rates(B, row.stop, count)[row.status]
    return found


def test_the_likelihood_is_that_of_the_rest_given_the_history_before_entry(study):
    (events, visits), by_hand = study, []
    assert events.eval("status == 'event' and stop < entry").sum() > 5
    for subject, rows in events.groupby("id"):
        own = visits[visits["id"] == subject]
        measured = stats.norm(B[:, None] + 0.2 * own["t"].to_numpy(), 0.5).pdf(own["y"]).prod(axis=1)
        whole, given = of_history(rows, END) * measured, of_history(rows, rows["entry"].iloc[0])
        by_hand.append(np.log((PRIOR * whole).sum() / (PRIOR * given).sum()))
    np.testing.assert_allclose(model().log_likelihood(read(*study), TRUTH), by_hand, atol=ERROR)


def test_with_no_effect_of_previous_events_it_is_the_plain_model(study):
    data, plain = read(study[0].assign(entry=0.0), study[1]), jf.Hazard("value(y)", jf.Exponential())
    values = {key: 0.0 if "previous" in key else value for key, value in TRUTH.items()}
    both = [
        (model(), values),
        (model().replace(recurrent=plain, terminal=plain), {k: v for k, v in values.items() if "previous" not in k}),
    ]
    np.testing.assert_allclose(*(own.log_likelihood(data, truth) for own, truth in both), atol=1e-6)
    fits = [known(own, data, truth) for own, truth in both]
    np.testing.assert_allclose(
        *(own.forecast(landmark=1, horizon=2, ids=data.ids[data.exit > 1][:4], draws=2)["estimate"] for own in fits),
        rtol=ERROR,
    )


@pytest.mark.parametrize("start", [0.0, 1.5])
def test_curves_are_those_of_the_lives(lives, fit, start):
    def curve(name, times=TIMES, **options):
        return getattr(fit, name)({}, times, alive_at=start, draws=2, **options)["estimate"].to_numpy()

    alive, marker = lives.death > start, lives.people["b"].to_numpy() + 0.2 * 3
    assert_mean(lives.death[alive, None] > TIMES, curve("survival"))
    assert_mean(np.column_stack([lives.count("event", start, t)[alive] for t in TIMES]), curve("mean_events"))
    assert_mean(marker[alive], curve("trajectory", 3.0))
    assert_mean(marker[lives.death > 3], curve("trajectory", 3.0, among="survivors"))


def test_a_forecast_starts_from_the_subjects_own_count(lives, fit):
    """With no visit, a forecast for someone with one early event is the mean of the lives that had one."""
    early = lives.events.query("time < 1").groupby("person")["time"].agg(["size", "min"])
    like = early.index[(early["size"] == 1) & (lives.death[early.index] > 1)]
    rows = [
        (i, *own, 0.0) for i, t in enumerate(early["min"][like][:200]) for own in ((0, t, "event"), (t, 1, "censored"))
    ]
    new = pd.DataFrame(rows, columns=["id", "start", "stop", "status", "entry"])
    means = fit.forecast((new, None), horizon=2.5, draws=2).groupby("quantity")["estimate"].mean()
    assert_mean(lives.death[like] <= 3.5, means["death"])
    assert_mean(lives.count("event", 1, 3.5)[like], means["recurrences"])


@pytest.mark.parametrize("unselected", ["drop", "redraw"])
def test_simulated_subjects_are_like_the_lives_that_reached_entry(lives, unselected):
    plan = {"time": "t", "visits": [0], "entry": 1.5, "stop": END, "unselected": unselected}
    data, entered = model().simulate(4000, TRUTH, **plan, seed=SEED), lives.death > 1.5
    pairs = [
        (data.exit, np.minimum(lives.death, END)[entered]),
        (np.bincount(data.subject, data.event & (data.stop < 1.5)), lives.count("event", 0, 1.5)[entered]),
        (np.bincount(data.subject, data.event), lives.count("event", 0, END)[entered]),
        (data.visits.frame["y"], lives.people["b"][entered] + 0.3),
        *[(np.arange(4000) < data.n_subjects, entered)] * (unselected == "drop"),
    ]
    for simulated, lived in pairs:
        assert stats.ttest_ind(1.0 * simulated, 1.0 * lived, equal_var=False).pvalue > FALSE_ALARM


def test_with_no_link_an_illness_seen_at_visits_is_the_frailty_models():
    hazards = {"recurrent": jf.Hazard("1", jf.Weibull(), once=True), "terminal": jf.Hazard("previous()", jf.Weibull())}
    values = {"recurrent_log_rate": -1, "recurrent_shape": 1.2, "terminal": [1], "terminal_log_rate": -2}
    values |= {"terminal_shape": 1.1, "theta": 0.5, "gamma": 0.7}
    people = {
        "id": [1, 2, 3],
        "entry": [0, 1, 2],
        "exit": [9, 7, 6],
        "died": [1, 1, 0],
        "well": [2, 4, 5],
        "ill": [4, None, None],
    }
    events = jf.read_subjects(
        people, id="id", entry="entry", stop="exit", terminal="died", events=jf.Between("well", "ill")
    )
    visits = pd.DataFrame({"id": [1, 2, 3], "t": [0, 1, 2], "y": [0.3, -1, 2]})
    linked = jf.JointModel({"y": "y ~ t"}, **hazards, frailty="gamma").log_likelihood(
        events.with_markers(visits, time="t"), values | MARKER
    )
    measured = stats.norm(0.2 * visits["t"], np.hypot(0.8, 0.5)).logpdf(visits["y"])
    np.testing.assert_allclose(linked - measured, jf.FrailtyModel(**hazards).log_likelihood(events, values), atol=ERROR)


def test_a_saved_fit_leaves_the_history_out_of_its_residuals(study, fit, tmp_path):
    observed = jf.load(fit.save(tmp_path / "fit.nc")).residuals(draws=2).query("process == 'recurrent'")["observed"]
    assert observed.sum() == study[0].eval("status == 'event' and stop > entry").sum()


def test_the_methods_name_the_counts_and_what_was_given(fit):
    for words in ("number of earlier events (up to 2)", "any earlier events", "each subject's history up to"):
        assert words in fit.methods()


@pytest.mark.long
def test_a_check_passes_the_truth_and_flags_a_death_that_ignores_previous_events(rng):
    def check(seed, changes=()):
        data = read(*tables(np.random.default_rng(seed), 500))
        return known(model(), data, TRUTH | dict(changes)).check(replicates=100, seed=seed)

    assert_seldom_fails(check, 0.05)
    table = check(SEED, {"terminal[I(previous() > 0)]": 0.0, "terminal_log_rate": -1.8}).table
    assert "terminal by earlier events" in set(table.query("flagged")["statistic"])
