from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jfbayes as jf
from benchmarks.studies.simulators import forward
from tests import support
from tests.families.frailty import worlds
from tests.families.linked import world as linked
from tests.support import TRUTH, Z


def assert_near(found, truth):
    """Within `Z` of the bootstrap's standard errors."""
    for key, expected in truth.items():
        row = found.summary().loc[key]
        assert abs(row["estimate"] - expected) < Z * (row["upper"] - row["lower"]) / 3.92, key


def true_auc(risk, outcome):
    return stats.mannwhitneyu(risk[outcome], risk[~outcome]).statistic / outcome.sum() / (~outcome).sum()


def test_scikit_survival_gives_the_same():
    """The figures are those of its 0.28 `cumulative_dynamic_auc` and `brier_score`, with tied times set apart."""
    frame = jf.dataset("colon").query("etype == 2").assign(time=lambda f: f["time"] + f["id"] / 1e4)
    model = jf.FrailtyModel(terminal=jf.Hazard("node4 + age", jf.Exponential()), frailty=None)
    data = jf.read_events(frame, stop="time", terminal="status")
    fit = support.known(model, data, {"terminal": [0.9, 0.01], "terminal_log_rate": -9.5})
    with pytest.warns(jf.JfbayesWarning, match="Optimistic: measured on 852 subjects"):
        found = fit.accuracy(landmark=365, horizon=2200).summary()["estimate"]["death"]
    expected = {"auc": 0.6519911528, "brier": 0.2471627744, "brier_null": 0.2480383283, "observed": 0.4557092365}
    assert found[list(expected)].to_dict() == pytest.approx(expected, abs=1e-9)


def test_late_and_censored_records_give_the_scores_of_whole_lives(rng):
    p, size = TRUTH | {"gamma": 1.0}, 150_000
    x, entry = rng.integers(2, size=size), rng.uniform(0, 3, size)
    death, times = support.lives(rng, x, p, end=4.0, most=50)
    # With gamma = 1, frailty given the record at time 2 is gamma, and the risk by time 4 has a closed form.
    hazard, shape = np.exp(-1.8 - 0.4 * x), 1 / 0.8 + ((times > entry[:, None]) & (times <= 2)).sum(axis=1)
    rate = 1 / 0.8 + np.exp(-0.2 + 0.5 * x) * (2**0.8 - np.minimum(entry, 2) ** 0.8)
    risk = 1 - ((rate + hazard * 2**1.4) / (rate + hazard * 4**1.4)) ** shape
    held, count = (entry <= 2) & (death > 2), ((times > 2) & (times <= 4)).sum(axis=1)
    risk, died, count = risk[held], death[held] <= 4, count[held]

    person, number = np.nonzero(np.isfinite(times[:6000]))
    events = pd.DataFrame({"person": person, "time": times[person, number], "kind": "event"})
    lives = forward.Lives(pd.DataFrame({"x": x[:6000]}), death[:6000], np.full(6000, "death"), events)
    frame = forward.table(lives, entry[:6000], rng.uniform(2, 6, 6000).clip(entry[:6000] + 0.01, 4))
    frame = frame.assign(event=1 * (frame["status"] == "event"), death=1 * (frame["status"] == "death"))
    fit = support.known(support.joint(), support.events(support.cohort(rng, 60)), p)
    found = fit.accuracy(frame, landmark=2, horizon=2)
    assert not found.optimistic
    truth = {("death", "auc"): true_auc(risk, died), ("death", "brier"): np.mean((risk - died) ** 2)}
    truth |= {("death", "brier_null"): died.var(), ("death", "predicted"): died.mean()}
    truth |= {("recurrences", "observed"): count.mean(), ("recurrences", "rmse_null"): count.std()}
    assert_near(found, truth)
    bins = found.calibration
    np.testing.assert_array_less(abs(bins["observed"] - bins["predicted"]), Z * (bins["upper"] - bins["lower"]) / 3.92)


def test_a_competing_death_is_a_control_and_not_censoring(rng):
    world = worlds.WORLDS["types"]
    lives = world.live(rng, worlds.people(rng, 1500))
    fit = support.known(world.model, world.data(lives), world.parameters)
    whole = fit.accuracy(landmark=1, horizon=3)
    own = whole.predictions.query("quantity == 'death[c]'")
    who, risk = own["id"].astype(int).to_numpy(), own["predicted"].to_numpy().round(12)
    scores, outcome = whole.summary()["estimate"], lives.cause[who] == "c"
    assert scores["death[c]", "auc"] == pytest.approx(true_auc(risk, outcome))
    assert scores["death[c]", "brier"] == pytest.approx(np.mean((risk - outcome) ** 2))
    counts = whole.predictions.query("quantity == 'recurrences[b]'")["predicted"] - lives.count("b", 1, 4)[who]
    assert scores["recurrences[b]", "rmse"] == pytest.approx(np.sqrt(np.mean(counts**2)))
    censored = world.read(forward.table(lives, 0.0, rng.uniform(1, 7, 1500).clip(max=4)))
    assert_near(fit.accuracy(censored, landmark=1, horizon=3), scores.to_dict())


