import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import jfbayes as jf
from tests import support
from tests.incomplete import cohorts
from tests.incomplete.cohorts import RATES, THETA, blanked, flat, likelihood, model

SLOPES = RATES | {"recurrent[x]": 0.7, "terminal[x]": -0.5}
BINARY = SLOPES | {"impute_x[Intercept]": 0.3}
NORMAL = SLOPES | {"impute_x[Intercept]": 0.1, "impute_x_sd": 0.9}


def by_subject(fitted, frame, values):
    found = fitted.log_likelihood(support.events(frame), values)
    return found.set_axis(found.index.astype(int)).sort_index().to_numpy()


def test_a_binary_blank_is_a_sum_worked_by_hand_with_delayed_entry(rng):
    frame = cohorts.table(rng, late=True, x=blanked(np.arange(40) % 2), z=rng.normal(size=40))
    values = RATES | {"recurrent": [0.7, 0.2, -0.3], "terminal[x]": -0.5, "impute_x": [0.3, 0.8, -0.4]}
    expected = []
    for row in cohorts.records(frame).itertuples():
        chance = special.expit(0.3 + 0.8 * row.z - 0.4 * row.start)
        terms = [(1 - chance, chance)[x] * likelihood(row, 0.7 * x + (0.2 - 0.3 * x) * row.z, -0.5 * x) for x in (0, 1)]
        expected.append(sum(terms) if np.isnan(row.x) else terms[int(row.x)])
    np.testing.assert_allclose(by_subject(model("x * z", origin=0), frame, values), np.log(expected), atol=1e-9)


@pytest.mark.parametrize(
    "term, effect, law",
    [
        ("x", lambda x: x, stats.norm(0.1, 0.9)),
        ("log(x)", np.log, stats.lognorm(0.9, scale=np.exp(0.1))),
        ("I(x > 0.4)", lambda x: x > 0.4, stats.norm(0.1, 0.9)),
    ],
)
def test_a_continuous_blank_is_an_integral(rng, term, effect, law):
    frame = cohorts.table(rng, 90, x=blanked(law.ppf(rng.permutation(90) / 90 + 0.005), 9))
    values = RATES | {"recurrent": 0.3, "terminal": -0.5, "impute_x": 0.1, "impute_x_sd": 0.9}
    expected = []
    for row in cohorts.records(frame).itertuples():
        x = law.ppf(special.ndtr(t := np.linspace(-7, 7, 70001))) if np.isnan(row.x) else row.x
        own = likelihood(row, 0.3 * effect(x), -0.5 * effect(x))
        expected.append(integrate.trapezoid(own * stats.norm.pdf(t), t) if np.isnan(row.x) else own * law.pdf(x))
    np.testing.assert_allclose(by_subject(model(term, term), frame, values), np.log(expected), atol=1e-3)


def test_a_chain_of_a_factor_and_two_close_numbers_is_summed_over_all(rng):
    a = rng.normal(size=60)
    columns = {
        "a": blanked(a, 4),
        "b": blanked(a + rng.normal(0, 0.2, 60), 3),
        "g": blanked(list("pqrrqpr" * 9)[:60], 12),
    }
    frame = cohorts.table(rng, 60, **columns)
    values = RATES | {"recurrent": [0.3, 0.2, -0.2], "terminal[b]": -0.4, "impute_g_q": 0.2, "impute_g_r": 0.5}
    values |= {"impute_a": [0, 0.2, -0.1], "impute_a_sd": 1, "impute_b": [0, 0, 0, 1], "impute_b_sd": 0.2}
    grid, expected = np.arange(-7, 7, 0.1), []
    for row in cohorts.records(frame).itertuples():
        a, b = (grid[:, None] if np.isnan(row.a) else row.a), (grid if np.isnan(row.b) else row.b)
        total, chances = 0.0, special.softmax([0, 0.2, 0.5])
        for level in range(3) if pd.isna(row.g) else ["pqr".index(row.g)]:
            density = chances[level] * stats.norm.pdf(a, (0, 0.2, -0.1)[level]) * stats.norm.pdf(b, a, 0.2)
            total += np.sum(density * likelihood(row, 0.3 * a + (0, 0.2, -0.2)[level], -0.4 * b))
        expected.append(total * 0.1 ** np.isnan([row.a, row.b]).sum())
    np.testing.assert_allclose(by_subject(model("a + g", "b"), frame, values), np.log(expected), atol=5e-3)


