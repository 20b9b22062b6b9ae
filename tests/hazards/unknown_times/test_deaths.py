"""A death between two contacts."""

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.legendre import leggauss
from scipy import special, stats

import jfbayes as jf
from jfbayes.data.readers.new_subjects import read_like
from tests.support import TRUTH, assert_mean, events, joint, known, marker_model, weibull

ROWS = pd.DataFrame(
    [
        (1, 0.0, 4.0, 0, 1, 0, 0.0),  # Left-censored.
        (2, 1.0, 2.0, 1, 0, 1, None),
        (2, 2.0, 5.0, 0, 1, 1, 3.0),
        (3, 0.5, 2.5, 0, 1, 0, None),
        (4, 0.5, 3.0, 0, 1, 1, 3.0),
        (5, 0.0, 6.0, 0, 0, 1, None),
        (6, 2.0, 2.6, 0, 1, 0, 2.0),
    ],
    columns=["id", "start", "stop", "event", "death", "x", "alive"],
)
PEOPLE = ROWS.groupby("id", as_index=False).agg(
    {"start": "min"} | dict.fromkeys(["stop", "death", "x", "alive"], "last")
)
ROLES = {"id": "id", "entry": "start", "stop": "stop", "terminal": "death", "died_after": "alive"}
W = np.linspace(-30, 5, 1401)


def read(frame=ROWS, **roles):
    return events(frame, **{"died_after": "alive"} | roles)


def test_the_likelihood_is_a_difference_of_two_survivals():
    u, expected = np.exp(W), []
    prior = stats.gamma.pdf(u, 1 / 0.8, scale=0.8) * u
    for own in PEOPLE.fillna({"alive": PEOPLE["stop"]}).itertuples():
        r, h = u * np.exp(-0.2 + 0.5 * own.x), u**0.7 * np.exp(-1.8 - 0.4 * own.x)
        recurrences = np.exp(-r * (own.alive**0.8 - own.start**0.8)) * (r * 0.8 * 2**-0.2) ** (own.id == 2)
        entry, last, exit = (np.exp(-h * t**1.4) for t in (own.start, own.alive, own.stop))
        death = last - exit if own.alive < own.stop else exit * (h * 1.4 * own.stop**0.4) ** own.death
        expected.append(np.log(prior @ (recurrences * death) / (prior @ entry)))
    np.testing.assert_allclose(joint().log_likelihood(read(), TRUTH), expected, atol=1e-5)


@pytest.mark.parametrize("options", [{"cure": "1"}, {"ascertainment": jf.NoEventBefore("entry")}])
def test_it_is_the_integral_of_the_likelihood_of_exact_times(options):
    one, model = ROWS.iloc[1:3].assign(entry=1.5), joint(fixed={"gamma": 1}, **options)
    truth, (points, weights) = TRUTH | {"gamma": 1} | dict.fromkeys(options.keys() & {"cure"}, 0.3), leggauss(12)
    copies = [one.assign(id=i, stop=[2.0, 4 + x], alive=3.0) for i, x in enumerate(points)]
    exact = model._bind(read(pd.concat(copies), entry="entry"))  # Its recurrences too are seen only until time 3.
    expected = np.log(np.exp(exact.exact.pointwise(exact.values(truth))[:12]) @ weights)
    assert model.log_likelihood(read(one, entry="entry"), truth).item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("shape", [0.5, 1.0, 2.0, 5.0])
def test_current_status_data_under_any_weibull(shape):
    seen, dead = np.repeat([0.01, 0.3, 0.8, 1.2], 2), np.tile([0, 1], 4)
    data = jf.read_events({"t": seen, "d": dead, "l": seen * (1 - dead)}, stop="t", terminal="d", died_after="l")
    found = jf.FrailtyModel(terminal=weibull("1"), frailty=None).log_likelihood(
        data, {"terminal_shape": shape, "terminal_log_rate": 0}
    )
    np.testing.assert_allclose(found, np.where(dead, np.log(-np.expm1(-(seen**shape))), -(seen**shape)), atol=1e-5)