def test_a_weight_is_that_many_copies(late_frame):
    twice = late_frame["id"] % 3 == 0
    copied = pd.concat([late_frame, late_frame[twice].assign(id=lambda frame: frame["id"] + 0.5)])
    fit = support.known(support.joint(), support.events(late_frame), TRUTH)
    both = support.events(late_frame.assign(w=1 + twice), weights="w"), support.events(copied)
    np.testing.assert_allclose(*(fit.accuracy(data, landmark=2, horizon=3).summary()["estimate"] for data in both))


def test_folds_forecast_each_subject_from_a_fit_without_them(rng):
    """Leaving one out, an exponential rate is the others' deaths over the others' time."""
    time, died = np.append(rng.uniform(0.1, 3, 10), [4, 4]), np.arange(12) % 4 < 2
    data = jf.read_events(pd.DataFrame({"time": time, "died": 1 * died}), stop="time", terminal="died")
    fit = jf.FrailtyModel(terminal=jf.Hazard("1", jf.Exponential()), frailty=None).optimize(data, method="mle")
    with ThreadPoolExecutor(2) as executor:
        found = fit.accuracy(landmark=0, horizon=2, folds=12, executor=executor)
    rate = (died.sum() - died) / (time.sum() - time)
    own = found.predictions.set_index(found.predictions["id"].astype(int) - 1)["predicted"].sort_index()
    np.testing.assert_allclose(own, -np.expm1(-2 * rate), rtol=1e-4)
    assert not found.optimistic and "12 folds" in repr(found)


def test_a_marker_model_is_scored_and_plotted(marker_data, rng):
    fit, new = support.known(support.marker_model(), marker_data, support.MARKER_TRUTH), support.marker_cohort(rng, 500)
    found = fit.accuracy(new.assign(id=new["id"] + 0.5), landmark=2, horizon=2)
    assert found.summary().loc[("death", "auc"), "lower"] > 0.5
    assert_near(found, {("death", "observed"): found.summary().loc[("death", "predicted"), "estimate"]})
    (ax,) = found.plot()
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), found.calibration["predicted"])
    plt.close("all")
    assert fit.accuracy(marker_data.to_frame(), landmark=2, horizon=2).optimistic


def test_counts_between_visits_and_time_out_of_risk_are_not_scored_silently(late_frame):
    model = support.joint()
    counts = model.simulate({"x": [0, 1] * 60}, TRUTH, stop=4, visits=[1, 2, 3], seed=support.SEED)
    fit = support.known(model, counts, TRUTH)
    assert "recurrences" in fit.accuracy(landmark=1, horizon=2).summary().index
    between = fit.accuracy(landmark=1.5, horizon=1.5)
    assert "recurrences" not in between.summary().index and "between visits" in between.notes[-1]
    gaps = support.events(late_frame.assign(start=0.7 * late_frame["start"] + 0.3 * late_frame["stop"]))
    assert "out of risk" in support.known(model, gaps, TRUTH).accuracy(landmark=2, horizon=2).notes[-1]


def test_nobody_is_scored_while_their_selection_still_depends_on_what_follows(rng):
    frame = support.cohort(rng, 60, window=(0, 1)).assign(death=0, closes=lambda own: 1 + own["id"] % 2)
    frame = frame[frame.groupby("id")["stop"].transform("max") > 2]
    model = support.shared(ascertainment=jf.AtLeastOneEvent(0, "closes"))
    fit = support.known(model, support.events(frame), {"recurrent[x]": 0.5, "recurrent_log_rate": -0.2, "theta": 0.8})
    scored = fit.accuracy(landmark=1.5, horizon=1).predictions["id"].astype(int)
    assert set(scored) == set(frame.query("closes == 1")["id"])


def test_a_linked_model_is_scored_on_the_forecasts_that_it_makes(rng):
    events, visits = linked.tables(rng, 40)
    p = linked.truth(frailty=None)
    fit = support.known(linked.model(frailty=None), linked.read(events, visits), p)
    found = fit.accuracy((events, visits), landmark=2, horizon=2).predictions.set_index(["quantity", "id"])
    forecasts = fit.forecast(landmark=2, horizon=2, draws=2).set_index(["quantity", "id"])
    assert set(found.index.unique("quantity")) == {"death", "death[cardiac]", "death[other]", "recurrences"}
    np.testing.assert_allclose(found["predicted"], forecasts["estimate"][found.index])
    assert found["outcome"]["death[other]"].sum() == len(
        events.query("other == 1 and 2 < stop <= 4").merge(events.query("start <= 2")[["id"]].drop_duplicates())
    )
    table = fit.contrasts("x", 3, draws=2)
    assert "win_ratio" in table.index
    treated = table["treated"].droplevel("arm")
    assert treated["mean_events"] == pytest.approx(fit.mean_events({"x": [1]}, 3, draws=2)["estimate"][0], rel=1e-4)


def test_bad_requests(late_data):
    fit = support.known(support.joint(), late_data, TRUTH)
    for message, options in {
        "Nobody is under observation": {"landmark": 50},
        "Give the landmark": {"horizon": 0},
        "not both": {"data": late_data, "folds": 2},
        "folds must be": {"folds": 1},
    }.items():
        with pytest.raises(jf.ModelError, match=message):
            fit.accuracy(**{"landmark": 2, "horizon": 2} | options)
    with pytest.raises(jf.ModelError, match="shorten the horizon"):
        fit.accuracy(support.events(late_data.to_frame().assign(death=0)), landmark=2, horizon=50)
