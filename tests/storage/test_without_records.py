"""A fit saved with records=False: it answers as the whole fit does or refuses, and its file has nobody's values."""

import json
import re
import warnings

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jfbayes as jf
from benchmarks.studies.simulators.moving_lives import hospital
from jfbayes.prediction import engine
from tests import support
from tests.inference.programs import examples

SAVED = support.ROOT / "tests/fixtures/format_4"
QUICK = ("frailty-latent", "marker-mle", "pooled-posterior", "weighted-counts-posterior")
BRESLOW = "frailty-mle"
REFUSAL = "needs the subjects' records.*records=False.*whole fit"
FEW = {"draws": 4}
SHARED = {"recurrent[x]": 0.5, "recurrent_log_rate": 0.0, "theta": 1.0}


@pytest.fixture(autouse=True)
def _without_compiling(monkeypatch):
    monkeypatch.setattr(engine, "_WORTH_COMPILING", np.inf)


def bare(fit, folder, **options):
    return jf.load(fit.save(folder / "bare.nc", records=False), **options)


def kept(whole, column):
    """By name, every call that needs no records, with arguments that suit the whole fit."""
    data = whole.data
    complete = data.subset(
        ~data.frame.isna().any(axis=1).groupby(data.subject).any() | (whole.model.missing == "error")
    )
    if whole._study.completed:
        complete = whole._study.completed[0]
    some = complete.subset(np.flatnonzero(complete.exit >= np.median(complete.exit))[:3])
    landmark, times = 0.9 * np.median(complete.exit), np.quantile(data.exit, [0.3, 0.7])
    rows, few = some.frame.iloc[some.first_rows], {"draws": 4, "threshold": 0.5}
    as_given = some if getattr(some, "visits", None) else some.to_frame()
    curves = ("survival", "hazard", "mean_events", "mean_events_area", "while_alive", "restricted_mean")
    curves += ("occupancy", "incidence", "time_lost", "trajectory")
    plain = ("summary", "effects", "diagnose", "baselines", "centres", "borrowing", "to_idata", "to_arviz")
    fields = ("model", "n_subjects", "seed", "idata", "method", "log_likelihood", "aic", "converged")
    return {
        **{name: lambda fit, name=name: getattr(fit, name)(rows, times, **few) for name in curves},
        **{name: lambda fit, name=name: getattr(fit, name)() for name in plain},
        **{name: lambda fit, name=name: getattr(fit, name) for name in fields},
        "survival, by default times": lambda fit: fit.survival(rows[:1], alive_at=times[0], **FEW),
        "survival, by arm": lambda fit: fit.survival(rows, times, treatment=column, **FEW),
        "median_survival": lambda fit: fit.median_survival(rows, **FEW),
        "win_ratio": lambda fit: fit.win_ratio(rows[:1], times, versus=rows[1:2], **FEW),
        "contrasts": lambda fit: fit.contrasts(column, times[1], newdata=rows, **FEW),
        "tipping_point": lambda fit: fit.tipping_point(column, times[1], newdata=rows, multipliers=[1, 2], **FEW).table,
        "effect": lambda fit: fit.effect(column),
        "forecast": lambda fit: fit.forecast(as_given, horizon=times[0], landmark=landmark, **FEW),
        "subject_trajectories": lambda fit: fit.subject_trajectories(times, data=some, **FEW),
        "methods": lambda fit: re.sub("(We used|The fit was saved by) jfbayes.*", "", fit.methods()),
        "printed": lambda fit: re.sub(r"(?s)\nData\n(.*?)\n.*?\nModel\n", r"\1", repr(fit)),
        "borrowed": lambda fit: repr(jf.borrow(fit, fit.effects().index[0])),
    }


