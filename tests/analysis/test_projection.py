"""Projections against closed forms with constant rates, and against forecasts."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import jfbayes as jf
from jfbayes.analysis.projection.plan import Plan
from tests import support
from tests.support import SEED, Z

FLAT, COUNT, FEW = jf.Hazard("x", jf.Exponential()), 400, 200
RATES = {"recurrent[x]": 0.5, "recurrent_log_rate": -0.2, "terminal[x]": 0.0, "terminal_log_rate": np.log(0.3)}


def saved(name):
    return jf.load(support.ROOT / f"tests/fixtures/format_3/{name}.nc")


def people_of(data):
    return data.frame.groupby("id", sort=False).agg(
        x=("x", "first"), time=("stop", "max"), n=("event", "sum"), died=("death", "max")
    )


def new_events(projection, name):
    return np.array([len(times) for times in projection._courses.times[name]])


def assert_quantiles(row, law, shares, count=COUNT):
    """Each lies where a sample of this size from the law could have put it."""
    for key, share in shares.items():
        error = Z * np.sqrt(share * (1 - share) / count)
        assert law.cdf(row[key]) > share - error and law.cdf(row[key] - 1e-9) < share + error


@pytest.fixture(scope="module")
def constant(small_data):
    return support.known(jf.FrailtyModel(FLAT, FLAT, frailty=None), small_data, RATES)


def test_deaths_are_binomial_and_their_times_are_order_statistics(constant):
    people = people_of(constant.data)
    alive, dead, options = (people["died"] == 0).sum(), people["died"].sum(), {"level": 0.6, "replicates": COUNT}
    projection = constant.project([1, 40], seed=SEED, **options)
    assert list(projection.table) == ["horizon", "event", "estimate", "lower", "upper"]
    row, law = projection.table.query("event == 'terminal'").iloc[0], stats.binom(alive, 1 - np.exp(-0.3), loc=dead)
    assert abs(row["estimate"] - law.mean()) < Z * law.std() / np.sqrt(COUNT)
    assert_quantiles(row, law, {"lower": 0.2, "upper": 0.8})
    when = projection.when(dead + 3, event="terminal")
    assert list(when.index) == ["estimate", "lower", "upper", "p_never"] and when["p_never"] == 0
    assert_quantiles(1 - np.exp(-0.3 * when), stats.beta(3, alive - 2), {"lower": 0.2, "estimate": 0.5, "upper": 0.8})
    never = projection.when(dead + alive + 1)
    assert never["p_never"] == 1 and np.isinf(never["estimate"])


def test_recurrences_follow_each_subject_s_own_frailty(small_data):
    """Given a gamma frailty's posterior, each count is negative binomial."""
    fit = support.known(support.shared(), small_data, {"recurrent[x]": 0.5, "recurrent_log_rate": -0.2, "theta": 2.0})
    people = people_of(small_data).query("died == 0")
    rate = np.exp(0.5 * people["x"] - 0.2)
    means = 2 * rate * (0.5 + people["n"]) / (0.5 + rate * people["time"])
    new = new_events(fit.project(2, replicates=COUNT, seed=SEED), "recurrent")
    support.assert_mean(new, means.sum())
    support.assert_mean((new - means.sum()) ** 2, (means + means**2 / (0.5 + people["n"])).sum())


def test_active_planned_ends_losses_and_recruits(small_data):
    frame = small_data.frame.assign(on=small_data.frame["id"].astype(int) % 3 > 0, end=4.5 + small_data.frame["x"])
    fit = support.known(jf.FrailtyModel(FLAT, FLAT, frailty=None), support.events(frame, time_unit="years"), RATES)
    people = people_of(fit.data)
    going, leaving = people[(people["died"] == 0) & (people.index.astype(int) % 3 > 0)], 0.3 + 0.2

    def exposure(time):
        return -np.expm1(-leaving * time) / leaving

    design = {"active": "on", "stop": "end", "recruits": 30, "accrual": 2.0, "dropout": 0.2, "cut": "2026-01-01"}
    projection = fit.project([1.0], replicates=COUNT, seed=SEED, **design)
    own = exposure(np.minimum(4.5 + going["x"] - going["time"], 1))
    recruits = exposure((1 - 2 * (np.arange(30) + 0.5) / 30).clip(0)).sum()
    support.assert_mean(new_events(projection, "terminal"), 0.3 * (own.sum() + recruits))
    rates = np.exp(0.5 * people["x"] - 0.2)
    support.assert_mean(new_events(projection, "recurrent"), (own * rates).sum() + rates.mean() * recruits)
    when = projection.when(people["n"].sum() + 3, "recurrent")
    assert when["date"] == pd.Timestamp("2026-01-01") + pd.Timedelta(days=round(365.25 * when["estimate"]))
    assert "2027-01-01" in repr(projection) and len(projection.plot()) == 2


