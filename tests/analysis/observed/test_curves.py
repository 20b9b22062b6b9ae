"""Model-free curves against hand calculations, other packages' figures, and whole simulated lives."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jfbayes as jf
from benchmarks.studies.simulators import forward
from tests import support
from tests.families.frailty import worlds
from tests.support import SHARED, Z, needs_shared

# Subject 1 has events at 1 and 3 and dies at 3. Subject 4 enters at 2, just too late for the death of subject 2.
TINY = pd.DataFrame(
    [(3, 0, 3, 1, 0), (1, 0, 1, 1, 0), (4, 2, 5, 0, 1), (1, 1, 3, 1, 1), (2, 0, 2, 0, 1), (3, 3, 6, 0, 0)],
    columns=["id", "start", "stop", "event", "death"],
)


def value(*arguments, **options):
    return jf.observed(*arguments, **options)["estimate"].to_numpy()


def error(table):
    return ((table["upper"] - table["lower"]) / 3.92).to_numpy()


def test_by_hand_with_ties_and_a_late_entrant():
    data, lived, count = support.events(TINY), 2 + 2 / 3 + 4 / 9, 1 / 3 + 2 / 3 * 2 / 3
    for quantity, options, expected in [
        ("survival", {}, 4 / 9),
        ("survival", {"alive_at": 2}, 2 / 3),
        ("restricted_mean", {}, lived),
        ("time_lost", {}, 4 - lived),
        ("mean_events", {}, count),
        ("mean_events_area", {}, 3 / 3 + 4 / 9),
        ("while_alive", {"death": 2}, (count + 2 * 5 / 9) / lived),
    ]:
        assert value(data, quantity, 4, **options) == pytest.approx(expected), quantity
    early = support.events(TINY.query("id != 4"))
    assert value(early, "incidence", [1, 3], event="recurrent") == pytest.approx([1 / 3, 2 / 3])
    assert value(early, "survival", [2, 3], event="recurrent") == pytest.approx([1 / 3, 0])


def test_scikit_survival_gives_the_same():
    colon = jf.dataset("colon").query("etype == 2").assign(entry=lambda frame: frame["id"] % 5 * 100.0)
    data = jf.read_events(colon.query("time > entry"), stop="time", terminal="status", entry="entry")
    found = jf.observed(data, "survival", 1826).iloc[0]
    assert found["estimate"] == pytest.approx(0.5602982789)
    # Under delayed entry, Greenwood's variance and that from the subjects' influences differ slightly.
    assert [found["lower"], found["upper"]] == pytest.approx([0.52554245, 0.59355688], abs=2e-4)
    bladder = support.events(
        jf.dataset("bladder1"), event=("status", 1), terminal={"a": ("status", 2), "b": ("status", 3)}
    )
    assert [value(bladder, "incidence", 40, cause=c)[0] for c in "ab"] == pytest.approx([0.01988404, 0.22139304])


@needs_shared
def test_relsurv_and_the_heart_failure_trial():
    peers, sex = SHARED / "data/peers", ("sex", {1: "male", 2: "female"})
    slovenia = jf.LifeTable.read(peers / "slopop.rda")
    population = slovenia.match(age="age", age_unit="days", year="diag", sex=sex, time_unit="days")
    colrec = jf.read_events(peers / "colrec.csv", stop="time", terminal="stat")
    assert value(colrec, "net_survival", 1826, population=population) == pytest.approx(0.4413, abs=0.002)
    trial = jf.read_events(peers / "hfaction.csv", id="patid", stop="time", event=("status", 2), terminal=("status", 1))
    assert value(trial, "mean_events", 24, by="trt_ab") == pytest.approx([2.077, 1.805], abs=5e-4)


@pytest.mark.parametrize(
    ("quantity", "options"),
    [("restricted_mean", {}), ("mean_events", {}), ("while_alive", {"death": 1}), ("time_lost", {})],
)
def test_the_variance_is_the_sum_of_squared_derivatives_in_the_weights(quantity, options, rng):
    frame = support.cohort(rng, 20, late=1.0)
    weights = pd.Series(rng.uniform(0.5, 2, 20), frame["id"].unique())

    def estimate(own):
        data = support.events(frame.assign(w=frame["id"].map(own)), weights="w")
        return jf.observed(data, quantity, 3.5, alive_at=1, **options).iloc[0]

    found = estimate(weights)
    slopes = [(estimate(weights * (1 + 1e-6 * (weights.index == i))) - found)["estimate"] / 1e-6 for i in weights.index]
    plain = quantity == "restricted_mean"
    width = found["upper"] - found["lower"] if plain else found["estimate"] * np.log(found["upper"] / found["lower"])
    assert width / (2 * 1.959964) == pytest.approx(np.linalg.norm(slopes), rel=1e-4)


def test_a_weight_is_that_many_copies_and_splitting_a_row_changes_nothing():
    halves = TINY.assign(stop=(TINY["start"] + TINY["stop"]) / 2, event=0, death=0)
    split = pd.concat([halves, TINY.assign(start=halves["stop"])]).assign(w=lambda frame: 1 + (frame["id"] == 1))
    copied = pd.concat([TINY, TINY.query("id == 1").assign(id=9)])
    both = [support.events(split.assign(r=0.1), weights="w"), support.events(copied.assign(r=0.1))]
    for quantity, population in [("survival", None), ("while_alive", None), ("net_survival", "r")]:
        np.testing.assert_allclose(*(value(data, quantity, [2.5, 4], population=population) for data in both))


def test_late_and_censored_records_give_the_truth_of_whole_lives(rng):
    world, size, end = worlds.WORLDS["once"], 12_000, 3.0
    lives = world.live(rng, worlds.people(rng, size))
    entry, stop = rng.uniform(0, 2, size) * (rng.random(size) < 0.6), rng.uniform(2, 5, size).clip(max=4)
    data = world.read(forward.table(lives, entry, stop, 0.0))
    dead, first = lives.death <= end, lives.count("b", 0, end) > 0
    for quantity, options, truth in [
        ("survival", {}, ~dead),
        ("survival", {"event": "b"}, ~dead & ~first),
        ("incidence", {"cause": "c"}, dead & (lives.cause == "c")),
        ("incidence", {"event": "b"}, first),
        ("incidence", {"event": "a"}, lives.count("a", 0, end) > 0),
        ("mean_events", {}, lives.count(["a", "b"], 0, end)),
        ("mean_events", {"event": "a"}, lives.count("a", 0, end)),
    ]:
        found = jf.observed(data, quantity, end, **options)
        assert abs(found["estimate"][0] - truth.mean()) < Z * error(found)[0], (quantity, options)


def registry(rng, size):
    """The old die sooner of the disease and of other causes, which biases every estimate but Pohar Perme's."""
    old = rng.random(size) < 0.5
    excess, other = rng.exponential(1 / np.where(old, 0.4, 0.1)), rng.exponential(1 / np.where(old, 0.3, 0.02))
    death, entry, stop = np.minimum(excess, other), rng.uniform(-1, 2, size).clip(0), rng.uniform(2, 8, size)
    frame = pd.DataFrame({"old": old * 1, "rate": np.where(old, 0.3, 0.02), "entry": entry, "dead": 1 * (death < stop)})
    frame = frame.assign(time=np.minimum(death, stop)).query("time > entry")
    return jf.read_events(frame, stop="time", terminal="dead", entry="entry")