def test_many_blanks_at_once_take_scattered_points_that_converge(rng):
    columns = {name: blanked(stats.norm.ppf(rng.permutation(90) / 90 + 0.005), 9) for name in "abcd"}
    frame, fitted = cohorts.table(rng, 90, **columns), model("a + b + c + d", "1", missing=dict.fromkeys("abcd", "1"))
    values = RATES | {"recurrent": 0.2} | {f"impute_{c}{end}": x for c in "abcd" for end, x in (("", 0), ("_sd", 1))}
    study, t = fitted._bind(support.events(frame)), np.linspace(-7, 7, 201)
    rows = cohorts.records(frame).loc[study.data.ids.astype(int)]
    exact = [integrate.trapezoid(likelihood(row, 0.4 * t, 0) * stats.norm.pdf(t), t) for row in rows.itertuples()]
    errors = [study._at_level(k).pointwise(study.values(values)) - np.log(exact) for k in (0, 5)]
    coarse, fine = (np.abs(own[rows["a"].isna()]).mean() for own in errors)
    assert fine < coarse / 4 and fine < 0.005


def test_without_blanks_the_study_is_the_usual_one(small_data):
    plain, imputing = support.joint(), support.joint(missing="impute")
    assert list(imputing._bind(small_data).rows) == list(plain._bind(small_data).rows)
    assert imputing.log_likelihood(small_data, support.TRUTH).equals(plain.log_likelihood(small_data, support.TRUTH))


def test_blanks_combine_with_cure_and_with_deaths_between_contacts(rng):
    frame = cohorts.table(rng, x=blanked(np.arange(40) % 2))
    frame["contact"] = ((frame["start"] + frame["stop"]) / 2).where(frame["death"] == 1)
    fitted, values = model(cure="x"), SLOPES | {"cure": [-1.0, 0.8]}

    def terms(own, table, given):
        return np.exp(own.log_likelihood(support.events(table, died_after="contact"), given))

    complete, chance = fitted.replace(missing="error"), special.expit(0.3)
    filled = [frame.assign(x=frame["x"].fillna(x)) for x in (0, 1)]
    seen = frame.groupby("id")["x"].first().set_axis(frame["id"].unique().astype(str))
    parts = [terms(complete, filled[x], values) * (1 - chance, chance)[x] * (seen != 1 - x) for x in (0, 1)]
    found = terms(fitted, frame, values | {"impute_x": 0.3})
    np.testing.assert_allclose(found, sum(parts)[found.index], rtol=1e-9)


@pytest.fixture(scope="module")
def frame():
    return cohorts.table(np.random.default_rng(support.SEED), x=blanked(np.arange(40) % 2))


@pytest.fixture(scope="module")
def fit(frame):
    return support.known(model(), support.events(frame), BINARY)


@pytest.fixture(scope="module")
def chances(frame):
    """That x is 1, for each subject."""
    rows = cohorts.records(frame)
    return rows["x"].fillna(special.expit(0.3 + np.log(likelihood(rows, 0.7, -0.5) / likelihood(rows, 0, 0))))


def test_imputed_values_are_the_posterior(fit, chances):
    table = fit.imputed()
    assert len(table) == 14 and set(table["level"]) == {1}
    np.testing.assert_allclose(table["estimate"], chances[table["id"].astype(int)])


def test_curves_are_standardised_over_the_imputed_values(fit, chances):
    alive = (1 + THETA * np.exp(-2.0 - 0.5 * np.arange(2)) * 3) ** (-1 / THETA)
    weights, own = np.arange(1.0, 41), chances[fit.data.ids.astype(int)]
    for options, share in [({}, own.mean()), ({"weights": weights}, own @ weights / weights.sum())]:
        assert fit.survival(times=3, **options)["estimate"][0] == pytest.approx(alive @ [1 - share, share], 1e-5)
    found = fit.survival(times=3, weights={"x": {0: 1, 1: 3}})["estimate"][0]
    assert found == pytest.approx(alive @ [0.25, 0.75], 1e-5)


