"""What a JointModel takes from the shared core: cure, selection, counts, units, the gap clock and the law of counts."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jfbayes as jf
from tests import support
from tests.support import SEED, Z, assert_mean, assert_scores_vanish, known

MARKER = {"y": [0.2, 0.3], "y_sigma": 0.5, "y_sd": [0.8, 0.2], "correlation": [0.0]}
EVENTS = {"recurrent[x]": 0.4, "recurrent_log_rate": -0.7, "recurrent_shape": 1.3, "terminal_log_rate": -2.3}
LINKS = {"recurrent[value(y)]": 0.6, "terminal[value(y)]": 0.7}
FRAILTY = {"theta": 0.5, "gamma": 0.8}
ENTRY, END, STEP = 1.0, 3.0, 0.01
CASES = {
    "cure": {"cure": "x"},
    "no event before": {"ascertainment": jf.NoEventBefore(ENTRY)},
    "at least one event": {"ascertainment": jf.AtLeastOneEvent(0.5, ENTRY)},
    "counts": {},
    "units": {},
    "gap": {},
}


def hazards(case, link):
    return {
        "recurrent": jf.Hazard("x" + link, jf.Weibull(), clock="gap" if case == "gap" else "calendar"),
        "terminal": jf.Hazard("1" + link, jf.Exponential()),
    }


def joint(case, frailty=None):
    marker = {"y": jf.Marker("y ~ t", "1 + t")}
    return jf.JointModel(marker, **hazards(case, " + value(y)"), frailty=frailty, origin=0, **CASES.get(case, {}))


def truth(case, frailty=None):
    return EVENTS | ({"cure": [-0.8, 0.6]} if case == "cure" else {}) | (FRAILTY if frailty else {})


def lives(rng, case, x):
    """Whole lives in small steps: each one's effects, time of death, and events as (person, unit, time)."""
    b, units = rng.normal(0, MARKER["y_sd"], (len(x), 2)).T, 1 + (case == "units")
    ill = rng.random(len(x)) > special.expit(-0.8 + 0.6 * x) * (case == "cure")
    death, last, events = np.full(len(x), np.inf), np.zeros((units, len(x))), []
    for start in np.arange(0, END - STEP / 2, STEP):
        value = 0.2 + b[0] + (0.3 + b[1]) * (start + STEP / 2)
        wait = rng.exponential(size=len(x)) * np.exp(2.3 - 0.7 * value)
        death = np.minimum(death, np.where(ill & (wait < STEP), start + wait, np.inf))
        now, scale = np.full(last.shape, start), np.exp(-0.7 + 0.4 * x + 0.6 * value)
        while np.isfinite(now).any():
            unit, who = np.nonzero(np.isfinite(now))
            zero = last[unit, who] * (case == "gap")
            time = zero + ((now[unit, who] - zero) ** 1.3 + rng.exponential(size=len(who)) / scale[who]) ** (1 / 1.3)
            hit = ill[who] & (time < np.minimum(start + STEP, death[who]))
            now[unit, who], last[unit[hit], who[hit]] = np.where(hit, time, np.inf), time[hit]
            events.append(np.column_stack([who, unit, time])[hit])
    return b, death, pd.DataFrame(np.vstack(events), columns=["id", "unit", "time"]).astype({"id": int, "unit": int})


def cohort(rng, case, size):
    """Those who are alive at entry and meet the rule, with their rows from time 0."""
    x = rng.integers(2, size=size)
    b, death, events = lives(rng, case, x)
    early, kept, rows = events[events["time"] <= ENTRY], death > ENTRY, []
    if case == "no event before":
        kept[early["id"]] = False
    if case == "at least one event":
        kept &= np.isin(np.arange(size), early["id"][early["time"] > 0.5])
    times, exit = events.groupby(["id", "unit"])["time"].agg(list).to_dict(), np.minimum(death, END)
    for i in np.flatnonzero(kept):
        for unit in range(1 + (case == "units")):
            found = np.array(times.get((i, unit), []))
            for start, stop in pairwise([0, *(np.arange(1, exit[i]) if case == "counts" else found), exit[i]]):
                rows.append((i, unit, start, stop, ((start < found) & (found <= stop)).sum(), stop == death[i], x[i]))
    frame = pd.DataFrame(rows, columns=["id", "unit", "start", "stop", "event", "death", "x"]).assign(entry=ENTRY)
    who, t = np.nonzero(kept[:, None] & (exit[:, None] > [1.0, 2.0]))
    y = rng.normal(0.2 + b[0, who] + (0.3 + b[1, who]) * (t + 1), 0.5)
    roles = {"counts": {"event": None, "count": "event"}, "units": {"unit": "unit"}}.get(case, {})
    return support.events(frame, entry="entry", **roles).with_markers({"id": who, "t": t + 1.0, "y": y}, time="t")


