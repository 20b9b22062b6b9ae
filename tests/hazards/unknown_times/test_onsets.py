"""An onset between two visits."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jfbayes as jf
from jfbayes.data.readers.new_subjects import read_like
from tests.hazards.unknown_times import illness_death as world
from tests.hazards.unknown_times.illness_death import PRIOR, TRUTH, U, model, read
from tests.support import SEED, assert_mean, assert_seldom_fails, known, read_spec

PEOPLE = pd.DataFrame(
    [
        (0, 0.0, 5.0, 1, 0.0, 2.0),  # Found at the first visit after time 0.
        (1, 1.0, 6.5, 0, 2.5, 4.0),
        (0, 0.5, 7.0, 1, 2.0, None),  # Died long after the last visit.
        (1, 2.0, 6.0, 0, 4.5, None),
        (0, 1.5, 4.0, 1, 3.0, 4.0),  # Found at death.
        (1, 0.0, 6.0, 0, 6.0, None),
    ],
    columns=["x", "e", "t", "death", "l", "r"],
)
UNRELATED = {key: value for key, value in TRUTH.items() if "previous" not in key}
VISITS = {"id": "id", "start": "start", "stop": "stop", "count": "ill", "terminal": "death"}


def test_the_likelihood_is_that_of_a_dense_grid():
    expected = [world.log_likelihood(own) for own in PEOPLE.itertuples()]
    np.testing.assert_allclose(model().log_likelihood(read(PEOPLE), TRUTH), expected, atol=2e-6)
    expected = [world.log_likelihood(own, TRUTH | {"terminal[previous()]": 0}) for own in PEOPLE.itertuples()]
    np.testing.assert_allclose(model("x").log_likelihood(read(PEOPLE), UNRELATED), expected, atol=2e-6)


def test_a_death_between_contacts_may_follow_an_onset_between_visits():
    people = PEOPLE.assign(alive=[3.0, None, 4.5, None, 4.0, None])
    found = model().log_likelihood(read(people, died_after="alive"), TRUTH)
    np.testing.assert_allclose(found, [world.log_likelihood(own) for own in people.itertuples()], atol=2e-6)


def test_an_exact_onset_may_also_have_come_after_the_last_contact():
    people = PEOPLE.iloc[[2]].assign(alive=2.0)
    exact = read(pd.concat([people, PEOPLE.iloc[:2]]), events=["r"], died_after="alive")
    assert model().log_likelihood(exact, TRUTH).iloc[0] == pytest.approx(world.log_likelihood(people.iloc[0]), abs=2e-6)


@pytest.mark.parametrize(("death", "truth"), [("x + previous()", TRUTH), ("x", UNRELATED)])
def test_a_table_of_visits_gives_the_same(rng, death, truth):
    people = world.cohort(rng, 60)
    rows = world.visits(people)
    lapsed = (rows["id"] % 4 == 0) & (rows["start"] > 3) & people["r"].isna().to_numpy()[rows["id"] - 1]
    people.loc[rows["id"][lapsed].unique() - 1, "l"] = rows[lapsed].groupby("id")["start"].min().to_numpy()
    visits, between = jf.read_events(rows.assign(ill=rows["ill"].mask(lapsed)), **VISITS), read(people)
    np.testing.assert_allclose(*(model(death).log_likelihood(data, truth) for data in (visits, between)), atol=1e-7)
    tables = [known(model(death), data, truth).forecast(horizon=2)["estimate"] for data in (visits, between)]
    np.testing.assert_allclose(*tables, atol=1e-5)


@pytest.mark.parametrize("counted", [False, True])
def test_recurrences_beside_it_may_depend_on_it(counted):
    flat = {"ill": jf.Hazard("1", jf.Exponential(), once=True), "fall": jf.Hazard("previous(ill)", jf.Exponential())}
    if counted:
        rows = {"id": 1, "stop": [1.0, 3.0, 4.0], "ill": [0, 1, 0], "fall": [0, 2, 0]}
        data = jf.read_events(pd.DataFrame(rows), id="id", stop="stop", count={"ill": "ill", "fall": "fall"})
    else:
        people = {"t": [4.0], "l": [1.0], "r": [3.0], "f1": [1.5], "f2": [2.2]}
        data = jf.read_subjects(people, stop="t", events={"ill": jf.Between("l", "r"), "fall": ["f1", "f2"]})
    s = 1 + (np.arange(200_000) + 0.5) / 100_000
    falls = (0.3 * (s - 1) + 0.9 * (3 - s)) ** 2 / 2 if counted else np.prod(np.where(s < [[1.5], [2.2]], 0.9, 0.3), 0)
    expected = np.log(2 * np.mean(0.2 * np.exp(-0.2 * s - 0.3 * s - 0.9 * (4 - s)) * falls))
    truth = {"ill_log_rate": np.log(0.2), "fall_log_rate": np.log(0.3), "fall": np.log(3)}
    assert jf.FrailtyModel(flat, frailty=None).log_likelihood(data, truth).item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("death", "effect"), [("x + previous()", 0.9), ("x", 0.0)])
def test_a_forecast_allows_for_an_onset_since_the_last_visit(death, effect):
    p, fit = TRUTH | {"terminal[previous()]": effect}, known(model(death), read(PEOPLE), TRUTH if effect else UNRELATED)
    found = fit.forecast(ids=[2, 4], horizon=2, landmark=5.5).set_index(["id", "quantity"])["estimate"]
    for i, own in PEOPLE.iloc[[1, 3]].iterrows():
        now, later = (PRIOR @ sum(world.paths(own.x, own.l, own.r, t, 0, p)) for t in (5.5, 7.5))
        assert found[str(i + 1), "death"] == pytest.approx(1 - later / now, rel=1e-3)
    (a, h, _), (s, widths) = world.scales(1), world.nodes(5.5, 7.5)
    onset = PRIOR @ (U * a * 1.3 * s**0.3 * np.exp(-U * (a * s**1.3 + h * s**1.4))) @ widths
    assert found["4", "recurrences"] == pytest.approx(onset / now, rel=1e-3) and found["2", "recurrences"] == 0


@pytest.mark.parametrize(("death", "effect"), [("x + previous()", 0.9), ("x", 0.0)])
def test_years_with_and_without_the_illness(rng, death, effect):
    onset, dead = np.minimum(world.lives(rng, np.ones(200_000), TRUTH | {"terminal[previous()]": effect}), 6)
    fit, where = known(model(death), read(PEOPLE), TRUTH if effect else UNRELATED), ({"x": [1]}, [6])
    tables = [fit.restricted_mean(*where, event="recurrent", after=after) for after in (False, True)]
    found = [table["estimate"].item() for table in (*tables, fit.time_lost(*where, event="recurrent"))]
    assert_mean(np.column_stack([np.minimum(onset, dead), np.maximum(dead - onset, 0), 6 - onset]), found)
    with pytest.raises(jf.ModelError, match="Name it"):
        fit.restricted_mean(*where, after=True)


def test_frailties_and_residuals_average_over_the_unknown_time(rng):
    means = [PRIOR * sum(world.paths(own.x, own.l, own.r, own.t, own.death)) for own in PEOPLE.itertuples()]
    found = known(model(), read(PEOPLE), TRUTH).frailties(draws=2)["estimate"]
    np.testing.assert_allclose(found, np.array(means) @ U[:, 0] / np.sum(means, axis=1), rtol=1e-5)
    people = world.cohort(rng, 4000, gap=3.0)
    table = known(model(), read(people), TRUTH).residuals(draws=2).pivot(index="id", columns="process")
    assert table["observed"]["recurrent"].sum() == people["r"].count() < people["s"].count()
    assert_mean(table["residual"], 0.0)


def test_knots_are_placed_by_midpoints(rng):
    people = world.cohort(rng, 200)
    study = model(recurrent=jf.Hazard("x", jf.Piecewise(intervals=2), once=True))._bind(read(people))
    assert study.design.knots["recurrent"] == pytest.approx([((people["l"] + people["r"]) / 2).median()])


def test_simulated_visits_miss_the_onsets_that_death_overtakes(rng):
    data = model().simulate({"x": np.arange(20_000) % 2}, TRUTH, stop=6.0, visits=[2, 4], seed=SEED)
    onset, death = world.lives(rng, np.arange(200_000) % 2)
    found = (onset < 6) & (2 * np.ceil(onset / 2) < death)
    assert_mean(np.bincount(data.subject, data.tally[:, 0]), found.mean(), slack=4.5 * found.std() / 200_000**0.5)
    assert set(data.stop[data.event]) == {2, 4, 6}


@pytest.mark.parametrize("as_rows", [False, True])
def test_a_replicate_is_seen_at_the_same_visits(rng, as_rows):
    people = world.cohort(rng, 4000)
    study = model()._bind(jf.read_events(world.visits(people), **VISITS) if as_rows else read(people))
    replicator = study.replicator()
    again = replicator.recorded(replicator.run(study.values(TRUTH), study.data.entry + 6, rng))
    (free, found), real = again.onsets(again.data)["recurrent"], people["r"].notna()
    visit, ill = (free - study.data.entry) / 1.5, np.isfinite(found)
    np.testing.assert_allclose(visit, visit.round(), atol=1e-9)
    np.testing.assert_allclose((found - free)[ill], 1.5)
    assert_mean(np.column_stack([1.0 * ill - real, free - people["l"]]), 0.0)


@pytest.mark.parametrize("jitter", [0.0, 0.5])
def test_the_last_contact_before_a_death_is_a_visit_in_a_replicate_too(rng, jitter):
    people = world.followed_at_visits(rng, 6000, jitter)
    study = model()._bind(read(people, died_after="alive"))
    replicator, data = study.replicator(), study.data
    again = replicator.recorded(
        replicator.run(study.values(TRUTH), np.where(data.died, data.entry + 6, data.exit), rng)
    )
    (free, found), seen = again.onsets(again.data)["recurrent"], again.data
    well = seen.died & np.isinf(found)
    assert np.mean(free[well] == seen.last_alive[well]) > 0.99
    real = people["death"] * people["r"].notna()
    assert_mean(1.0 * (seen.died & np.isfinite(found)) - real, 0.0)


@pytest.mark.long
def test_a_check_passes_the_right_model_and_flags_a_wrong_one():
    def check(seed, death="x + previous()"):
        data = read(world.cohort(np.random.default_rng(seed), 1000).drop(columns="s"))  # No study has the true onset.
        return (
            model(death, frailty=None if death == "x" else "gamma", fixed={} if death == "x" else {"gamma": 1})
            .optimize(data)
            .check(replicates=100, seed=seed)
        )

    assert_seldom_fails(check, 0.1)
    table = check(SEED, "x").table
    assert table["flagged"][table["statistic"].str.contains("terminal by earlier")].all() and table["flagged"].any()


def test_new_subjects_specs_and_saved_fits_keep_the_intervals(tmp_path):
    data = read(
        PEOPLE.assign(ill=PEOPLE["r"].notna(), r=PEOPLE["r"].fillna(PEOPLE["l"])), events=jf.Between("l", "r", "ill")
    )
    again = jf.load(known(model(), data, TRUTH).save(tmp_path / "fit.nc")).data
    PEOPLE.to_csv(tmp_path / "people.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        '[data]\nfile = "people.csv"\nentry = "e"\nstop = "t"\nterminal = "death"\n'
        'events = { last_free = "l", first_found = "r" }\n[model]\nterminal = "x"\n'
    )
    raw = PEOPLE.assign(ill=PEOPLE["r"].notna())
    for other in (
        again,
        read_like(again, raw),
        read_like(again, data.to_frame()),
        read_spec(tmp_path / "spec.toml").data(),
    ):
        np.testing.assert_allclose(model().log_likelihood(other, TRUTH), model().log_likelihood(data, TRUTH))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"l": 4.5}, "'l' .* after the visit that found the illness for subject '2'.*reversed"),
        ({"l": 0.5}, "'l' .* before entry for subject '2'"),
        ({"r": 7.0}, "'r' .* after 't' .*subject '2'"),
        ({"l": 7.0, "r": None}, "'l' .* after death or the end of follow-up for subject '2'"),
        ({"l": 1.0, "r": 1.0}, "'r' .* at or before entry .*subject '2'"),
        ({"l": None}, "'l' .* missing .*subject '2'"),
    ],
)
def test_a_wrong_interval_is_named(change, message):
    people = PEOPLE.copy()
    people.loc[1, list(change)] = list(change.values())
    with pytest.raises(jf.DataError, match=message):
        read(people)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recurrent": "x"}, "once=True"),
        ({"terminal": jf.Hazard("previous()", jf.Breslow())}, "Breslow baseline is not supported for an onset"),
        ({"recurrent": jf.Hazard("x", clock="gap", once=True)}, "gap clock"),
    ],
)
def test_what_needs_its_time_is_refused(options, message):
    with pytest.raises(jf.ModelError, match=message):
        model(**options).optimize(read(PEOPLE))


def test_accuracy_scores_only_what_is_known(rng):
    people = world.cohort(rng, 150)
    with pytest.raises(jf.ModelError, match="gives away what came later"):
        known(model(), read(people), TRUTH).accuracy(landmark=3, horizon=2)
    scored = known(model(), jf.read_events(world.visits(people), **VISITS), TRUTH).accuracy(landmark=3, horizon=2)
    assert set(scored.predictions["quantity"]) == {"death"} and any("cannot be scored" in n for n in scored.notes)


def test_the_latent_form_integrates_to_the_marginal_one():
    study = model()._bind(read(PEOPLE))
    values, size = study.values(TRUTH), len(study.likelihood.real)
    terms = [study.likelihood.latent(values, np.full((1, size), z))[0][:6] for z in np.linspace(-30, 20, 201)]
    np.testing.assert_allclose(special.logsumexp(terms, axis=0) + np.log(0.25), study.pointwise(values), atol=1e-4)


@pytest.mark.long
def test_as_the_intervals_shrink_the_estimates_tend_to_those_from_exact_times():
    def estimates(gap, events=world.BETWEEN):
        people = world.cohort(np.random.default_rng(SEED), 500, gap)
        return model().optimize(read(people, events=events), method="mle").summary()

    exact = estimates(1.0, ["s"])
    gaps = [((estimates(gap)["estimate"] - exact["estimate"]) / exact["se"]).abs().max() for gap in (2.0, 0.02, 1e-5)]
    assert gaps[0] > gaps[1] > gaps[2] and gaps[2] < 1e-3
