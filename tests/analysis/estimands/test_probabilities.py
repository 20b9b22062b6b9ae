"""Draws by chain, and probabilities under thresholds."""

import numpy as np
import pytest
from scipy import stats

import jfbayes as jf
from jfbayes import display
from tests import support

ROWS = {"x": [0, 1]}


def saved(name):
    return jf.load(support.ROOT / f"tests/fixtures/format_3/{name}.nc")


def test_a_curve_s_draws_are_those_of_its_closed_form(marker_posterior):
    drawn, posterior = marker_posterior.survival({"w": [0, 1]}, [2, 5], summary=False), marker_posterior.idata.posterior
    assert drawn.dims == ("chain", "draw", "row", "time") and drawn.shape == (4, 1000, 2, 2)
    mean = posterior["survival"].sum("survival_dim")
    exact = stats.norm.sf((np.log(5) - mean) / posterior["sigma_survival"])
    np.testing.assert_allclose(drawn.sel(row=1, time=5), exact, rtol=1e-6)
    few = marker_posterior.survival({"w": [0, 1]}, [2, 5], summary=False, draws=40)
    assert few.shape[:2] == (4, 10) and abs(few - drawn).max() < 1e-9
    table = marker_posterior.survival({"w": [0, 1]}, [2, 5], threshold=0.55)
    assert table["p_below"].iloc[3] == (exact < 0.55).mean() and (table["threshold"] == 0.55).all()
    assert table.iloc[:, :5].equals(marker_posterior.survival({"w": [0, 1]}, [2, 5]))
    assert marker_posterior.median_survival({"w": 0}, summary=False, draws=8).dims == ("chain", "draw", "row")


def test_contrasts_line_up_with_curves(posterior):
    contrasts = posterior.contrasts("x", 3, summary=False, draws=40)
    assert contrasts.dims == ("chain", "draw", "estimand", "arm")
    events = posterior.mean_events(times=3, treatment="x", summary=False, draws=40).squeeze("time")
    ratio = events.sel(row=1) / events.sel(row=0)
    np.testing.assert_allclose(contrasts.sel(estimand="mean_events", arm=1), ratio, rtol=1e-3)
    assert events["x"].values.tolist() == [0, 1]


def test_a_new_centre_is_the_same_one_in_every_call():
    fit = saved("terms-map")
    assert fit._study.terms.centres()
    people = fit.data.frame.drop(columns=list(fit._study.terms.optional_columns())).head(1)
    few, more = (fit.mean_events(people, 1, summary=False, draws=count) for count in (2, 5))
    assert abs(few - more).size == 2 and abs(few / more - 1).max() < 1e-3 and "normal approximation" in few.note


@pytest.mark.parametrize("name", ["pooled-posterior", "weighted-counts-posterior"])
def test_effects_of_loaded_fits_follow_their_chains(name):
    fit = saved(name)
    drawn, table = fit.effects(summary=False), fit.effects(threshold=1.5)
    coefficient = fit.to_idata(log_likelihood=False).posterior["recurrent"].isel(recurrent_dim=0)
    np.testing.assert_allclose(drawn.isel(effect=0), np.exp(coefficient))
    assert list(table) == ["estimate", "lower", "upper", "measure", "threshold", "p_below"]
    assert table["p_below"].to_numpy() == pytest.approx((drawn < 1.5).mean(("chain", "draw")), abs=1 / coefficient.size)


def test_a_probability_is_no_surer_than_its_draws(posterior):
    table = posterior.effects(threshold={"recurrent[x]": 1e-3, "terminal[x]": 1e3})
    assert table["p_below"].tolist() == [1 / 4001, 4000 / 4001]
    assert display.rounded(table)["p_below"].tolist() == ["<0.001", ">0.999"]
    assert display.probability(100 / 101, 100) == ">0.99"
    start = posterior.survival(times=[0, 1], treatment="x", versus=0, threshold=0, draws=20)
    assert start["p_below"].isna().tolist() == [True, False]


def test_the_thresholds_of_contrasts(posterior):
    def thresholds(given):
        table = posterior.contrasts("x", 3, threshold=given, draws=20)
        return table["threshold"].droplevel("arm")[["survival", "mean_events", "win_ratio"]].tolist()

    assert thresholds(None) == [0, 1, 1] and thresholds(0.8) == [0, 0.8, 0.8]
    assert thresholds({"survival": -0.05, ("win_ratio", 1): 1.2}) == [-0.05, 1, 1.2]


def test_an_estimate_says_that_its_probability_is_approximate():
    fit = saved("frailty-mle")
    assert "p_below" not in fit.effects()
    with pytest.warns(jf.JfbayesWarning, match="normal approximation"):
        row = fit.effects(threshold=1.3).iloc[0]
    estimate, error = fit.summary().loc[row.name, ["estimate", "se"]]
    assert row["p_below"] == pytest.approx(stats.norm.cdf(np.log(1.3), estimate, error))


def test_effects_over_time_centres_and_baselines():
    fit = saved("terms-map")
    hazard, covariate = fit._study.terms.varying()[0]
    for call in (lambda **options: fit.effect(covariate, [1, 2], hazard, **options), fit.centres, fit.baselines):
        drawn, table = call(summary=False), call(threshold=1.1)
        share = (drawn < 1.1).mean(("chain", "draw")).to_numpy().ravel()
        assert table["p_below"].to_numpy() == pytest.approx(share, abs=1 / drawn.sizes["draw"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.effects(threshold=-0.22), "not its log"),
        (lambda fit: fit.effects(threshold={"recurrent[z]": 1}), r"Did you mean 'recurrent\[x\]'"),
        (lambda fit: fit.survival(ROWS, 1, threshold=80), "not a percentage"),
        (lambda fit: fit.survival(ROWS, 1, threshold="0.8"), "must be a number"),
        (lambda fit: fit.mean_events(ROWS, 1, versus={"x": 0}, contrast="ratio", threshold=0), "a ratio lies above 0"),
        (lambda fit: fit.contrasts("x", 1, threshold={"survival": 5}), "between -1 and 1"),
        (lambda fit: fit.contrasts("x", 1, threshold={"mean_event": 1}), "Did you mean 'mean_events'"),
        (lambda fit: fit.effects(threshold=1, summary=False), "adds a column"),
    ],
)
def test_bad_thresholds(posterior, call, message):
    with pytest.raises(jf.ModelError, match=message):
        call(posterior)