def refused(column, folder):
    """By name, every call that needs the records."""
    plain = ("check", "loo", "frailties", "cure_probabilities", "imputed", "residuals", "sensitivity", "frailty_test")
    plots = (jf.plot.kaplan_meier, jf.plot.residuals, jf.plot.imputed)
    return {
        **{name: lambda fit, name=name: getattr(fit, name)() for name in plain},
        **{f"plot.{plot.__name__}": plot for plot in plots},
        "data": lambda fit: fit.data,
        "survival, standardised": lambda fit: fit.survival(),
        "contrasts, standardised": lambda fit: fit.contrasts(column, 1.0),
        "forecast, of its own": lambda fit: fit.forecast(horizon=1),
        "to_idata, with replicates": lambda fit: fit.to_idata(posterior_predictive=True),
        "methods, with labels": lambda fit: fit.methods(labels={column: "Arm"}),
        "shape": lambda fit: fit.shape(column),
        "subgroups": lambda fit: fit.subgroups(column, by=column),
        "accuracy": lambda fit: fit.accuracy(landmark=1, horizon=1),
        "project": lambda fit: fit.project(1),
        "extend": lambda fit: fit.extend(10),
        "compare_priors": lambda fit: fit.compare_priors({"same": {}}),
        "report": lambda fit: fit.report(folder / "report.html"),
        "compare": lambda fit: jf.compare({"one": fit, "other": fit}),
    }


def answer(call, fit):
    try:
        return call(fit)
    except (jf.ModelError, jf.DataError) as error:
        return error


def assert_same(found, expected, name):
    if isinstance(expected, Exception) and re.search(REFUSAL, str(found)):
        return
    if isinstance(expected, pd.DataFrame):
        assert isinstance(found, pd.DataFrame), (name, found)
        pd.testing.assert_frame_equal(found, expected, check_dtype=False, check_categorical=False, rtol=1e-9, obj=name)
    elif isinstance(expected, xr.DataTree):
        assert set(found.children) == {"posterior", "sample_stats", "log_prior"}
        for group in found.children:
            theirs = expected[group].to_dataset().drop_dims(["subject", "effect"], errors="ignore")
            xr.testing.assert_allclose(found[group].to_dataset(), theirs, rtol=1e-9)
    elif type(expected).__name__ == "InferenceData":  # Of ArviZ before 1.0.
        assert_same(found.to_datatree(), expected.to_datatree(), name)
    else:
        assert repr(found) == repr(expected), name


def sweep(whole, fit, column, folder):
    def applies(name):
        return hasattr(type(whole), first := name.partition(",")[0]) or not hasattr(other, first)

    other, answered = jf.Estimate if isinstance(whole, jf.Posterior) else jf.Posterior, set()
    for name, call in kept(whole, column).items():
        if applies(name):
            assert_same(found := answer(call, fit), answer(call, whole), name)
            answered |= set() if isinstance(found, Exception) else {name}
    for name, call in refused(column, folder).items():
        if applies(name) and not re.search(REFUSAL, str(error := answer(call, fit))):
            assert isinstance(error, Exception), name  # Then the model is at fault, with or without its records.
            assert_same(error, answer(call, whole), name)
    plt.close("all")
    assert answered >= {"summary", "methods", "printed", "borrowed"}
    return answered


def test_the_sweep_has_every_public_method(tmp_path):
    fit = jf.load(SAVED / "frailty-latent.nc")
    public = {name for kind in (jf.Posterior, jf.Estimate) for name in dir(kind) if not name.startswith("_")}
    assert public - kept(fit, "x").keys() - refused("x", tmp_path).keys() == {"save"}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(path.stem, marks=() if path.stem in QUICK else pytest.mark.long)
        for path in sorted(SAVED.glob("*.nc"))
        if path.stem != BRESLOW
    ],
)
def test_every_kind_of_fit_answers_as_before_or_refuses(name, tmp_path):
    whole = jf.load(SAVED / f"{name}.nc")
    saved_twice = jf.load(bare(whole, tmp_path).save(tmp_path / "again.nc"))
    columns = whole._study.terms.columns(markers=True)
    column = min(columns, key=lambda name: whole.data.frame[name].nunique(), default="x")
    assert sweep(whole, saved_twice, column, tmp_path) >= {"survival", "forecast"}


@pytest.fixture(scope="module")
def clinic():
    """Every id, time and measurement is one of a kind. One subject has no follow-up, and two have no kg."""
    rng = np.random.default_rng(support.SEED)
    frame = support.cohort(rng, 90)
    person = pd.factorize(frame["id"])[0]
    frame = frame.assign(
        id=pd.Categorical([f"NHS-{7_351_000 + 13 * number}" for number in person]),
        surname=pd.Categorical([f"Surname-{number}" for number in person]),
        arm=np.where(frame["x"], "drug", "placebo"),
        site=np.array(list("ABCDE"))[person % 5],
        age=rng.uniform(40, 80, 90)[person],
        dose=rng.uniform(0.5, 3, 90)[person],
        size=rng.uniform(1, 9, 90)[person],
        kg=np.where(person < 2, np.nan, rng.normal(70, 9, 90)[person]),
    )
    unfollowed = frame.iloc[-1:].assign(id="NHS-0000001", start=0.0, stop=0.0, event=0, death=0)
    frame = pd.concat([frame, unfollowed], ignore_index=True).astype({"id": "category"})
    return frame, support.events(frame)


