"""A JointModel as users meet it: its data, its refusals, and what its fit can do."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jfbayes as jf
from tests.families.linked import world
from tests.support import ROOT, SEED, known, read_spec

MARKERS = {"y": "y ~ t"}
EVENTS = pd.DataFrame({"id": ["a", "b", "c"], "stop": [2.0, 3.0, 1.0], "dead": [1, 0, 1], "x": [0, 1, 1]})
VISITS = pd.DataFrame({"id": ["b", "a", "b"], "t": [1.0, 0.5, 0.0], "y": [3.0, 1.0, 2.0]})


def small(visits=VISITS, events=EVENTS, **options):
    return jf.read_events(events, id="id", stop="stop", terminal="dead").with_markers(visits, time="t", **options)


@pytest.fixture(scope="module")
def fit():
    tables = world.tables(np.random.default_rng(SEED), 40)
    return known(world.model(frailty=None), world.read(*tables), world.truth(frailty=None))


def test_visits_are_sorted_and_follow_their_subjects():
    data = small()
    assert data.visits.subject.tolist() == [0, 1, 1] and data.visits.frame["y"].tolist() == [1, 2, 3]
    for keep in ([1, 2], [False, True, True]):
        assert data.subset(keep).visits.subject.tolist() == [0, 0]


def test_dated_visits_count_from_each_subjects_origin():
    events = EVENTS.assign(zero=["2020-01-01", "2020-02-01", "2020-03-01"], stop="2021-01-01")
    data = jf.read_events(events, id="id", stop="stop", terminal="dead", date_origin="zero", time_unit="days")
    visits = VISITS.assign(t=["2020-02-11", "2020-01-06", "2020-02-01"])
    assert data.with_markers(visits, time="t").visits.time.tolist() == [5, 0, 10]
    with pytest.raises(jf.DataError, match="holds dates, but the events' times were numbers"):
        small(visits)


@pytest.mark.parametrize(
    ("change", "option"), [({"t": [1, 9, 0]}, "after_exit"), ({"id": ["b", "z", "b"]}, "unmatched")]
)
def test_a_visit_that_does_not_fit_is_refused_or_dropped_loudly(change, option):
    with pytest.raises(jf.DataError, match=f'{option}="drop"'):
        small(VISITS.assign(**change))
    with pytest.warns(jf.JfbayesWarning, match="Dropped 1 visit"):
        data = small(VISITS.assign(**change), **{option: "drop"})
    assert data.visits.frame["y"].tolist() == [2, 3] and "Dropped 1 visit" in data.notes[-1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jf.FrailtyModel(terminal="value(y)"), r"value\(y\) links a marker .* jf.JointModel"),
        (lambda: jf.JointModel(MARKERS, "value(z)"), "names no marker"),
        (lambda: jf.JointModel(MARKERS, "log(value(y))"), "must stand alone"),
        (lambda: jf.JointModel(MARKERS, "value(y):slope(y)"), "must stand alone"),
        (lambda: jf.JointModel(MARKERS, "offset(value(y))"), "must stand alone"),
        (lambda: jf.JointModel(MARKERS, jf.Hazard("1", jf.Breslow())), "Breslow"),
        (lambda: jf.JointModel(MARKERS, recurrent="I(previous() * value(y))"), "must stand alone"),
        (lambda: jf.JointModel(MARKERS, "1", "1", frailty="correlated"), "correlated frailties"),
        (lambda: jf.JointModel({"terminal": "y ~ t"}, "1"), "two meanings"),
        (lambda: jf.JointModel(["y ~ t"], "1"), "dict by name"),
        (lambda: jf.Marker("y ~ value(z)"), "belongs in the formula of a hazard"),
        (lambda: jf.Marker("scale(y) ~ t"), "scaled anew"),
        (lambda: jf.JointModel(MARKERS, "value(y, lag=-1)"), "0 or more"),
        (lambda: jf.JointModel(MARKERS, "value(y, window=1)"), r"use mean\(\)"),
        (lambda: jf.JointModel(MARKERS, "area(y, window=0)"), "above 0"),
        (lambda: jf.JointModel(MARKERS, "random(y)"), "one of its random effects"),
        (lambda: jf.JointModel(MARKERS, "random(y, t)")._bind(small()), "no random effect of y"),
        (lambda: jf.JointModel(MARKERS, "I(x - mean(x))"), r"center\(x\)"),
        (lambda: jf.JointModel({"y": jf.Marker("I(-y) ~ t", below="t")}, "1")._bind(small()), "must rise"),
        (lambda: jf.Marker("y ~ t", family="count", below="low"), 'needs family="normal"'),
        (lambda: jf.Marker("y ~ t", family="ordinal", grades=[2, 1]), "rising numbers"),
    ],
)
def test_a_model_that_cannot_be_computed_is_refused(make, message):
    with pytest.raises(jf.ModelError, match=message):
        make()


@pytest.mark.parametrize(
    ("marker", "hazard", "visits", "message"),
    [
        (jf.Marker("y ~ t", family="binary"), "1", VISITS, "must be 0 or 1, but is 2 for subject 'b'"),
        ("y ~ dose", "1", VISITS.assign(dose=[1, 2, 3], t=0), "subject 'b' between rows with the same time"),
        ("y ~ offset(log(days))", "1", VISITS.assign(days=[None, 2, 3]), "'days' is missing in 1 row of subject 'b'"),
        (jf.Marker("y ~ t", family="beta"), "1", VISITS, "must be above 0 and below 1"),
        (jf.Marker("y ~ t", family="ordinal", grades=[1, 2]), "1", VISITS, r"its grades \(1, 2.* is 3 for subject 'b'"),
        (
            jf.Marker("y ~ t", below="low"),
            "1",
            VISITS.assign(low=[0, 2, 1]),
            "must be 0 or 1, but is '2' for subject 'a'",
        ),
        (jf.Marker("y ~ t", below="low"), "1", VISITS.assign(low=[0, None, 1]), "'low' is missing .* subject 'a'"),
        (jf.Marker("y ~ t", below="low"), "1", VISITS.assign(low=1, y=[1, None, 1]), "flags a blank y of subject 'a'"),
        ("y ~ t + (1 | id)", "1", VISITS, "effects go in random="),
        ("y ~ t", "dose", VISITS.assign(dose=[1, 2, 3]), "'dose' changes within subject 'b'"),
        ("y ~ dose", "1", VISITS.assign(dose=[1, 2, 1]), "'dose' is missing .* subject 'c'"),
        ("y ~ x", "1", VISITS.assign(x=[1, 1, 1]), "disagree for subject 'a'"),
        ("y ~ t", "1", VISITS.assign(t=[1, None, 0]), "missing for a measurement of subject 'a'"),
    ],
)
def test_bad_measurements_and_covariates_are_named(marker, hazard, visits, message):
    with pytest.raises(jf.DataError, match=message):
        jf.JointModel({"y": marker}, jf.Hazard(hazard, jf.Exponential())).optimize(small(visits))


def test_missing_drop_leaves_out_a_subject_whose_covariate_was_only_in_the_visits():
    model = jf.JointModel({"y": "y ~ dose"}, jf.Hazard("1", jf.Exponential()), missing="drop")
    with pytest.warns(jf.JfbayesWarning, match="Dropped subject 'c'"):
        assert model._bind(small(VISITS.assign(dose=[1, 2, 1]))).data.ids.tolist() == ["a", "b"]


def test_a_column_may_be_called_like_a_link():
    data = small(events=EVENTS.rename(columns={"x": "area(cm2)"}))
    model = jf.FrailtyModel(terminal=jf.Hazard("`area(cm2)`", jf.Exponential()), frailty=None)
    terms = model.log_likelihood(data, {"terminal": [1.0], "terminal_log_rate": 0.0})
    np.testing.assert_allclose(terms, [-2, -3 * np.e, 1 - np.e])


def test_the_form_is_marginal_where_that_is_affordable(fit, rng):
    assert fit._study.form == "marginal" and world.model()._bind(fit.data).form == "latent"
    assert world.model("count", frailty=None)._bind(world.read(*world.tables(rng, 9, "count"))).form == "latent"


def test_a_saved_fit_forecasts_as_before_even_for_someone_with_no_visit(fit, tmp_path):
    loaded = jf.load(fit.save(tmp_path / "fit.nc"))
    assert repr(loaded) == repr(fit) and repr(pickle.loads(pickle.dumps(loaded.model))) == repr(fit.model)
    new = pd.DataFrame({"id": ["new"], "start": 0.0, "stop": 1e-9, "event": 0, "x": 1})
    death = loaded.forecast((new, None), horizon=3).query("quantity == 'death'")["estimate"].item()
    assert death == pytest.approx(1 - fit.survival({"x": [1]}, 3)["estimate"].item(), abs=1e-3)
    with pytest.raises(jf.DataError, match=r"give the pair \(events, visits\)"):
        loaded.forecast(new, horizon=3)


def test_a_check_sees_a_marker_that_does_not_fit(fit):
    def tail(values):
        table = known(fit.model, fit.data, values).check(replicates=30, seed=SEED).table.set_index("statistic")
        assert "proportionality of recurrent[x]" in table.index and "link cardiac[area(y)]" in table.index
        assert not table.index.str.match("proportionality.*value").any()
        return table["p_value"]["marker"]

    assert tail(world.truth(frailty=None) | {"y": [-2.0, 0.3, -0.4]}) < 0.001


def test_the_plot_of_a_forecast_shows_only_the_visits_so_far(fit):
    subject = np.bincount(fit.data.visits.subject).argmax()
    own = fit.data.visits.frame[fit.data.visits.subject == subject].dropna()
    landmarks = own["t"].to_numpy()[[0, -1]]
    axes = jf.plot.forecast(fit, id=fit.data.ids[subject], landmarks=landmarks, horizon=1)
    assert [len(panel.lines[1].get_xdata()) for panel in axes[0]] == [1, len(own)]
    death = fit.forecast(ids=fit.data.ids[subject], landmark=landmarks[0], horizon=1)["estimate"][0]
    assert axes[1, 0].lines[0].get_ydata()[[0, -1]] == pytest.approx([1, 1 - death], abs=1e-3)


def test_a_spec_file_reads_one_table_or_two(tmp_path):
    spec = read_spec(ROOT / "models/linked-markers.toml")
    assert spec.model._bind(spec.data()).markers == ("bili",)
    EVENTS.to_csv(tmp_path / "events.csv", index=False)
    VISITS.to_csv(tmp_path / "visits.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        'data = {file = "events.csv", id = "id", stop = "stop", terminal = "dead", '
        'markers = {file = "visits.csv", time = "t"}}\nmodel = {markers = {y = "y ~ t"}, terminal = "value(y)"}'
    )
    assert read_spec(tmp_path / "spec.toml").data().visits.frame["y"].tolist() == [1, 2, 3]


def test_a_pilots_trajectory_must_not_depend_on_its_data(fit):
    def pinned(formula):
        return jf.JointModel({"y": formula}, "value(y)")._bind(fit.data).pinned()

    assert pinned("y ~ ns(t, knots=[2], boundary_knots=[0, 5])").terminal.baseline.end == fit.data.exit.max()
    with pytest.raises(jf.ModelError, match="depend on the data"):
        pinned("y ~ ns(t, 2)")
