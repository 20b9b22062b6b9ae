"""Strata, offsets, varying effects, counts and once-only events, against hand calculations."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.interpolate import BSpline
from scipy.linalg import expm

import jfbayes as jf
from tests.support import TRUTH, assert_mean, cohort, events, joint, known, weibull

CONSTANT = jf.Exponential()


def start_of(model, data, rng):
    """Some values for every parameter, by label."""
    study = model._bind(data)
    return dict(
        zip(study.rows, study.table(study.layout.forward(rng.normal(0, 0.3, study.layout.size))[0]), strict=True)
    )


@pytest.mark.parametrize(
    "baseline",
    [CONSTANT, jf.Weibull(), jf.Gompertz(), jf.Piecewise([2]), jf.Spline([2], end=7), jf.Breslow()],
    ids=repr,
)
def test_each_stratum_is_a_model_of_its_own(rng, late_frame, baseline):
    frame = late_frame.assign(g=np.array(["p", "q", "r"])[late_frame["id"] % 3])
    model, plain = (joint(recurrent=jf.Hazard(text, baseline), terminal=None) for text in ("x + strata(g)", "x"))
    parameters = start_of(model, events(frame), rng)
    found = model.log_likelihood(events(frame), parameters)
    for level, own in frame.groupby("g"):
        kept = {key: value for key, value in parameters.items() if "g=" not in key or f"g={level}" in key}
        names = list(plain._bind(events(own)).rows)
        expected = plain.log_likelihood(events(own), dict(zip(names, kept.values(), strict=True)))
        np.testing.assert_allclose(found[expected.index], expected, atol=1e-8)
        ours, theirs = (
            known(model, events(frame), parameters),
            known(plain, events(own), dict(zip(names, kept.values(), strict=True))),
        )
        np.testing.assert_allclose(
            *(fit.mean_events({"x": [1], "g": [level]}, [1, 3])["estimate"] for fit in (ours, theirs)), rtol=1e-4
        )


@pytest.mark.parametrize(
    ("formula", "columns", "strata"),
    [
        ("x * strata(g)", ["x", "x * (g == 'q')"], "g"),
        ("x:strata(g)", ["x * (g == 'p')", "x * (g == 'q')"], "g"),
        ("strata(g) + C(x):strata(g)", ["x * (g == 'p')", "x * (g == 'q')"], "g"),
        ("survival::strata(g) / C(x)", ["x * (g == 'p')", "x * (g == 'q')"], "g"),
        ("strata(g) + (x + h) * strata(g)", ["x", "h", "x * (g == 'q')", "h * (g == 'q')"], "g"),
        ("x * strata(g, h)", ["x", "x * (g == 'p') * h", "x * (g == 'q') * (1 - h)", "x * (g == 'q') * h"], "g, h"),
        ("x * strata(g) * strata(h)", ["x", "x * (g == 'q')", "x * h", "x * (g == 'q') * h"], "g, h"),
    ],
)
def test_a_product_with_strata_gives_each_its_own_effect(rng, late_frame, formula, columns, strata):
    frame = late_frame.assign(g=np.array(["q", "p"])[late_frame["id"] % 2], h=late_frame["id"] // 2 % 2)
    by_hand = " + ".join(f"I({column})" for column in columns)
    models = [joint(recurrent=weibull(text), terminal=None) for text in (formula, f"{by_hand} + strata({strata})")]
    data, found = events(frame), []
    numbers = list(start_of(models[0], data, rng).values())
    for model in models:
        parameters = dict(zip(model._bind(data).rows, numbers, strict=True))
        curve = known(model, data, parameters).mean_events({"x": [1], "g": ["q"], "h": [1]}, 2)
        found.append([*model.log_likelihood(data, parameters), *curve["estimate"]])
    np.testing.assert_allclose(*found)


def test_too_many_hazards_are_refused():
    with pytest.raises(jf.ModelError, match="60 hazards, and the limit is 50"):
        jf.FrailtyModel(*({f"{kind}{i}": "x" for i in range(30)} for kind in ("type", "cause")))


def test_strata_belong_in_a_hazard():
    with pytest.raises(jf.ModelError, match=r"strata\(g\) belongs in the formula of a hazard"):
        joint(cure="x * strata(g)")


def test_a_stratified_breslow_baseline_is_simulated_within_its_stratum(late_frame, rng):
    data = events(late_frame.assign(g=late_frame["id"] % 2))
    study = joint(recurrent=jf.Hazard("strata(g)", jf.Breslow()), terminal=None)._bind(data)
    drawn = (
        study.replicator().run(study.layout.forward(np.zeros(study.layout.size))[0], data.exit, rng).events["recurrent"]
    )
    for level in (0, 1):
        own = drawn.upper[data.frame["g"].to_numpy()[drawn.row] == level]
        assert len(own) and set(own) <= set(data.stop[data.event & (data.frame["g"] == level)])


def test_an_offset_is_a_coefficient_of_one(late_frame, rng):
    data = events(late_frame.assign(size=rng.uniform(1, 1e4, len(late_frame))))
    truth = TRUTH | {"terminal_log_rate": -10}
    offset = joint(terminal=weibull("offset(log(size)) + x")).log_likelihood(data, truth)
    np.testing.assert_allclose(
        offset, joint(terminal=weibull("log(size) + x")).log_likelihood(data, truth | {"terminal[log(size)]": 1})
    )


@pytest.mark.parametrize("shape", [0.4, 1.0, 2.5])
def test_a_varying_effect_against_adaptive_integration(shape):
    rows = [(1, 0, 6, 1, 1.5), (2, 0, 0.01, 1, -1), (3, 0.001, 2.2, 0, 2), (4, 3, 9, 1, 1)]
    data = events(pd.DataFrame(rows, columns=["id", "start", "stop", "event", "x"]).assign(death=0))
    c = np.array([1.0, -0.5, 0.8, 0.2, -1, 0.4])
    effect = BSpline([0, 0, 0, 0, 0.5, 4, 9, 9, 9, 9], c, 3)
    model = jf.FrailtyModel(weibull(varying={"x": jf.Spline([0.5, 4])}), frailty=None)
    parameters = {"recurrent_varying": c, "recurrent_log_rate": -1, "recurrent_shape": shape}

    def rate(t, x):
        return shape * t ** (shape - 1) * np.exp(x * effect(t) - 1)

    totals = np.array(
        [
            integrate.quad(rate, a, b, (x,), points=[k for k in (0.5, 4) if a < k < b] or None)[0]
            for _, a, b, _, x in rows
        ]
    )
    logs = [event * np.log(rate(b, x)) for _, _, b, event, x in rows]
    np.testing.assert_allclose(logs - model.log_likelihood(data, parameters), totals, rtol=3e-5)
    np.testing.assert_allclose(
        known(model, data, parameters).effect("x", [0, 2, 9])["estimate"], np.exp(effect([0, 2, 9]))
    )


@pytest.mark.parametrize("baseline", [jf.Weibull(), jf.Breslow()], ids=repr)
def test_a_stepped_effect_is_two_covariates_on_split_rows(late_frame, baseline, rng):
    early, late = late_frame[late_frame["start"] < 2], late_frame[late_frame["stop"] > 2]
    cut = early["stop"] > 2
    early = early.assign(stop=early["stop"].clip(upper=2), event=early["event"] * ~cut, death=early["death"] * ~cut)
    split = pd.concat(
        [early.assign(a=early["x"], b=0), late.assign(start=late["start"].clip(lower=2), a=0, b=late["x"])]
    )
    plain = joint(recurrent=jf.Hazard("a + b", baseline))
    parameters = start_of(plain, events(split), rng)
    expected = plain.log_likelihood(events(split), parameters)
    parameters["recurrent_varying"] = [parameters.pop("recurrent[a]"), parameters.pop("recurrent[b]")]
    varying = joint(recurrent=jf.Hazard("x", baseline, varying={"x": jf.Piecewise([2])}))
    np.testing.assert_allclose(varying.log_likelihood(events(late_frame), parameters), expected, atol=1e-8)


def test_a_spline_effect_under_breslow_is_summed_over_the_jumps():
    data = events(pd.DataFrame({"id": [1, 2], "start": 0, "stop": [1, 4], "event": 1, "death": 0, "x": [0, 1]}))
    model = jf.FrailtyModel(jf.Hazard("x", jf.Breslow(), varying={"x": jf.Spline([], degree=1)}), frailty=None)
    found = model.log_likelihood(data, {"recurrent_varying": [0, 2], "recurrent_log_jump": np.log([0.3, 0.1])})
    assert found.tolist() == pytest.approx([np.log(0.3) - 0.3, np.log(0.1) + 2 - 0.3 * np.exp(0.5) - 0.1 * np.exp(2)])


@pytest.mark.long
def test_the_prior_of_a_varying_effect_shrinks_towards_a_constant(late_data):
    from jfbayes.inference.prior_draws import draw_prior

    study = joint(recurrent=weibull(varying={"x": jf.Piecewise([1, 2, 3, 4])}))._bind(late_data)
    c = draw_prior(study.layout, 20_000, np.random.default_rng(0))["recurrent_varying"]
    assert_mean(c.mean(axis=1) ** 2, 1)  # As for a constant coefficient of a 0/1 column.
    assert_mean((c[:, -1] - c[:, 0]) ** 2, 1)


def test_the_check_names_varying_for_an_effect_that_fades(rng):
    fading = jf.FrailtyModel(jf.Hazard("x + z", CONSTANT, varying={"x": jf.Piecewise([2])}))
    people = {"x": rng.integers(2, size=300), "z": rng.normal(size=300)}
    data = fading.simulate(
        people,
        {"recurrent": [0.3], "recurrent_varying": [1, -1], "recurrent_log_rate": 0, "theta": 0.5},
        stop=4,
        seed=0,
    )
    fit = known(
        fading.replace(recurrent=jf.Hazard("x + z", CONSTANT)),
        data,
        {"recurrent": [0.4, 0.3], "recurrent_log_rate": 0, "theta": 0.5},
    )
    check = fit.check(replicates=120)
    assert check.table.set_index("statistic").loc["proportionality of recurrent[x]", "flagged"]
    assert "varying={'x': jf.Spline()}" in " ".join(repr(check).split())


def counts(frame, **options):
    return jf.read_events(frame, id="id", start="start", stop="stop", count="n", **options)


def test_counts_without_frailty_are_poisson_and_with_it_negative_binomial():
    frame = pd.DataFrame({"id": [1, 1, 2], "start": [0, 1, 0], "stop": [1, 3, 2], "n": [2, 0, 5]})
    model, parameters = jf.FrailtyModel(weibull("1"), frailty=None), {"recurrent_log_rate": 0, "recurrent_shape": 2}
    poisson = stats.poisson.logpmf([2, 0, 5], [1, 8, 4])
    assert model.log_likelihood(counts(frame), parameters).tolist() == pytest.approx([poisson[:2].sum(), poisson[2]])
    frail = model.replace(frailty="gamma").log_likelihood(counts(frame), parameters | {"theta": 0.5})
    assert frail["2"] == pytest.approx(stats.nbinom.logpmf(5, 2, 2 / 6))


def test_counts_in_short_rows_tend_to_known_times(late_frame):
    """Each event is counted in a row of length h that ends at it, which multiplies its density by h."""
    hit = late_frame[late_frame["event"] == 1]
    before = late_frame.assign(stop=late_frame["stop"] - 1e-7 * late_frame["event"], n=0)
    data = counts(pd.concat([before, hit.assign(start=hit["stop"] - 1e-7, n=1)]), terminal="death")
    model = joint(recurrent=weibull(varying={"x": jf.Spline([2.0])}))
    parameters = {key: value for key, value in TRUTH.items() if key != "recurrent[x]"} | {
        "recurrent_varying": [1, 0, 1, 0, 1]
    }
    expected = model.log_likelihood(events(late_frame), parameters) + late_frame.groupby("id")[
        "event"
    ].sum().to_numpy() * np.log(1e-7)
    np.testing.assert_allclose(model.log_likelihood(data, parameters), expected, atol=1e-4)


def test_simulated_counts_have_the_right_score_and_a_forecast_waits_for_the_visit(rng):
    people = {"x": rng.integers(2, size=4000), "entry": rng.uniform(0, 2, 4000)}
    data = joint().simulate(people, TRUTH, entry="entry", stop=5, visits=[1, 2, 3, 4], seed=int(rng.integers(2**31)))
    assert data.counted and (data.stop - data.start).max() < 1 + 1e-9
    for name in ("recurrent_log_rate", "recurrent_shape", "theta"):
        ahead, behind = (joint().log_likelihood(data, TRUTH | {name: TRUTH[name] + h}) for h in (1e-4, -1e-4))
        assert_mean(ahead - behind, 0)
    fit = known(joint(), data.subset(np.arange(300)), TRUTH)
    assert np.isfinite(fit.check(replicates=10).curves["upper"]).all()
    new = pd.DataFrame(
        {"id": [1, 1, 2, 2], "start": [0, 1] * 2, "stop": [1, 2] * 2, "n": [1, 0, 1, 9], "death": 0, "x": 0}
    )
    early, late = (
        fit.forecast(counts(new, terminal="death"), landmark=t, horizon=1)["estimate"][-2:] for t in (1.5, 2)
    )
    assert early.iloc[0] == pytest.approx(early.iloc[1]) and late.iloc[1] > 2 * late.iloc[0]


EYES = pd.DataFrame({"id": np.repeat(np.arange(2000), 2), "eye": ["left", "right"] * 2000})
ONCE = jf.FrailtyModel(jf.Hazard("1", CONSTANT, once=True))
RISK = {"recurrent_log_rate": np.log(0.5), "theta": 1.0}


def test_an_eye_goes_blind_at_most_once(rng):
    data = ONCE.simulate(EYES, RISK, stop=4, unit="eye", seed=int(rng.integers(2**31)))
    blind = np.bincount(data.subject, data.event)
    assert_mean(np.column_stack([blind / 2, blind == 0]), [1 - 1 / 3, 1 / 5])  # The Laplace transform, 1 / (1 + s).
    fit = known(ONCE, data.subset(np.arange(50)), RISK)
    np.testing.assert_allclose(fit.mean_events(times=[1, 4])["estimate"], [1 / 3, 2 / 3])
    one_left = pd.DataFrame({"id": 1, "eye": ["left", "right"], "stop": [1, 2], "event": [1, 0]})
    new = jf.read_events(one_left, id="id", unit="eye", stop="stop", event="event")
    assert fit.forecast(new, horizon=2)["estimate"].item() == pytest.approx(1 - (2.5 / 3.5) ** 2)


def test_replicates_follow_eyes_past_the_real_events(rng):
    """Rows that end at an event must be carried on, or the replicates would have too few."""
    time = rng.exponential(2 / np.repeat(rng.exponential(size=2000), 2))
    data = jf.read_events(
        EYES.assign(stop=np.minimum(time, 4), event=time <= 4), id="id", unit="eye", stop="stop", event="event"
    )
    shares = known(ONCE, data, RISK).check(replicates=20).curves.query("statistic == 'counts'")["median"]
    np.testing.assert_allclose(shares, [1 / 5, 4 / 15, 8 / 15], atol=4.5 * 1.26 * np.sqrt(0.25 / 2000 / 20))
    with pytest.warns(jf.JfbayesWarning, match="No unit is followed past its first event.*once=True"):
        jf.FrailtyModel(jf.Hazard("1", CONSTANT))._screened(data)


def test_events_at_one_instant_are_not_previous_to_each_other_and_a_gap_follows_its_event():
    model = jf.FrailtyModel(jf.Hazard("1", CONSTANT), jf.Hazard("previous()", CONSTANT), frailty=None)
    parameters = {"recurrent_log_rate": 0, "terminal_log_rate": 0, "terminal": [np.log(2)]}
    for ending in ([(1, 3, 4, 1, 1)], [(1, 3, 4, 1, 0), (1, 4, 4, 0, 1)]):
        data = events(pd.DataFrame([(1, 0, 1, 1, 0), *ending], columns=["id", "start", "stop", "event", "death"]))
        assert model.log_likelihood(data, parameters).item() == pytest.approx(-2 + np.log(2) - (1 + 2 * 3))


@pytest.mark.parametrize(
    ("hazard", "error", "message"),
    [
        ({"formula": "x * offset(g)"}, jf.ModelError, "must stand alone"),
        ({"formula": "log(strata(g))"}, jf.ModelError, "stands alone or in a product"),
        ({"formula": "x + I(x + g) + strata(g)"}, jf.DataError, "stratified recurrent formula.* collinear"),
        ({"formula": "x + strata(x)"}, jf.DataError, "constant within each stratum"),
        ({"formula": "strata(hole)"}, jf.DataError, r"'hole'.* is missing in .*subject"),
        ({"formula": "offset(log(x))"}, jf.DataError, "infinite or undefined in .*subjects"),
        ({"formula": "(1 | stop)"}, jf.DataError, "'stop' changes within"),
        ({"formula": "(1 | x)"}, jf.DataError, "too few"),
        ({"formula": "x", "varying": {"y": jf.Spline()}}, jf.ModelError, "not a term of the recurrent formula"),
        ({"formula": "x", "varying": {"x": jf.Weibull()}}, jf.ModelError, "jf.Spline or jf.Piecewise"),
        ({"formula": "x", "once": True}, jf.DataError, "second event for .* once=True"),
        ({"formula": "previous()"}, jf.DataError, r"previous\(\) needs the number of events before delayed entry"),
        ({"formula": "previous(stroke)"}, jf.ModelError, "names no type of event"),
    ],
)
def test_refusals(late_frame, hazard, error, message):
    frame = late_frame.assign(g=late_frame["id"] % 3, hole=(late_frame["id"] % 3).where(late_frame.index > 0))
    with pytest.raises(error, match=message):
        joint(recurrent=jf.Hazard(baseline=CONSTANT, **hazard))._screened(events(frame))[0].target("mle")


def test_special_terms_lose_subjects_only_on_request(late_frame):
    data = events(late_frame.assign(g=(late_frame["id"] % 3).where(late_frame.index > 0)))
    with pytest.warns(jf.JfbayesWarning, match="Dropped subject .* 'g'"):
        assert joint(recurrent=weibull("strata(g)"), missing="drop")._bind(data).data.n_subjects == data.n_subjects - 1


def test_effects_lead_a_printed_fit_and_baselines_end_it(rng):
    fit = known(joint(), events(cohort(rng, 20)), TRUTH)
    table, text = fit.effects(), repr(fit)
    assert table["estimate"].to_dict() == pytest.approx({"recurrent[x]": np.exp(0.5), "terminal[x]": np.exp(-0.4)})
    assert table.loc["terminal[x]", "upper"] == pytest.approx(np.exp(-0.4 + stats.norm.ppf(0.975)))
    assert table["measure"].tolist() == ["rate ratio", "hazard ratio"]
    headings = [line for line in text.splitlines()[1:] if line[:1].isalpha()]
    assert headings[0].startswith("Effects") and headings[-2].startswith("Baselines")


@pytest.mark.parametrize("term", ["previous():rare", "I(previous() * rare)", "I(minimum(previous(), 9) * rare)"])
def test_a_rare_levels_dependence_on_previous_events_is_followed(term):
    rows = [(i, 0, 1, 0, i / 1000, 0) for i in range(1000) if i != 2]  # One subject in 1,000 has the level.
    rows += [(2, k / 7, (k + 1) / 7, int(k < 6), 0.002, 1) for k in range(7)]
    frame = pd.DataFrame(rows, columns=["id", "start", "stop", "event", "x", "rare"]).sort_values(["id", "start"])
    model = jf.FrailtyModel(jf.Hazard(f"x + {term}", CONSTANT), frailty=None)
    fit = known(model, events(frame, terminal=None), {"recurrent": [0, 0.3], "recurrent_log_rate": 0.5})
    rates = np.exp(0.5 + 0.3 * np.arange(7))  # The count is followed up to the 6 that were seen.
    generator = np.diag(-np.append(rates[:-1], [0, 0])) + np.diag(np.append(rates[:-1], 0), 1)
    generator[:7, 7] = rates  # The last column gathers the mean count.
    found = fit.mean_events({"x": [0], "rare": [1]}, 1)["estimate"].item()
    assert found == pytest.approx(expm(generator)[0, 7], rel=1e-4)