def test_a_forecast_weighs_a_blank_by_the_record_up_to_the_landmark(fit):
    def death(x):
        patient = {"id": 1, "start": [0, 0.5, 1.5], "stop": [0.5, 1.5, 2], "event": [1, 1, 0], "x": x}
        return fit.forecast(pd.DataFrame(patient), landmark=1, horizon=2)["estimate"].to_numpy()

    row = pd.Series({"start": 0, "stop": 1, "n": 1, "died": 0})
    chance = special.expit(0.3 + np.log(likelihood(row, 0.7, -0.5) / likelihood(row, 0, 0)))
    np.testing.assert_allclose(death(None), (1 - chance) * death(0) + chance * death(1), rtol=1e-6)


def test_frailties_average_over_the_blank(fit, frame, chances):
    rows, x = cohorts.records(frame), np.arange(2)[:, None]
    rate = 1 / THETA + (np.exp(-0.4 + 0.7 * x) + np.exp(-2.0 - 0.5 * x)) * rows["stop"].to_numpy()
    expected = (1 / THETA + rows["n"] + rows["died"]) * ((1 - chances) / rate[0] + chances / rate[1])
    table = fit.frailties()
    np.testing.assert_allclose(table["estimate"], expected[table["id"].astype(int)], rtol=1e-8)


def test_a_check_draws_each_blank_from_its_posterior(fit, chances, rng):
    people = (fit._study.filled(fit._draws.point, rng).data for _ in range(40))
    totals = [own.frame["x"].iloc[own.first_rows].sum() for own in people]
    support.assert_mean(totals, chances.sum())


def test_a_continuous_blank_has_its_posterior_interval(rng):
    frame = cohorts.table(rng, x=blanked(rng.normal(size=40)))
    found = support.known(model(), support.events(frame), NORMAL).imputed(ids=0, level=0.8).iloc[0]
    x = np.linspace(-6, 6, 4001)
    p = stats.norm.pdf(x, 0.1, 0.9) * likelihood(cohorts.records(frame).iloc[0], 0.7 * x, -0.5 * x)
    expected = [x @ p / p.sum(), *np.interp([0.1, 0.9], p.cumsum() / p.sum(), x)]
    np.testing.assert_allclose(found[["estimate", "lower", "upper"]].astype(float), expected, atol=0.03)


def test_it_is_saved_whole_and_simulates_from_its_own_summary(rng, tmp_path):
    frame = cohorts.table(rng, **{"x": blanked(rng.normal(size=40)), "waist/hip": blanked(rng.normal(size=40), 5)})
    fitted = model(missing={"x": "`waist/hip`"})
    study = fitted._bind(support.events(frame))
    fit = support.known(fitted, study.data, dict.fromkeys(study.rows, 0.5))
    fit._study.design.imputation["level"] = 1
    again = jf.load(fit.save(tmp_path / "fit.nc"))
    assert again.model == fitted and again._study.level == 1
    pd.testing.assert_frame_equal(again.imputed(), fit.imputed())
    assert "'x' is imputed for 14 subjects: normal, given waist/hip." in repr(again)
    assert len(jf.plot.imputed(again)) == 2
    assert fitted.simulate({"x": [0, 1]}, again.summary()["estimate"], stop=1, seed=1).n_subjects == 2


@pytest.mark.parametrize(
    "values, formula, kind",
    [
        (np.arange(60) % 4, "x", "ordinal logistic"),
        (np.arange(60) % 4, "C(x)", ": logistic"),
        (np.arange(60) % 2 == 0, "x", ": logistic"),
        (pd.Categorical(list("lmh" * 20), list("lmh"), ordered=True), "x", "ordinal logistic"),
        (np.exp(np.linspace(-3, 3, 60)), "x", "Box-Cox transformation, given no predictors, and kept at least 0.055"),
        (-np.exp(np.linspace(-3, 3, 60)), "x", "and at most -0.055"),
        (np.linspace(1, 2, 60), "I(1 / x)", "log-normal"),
        (np.linspace(0, 9, 60)[::-1], "sqrt(x)", "Box-Cox transformation, given no predictors, and kept at least 0"),
        (
            np.linspace(-1, 2, 60),
            "bs(x, df=4)",
            "normal, given no predictors, and kept at least -0.9492 and at most 2.",
        ),
        (np.linspace(-1, 2, 60), "ns(x, 2) + offset(x / 9)", "normal, given no predictors."),
    ],
)
def test_each_kind_of_column_gets_a_model_that_suits_it(rng, values, formula, kind):
    study = model(formula, "1")._bind(support.events(cohorts.table(rng, 60, x=blanked(values, 7))))
    assert kind in " ".join(study.notes())
    assert np.isfinite(study.pointwise(study.layout.forward(np.full(study.layout.size, 0.1))[0])).all()