@pytest.mark.parametrize("ratio", [None, "1"])
def test_causes_a_life_table_and_covariates_that_change_in_the_interval(ratio):
    rows = {"id": [1, 1, 2], "start": [0, 2.3, 0], "stop": [2.3, 4.6, 5], "x": [0, 1, 1], "cause": [0, 2, 1], "l": 1.2}
    frame = pd.DataFrame(rows).assign(age=80.4, sex="male")
    table = jf.LifeTable.us().match(age="age", sex="sex", year=1990.7, time_unit="years")
    data = jf.read_events(
        frame, id="id", start="start", stop="stop", terminal={"a": ("cause", 1), "b": ("cause", 2)}, died_after="l"
    )
    hazards = {"a": jf.Hazard("x", jf.Piecewise([3.0])), "b": jf.Hazard("x", jf.Gompertz())}
    model = jf.FrailtyModel(terminal=hazards, frailty=None, population={"b": table}, population_ratio=ratio)
    truth = {"a": 0.5, "a_log_rate": [-2, -1], "b": -0.4, "b_log_rate": -2.5, "b_slope": 0.2}
    s, rho, expected = (np.arange(50_000) + 0.5) / 10_000, 1.5 if ratio else 1.0, []
    other = table.paths(frame.iloc[:1]).rate(s[None])[0]
    for x, stop, cause in ((s > 2.3, 4.6, 1), (1, 5.0, 0)):
        rates = np.exp(np.where(s > 3, -1, -2) + 0.5 * x), np.exp(-2.5 + 0.2 * s - 0.4 * x) + rho * other
        survival = np.exp(-(np.cumsum(sum(rates)) - sum(rates) / 2) / 10_000)
        expected.append(
            np.log((rates[cause] * survival)[(s > 1.2) & (s < stop)].sum() / 10_000) + other[s < 1.2].sum() / 10_000
        )
    found = model.log_likelihood(data, truth | ({"population": np.log(rho)} if ratio else {}))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_linked_model_integrates_over_the_trajectory_too():
    frame = PEOPLE.assign(t=PEOPLE["start"], y=[0.3, -1.0, 0.8, 0.1, -0.5, 1.4])
    model = jf.JointModel({"y": jf.Marker("y ~ t", "1")}, jf.Hazard("value(y)", jf.Exponential()), origin=0)
    truth = {"y": [0.0, 0.3], "y_sigma": 0.5, "y_sd": 1.0, "terminal": 0.7, "terminal_log_rate": -2}
    b, expected = np.linspace(-8, 8, 801), []
    for own in frame.fillna({"alive": frame["stop"]}).itertuples():
        level = np.exp(-2 + 0.7 * b)
        entry, last, exit = (np.exp(-level * np.expm1(0.21 * t) / 0.21) for t in (own.start, own.alive, own.stop))
        death = last - exit if own.alive < own.stop else exit * (level * np.exp(0.21 * own.stop)) ** own.death
        record = stats.norm.pdf(b) * stats.norm.pdf(own.y, b + 0.3 * own.t, 0.5) * death
        expected.append((np.log(record.sum() / (stats.norm.pdf(b) @ entry)), record @ b / record.sum()))
    data = jf.read_markers(frame, time="t", **ROLES)
    np.testing.assert_allclose(model.log_likelihood(data, truth), np.array(expected)[:, 0], atol=1e-4)
    effects = known(model, data, truth).frailties(draws=2)["estimate"]
    np.testing.assert_allclose(effects, np.array(expected)[:, 1], atol=1e-3)
    study, grid = model._bind(data), np.linspace(-7, 7, 29)
    terms = [
        study.likelihood.latent(study.values(truth), np.full((1, len(study.likelihood.real)), z))[0][:6] for z in grid
    ]
    np.testing.assert_allclose(special.logsumexp(terms, axis=0) + np.log(0.5), np.array(expected)[:, 0], atol=1e-4)
    with pytest.raises(jf.ModelError, match="MarkerModel does not support died_after"):
        marker_model(marker="y ~ 1", random="1", survival="1").optimize(data)