def of_marker(data):
    """Each subject's normal log density of their measurements."""
    found = []
    for _, rows in data.visits.frame.groupby(data.visits.subject):
        z = np.column_stack([np.ones(len(rows)), rows["t"]])
        covariance = z * np.square(MARKER["y_sd"]) @ z.T + 0.25 * np.eye(len(rows))
        found.append(stats.multivariate_normal(z @ MARKER["y"], covariance).logpdf(rows["y"]))
    return np.array(found)


@pytest.mark.parametrize("frailty", [None, pytest.param("gamma", marks=pytest.mark.long)])
@pytest.mark.parametrize("case", CASES)
def test_with_links_of_0_it_is_the_frailty_model(case, frailty, rng):
    data, values = cohort(rng, case, 60), truth(case, frailty)
    plain = jf.FrailtyModel(**hazards(case, ""), frailty=frailty, origin=0, **CASES[case])
    linked, unlinked = joint(case, frailty), values | MARKER | dict.fromkeys(LINKS, 0.0)
    difference = linked.log_likelihood(data, unlinked) - plain.log_likelihood(data, values)
    np.testing.assert_allclose(difference, of_marker(data), atol=1e-4)

    def answers(fit):
        arms = {"newdata": {"x": [1]}, "times": [2.5]}
        found = [fit.survival(**arms, alive_at=0.5), fit.hazard(**arms, process="recurrent")]
        if case != "gap":
            found += [
                fit.mean_events(**arms),
                fit.win_ratio(**arms, versus={"x": [0]}),
                fit.forecast(horizon=1, landmark=1.5),
            ]
            found += [fit.while_alive(**arms, weighting="patient")]
        found += [fit.cure_probabilities()] if case == "cure" else []
        found += [fit.frailties().query("effect in ('frailty', 'recurrent')")[["estimate"]]] if frailty else []
        return [table.select_dtypes(float).filter(regex="^(?!.*(lower|upper))") for table in (*found, fit.residuals())]

    for ours, theirs in zip(answers(known(linked, data, unlinked)), answers(known(plain, data, values)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=5e-4, atol=5e-4)


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_and_the_simulator_agree_with_a_forward_simulation(case, rng):
    data, model, values = cohort(rng, case, 4000), joint(case), truth(case) | MARKER | LINKS
    study = model._bind(data)
    assert_scores_vanish(study, study.values(values))

    people = data.frame.drop_duplicates(["id", "unit"])[["id", "unit", "x"]]
    options = {"counts": {"counted_between": [1, 2]}, "units": {"unit": "unit"}}.get(case, {})
    ours = model.simulate(people, values, time="t", visits=[0, 1], entry=ENTRY, start=0, stop=END, seed=SEED, **options)

    def summary(table):
        count = np.bincount(table.subject, table.tally[:, 0])
        first = table.visits.frame["y"].to_numpy()[table.visits.time == ENTRY]
        return np.column_stack([count, count == 0, table.died, table.exit, first, first * (count > 1)])

    assert_mean(summary(ours) - summary(data), 0)


@pytest.mark.long
@pytest.mark.parametrize("case", ["cure", "counts", "at least one event"])
def test_the_latent_form_integrates_to_the_marginal_one(case, rng):
    study = joint(case, "gamma")._bind(cohort(rng, case, 40))
    values, count = study.values(truth(case, "gamma") | MARKER | LINKS), study.data.n_subjects
    likelihood, marginal, ratios = study.anchored(values), study.pointwise(values), []
    for noise in rng.normal(0, 1.5, (150, 3, len(likelihood.real))):
        log_weight = likelihood.latent(values, noise)[0] - stats.norm(0, 1.5).logpdf(noise).sum(axis=0)
        ratios.append(np.exp(log_weight[:count] - marginal).mean())
    assert_mean(ratios, 1)


@pytest.mark.parametrize("case", ["cure", pytest.param("plain", marks=pytest.mark.long)])
def test_curves_and_the_win_ratio_agree_with_a_forward_simulation(case, rng):
    size, fit = 30_000, known(joint(case), cohort(rng, case, 40), truth(case) | MARKER | LINKS)
    b, death, events = lives(rng, case, np.repeat([1, 0], size))
    count, last = np.bincount(events["id"], minlength=2 * size), np.zeros(2 * size)
    np.maximum.at(last, events["id"], events["time"])
    treated = {"newdata": {"x": [1]}, "times": [END]}
    assert_mean(count[:size], fit.mean_events(**treated)["estimate"].item())
    assert_mean(death[:size] > END, fit.survival(**treated)["estimate"].item())
    assert_mean(
        (count / np.minimum(death, END))[:size], fit.while_alive(**treated, weighting="patient")["estimate"].item()
    )
    level = (0.2 + b[0] + (0.3 + b[1]) * END)[:size][death[:size] > END]
    assert_mean(level, fit.trajectory(**treated, among="survivors")["estimate"].item())

    score = np.where(death <= END, death - 1e6, last - 1e3 * count)  # Higher is better.
    ratio = fit.win_ratio(**treated, versus={"x": [0]})["estimate"].item()
    assert_mean((score[:size] > score[size:]) - ratio * (score[:size] < score[size:]), 0)


def test_the_chances_of_cure_given_each_record_are_calibrated(rng):
    data = cohort(rng, "cure", 3000)
    fit = known(joint("cure"), data, truth("cure") | MARKER | LINKS)
    ahead = fit.forecast(horizon=END - 1.5, landmark=1.5).query("quantity == 'death'")
    died, chance = data.died[data.exit > 1.5], ahead["estimate"].to_numpy()
    assert abs((died - chance).sum()) < Z * np.sqrt((chance * (1 - chance)).sum())
    assert_mean(fit.residuals().select_dtypes(float).filter(like="martingale"), 0)


def test_mean_counts_on_the_gap_clock_are_refused_only_with_a_link(rng):
    data, values = cohort(rng, "gap", 40), truth("gap") | MARKER | LINKS
    with pytest.raises(jf.ModelError, match="every gap to have the same rates"):
        known(joint("gap"), data, values).mean_events()
    del values["recurrent[value(y)]"]
    unlinked = known(
        joint("gap").replace(recurrent=hazards("gap", "")["recurrent"]), data, values | {"terminal[value(y)]": 0}
    )
    plain = known(jf.FrailtyModel(**hazards("gap", ""), frailty=None, origin=0), data, truth("gap"))
    np.testing.assert_allclose(*(fit.mean_events(times=2)["estimate"] for fit in (unlinked, plain)), rtol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_a_fit_recovers_the_truth_and_is_checked_described_and_saved(case, rng, tmp_path):
    data, values = cohort(rng, case, 500), truth(case) | MARKER | LINKS
    # So few visits can put the effects' covariance on its boundary, where there is no standard error.
    fit = (
        joint(case)
        .replace(fixed={key: values.pop(key) for key in ("y_sd", "correlation")})
        .optimize(data, method="mle")
    )
    table, expected = fit.summary(), fit._study.table(fit._study.values(values))
    assert fit.converged and fit.diagnose().metrics["quadrature_error"] < 1e-3
    np.testing.assert_array_less(np.abs(table["estimate"] - expected), Z * table["se"])
    assert len(fit.check(replicates=20).table) > 3
    assert {"cure": "cured", "counts": "counts between", "gap": "since the last event"}.get(case, "") in fit.methods()
    pd.testing.assert_frame_equal(jf.load(fit.save(tmp_path / "fit.nc")).summary(), table)


def test_a_given_frailty_multiplies_the_counts_on_the_gap_clock():
    model = jf.JointModel(
        {"y": jf.Marker("y ~ 1", random="1")}, recurrent=jf.Hazard("1", jf.Exponential(), "gap"), frailty="gamma"
    )
    values = {"y[Intercept]": 0, "y_sigma": 0.3, "y_sd[Intercept]": 0.7, "recurrent_log_rate": 0, "theta": 0.5}
    data = model.simulate(30, values, time="t", visits=[0, 1], stop=2, seed=support.SEED)
    assert support.known(model, data, values).mean_events(None, 1, frailty=2)["estimate"].item() == pytest.approx(2)


@pytest.mark.long
@pytest.mark.parametrize(("case", "frailty", "row"), [("cure", None, "cured fraction"), ("plain", "gamma", "frailty")])
def test_check_finds_a_cure_fraction_or_a_frailty_that_the_model_lacks(case, frailty, row, rng):
    people, values = pd.DataFrame({"x": rng.integers(2, size=280)}), MARKER | LINKS | truth(case, frailty)
    data = joint(case, frailty).simulate(people, values, stop=END, time="t", visits=[0, 1, 2], seed=SEED)
    lacking, whole = (
        model.optimize(data).check(replicates=100, seed=SEED).table.set_index("statistic")
        for model in (joint("plain"), joint(case, frailty))
    )
    assert lacking.loc[row, "flagged"] and row not in whole.index