def test_net_survival_and_crude_probabilities_have_their_closed_forms(rng):
    data, net = registry(rng, 12_000), np.exp(-4 * np.array([0.1, 0.4]))
    dead = (1 - np.exp(-4 * np.array([0.12, 0.7]))) / [0.12, 0.7]
    for quantity, options, truth in [
        ("net_survival", {}, net.mean()),
        ("net_survival", {"by": "old"}, net),
        ("incidence", {"cause": "excess"}, dead @ [0.05, 0.2]),
        ("incidence", {"cause": "population"}, dead @ [0.01, 0.15]),
    ]:
        found = jf.observed(data, quantity, 4, population="rate", **options)
        np.testing.assert_array_less(np.abs(found["estimate"] - truth), Z * error(found))
    early = data.subset(data.entry == 0)
    found = jf.observed(early, "net_survival", 4, population="rate", weights={"old": {0: 0.9, 1: 0.1}})
    assert abs(found["estimate"][0] - net @ [0.9, 0.1]) < Z * error(found)[0]


def test_one_unlikely_survivor_is_warned_of():
    frame = pd.DataFrame({"time": 10.0, "dead": 0, "rate": [0.5] + [0.0] * 199})
    data = jf.read_events(frame, stop="time", terminal="dead")
    with pytest.warns(jf.JfbayesWarning, match="After time 6.09"):  # exp(t / 2) passes 199 / 9 at time 6.19.
        assert value(data, "net_survival", 10, population="rate") == pytest.approx((199 + np.exp(5)) / 200)