@pytest.mark.parametrize("design", ["yearly", "half exact", "current status"])
def test_a_replicate_is_seen_at_contacts_like_the_real_ones(rng, design):
    death, end = rng.exponential(4.0, 4000), rng.uniform(1, 6, 4000) if design == "current status" else 6.0
    lower, upper = (0 * death, end) if design == "current status" else (np.floor(death), np.ceil(death))
    if design == "half exact":
        lower, upper = np.where(rng.random(4000) < 0.5, death, [lower, upper])
    frame = {"l": np.where(death <= end, lower, end), "t": np.where(death <= end, upper, end), "d": death <= end}
    data = jf.read_events(frame, stop="t", terminal="d", died_after="l")
    study = jf.FrailtyModel(terminal=jf.Hazard("1", jf.Exponential()), frailty=None)._bind(data)
    replicator = study.replicator().repeated(3)  # As a check runs it. Every real time is then tied.
    censoring = np.where(replicator.cut_short, 6.0, np.tile(data.exit, 3))
    again = replicator.recorded(replicator.run(study.values({"terminal_log_rate": -np.log(4)}), censoring, rng)).data
    summary = [np.column_stack([own.exit, own.last_alive, own.died, own.last_alive % 1 == 0]) for own in (data, again)]
    assert_mean(summary[0] - summary[1].reshape(3, -1, 4).mean(axis=0), 0.0)


def test_every_reader_takes_it_as_numbers_or_dates():
    days = {
        name: pd.Timestamp("2020-01-01") + pd.to_timedelta(10 * PEOPLE[name], "D")
        for name in ("start", "stop", "alive")
    }
    dated = jf.read_subjects(PEOPLE.assign(**days), **ROLES, date_origin="2020-01-01", time_unit="days")
    np.testing.assert_allclose(dated.last_alive, [0, 30, 25, 30, 60, 20])
    repeated = ROWS.assign(alive=ROWS.groupby("id")["alive"].transform("max"))
    for data in (read(), read(repeated), jf.read_subjects(PEOPLE, **ROLES), read_like(read(), read().to_frame())):
        assert data.last_alive.tolist() == [0, 3, 2.5, 3, 6, 2] and data.counts()["deaths between contacts"] == 3
    assert read(died_after="start").last_alive.tolist() == [0, 2, 0.5, 0.5, 6, 2]
    assert read(ROWS.assign(alive=ROWS["stop"])).last_alive is None
    assert read_like(read(), ROWS.drop(columns=["death", "alive"]), alive=True).last_alive is None
    with pytest.warns(jf.JfbayesWarning, match="subject '5', who did not die"):
        read(ROWS.assign(alive=ROWS["alive"].mask(ROWS["id"] == 5, 1.0)))


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (5.5, "after 'stop' .* subject '2'.*reversed"),
        (0.5, "before entry for subject '2'"),
        (1.5, "event after .*subject '2'"),
    ],
)
def test_a_wrong_interval_is_named(time, message):
    with pytest.raises(jf.DataError, match=message):
        read(ROWS.assign(alive=ROWS["alive"].mask(ROWS.index == 2, time)))


def test_a_measurement_after_the_last_contact_is_refused():
    with pytest.raises(jf.DataError, match=r"a measurement after .*subject '2'"):
        jf.read_markers(PEOPLE.assign(t=[0, 4, 1, 1, 1, 2]), time="t", **ROLES)
    with pytest.raises(jf.DataError, match=r"a visit after .*subject '2'"):
        read().with_markers({"id": [2], "t": [4.0]}, time="t")


def test_what_needs_its_time_is_refused():
    for terminal, message in [(jf.Hazard("x", jf.Breslow()), "Breslow"), (weibull("previous()"), "nobody saw")]:
        with pytest.raises(jf.ModelError, match=message):
            joint(terminal=terminal).optimize(read())
    causes = read(
        ROWS.assign(a=ROWS["death"] * ROWS["x"], b=ROWS["death"] * (1 - ROWS["x"])), terminal={"a": "a", "b": "b"}
    )
    with pytest.raises(jf.ModelError, match="'b' lie between contacts"):
        joint(terminal={"a": weibull()}).optimize(causes)


def test_nobody_is_forecast_or_scored_who_may_have_been_dead():
    fit = known(joint(), read(), TRUTH)
    assert set(fit.forecast(landmark=2.8, horizon=1)["id"]) == {"2", "4", "5"}
    with pytest.raises(jf.ModelError, match="not known on which side they died"):
        fit.accuracy(landmark=2.8, horizon=1)