def test_the_frail_drop_out_sooner(small_data):
    """Drop-out at the frailty times a constant rate makes each subject's time to it a Lomax."""
    frame = small_data.frame.rename(columns={"death": "left"})
    data = support.events(frame, terminal=None, dropout="left")
    values = {"recurrent[x]": 0.0, "recurrent_log_rate": 0.0, "dropout_log_rate": np.log(0.5), "theta": 1.0}
    model = jf.FrailtyModel(FLAT, dropout=jf.Hazard("1", jf.Exponential()), fixed={"gamma[dropout]": 1})
    projection = support.known(model, data, values).project(2, replicates=FEW, seed=SEED)
    people = people_of(small_data).query("died == 0")
    leaving = (1 - (1 + 0.5 * 2 / (1 + 1.5 * people["time"])) ** -(1.0 + people["n"])).sum()
    support.assert_mean(new_events(projection, "dropout"), leaving)
    support.assert_mean(new_events(projection, "recurrent"), leaving / 0.5)


@pytest.mark.parametrize("entry", ["adjust", "naive"])
def test_everyone_goes_on_from_their_own_state(entry):
    stays = [(0, 1, "home", "ward"), (1, 2, "ward", "home"), (2, 3, "home", "ward"), (3, 4, "ward", "dead")]
    rows = [(i, *stay) for i in range(30) for stay in stays[: (1, 1, 1, 2, 4)[i % 5]]]
    moves = {"admission": ("home", "ward"), "discharge": ("ward", "home"), "death": ("ward", "dead")}
    frame = pd.DataFrame(rows, columns=["id", "start", "stop", "from", "to"])
    data = jf.read_states(frame, id="id", start="start", stop="stop", state="from", to="to", transitions=moves)
    flat, rates = jf.Hazard("1", jf.Exponential()), {"admission": 0.5, "discharge": 1.0, "death": 0.7}
    model = jf.FrailtyModel({"admission": flat, "discharge": flat}, {"death": flat}, frailty=None, delayed_entry=entry)
    fit = support.known(model, data, {f"{name}_log_rate": np.log(rate) for name, rate in rates.items()})
    projection, flow = fit.project(1, recruits=10, replicates=FEW // 2, seed=SEED), np.array([[-0.5, 0.5], [1, -1.7]])
    home, ward = np.array([6 + 10, 18]) @ np.linalg.solve(flow, linalg.expm(flow) - np.eye(2))
    for name, time in (("admission", home), ("discharge", ward), ("death", ward)):
        support.assert_mean(new_events(projection, name), rates[name] * time)


def at_typical_values(name):
    whole = saved(name)
    return support.known(whole.model, whole.data, whole._draws.typical(), whole._study.design)


def with_history(data):
    hazard = support.weibull("x + previous()")
    values = support.TRUTH | {"recurrent[previous()]": 0.05, "terminal[previous()]": 0.1}
    return support.known(support.joint(recurrent=hazard, terminal=hazard), data, values)


FITS = {
    "marker": lambda data: at_typical_values("marker-mle"),
    "cure": lambda data: support.known(support.joint(cure="1"), data, support.TRUTH | {"cure": 0.5}),
    "gap": lambda data: support.known(support.joint(recurrent=support.weibull(clock="gap")), data, support.TRUTH),
    "previous": with_history,
    "linked": lambda data: at_typical_values("linked-terms-map"),
    "weighted counts": lambda data: at_typical_values("weighted-counts-posterior"),
}


@pytest.mark.parametrize("name", ["marker", *(pytest.param(name, marks=pytest.mark.long) for name in list(FITS)[1:])])
def test_mean_totals_are_sums_of_forecasts(name, small_data):
    """Forecasts integrate over the random effects and the future, where a projection simulates them."""
    fit = FITS[name](small_data)
    projection, sums = fit.project(1, replicates=FEW, seed=SEED), fit.forecast(horizon=1, draws=2)
    sums = sums.groupby("quantity")["estimate"].sum()
    for quantity, hazards in (("death", fit._study.causes), ("recurrences", fit._study.event_types)):
        if hazards:
            support.assert_mean(sum(new_events(projection, hazard) for hazard in hazards), sums[quantity])


@pytest.mark.parametrize("name", ["marker", *(pytest.param(name, marks=pytest.mark.long) for name in list(FITS)[2:])])
def test_the_further_data_s_scores_vanish_at_the_truth(name, small_data, rng):
    """So the records that a course adds are those of the likelihood that `success` gives them."""
    fit = FITS[name](small_data)
    study, values = fit._study, fit._draws.point
    ((_, followed, continuation),) = Plan.of(fit.data, None, None, 10, 0.5, 0).blocks(
        fit._draws.at(np.zeros(1)), 2, rng, 12
    )
    before, after = continuation.likelihood_so_far(), continuation.likelihood_after(values, followed.end, rng)
    truth = dict(zip(study.rows, study.table(values), strict=True))
    groups = {p.name: values[p.name] for p in study.parameters if p.random}
    for label, value in truth.items():
        ahead, behind = (study.values(truth | groups | {label: value + step}) for step in (1e-4, -1e-4))
        change = after.pointwise(ahead) - before.pointwise(ahead) - after.pointwise(behind) + before.pointwise(behind)
        support.assert_mean(change[: len(followed.end)] / 2e-4, 0, slack=1e-6)
        assert change.any() or label.partition("[")[0].endswith("centre_sd")


def test_success_follows_the_normal_theory():
    """With no frailty and no death, twice the follow-up is twice the information."""
    model = support.shared(frailty=None)
    data = model.simulate({"x": [0, 1] * 50}, {"recurrent": 0, "recurrent_log_rate": 1.5}, stop=1, seed=SEED)
    fit = model.optimize(data, method="mle")
    estimate, se = fit.summary().loc["recurrent[x]", ["estimate", "se"]]
    projection, threshold = fit.project(1, replicates=10, seed=SEED), np.exp(estimate + 1.7 * se)
    exact = stats.norm.cdf((1.7 - 1.96 * np.sqrt(0.5)) / np.sqrt(0.5))
    with pytest.warns(jf.JfbayesWarning, match="normal approximation"):
        found = projection.success("recurrent[x]", horizon=1, threshold=threshold, replicates=200)
    assert abs(found["estimate"] - exact) < Z * found["error"] < 0.17
    # Here the ratio of the mean numbers of events is the rate ratio, and the opposite rule is its complement.
    both = projection.success(
        ["recurrent[x]", "mean_events"], 1, threshold, 0.025, above=True, treatment="x", replicates=20
    )
    assert both["estimate"].nunique() == 1
    assert both["estimate"].iloc[0] == pytest.approx(
        1 - projection.success("recurrent[x]", 1, threshold, replicates=20)["estimate"]
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.project(1, replicates=10).when(3), "already reached"),
        (lambda fit: fit.project(1, replicates=10).when(99, "deaths"), "not a hazard"),
        (lambda fit: fit.project(1, replicates=10).success("recurrent[z]"), "Did you mean"),
        (lambda fit: fit.project(1, replicates=10).success("recurrent[x]", threshold=-0.2), "not its log"),
        (lambda fit: fit.project(-1), "horizons must be"),
        (lambda fit: fit.project(1, stop=1), "Nobody goes on"),
        (lambda fit: fit.project(1, active="stop"), "Give 1 to those"),
        (lambda fit: fit.project(1, accrual=2), "Give recruits="),
        (lambda fit: fit.project(1, cut="2026-01-01"), "time_unit="),
        (lambda fit: fit.project(1, cut="01/02/2026"), "must be the date"),
        (lambda fit: saved("between-visits-map").project(1), "only a visit can find"),
    ],
)
def test_bad_input(constant, call, message):
    with pytest.raises(ValueError, match=message):
        call(constant)


def test_a_breslow_baseline_ends_with_the_data(small_data):
    model = jf.FrailtyModel(terminal=jf.Hazard("1", jf.Breslow()), frailty=None)
    fit = support.known(model, small_data, {"terminal_log_jump": -3.0})
    with pytest.raises(jf.ModelError, match="Breslow baseline of 'terminal' ends with the data, at 4"):
        fit.project(1)
    projection = fit.project(9, stop=4, recruits=20, replicates=COUNT, seed=SEED)
    support.assert_mean(new_events(projection, "terminal"), -20 * np.expm1(-np.exp(-3) * small_data.died.sum()))


def test_a_rule_that_would_prove_harm_gets_a_warning(small_data):
    projection = (
        jf.FrailtyModel(terminal=jf.Hazard("arm", jf.Exponential()), frailty=None)
        .optimize(support.events(small_data.frame.assign(arm=small_data.frame["x"] > 0)))
        .project(1, replicates=20)
    )
    with pytest.warns(jf.JfbayesWarning, match="higher is usually better"):
        projection.success("survival", treatment="arm", time=2, replicates=10)
