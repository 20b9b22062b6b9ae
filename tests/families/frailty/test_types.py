"""Several types of event and causes of death: identities that theory gives, and mistakes in naming them."""

import numpy as np
import pandas as pd
import pytest

import jfbayes as jf
from benchmarks.studies.simulators import forward
from tests.families.frailty.worlds import END, FOUR, TYPES, WORLDS, four, people
from tests.support import TRUTH, assert_mean, events, joint, known, read_spec, weibull


def split(frame, rng, **options):
    heads = rng.random(len(frame)) < 0.3
    frame = frame.assign(status=frame["event"] * (2 - heads) + frame["death"] * (4 - heads))
    roles = {"event": {"a": ("status", 1), "b": ("status", 2)}, "terminal": {"c": ("status", 3), "d": ("status", 4)}}
    return events(frame, **roles | options)


@pytest.mark.long
def test_splitting_a_type_at_random_adds_only_a_binomial(late_frame, late_data, rng):
    constant = jf.Hazard("1", jf.Exponential())
    data = split(late_frame, rng, terminal="death")
    whole = joint(recurrent=constant).optimize(late_data, method="mle")
    parts = joint(recurrent={"a": constant, "b": constant}, fixed={"gamma[b]": 1}).optimize(data, method="mle")
    a, b = data.tally.sum(axis=0)
    assert parts.log_likelihood - whole.log_likelihood == pytest.approx(
        a * np.log(a / (a + b)) + b * np.log(b / (a + b)), abs=1e-5
    )
    shared, ours = whole.summary().drop("recurrent_log_rate"), parts.summary().rename({"gamma[terminal]": "gamma"})
    np.testing.assert_allclose(
        ours.loc[shared.index, ["estimate", "se"]], shared[["estimate", "se"]], rtol=2e-3, atol=1e-4
    )
    assert ours.loc["a_log_rate", "estimate"] - whole.summary().loc["recurrent_log_rate", "estimate"] == pytest.approx(
        np.log(a / (a + b)), abs=1e-4
    )


def test_an_unnamed_hazard_pools_the_types_and_says_so(late_frame, late_data, rng):
    data = split(late_frame, rng)
    np.testing.assert_allclose(joint().log_likelihood(data, TRUTH), joint().log_likelihood(late_data, TRUTH))
    assert "pools 'a', 'b'" in repr(known(joint(), data, TRUTH))


@pytest.mark.parametrize(
    "rule",
    [jf.AtLeastOneEvent(0.3, 1, event="b"), jf.AtLeastOneEvent(0.3, 1), jf.NoEventBefore(1, event="a")],
    ids=repr,
)
def test_a_rule_selects_on_the_types_that_it_names(rng, rule):
    world = WORLDS["types"]._replace(model=four(ascertainment=rule))
    lives = world.live(rng, people(rng, 20_000, x=1))
    some = lives.count(list(rule.event or "ab"), getattr(rule, "start", 0), 1) > 0
    data = world.read(forward.table(lives, 1.0, END, 0.0, some == isinstance(rule, jf.AtLeastOneEvent)))
    for name in ("a_log_rate", "b_log_rate", "theta", "gamma[b]"):
        ahead, behind = (world.model.log_likelihood(data, TYPES | {name: TYPES[name] + h}) for h in (1e-4, -1e-4))
        assert_mean(ahead - behind, 0)
    ours = world.model.simulate(people(rng, 6000, x=1), TYPES, entry=1, stop=END, seed=int(rng.integers(2**31)))
    first, second = (np.add.reduceat(np.column_stack([d.tally, d.terminal]), d.first_rows) for d in (ours, data))
    error = np.sqrt(first.var(axis=0) / len(first) + second.var(axis=0) / len(second))
    np.testing.assert_array_less(np.abs(first.mean(axis=0) - second.mean(axis=0)), 4.5 * error)


@pytest.mark.long
def test_correlated_frailties_with_two_types_and_previous_events(rng):
    """Death has a frailty of its own, here by a column of the simulator's people."""
    w = rng.multivariate_normal([0, 0], [[0.7, 0.4], [0.4, 0.9]], 60_000)
    dying = forward.Process(lambda t, p, s: FOUR["c"].rate(t, p, s) * p["v"] * np.exp(0.5 * (s["a"] > 0)), 0.0, True)
    lives = forward.live(
        rng,
        people(rng, len(w), x=1, v=np.exp(w[:, 1])),
        np.exp(w[:, 0]),
        {n: FOUR[n] for n in "ab"} | {"c": dying},
        END,
    )
    model = jf.FrailtyModel(
        {"a": weibull(), "b": weibull()}, {"c": weibull("x + I(previous(a) > 0)")}, frailty="correlated"
    )
    parameters = {key: value for key, value in TYPES.items() if key[0] != "d" and key not in ("gamma[c]", "gamma[d]")}
    parameters |= {"c[I(previous(a) > 0)]": 0.5, "theta_terminal": 0.9, "rho": 0.4 / np.sqrt(0.63)}
    world = WORLDS["types"]._replace(model=model, processes={n: FOUR[n] for n in "abc"})
    fit = known(model, world.read(forward.table(lives, 0.0, END, kept=np.arange(len(w)) < 100)), parameters)
    assert_mean(lives.death > 3, fit.survival({"x": [1]}, 3, draws=2)["estimate"].item())
    assert_mean(lives.count("b", 0, 3), fit.mean_events({"x": [1]}, 3, event="b", draws=2)["estimate"].item())