def test_a_skewed_covariate_is_given_no_absurd_value(rng):
    x = blanked(np.exp(np.linspace(-3, 3, 60)), 7)
    study = model()._bind(support.events(cohorts.table(rng, 60, x=x)))
    assert study.copies(study.data).data.frame["x"].between(x.min(), 1.5 * x.max()).all()


def test_a_new_patient_may_have_a_count_that_the_fit_never_saw(rng):
    data = support.events(cohorts.table(rng, 60, x=blanked(np.arange(60) % 4, 7)))
    fit = support.known(model(), data, SLOPES | {"impute_x_level": 0.0})
    patients = pd.DataFrame({"id": [1, 2], "start": 0, "stop": 1, "event": 0, "x": [9, None]})
    both, alone = (fit.forecast(own, horizon=1).query("id == '1'")["estimate"] for own in (patients, patients[:1]))
    np.testing.assert_allclose(both, alone, rtol=1e-5)


def test_a_column_that_one_arm_never_has_is_a_caution(rng):
    data = support.events(cohorts.table(rng, x=blanked(rng.normal(size=40), 2), arm=np.arange(40) % 2))
    assert "'arm' never varies on its own" in " ".join(model("x + arm")._bind(data).screen())


def test_a_value_on_one_row_holds_for_the_subject(rng):
    frame = cohorts.table(rng, x=blanked(np.arange(40) % 2))
    once = frame.assign(x=frame["x"].mask(frame["id"].duplicated()))
    np.testing.assert_array_equal(by_subject(model(), once, BINARY), by_subject(model(), frame, BINARY))
    assert "blank ones too" in model()._bind(support.events(once)).notes()[0]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"recurrent": "moving"}, "'moving' cannot be imputed: it changes within"),
        ({"recurrent": "strata(g)"}, "'g' cannot be imputed: it makes strata"),
        ({"recurrent": "(1 | g)"}, "'g' cannot be imputed: it names groups"),
        ({"population": "x"}, "'x' cannot be imputed: it is matched to the population"),
        ({"recurrent": "empty"}, "'empty' is empty"),
        ({"missing": {"x": "g", "g": "x"}}, "predicted by each other"),
        ({"missing": {"x": "death"}}, "outcomes inform the blanks"),
        ({"missing": {"g": "1"}}, "which no formula has"),
        ({"missing": "error"}, 'missing="impute"'),
    ],
)
def test_what_cannot_be_imputed_is_refused(rng, options, message):
    frame = cohorts.table(rng, x=blanked(rng.random(40)), g=blanked(np.arange(40) % 4), empty=np.full(40, np.nan))
    data = support.events(frame.assign(moving=frame["x"] + frame["start"]))
    with pytest.raises((jf.DataError, jf.ModelError), match=message):
        model(**options).optimize(data)