@pytest.fixture(scope="module")
def curved(clinic):
    recurrent = jf.Hazard("arm + s(age, by=arm, k=5) + emax(dose) + (1 + x | site)", terms={"emax": examples.emax})
    model = jf.FrailtyModel(recurrent, "arm + kg + ns(size, df=2)", missing="drop", fixed={"gamma": 1.0})
    return model.approximate(clinic[1], draws=100, **support.QUIET)


@pytest.mark.long
def test_smooths_groups_and_a_users_term_need_no_records(curved, tmp_path):
    fit = bare(curved, tmp_path, functions={"emax": examples.emax})
    assert sweep(curved, fit, "arm", tmp_path) >= {"survival", "forecast", "contrasts", "centres", "baselines"}
    for column in ("age", "dose", "size"):
        assert_same(fit.shape(column), curved.shape(column), column)
    with pytest.raises(jf.ModelError, match="the value of a term has changed"):
        jf.load(tmp_path / "bare.nc", functions={"emax": lambda dose: examples.emax(dose + 1)})
    codeless = bare(jf.load(curved.save(tmp_path / "whole.nc")), tmp_path)
    assert_same(codeless.summary(), curved.summary(), "summary")
    assert_same(jf.load(tmp_path / "bare.nc", functions={"emax": examples.emax}).shape("dose"), fit.shape("dose"), "")


def test_curves_through_states_begin_in_the_cohorts_shares(rng, tmp_path):
    world = hospital(0.02, 0)
    data = world.read(world.lives(rng, np.arange(30) % 2, 2.0, np.resize(["home", "home", "hospital"], 30)))
    whole = support.known(world.model(), data, world.parameters())
    fit = bare(whole, tmp_path)
    for name in ("occupancy", "forecast", "baselines"):
        call = kept(whole, "x")[name]
        assert_same(call(fit), call(whole), name)
    assert_same(*(each.occupancy({"x": 1}, [0, 1]) for each in (fit, whole)), "with no first state given")


def contents(path):
    """All the text and all the numbers in a file, from its arrays, its attributes and its manifest."""
    texts, numbers = [path.read_bytes().decode("latin-1")], []

    def add(array):
        if (array := np.asarray(array)).dtype.kind == "f":
            numbers.extend(array.ravel())
        texts.append(array.tobytes().decode() if array.dtype == np.uint8 else str(array.tolist()))

    def visit(name, item):
        for value in (*item.attrs.values(), *([item[()]] if isinstance(item, h5py.Dataset) else [])):
            add(value)

    with h5py.File(path) as file:
        visit("/", file)
        file.visititems(visit)
        manifest = file["jfbayes/manifest"][()].tobytes()
    json.loads(manifest, parse_float=lambda text: numbers.append(float(text)))
    return "\n".join(texts), np.array(numbers)


def found_in(numbers, values):
    values = np.unique(values[np.isfinite(values) & (values != np.round(values))])
    return set(values[np.isclose(values[:, None], np.unique(numbers), rtol=1e-11, atol=0).any(axis=1)])


def test_the_file_has_no_ids_and_of_subjects_values_only_knots_and_quantiles(clinic, tmp_path):
    frame, data = clinic
    model = jf.FrailtyModel(jf.Hazard("arm + kg + ns(age, df=2)", jf.Spline(knots=[1.0])), missing="drop")
    values = {"recurrent": [0.1] * 4, "recurrent_log_rate": [0.0] * 5, "theta": 1.0}
    whole = support.known(model, data, values)
    text, numbers = contents(whole.save(tmp_path / "whole.nc"))
    assert "NHS-" in text
    assert "Surname" in text
    assert len(found_in(numbers, frame["dose"].to_numpy())) == whole.n_subjects

    text, numbers = contents(whole.save(tmp_path / "bare.nc", records=False))
    assert "NHS-" not in text
    assert "Surname" not in text
    assert not found_in(numbers, frame[["kg", "dose", "size"]].to_numpy().ravel())
    assert found_in(numbers, frame[["start", "stop"]].to_numpy().ravel()) <= {frame["stop"].max()}
    ages = whole.data.frame["age"]
    each = ages.iloc[whole.data.first_rows]
    knot = {ages.quantile(0.5, "nearest"), ages.quantile(0.5, "lower")}  # As in R, `ns` counts rows.
    documented = {*each.quantile([0, 0.1, 0.9, 1], "nearest"), each.quantile(0.5, "lower"), *knot}
    assert {ages.min(), ages.max()} <= found_in(numbers, ages.to_numpy()) <= documented
    assert "2 more notes" in repr(jf.load(tmp_path / "bare.nc"))