def test_net_survival_s_error_is_its_spread(rng):
    whole = registry(rng, 60_000)
    tables = pd.concat(
        [
            jf.observed(whole.subset(np.arange(whole.n_subjects) % 120 == i), "net_survival", 3, population="rate")
            for i in range(120)
        ]
    )
    assert abs(np.log(tables["estimate"].std() / error(tables).mean())) < Z / np.sqrt(2 * 120)


def test_a_check_under_excess_hazard_compares_net_survival(rng):
    data = registry(rng, 600)
    model = jf.FrailtyModel(terminal=jf.Hazard("old", jf.Exponential()), frailty=None, population="rate", origin=0)
    check = support.known(model, data, {"terminal_log_rate": np.log(0.4), "terminal[old]": 0}).check(replicates=120)
    curve = check.curves.query("statistic == 'net survival'")
    own = value(data, "net_survival", curve["x"], population="rate", alive_at=curve["x"].iloc[0])
    np.testing.assert_allclose(curve["observed"], own, rtol=1e-4)
    assert check.table.set_index("statistic").loc["net survival", "flagged"]
    assert curve["median"].iloc[10] == pytest.approx(np.exp(-0.4 * curve["x"].iloc[10]), abs=0.02)


def test_what_the_data_cannot_say_is_refused_or_warned_of(late_data):
    with pytest.warns(jf.JfbayesWarning, match="NaN at 1 time"):
        assert np.isnan(value(support.events(TINY), "survival", [1, 7])).tolist() == [False, True]
    with pytest.warns(jf.JfbayesWarning, match="Start later, with alive_at="):
        jf.observed(late_data, "survival")
    kidney = jf.read_events(jf.dataset("kidney"), id="id", stop="time", event="status", unit="catheter")
    with pytest.warns(jf.JfbayesWarning, match="as if it could recur"):
        jf.observed(kidney, "mean_events", 100)
    for message, options in {
        "may have gone unseen": {"quantity": "incidence", "event": "recurrent"},
        "needs population=": {"quantity": "net_survival"},
        "Did you mean 'mean_events'": {"quantity": "mean_event"},
        "no cause=": {"quantity": "mean_events", "cause": "terminal"},
        "no column 'arm'": {"quantity": "survival", "by": "arm"},
    }.items():
        with pytest.raises(ValueError, match=message):
            jf.observed(late_data, **options)


def test_a_plot_lays_each_group_over_its_own_curve(late_data):
    fitted = support.known(support.joint(), late_data, support.TRUTH).survival(treatment="x", alive_at=1, draws=2)
    seen = jf.observed(late_data, "survival", by="x", alive_at=1)
    lines = jf.plot.curves(fitted, observed=seen).lines
    assert [line.get_color() for line in lines[:2]] == [line.get_color() for line in lines[2:]]
    np.testing.assert_array_equal(lines[3].get_ydata(), seen.query("x == 1")["estimate"])
    plt.close("all")