def test_a_joint_model_sums_over_a_blank_in_a_marker_and_a_hazard(rng):
    frame = support.marker_cohort(rng, 30, late=0.0)
    rank = pd.factorize(frame["id"])[0]
    frame["w"] = blanked(np.arange(30) % 2).take(rank).to_numpy()
    joint = jf.JointModel({"y": jf.Marker("y ~ t + w", "1")}, flat("w + value(y)"), missing="impute")
    values = {"y": [10, -1, 2], "y_sigma": 1, "y_sd": 2, "terminal": [0.4, -0.1], "terminal_log_rate": -1}
    fit = support.known(joint, support.markers(frame), values | {"impute_w": 0.0})
    known = [support.known(joint, support.markers(frame.assign(w=frame["w"].fillna(w))), values) for w in (0, 1)]
    blank, terms = np.isin(fit.data.ids, fit.imputed()["id"]), [own._study.pointwise(own._draws.point) for own in known]
    np.testing.assert_allclose(
        fit._study.pointwise(fit._draws.point), np.where(blank, np.logaddexp(*terms), terms[0]) - np.log(2), atol=1e-8
    )
    who, chance = fit.data.ids[blank][0], special.expit(terms[1] - terms[0])[blank][0]
    mixed, *each = (own.subject_trajectories([0, 2], ids=who)["estimate"] for own in (fit, *known))
    np.testing.assert_allclose(mixed, (1 - chance) * each[0] + chance * each[1], rtol=1e-8)
    noise, weights = np.polynomial.hermite_e.hermegauss(15)
    joint_terms = [fit._study.likelihood.latent(fit._draws.point, np.full((1, 144), z))[0][:30] for z in noise]
    marginal = special.logsumexp(joint_terms + (noise**2 / 2 + np.log(weights))[:, None], axis=0)
    np.testing.assert_allclose(marginal, fit._study.pointwise(fit._draws.point), atol=1e-5)
    filled = fit._draws.filled().study
    assert np.isfinite(filled.pointwise(fit._draws.point)).all() and not filled.data.frame["w"].isna().any()


def test_a_marker_covariate_that_changes_between_visits_is_refused():
    people = {"id": [1, 2, 3], "stop": 3.0, "death": [1, 0, 1]}
    visits = {"id": [1, 1, 2, 2, 3], "t": [0, 1, 0, 1, 0], "y": [1.0, 2, 4, 3, 1], "dose": [1, 2, 1, 1, None]}
    data = jf.read_events(people, id="id", stop="stop", terminal="death").with_markers(visits, time="t")
    with pytest.raises(jf.DataError, match="'dose' cannot be imputed: it changes between visits"):
        jf.JointModel({"y": "y ~ dose"}, flat("value(y)"), missing="impute").optimize(data)


@pytest.mark.long
def test_the_rule_is_refined_where_many_events_pin_a_blank_down(rng):
    fitted, x = jf.FrailtyModel(flat("x"), frailty=None, missing="impute"), rng.normal(size=60)
    frame = fitted.simulate({"x": x}, {"recurrent": 1, "recurrent_log_rate": 1.5}, stop=2, seed=support.SEED).to_frame()
    data = support.events(frame.assign(x=frame["x"].mask(frame["id"].astype(int) % 6 == 0)))
    fit, t = fitted.optimize(data, method="mle"), np.linspace(-7, 7, 2001)[:, None]
    rows = cohorts.records(data.to_frame())

    def minus_log_likelihood(p):
        x = np.where(rows["x"].isna(), t, rows["x"])
        terms = rows["n"].to_numpy() * (p[1] + p[0] * x) - 2 * np.exp(p[1] + p[0] * x) + stats.norm.logpdf(x, *p[2:])
        return -special.logsumexp(terms, axis=0).sum()

    summary = fit.summary()
    exact = optimize.minimize(minus_log_likelihood, summary["estimate"]).x
    assert fit._study.level > 0 and fit.diagnose().ok
    np.testing.assert_array_less(np.abs(summary["estimate"] - exact), 0.1 * summary["se"])


@pytest.mark.long
def test_both_forms_sample_one_posterior_and_loo_scores_the_outcomes_alone(rng):
    data = support.events(cohorts.table(rng, 80, x=blanked(rng.normal(size=80))))
    fitted = support.shared(missing="impute")
    marginal, latent = (fitted.sample(data, frailties=form, **support.QUIET) for form in ("marginal", "latent"))
    support.assert_same_posterior(marginal, latent)
    drawn, means = latent._sample.latent[..., 0].reshape(-1, 80), marginal.frailties()["estimate"]
    np.testing.assert_array_less(np.abs(drawn.mean(axis=0) - means), support.Z * drawn.std(axis=0) / 30)
    # With no effect of x, its own density must make no difference.
    fits = {"x": fitted.replace(fixed={"recurrent": 0}), "none": support.shared(recurrent=flat("1"))}
    table = jf.compare({name: own.sample(data, **support.QUIET) for name, own in fits.items()})
    assert table["elpd_difference"].abs().max() < 0.5