def test_the_file_has_no_frailty_and_no_subjects_likelihood(tmp_path):
    whole = jf.load(SAVED / "frailty-latent.nc")
    files = [contents(whole.save(tmp_path / "fit.nc", records=records))[1] for records in (True, False)]
    for array in (whole.idata["posterior"]["frailty"], whole.idata["log_likelihood"]["outcome"]):
        assert [bool(found_in(numbers, array.to_numpy().ravel())) for numbers in files] == [True, False]
    with h5py.File(tmp_path / "fit.nc") as file:
        assert set(file) == {"posterior", "sample_stats", "log_prior", "jfbayes"}


def test_a_warning_is_kept_without_the_subjects_that_it_names(rng, tmp_path):
    frame = support.cohort(rng, 40)
    frame = frame.assign(id=[f"NHS-{number}" for number in frame["id"]])
    frame["start"] += 0.3 * (frame["stop"] - frame["start"]) * frame["id"].duplicated()  # Out of risk after an event.
    whole = support.known(support.shared(), support.events(frame), SHARED)
    with pytest.warns(jf.JfbayesWarning, match="NHS-.* cannot have a recurrence"):
        whole.mean_events({"x": 1}, 1.0)
    with pytest.warns(jf.JfbayesWarning, match=r"\d+ subjects cannot have a recurrence"):
        bare(whole, tmp_path).mean_events({"x": 1}, 1.0)
    assert "NHS-" not in contents(tmp_path / "bare.nc")[0]


def test_a_curve_still_warns_where_almost_nobody_was_at_risk(rng, tmp_path):
    frame = support.cohort(rng, 60)
    frame.loc[frame.index[-1], "stop"] = 40.0
    fit = bare(support.known(support.shared(), support.events(frame), SHARED), tmp_path)
    with pytest.warns(jf.JfbayesWarning, match="From time 4 to 40, almost nobody is at risk"):
        fit.mean_events({"x": 1}, 39.0)
    with warnings.catch_warnings(action="error", category=jf.JfbayesWarning):
        fit.mean_events({"x": 1}, 3.0)


def test_a_new_subjects_blank_is_not_filled_in(tmp_path):
    whole = jf.load(SAVED / "imputed-map.nc")
    with pytest.raises(jf.ModelError, match=f"blanks in 'x' {REFUSAL}"):
        bare(whole, tmp_path).forecast(whole.data, horizon=1, landmark=1)


def test_parameters_that_are_subjects_own_values_are_refused(rng, tmp_path):
    frame, path = support.cohort(rng, 30), tmp_path / "bare.nc"
    person = pd.factorize(frame["id"])[0]
    data = support.events(frame.assign(site=np.where(person, person % 3, 9)))
    values = {"recurrent[x]": 0, "recurrent_log_rate": 0, "recurrent_sd": [1], "recurrent_centre": [0, 0, 0, 0]}
    by_site = support.known(examples.poisson("x + (1 | site)"), data, values)
    for whole, reason in ((by_site, "only one subject in '9'"), (jf.load(SAVED / f"{BRESLOW}.nc"), "Breslow")):
        with pytest.raises(jf.ModelError, match=reason):
            whole.save(path, records=False)
    assert not path.exists()


@pytest.mark.long
def test_priors_are_drawn_from_as_before(tmp_path):
    posterior = jf.load(SAVED / "frailty-posterior.nc")
    found, expected = (fit.to_idata(prior=True)["prior"].to_dataset() for fit in (bare(posterior, tmp_path), posterior))
    xr.testing.assert_allclose(found, expected)