def test_crude_probabilities_by_hand():
    data = jf.read_events({"id": [1, 2], "t": [1, 9], "dead": [1, 0], "rate": 0.1}, id="id", stop="t", terminal="dead")
    model = jf.FrailtyModel(terminal=jf.Hazard("1", jf.Exponential()), frailty=None, population="rate")
    fit, dead = known(model, data, {"terminal_log_rate": np.log(0.3)}), 1 - np.exp(-0.4 * 5)
    found = [fit.incidence(times=5, cause=cause)["estimate"].item() for cause in ("excess", "population", None)]
    assert found == pytest.approx([0.75 * dead, 0.25 * dead, dead], rel=1e-5)
    assert fit.time_lost(times=5, cause="excess")["estimate"].item() == pytest.approx(0.75 * (5 - dead / 0.4), rel=1e-5)


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        (
            {"event": {"a": ("status", 1), "b": ("status", [1, 2])}},
            r"code 1 is claimed by both event\[a\] and event\[b\]",
        ),
        ({"terminal": {"c": "death", "d": ("status", 4)}}, "two causes of death for .*subjects"),
    ],
)
def test_a_code_or_a_death_cannot_be_claimed_twice(late_frame, rng, roles, message):
    with pytest.raises(jf.DataError, match=message):
        split(late_frame, rng, **roles)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recurrent": {"a": "x", "bb": "x"}}, "no such event. Did you mean 'b'"),
        ({"terminal": {"a": "x"}, "recurrent": {"a": "x"}}, "both an event and a cause"),
        ({"recurrent": {"theta": "x"}}, "another meaning"),
        ({"terminal": {"c": "x", "d": "x"}, "population": "x"}, "Say which cause"),
        ({"terminal": {"c": "x", "d": "x"}, "population": {"e": "x"}}, "names the cause 'e'"),
        ({"terminal": {"c": "x", "d": "x"}, "frailty": "correlated"}, "not supported with competing causes"),
        ({"recurrent": {"a": "x"}, "ascertainment": jf.NoEventBefore(0, event="b")}, "selects on 'b'"),
        ({"recurrent": {"a": "x", "b": "x"}, "fixed": {"gamma[a]": 1}}, "not a parameter"),
    ],
)
def test_a_misnamed_model_is_refused(late_frame, rng, options, message):
    with pytest.raises(jf.ModelError, match=message):
        joint(**options)._bind(split(late_frame, rng)).target("mle")


def test_a_type_with_no_events_is_refused_and_thin_ones_are_named(late_frame, rng):
    model, rare = joint(recurrent={"a": weibull(), "b": weibull()}), late_frame["event"].cumsum() <= 3
    with pytest.raises(jf.DataError, match="'none' has no 'b' events at all"):
        model._screened(events(late_frame.assign(none=0), event={"a": "event", "b": "none"}))
    thin = model._bind(events(late_frame.assign(rare=late_frame["event"] * rare), event={"a": "event", "b": "rare"}))
    assert any("can hardly tell how frailty acts on 'b'" in text for text in thin.screen())
    causes = joint(recurrent=None, terminal={"c": weibull(), "d": weibull()})._bind(split(late_frame, rng))
    assert "powers in gamma rest on those assumptions" in causes.screen()[-1]
    assert "no hazard for 'd'" in joint(terminal={"c": weibull()})._bind(split(late_frame, rng)).screen()[-1]


def test_a_spec_has_the_same_keys(late_frame, rng, tmp_path):
    split(late_frame.assign(rate=0.01), rng).to_frame().to_csv(tmp_path / "data.csv")
    (tmp_path / "spec.toml").write_text("""
        [data]
        file = "data.csv"
        id = "id"
        start = "start"
        stop = "stop"
        event = { a = ["status", 1], b = ["status", 2] }
        terminal = { c = ["status", 3], d = ["status", 4] }
        [model]
        recurrent.a = { formula = "x", baseline = "Weibull", varying = { x = { kind = "Piecewise", knots = [2] } } }
        recurrent.b = "x"
        terminal = { c = "x", d = "1" }
        population = { d = "rate" }
        ascertainment = { kind = "NoEventBefore", stop = 0, event = "a" }
    """)
    spec, varying = read_spec(tmp_path / "spec.toml"), weibull(varying={"x": jf.Piecewise([2])})
    options = {"population": {"d": "rate"}, "ascertainment": jf.NoEventBefore(0, "a")}
    assert spec.model == jf.FrailtyModel({"a": varying, "b": "x"}, {"c": "x", "d": "1"}, **options)
    assert pd.Series(spec.data().counts())[["recurrences (a)", "deaths (d)"]].min() > 0
