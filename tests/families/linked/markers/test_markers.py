"""Links, families, limits, doses, offsets and centres, against dense grids and the simpler models inside them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jfbayes as jf
from jfbayes.inference.compiling import Objective
from tests.families.linked.markers import clinic
from tests.support import SEED, Z, assert_mean, assert_recorded, assert_seldom_fails, known, read_spec

ERROR = 1e-3  # The most that a fit lets pass for a subject.
SIMPLE = {"value(y, lag=0.5)": 0.6}


def fitted(rng, family="normal", count=8, links=clinic.LINKS):
    frame = clinic.table(rng, count, family)
    return frame, known(clinic.model(family, links), clinic.read(frame), clinic.truth(family, links))


@pytest.mark.parametrize("family", clinic.OWN)
def test_the_likelihood_is_the_integral(rng, family):
    frame = clinic.table(rng, 8, family)
    links = clinic.LINKS if family == "normal" else SIMPLE
    found = clinic.model(family, links).log_likelihood(clinic.read(frame), clinic.truth(family, links))
    expected = [clinic.Person(rows, links=links).log_likelihood(family) for _, rows in frame.groupby("id")]
    np.testing.assert_allclose(found, expected, atol=ERROR)


@pytest.mark.parametrize(
    ("new", "link", "values", "released", "same"),
    [
        (jf.Marker("y ~ t"), "value(y, lag=0)", {"y_sigma": 0.6}, jf.Marker("y ~ t"), {}),
        (jf.Marker("y ~ t", below="low"), "value(y)", {"y_sigma": 0.6}, jf.Marker("y ~ t"), {}),
        (jf.Marker("y ~ t + offset(days)"), "value(y)", {"y_sigma": 0.6}, jf.Marker("I(y - days) ~ t"), {}),
        (jf.Marker("I(3 + n) ~ t", family="ordinal"), "value(y)", {}, jf.Marker("n ~ t", family="binary"), {}),
        (
            jf.Marker("n ~ t", family="negative_binomial"),
            "value(y)",
            {},
            jf.Marker("n ~ t", family="count"),
            {"y_dispersion": 1e-7},
        ),
        (
            jf.Marker("y ~ t + (1 | site)"),
            "value(y)",
            {"y_sigma": 0.6},
            jf.Marker("y ~ t"),
            {"y_centre_sd": [1.0], "y_centre": [0, 0, 0]},
        ),
    ],
)
def test_a_special_case_is_the_simpler_model(rng, new, link, values, released, same):
    data = clinic.read(clinic.table(rng, 8).assign(n=lambda own: 1 * (own["y"] > 1)))
    values = values | {"y": [0.5, 0.3], "y_sd": [0.7], "terminal": [0.6], "terminal_log_rate": -2.5}
    found = jf.JointModel({"y": new}, jf.Hazard(link, jf.Exponential())).log_likelihood(data, values | same)
    simpler = jf.JointModel({"y": released}, jf.Hazard("value(y)", jf.Exponential()))
    np.testing.assert_allclose(found, simpler.log_likelihood(data, values), atol=1e-5)


def test_two_tables_and_grades_in_words_change_nothing(rng):
    frame, words = clinic.table(rng, 8, "ordinal"), ["none", "mild", "bad", "awful"]
    model, values = clinic.model("ordinal", SIMPLE), clinic.truth("ordinal", SIMPLE)
    expected = model.log_likelihood(clinic.read(frame), values)
    people = frame.groupby("id", as_index=False)[["entry", "exit", "dead", "site"]].first()
    events = jf.read_events(people, id="id", start="entry", entry="entry", stop="exit", terminal="dead")
    visits = frame[["id", "t", "dose", "days"]].assign(y=frame["y"].map(dict(zip(clinic.GRADES, words, strict=True))))
    for grades, column in ((words, visits["y"]), (None, pd.Categorical(visits["y"], words, ordered=True))):
        other = replace(model, markers={"y": replace(model.markers["y"], grades=grades)})
        found = other.log_likelihood(events.with_markers(visits.assign(y=column), time="t"), values)
        np.testing.assert_allclose(found, expected, atol=1e-9)
    assert other._bind(events.with_markers(visits.assign(y=column), time="t")).pinned().markers["y"].grades == tuple(
        words
    )


@pytest.mark.parametrize(
    ("family", "links"),
    [
        *((family, SIMPLE) for family in ("negative_binomial", "ordinal", "beta")),
        pytest.param("below", clinic.LINKS, marks=pytest.mark.long),
    ],
)
def test_a_saved_fit_forecasts_from_the_doses_so_far(rng, family, links, tmp_path):
    frame, fit = fitted(rng, family, links=links)
    fit = jf.load(fit.save(tmp_path / "fit.nc"))
    later = frame.query("exit > 2.2").assign(dead=0)
    found = fit.forecast(later, landmark=2.2, horizon=1.5)["estimate"]
    for risk, (_, rows) in zip(found, later.query("t <= 2.2").groupby("id"), strict=True):
        person = clinic.Person(rows, links=links)
        weights = person.measured(family)
        assert risk == pytest.approx(1 - weights @ person.survival(3.7) / (weights @ person.survival(2.2)), abs=ERROR)


def test_curves_follow_a_plan_of_doses_and_average_over_a_new_centre(rng):
    fit, plan = fitted(rng, "ordinal")[1], pd.DataFrame({"t": [0, 1.2, 2.5], "dose": [0, 2, 1], "site": "c"})
    schedule, person = jf.Schedule(plan.rename(columns={"t": "from"}), time="from"), clinic.Person(plan)
    expected = [clinic.PRIOR @ person.survival(time) for time in (1.5, 4)]
    np.testing.assert_allclose(fit.survival(schedule, [1.5, 4])["estimate"], expected, atol=ERROR)
    m = person.value(2.0) @ clinic.EFFECTS
    grade = 0.5 * special.expit(m) + 0.5 * special.expit(m - 0.7) + 2 * special.expit(m - 1.9)
    assert fit.trajectory(schedule, 2.0)["estimate"].item() == pytest.approx(clinic.PRIOR @ grade, abs=ERROR)
    for instant in plan["t"].iloc[1:]:  # It belongs to the row before.
        before, at = fit.trajectory(schedule, [instant - 1e-9, instant])["estimate"]
        assert at == pytest.approx(before, abs=1e-5)

    rows = pd.DataFrame({"id": 0, "t": [0, 1], "dose": 1, "days": 1, "y": 3, "entry": 0, "exit": 1, "site": None})
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    people = [clinic.Person(rows, 0.4 * node) for node in nodes]
    alive = [weights @ [own.measured("ordinal") @ own.survival(time) for own in people] for time in (1, 3)]
    assert fit.forecast(rows, horizon=2)["estimate"].item() == pytest.approx(1 - alive[1] / alive[0], abs=ERROR)
    assert fit.centres()["estimate"].tolist() == pytest.approx(list(clinic.SITES.values()))
    assert jf.plot.centres(fit)[0].get_xlabel().startswith("Difference")


@pytest.mark.parametrize("family", ["below", "negative_binomial", "ordinal", "beta"])
def test_simulated_measurements_and_deaths_follow_their_laws(family):
    count, plan = 3000, pd.DataFrame({"t": [0, 1.0], "dose": [0, 2], "days": [2.0, 0.5]})
    visits = pd.DataFrame({"id": np.arange(count) + 1}).merge(plan, "cross")
    options = {"time": "t", "visits": visits, "stop": 3, "limits": {"y": clinic.LIMIT} if family == "below" else None}
    subjects = pd.DataFrame({"site": np.resize(list("abc"), count)})
    data = clinic.model(family, SIMPLE).simulate(subjects, clinic.truth(family, SIMPLE), **options, seed=SEED)
    people = [clinic.Person(plan, level, SIMPLE) for level in clinic.SITES.values()]
    assert_mean(~data.died, np.mean([clinic.PRIOR @ own.survival(3) for own in people]))
    alive = np.concatenate([clinic.PRIOR * own.survival(1) for own in people])
    law = clinic.law(family, np.concatenate([own.value(1 + 1e-9) @ clinic.EFFECTS for own in people]) + np.log(0.5))
    second = data.frame.query("t == 1")
    for y, edge in {"ordinal": {0: 0, 1: 1.9}, "beta": {0.3: 0.3, 0.8: 0.8}}.get(family, {0.8: 0.8, 2: 2}).items():
        assert_mean(second["y"] <= y, np.average(law.cdf(edge), weights=alive))
    if family == "below":
        assert ((second["y"] == clinic.LIMIT) == second["low"]).all() and second["y"].min() == clinic.LIMIT


@pytest.mark.parametrize("family", ["below", "negative_binomial", "ordinal", "beta"])
def test_a_replicate_keeps_the_doses_offsets_and_limits(rng, family):
    frame, fit = fitted(rng, family, 12, SIMPLE)
    study, values = fit._study, fit._study.values(clinic.truth(family, SIMPLE))
    replicator = study.replicator().repeated(2)
    np.testing.assert_allclose(replicator.study.pointwise(values), np.tile(study.pointwise(values), 2), atol=1e-9)
    outcome = replicator.run(values, replicator.study.data.exit, rng)
    assert_recorded(again := replicator.recorded(outcome), outcome, values)
    (subject, time, y), both = outcome.measurements["y"], pd.concat([frame, frame.assign(id=frame["id"] + 12)])
    both = both.drop(columns="y").merge(pd.DataFrame({"id": subject, "t": time, "y": y}), "left")
    both = both.assign(exit=outcome.exit[both["id"]], dead=outcome.died[both["id"]], low=both["y"] == clinic.LIMIT)
    late = both["t"] > both["exit"]
    table = clinic.read(both.assign(t=both["t"].mask(late))[~late | ~both["id"].duplicated()])
    np.testing.assert_allclose(again.pointwise(values), fit.model.log_likelihood(table, values), atol=1e-6)


def test_a_spec_file_simulates_with_a_limit_and_grades(tmp_path):
    (tmp_path / "spec.toml").write_text(
        """
        [model]
        terminal = {formula = "mean(y, window=1) + random(g, Intercept)", baseline = "exponential"}
        markers.y = {formula = "y ~ t", below = "low"}
        markers.g = {formula = "g ~ 1", family = "ordinal", grades = ["none", "some", "much"]}
        [simulate]
        subjects = 40
        time = "t"
        visits = [0, 1]
        stop = 2
        limits = {y = 0.0}
        [simulate.parameters]
        y = [0, 0]
        y_sigma = 1
        y_sd = 1
        g = 0.5
        g_width = 1
        g_sd = 1
        correlation = 0
        terminal = 0.3
        terminal_log_rate = -2
        """
    )
    table = read_spec(tmp_path / "spec.toml").simulate(SEED)
    assert set(table["g"]) == {"none", "some", "much"} and table["y"].min() == 0 and table["low"].any()


@pytest.mark.long
def test_a_check_passes_the_dispersion_that_made_the_counts_and_fails_a_far_smaller_one(rng):
    model, values = clinic.model("negative_binomial", SIMPLE), clinic.truth("negative_binomial", SIMPLE)
    visits = pd.DataFrame({"id": np.arange(150) + 1}).merge(pd.DataFrame({"t": [0, 0.7, 1.4, 2.1]}), "cross")
    visits = visits.assign(dose=rng.integers(3, size=600), days=rng.uniform(1, 5, 600))
    subjects = pd.DataFrame({"site": np.resize(list("abc"), 150)})

    def check(seed, dispersion=0.4):
        data = model.simulate(subjects, values, time="t", visits=visits, stop=3, seed=seed)
        return known(model, data, values | {"y_dispersion": dispersion}).check(replicates=100, seed=seed)

    assert_seldom_fails(check, 0.1)
    assert (
        check(SEED, 0.02).table.query("statistic.str.contains('spread of y|residuals of y')")["p_value"].min() < 0.001
    )


@pytest.mark.long
def test_the_compiled_gradient_of_the_new_families_is_that_of_the_numpy_likelihood(rng):
    frame = clinic.table(rng, 12, "below")
    frame = frame.assign(n=rng.poisson(2, len(frame)), share=rng.beta(2, 3, len(frame)))
    markers = {
        "y": jf.Marker("y ~ dose + (1 | site)", below="low"),
        "n": jf.Marker("n ~ offset(log(days))", family="negative_binomial"),
        "g": jf.Marker("minimum(n, 3) ~ 1", family="ordinal"),
        "share": jf.Marker("share ~ 1", family="beta"),
    }
    model = jf.JointModel(markers, jf.Hazard("value(y) + value(g)", jf.Exponential()), delayed_entry="naive")
    target = model._bind(clinic.read(frame)).target("latent")
    z, direction = 0.1 * rng.normal(size=(2, target.layout.size + target.latent_size))
    objective = Objective(target)
    behind, ahead = (objective(z + step * direction)[0] for step in (-1e-5, 1e-5))
    assert objective(z)[1] @ direction == pytest.approx((ahead - behind) / 2e-5, abs=1e-5)
    terms = target.likelihood.latent(target.forward(z)[0], target.noise(z))[0]
    np.testing.assert_allclose(objective.pointwise(z), terms, atol=1e-8)


@pytest.mark.parametrize("family", ["below", "negative_binomial", "ordinal", "beta"])
def test_the_latent_form_integrates_to_the_marginal_one(rng, family):
    study = fitted(rng, family, links=SIMPLE)[1]._study
    values, likelihood = study.values(clinic.truth(family, SIMPLE)), study.likelihood
    marginal, noise = likelihood.pointwise(values), stats.t(5).rvs((100, 2, len(likelihood.real)), random_state=rng)
    logs = [likelihood.latent(values, own)[0] - stats.t(5).logpdf(own).sum(axis=0) - marginal for own in noise]
    assert_mean(np.exp(logs)[:, :8].mean(axis=1), 1.0)


@pytest.mark.long
def test_a_limit_of_detection_recovers_the_link_that_the_limit_in_its_place_does_not():
    hazard, link = jf.Hazard("value(y)", jf.Exponential()), "terminal[value(y)]"
    right, wrong = (jf.JointModel({"y": jf.Marker("y ~ t", below=below)}, hazard) for below in ("low", None))
    values = {"y": [0, 0.1], "y_sigma": 0.5, "y_sd": [1], link: -1.0, "terminal_log_rate": -2}
    data = right.simulate(4000, values, time="t", visits=[0, 1, 2, 3], stop=4, limits={"y": -0.47}, seed=SEED)
    assert 0.22 < data.frame["low"].mean() < 0.28
    found = [model.optimize(data).summary().loc[link] for model in (right, wrong)]
    errors = [abs(own["estimate"] + 1) / own["se"] for own in found]
    assert errors[0] < Z < errors[1]
