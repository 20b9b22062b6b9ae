"""Drop-out: read, in the likelihood, simulated, and left out of curves."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jfbayes as jf
from jfbayes.data.readers.new_subjects import read_like
from tests.hazards.unknown_times import illness_death
from tests.support import SEED, assert_mean, known, read_spec

FLAT = jf.Hazard("x", jf.Exponential())
ROLES = {"id": "id", "start": "start", "stop": "stop", "event": ("status", 1), "terminal": ("status", 2)}
ROWS = pd.DataFrame(
    [
        (1, 0.0, 1.0, 1, 0),
        (1, 1.0, 2.5, 3, 0),
        (2, 0.5, 3.0, 2, 1),
        (3, 1.5, 2.0, 3, 1),
        (4, 1.0, 2.0, 1, 1),
        (4, 2.0, 4.0, 0, 1),
        (5, 0.0, 3.0, 0, 0),
    ],
    columns=["id", "start", "stop", "status", "x"],
)
TRUTH = {"recurrent[x]": -0.4, "recurrent_log_rate": -0.3, "terminal[x]": 0.3, "terminal_log_rate": -1.9}
TRUTH |= {"dropout[x]": 0.8, "dropout_log_rate": -1.7, "theta": 0.7, "gamma": 0.6, "gamma[dropout]": 1.4}
W = np.linspace(-30, 6, 6001)


def model(**options):
    return jf.FrailtyModel(**{"recurrent": FLAT, "terminal": FLAT, "dropout": FLAT, "origin": 0} | options)


def read(frame=ROWS, **roles):
    return jf.read_events(frame, **ROLES | {"dropout": ("status", 3)} | roles)


def rate(name, x):
    return np.exp(TRUTH[f"{name}_log_rate"] + TRUTH[f"{name}[x]"] * x)


def by_hand(own, cure=0.0, second=None):
    """`second` gives the log frailty of death, and the weights of its own noise."""
    u, x, entry, exit = np.exp(W), own["x"].iloc[0], own["start"].min(), own["stop"].max()
    prior = stats.gamma.pdf(u, 1 / 0.7, scale=0.7) * u if second is None else stats.norm.pdf(W, 0, 0.7**0.5)
    log_v, noise = second or (0.6 * W[None], np.ones(1))
    n, died, left = ((own["status"] == code).sum() for code in (1, 2, 3))
    recurrence, death, leaving = (
        u * rate("recurrent", x),
        np.exp(log_v) * rate("terminal", x),
        u**1.4 * rate("dropout", x),
    )
    stayed = leaving**left * np.exp(-leaving * (exit - entry))
    ill = recurrence**n * np.exp(-recurrence * (exit - entry)) * (noise @ (death**died * np.exp(-death * exit)))
    record, selected = (1 - cure) * ill + cure * (n + died == 0), (1 - cure) * noise @ np.exp(-death * entry) + cure
    return np.log(prior @ (stayed * record) / (prior @ selected))


def test_every_reader_takes_it():
    people = ROWS.groupby("id", as_index=False).agg(
        entry=("start", "min"), stop=("stop", "max"), status=("status", "last")
    )
    roles = {"id": "id", "entry": "entry", "stop": "stop", "terminal": ("status", 2), "dropout": ("status", 3)}
    wide, long = jf.read_subjects(people, **roles), jf.read_markers(people.assign(t=people["entry"]), time="t", **roles)
    for data in (read(), wide, long):
        assert data.counts()["drop-outs"] == 2 and data.counts()["deaths"] == 1
        assert data.reason.tolist() == [0, -1, 0, -1, -1] and data.subset([2, 3]).reason.tolist() == [0, -1]
        assert read_like(data, data.to_frame()).reason.tolist() == data.reason.tolist()
    assert "3 = drop-out" in repr(read())
    assert read_like(wide, people.drop(columns="status"), alive=True).counts()["drop-outs"] == 0


@pytest.mark.long
def test_several_reasons_have_a_hazard_and_a_power_each():
    frame = ROWS.assign(status=ROWS["status"].mask(ROWS["id"] == 3, 4))
    data, both = (
        read(frame, dropout={"ill": ("status", 3), "moved": ("status", 4)}),
        dict.fromkeys(["ill", "moved"], FLAT),
    )
    assert data.counts()["drop-outs (moved)"] == 1
    halves = {key: value for key, value in TRUTH.items() if "dropout" not in key}
    for name in both:
        halves |= {f"{name}[x]": 0.8, f"{name}_log_rate": -1.7 - np.log(2), f"gamma[{name}]": 1.4}
    pooled = model().log_likelihood(data, TRUTH)
    np.testing.assert_allclose(
        model(dropout=both).log_likelihood(data, halves), pooled - np.log(2) * (data.reason >= 0), atol=1e-5
    )


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda: read(ROWS.assign(status=[3, 0, 2, 3, 1, 0, 0])),
            jf.DataError,
            "goes on after a drop-out.*subject '1'",
        ),
        (lambda: read(dropout=("status", [2, 3])), jf.DataError, "two ends to follow-up for subject '2'"),
        (lambda: model().log_likelihood(read(dropout=None, censored=[0, 3]), TRUTH), jf.ModelError, "without dropout="),
        (lambda: model(recurrent=None, terminal=None), jf.ModelError, "beside an outcome"),
        (lambda: model(dropout=jf.Hazard(clock="gap")), jf.ModelError, "drops out once"),
        (lambda: model(terminal={"dropout": FLAT}), jf.ModelError, "names both"),
        (lambda: model().optimize(read(ROWS[ROWS["status"] != 3])), jf.DataError, "no drop-outs at all.*dropout=None"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_cause_may_still_be_called_dropout():
    data = read(terminal={"death": ("status", 2), "dropout": ("status", 3)}, dropout=None)
    study = model(terminal=dict.fromkeys(["death", "dropout"], FLAT), dropout=None)._bind(data)
    assert study.causes == ("death", "dropout") and not study.dropouts


@pytest.mark.parametrize("case", ["plain", "cure", pytest.param("correlated", marks=pytest.mark.long)])
def test_the_likelihood_is_that_of_a_dense_grid(case):
    options, truth, extra = {}, TRUTH, {}
    if case == "cure":
        options, truth, extra = {"cure": "1"}, TRUTH | {"cure": -0.5}, {"cure": special.expit(-0.5)}
    if case == "correlated":
        z, weights = np.polynomial.hermite_e.hermegauss(40)
        options = {"frailty": "correlated"}
        truth = {key: value for key, value in TRUTH.items() if key != "gamma"} | {"rho": 0.6, "theta_terminal": 0.7}
        extra = {"second": (0.6 * W + 0.8 * 0.7**0.5 * z[:, None], weights / weights.sum())}
    expected = [by_hand(own, **extra) for _, own in ROWS.groupby("id")]
    np.testing.assert_allclose(model(**options).log_likelihood(read(), truth), expected, atol=1e-5)


@pytest.mark.long
def test_the_latent_form_integrates_to_the_marginal_one_under_cure():
    study = model(cure="1")._bind(read())
    values, grid = study.values(TRUTH | {"cure": -0.5}), np.linspace(-40, 25, 326)
    terms = [study.likelihood.latent(values, np.full((1, len(study.likelihood.real)), z))[0][:5] for z in grid]
    np.testing.assert_allclose(special.logsumexp(terms, axis=0) + np.log(0.2), study.pointwise(values), atol=1e-4)


def test_fixing_gamma_leaves_the_power_of_dropout_free():
    assert {"gamma", "gamma[dropout]"} & set(model(fixed={"gamma": 1})._bind(read()).rows) == {"gamma[dropout]"}
    assert {"gamma", "gamma[dropout]"} & set(model(fixed={"gamma[dropout]": 0})._bind(read()).rows) == {"gamma"}


@pytest.mark.parametrize("formula", ["x", "x + I(previous() > 0)"])
def test_simulated_dropout_runs_from_entry_and_the_cured_leave_too(formula):
    truth = TRUTH | {"cure": -0.5} | ({"dropout[I(previous() > 0)]": 0.0} if "previous" in formula else {})
    own = model(dropout=jf.Hazard(formula, jf.Exponential()), cure="1")
    data = own.simulate({"x": np.ones(20_000)}, truth, entry=2.0, stop=4.0, seed=SEED)
    u, cure = np.exp(W), special.expit(-0.5)
    prior, death, leaving = (
        stats.gamma.pdf(u, 1 / 0.7, scale=0.7) * u,
        u**0.6 * rate("terminal", 1),
        u**1.4 * rate("dropout", 1),
    )
    ill = (1 - cure) * prior * np.exp(-2 * death)
    left = ill @ (leaving / (leaving + death) * -np.expm1(-2 * (leaving + death))) - cure * prior @ np.expm1(
        -2 * leaving
    )
    assert_mean(data.reason >= 0, left / (ill.sum() + cure * prior.sum()))
    residuals = known(own, data, truth).residuals(draws=2)
    assert_mean(residuals.pivot(index="id", columns="process", values="residual"), 0.0)


def test_curves_leave_it_out_and_need_none_of_its_columns():
    data, fixed = read(ROWS.assign(far=ROWS["id"] % 2)), {"gamma": 1, "gamma[dropout]": 1}
    outcomes = {key: value for key, value in TRUTH.items() if "dropout" not in key and key != "gamma"}
    leaving = model(dropout=jf.Hazard("far", jf.Exponential()), fixed=fixed)
    fits = [known(leaving, data, outcomes | {"dropout": 0.8, "dropout_log_rate": -1})]
    fits.append(known(model(dropout=None, fixed={"gamma": 1}), data, outcomes))
    for curve in ("survival", "mean_events", "incidence"):
        pd.testing.assert_frame_equal(*(getattr(fit, curve)({"x": [0, 1]}, [2, 3], alive_at=1) for fit in fits))


@pytest.mark.parametrize("cure", [0.0, 0.4])
def test_a_forecast_counts_having_stayed(cure):
    truth = TRUTH | ({"cure": special.logit(cure)} if cure else {})
    found = known(model(cure="1" if cure else None), read(), truth).forecast(ids=5, horizon=1, landmark=2.5)
    u, death = np.exp(W), np.exp(0.6 * W) * rate("terminal", 0)
    stayed = stats.gamma.pdf(u, 1 / 0.7, scale=0.7) * u * np.exp(-2.5 * u**1.4 * rate("dropout", 0))
    ill = (1 - cure) * stayed * np.exp(-2.5 * (u * rate("recurrent", 0) + death))
    expected = ill @ -np.expm1(-death) / (ill.sum() + cure * stayed.sum())
    assert found.set_index("quantity").loc["death", "estimate"] == pytest.approx(expected, rel=1e-3)


def test_linked_dropout_is_a_cause_but_for_selection_at_entry():
    linked, marker = jf.Hazard("value(y)", jf.Exponential()), {"y": jf.Marker("y ~ t", "1")}
    truth = {"y": [0.0, 0.3], "y_sigma": 0.5, "y_sd": 1.0, "left[value(y)]": 0.7, "left_log_rate": -1.5}
    leaves, dies = (jf.JointModel(marker, **{kind: {"left": linked}}, origin=0) for kind in ("dropout", "terminal"))
    data = leaves.simulate(4000, truth, time="t", visits=[0, 1], entry=1.0, stop=3.0, seed=SEED)
    b, weights = np.polynomial.hermite_e.hermegauss(40)
    total = np.exp(-1.5 + 0.7 * b) * (np.exp(0.63) - np.exp(0.21)) / 0.21
    assert_mean(data.reason >= 0, 1 - weights @ np.exp(-total) / weights.sum())
    few = data.subset(np.arange(30))
    mean = known(leaves, few, truth).trajectory({}, [2.5], among="survivors")["estimate"].item()
    assert mean == pytest.approx(0.75, abs=1e-4)
    as_deaths = jf.read_markers(
        few.to_frame(), id="id", time="t", entry="entry", stop="stop", terminal={"left": "left"}
    )
    expected = dies.replace(delayed_entry="naive").log_likelihood(as_deaths, truth)
    np.testing.assert_allclose(leaves.log_likelihood(few, truth), expected, atol=1e-8)


@pytest.fixture(scope="module")
def fit():
    data = model().simulate({"x": np.arange(140) % 2}, TRUTH, stop=5.0, seed=SEED)
    return model(fixed={"gamma": 1, "gamma[dropout]": 1}).optimize(data)


def test_a_fit_says_what_it_assumes_and_is_saved_whole(fit, tmp_path):
    assert "The data cannot test this" in " ".join(repr(fit).split())
    again = jf.load(fit.save(tmp_path / "fit.nc"))
    assert again.model == fit.model and again.data.reason.tolist() == fit.data.reason.tolist()
    pd.testing.assert_frame_equal(again.residuals(draws=2), fit.residuals(draws=2))


def test_a_spec_takes_it(tmp_path):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        '[data]\nfile = "rows.csv"\nid = "id"\nstart = "start"\nstop = "stop"\nevent = ["status", 1]\n'
        'dropout = ["status", [2, 3]]\n[model]\nrecurrent = "x"\n'
        '[model.dropout]\nformula = "x"\nbaseline = "Exponential"\n'
    )
    spec = read_spec(tmp_path / "spec.toml")
    assert spec.model == jf.FrailtyModel("x", dropout=FLAT) and spec.data().counts()["drop-outs"] == 3


def test_power_simulates_the_hazard_and_its_patient_weighted_rate(fit):
    deaths = [
        fit.model.power(fit, 140, test="recurrent[x]", follow_up=5, dropout=rate, replicates=2).table["deaths"].item()
        for rate in (0.0, 1.0)
    ]
    assert deaths[0] > deaths[1]


def test_leaving_that_depends_on_an_onset_found_at_visits_does_correct_something(rng):
    people = illness_death.cohort(rng, 150)
    people["left"] = 1 * ((people["death"] == 0) & (people.index % 2 == 0))
    model = illness_death.model(frailty=None, fixed={}, dropout=jf.Hazard("previous()", jf.Weibull()))

    def cautions(**roles):
        return " ".join(model._bind(illness_death.read(people, dropout="left", **roles)).screen())

    assert "corrects nothing" not in cautions()
    assert "corrects nothing" in cautions(events=["s"])  # With exact onsets, the likelihood factorises.
