"""A factor on the population's rates."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jfbayes as jf
from jfbayes.analysis.checks.curves import Subgroup
from tests.support import SEED, assert_mean, cohort, events, known

FLAT = jf.Hazard("1", jf.Exponential())
TABLE = jf.LifeTable.us().match(age="age", sex="sex", year=1990, time_unit="years")
RATIO = {"population[Intercept]": 0.2, "population[poor]": 0.5}
TRUTH = RATIO | {"terminal_log_rate": -2.5}


def model(**options):
    shared = {"terminal": FLAT, "frailty": None, "population": "rate", "population_ratio": "poor"}
    return jf.FrailtyModel(**shared | options)


def people(rng, size, spread=2.0):
    return pd.DataFrame({"poor": np.arange(size) % 2, "rate": 0.08 * np.exp(rng.uniform(-spread, spread, size))})


@pytest.mark.parametrize("features", ["recurrences and cure", "causes", "markers"])
def test_it_is_the_released_likelihood_at_corrected_rates_less_their_extra_deaths(rng, features):
    frame = cohort(rng, 30, late=2.0).assign(poor=lambda f: f["id"] % 2, rate=lambda f: 0.02 * (1 + f["id"] % 5))
    frame = frame.assign(
        cause=frame["death"] * (1 + frame["x"]), corrected=frame["rate"] * np.exp(0.2 + 0.5 * frame["poor"])
    )
    data, truth = events(frame), {"recurrent_log_rate": -0.3, "terminal_log_rate": -2.0, "theta": 0.6, "gamma": 0.5}
    own = model(recurrent=FLAT, frailty="gamma", origin=0)
    if features == "causes":
        data, truth = (
            events(frame, terminal={"a": ("cause", 1), "b": ("cause", 2)}),
            {"a_log_rate": -2, "b_log_rate": -3},
        )
        own = model(terminal=dict.fromkeys("ab", FLAT), population={"b": "rate"})
    elif features == "markers":
        data = data.with_markers(frame[["id", "start"]].assign(y=rng.normal(size=len(frame))), time="start")
        own = jf.JointModel(
            {"y": "y ~ 1"}, jf.Hazard("value(y)", jf.Exponential()), population="rate", population_ratio="poor"
        )
        truth = {"y": 0.1, "y_sigma": 1, "y_sd": 0.5, "terminal": 0.4, "terminal_log_rate": -2}
    else:
        own, truth = own.replace(cure="1"), truth | {"cure": -1.0}
    plain = own.replace(population={"b": "corrected"} if features == "causes" else "corrected", population_ratio=None)
    first = data.frame.iloc[data.first_rows]
    extra = (first["corrected"] - first["rate"]).to_numpy() * (data.exit - data.entry)
    np.testing.assert_allclose(own.log_likelihood(data, truth | RATIO), plain.log_likelihood(data, truth) - extra)


def test_a_life_table_is_followed_from_entry():
    frame = pd.DataFrame(
        {"age": [70.3, 81.6], "poor": [0, 1], "entry": [1.0, 0.5], "stop": [6.2, 3.3], "death": [0, 1]}
    )
    frame["sex"] = "male"
    paths, rho, excess = TABLE.paths(frame), np.exp([0.2, 0.7]), np.exp(-2.5)
    steps = np.linspace(frame["entry"], frame["stop"], 40_001).T
    table = paths.rate((steps[:, 1:] + steps[:, :-1]) / 2).mean(axis=1)
    expected = frame["death"] * np.log(excess + rho * paths.rate(frame["stop"]))
    expected -= (excess + (rho - 1) * table) * (frame["stop"] - frame["entry"])
    data = jf.read_subjects(frame, entry="entry", stop="stop", terminal="death")
    np.testing.assert_allclose(model(population=TABLE).log_likelihood(data, TRUTH), expected, atol=1e-5)


def test_simulation_and_residuals_use_the_corrected_rate(rng):
    source = people(rng, 20_000)
    total = np.exp(-2.5) + source["rate"] * np.exp(0.2 + 0.5 * source["poor"])
    data = model(origin=0).simulate(source, TRUTH, entry=1.0, stop=4.0, unselected="drop", seed=SEED)
    kept = np.isin(np.arange(1, len(source) + 1), data.ids.astype(int))
    assert_mean(kept - np.exp(-total), 0.0)
    assert_mean(data.died + np.expm1(-3 * total[kept]), 0.0)
    fit = known(model(), data, TRUTH)
    residuals, time = fit.residuals(draws=2), data.exit - data.entry
    np.testing.assert_allclose(residuals["expected"], total[kept] * time)
    assert f"predict {residuals['population'].sum():,.1f} deaths" in " ".join(repr(fit).split())


def test_curves_and_effects_use_the_corrected_rate(rng):
    data, rows = model().simulate(people(rng, 50), TRUTH, stop=4.0, seed=SEED), {"poor": [0, 1], "rate": [0.1, 0.2]}
    fit, other, excess = known(model(), data, TRUTH), np.exp([0.2, 0.7]) * [0.1, 0.2], np.exp(-2.5)
    dead = -np.expm1(-3 * (other + excess))
    for table, expected in [
        (fit.survival(rows, [3], net=False), 1 - dead),
        (fit.survival({}, [3]), np.exp(-3 * excess)),
        (fit.hazard(rows, [3], net=False), other + excess),
        (fit.incidence(rows, [3], cause="population"), dead * other / (other + excess)),
        (fit.forecast(pd.DataFrame(rows).assign(id=[1, 2], entry=0, start=0, stop=1, event=0), horizon=3), dead),
        (fit.effects(), np.exp([0.2, 0.5])),
    ]:
        np.testing.assert_allclose(table["estimate"], expected, rtol=1e-4)


def test_a_check_weighs_net_survival_by_the_corrected_rate(rng):
    data = model().simulate(people(rng, 4000, 1.0), TRUTH, stop=4.0, seed=SEED)
    replicator = (fit := known(model(), data, TRUTH))._study.replicator()
    net = Subgroup(fit._study, "all", np.ones(4000, bool), replicator.real, fit._draws.typical()).statistics()[1]
    runs = [net.compute(replicator.run(fit._draws.typical(), np.full(4000, 4.0), rng))[-1] for _ in range(20)]
    assert_mean(runs, np.exp(-np.exp(-2.5) * net.grid[-1]))


@pytest.mark.long
def test_a_fit_says_when_the_ratio_rests_on_its_prior(rng, tmp_path):
    def fitted(spread, **options):
        return model(**options).optimize(model().simulate(people(rng, 4000, spread), TRUTH, stop=4.0, seed=SEED))

    informed, blind = fitted(2.0), fitted(0.02)
    assert not any("hardly tell" in caution for caution in informed.diagnose().cautions)
    assert any("hardly tell 'population[Intercept]'" in caution for caution in blind.diagnose().cautions)
    narrow = fitted(2.0, priors={"population[poor]": dist.Normal(0.5, 0.01)})
    assert any("hardly tell 'population[poor]'" in caution for caution in narrow.diagnose().cautions)
    again = jf.load(informed.save(tmp_path / "fit.nc"))
    assert again.model == informed.model and again._study.prior_outline() == informed._study.prior_outline()


def test_mistakes_are_named(rng):
    with pytest.raises(jf.ModelError, match="needs population="):
        model(population=None)
    frame = cohort(rng, 20).assign(rate=0.1, poor=lambda f: np.arange(len(f)) % 2)
    with pytest.raises(jf.DataError, match=r"'poor' changes within .* population_ratio formula"):
        model().log_likelihood(events(frame), TRUTH)
