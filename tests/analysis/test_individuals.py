import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jfbayes as jf
from jfbayes import limits
from tests import support
from tests.support import MARKER_TRUTH, TRUTH, assert_mean, cohort, events, joint, known


def test_frailties_are_conjugate_for_gamma_one(rng):
    data = events(cohort(rng, 30))
    fit = known(joint(), data, TRUTH | {"gamma": 1.0})
    x = data.frame["x"].to_numpy()[data.first_rows]
    shape = 1.25 + np.bincount(data.subject, data.event) + data.died
    rate = 1.25 + np.exp(-0.2 + 0.5 * x) * data.exit**0.8 + np.exp(-1.8 - 0.4 * x) * data.exit**1.4
    np.testing.assert_allclose(fit.frailties()["estimate"], shape / rate, rtol=1e-5)
    many = jf.Estimate(
        fit._study,
        (),
        type(fit._optimum)(
            **vars(fit._optimum) | {"draws": {k: np.repeat(v, 250, 0) for k, v in fit._optimum.draws.items()}}
        ),
    )
    assert_mean(stats.gamma.cdf(many.frailties(level=0.5)["upper"], shape, scale=1 / rate), 0.75)


def test_cure_probabilities_by_hand():
    frame = pd.DataFrame({"id": [1, 2, 3], "start": 0, "stop": 2, "event": [0, 1, 0], "death": [0, 0, 1], "rate": 0.1})
    constant = jf.Hazard("1", jf.Exponential())
    model = jf.FrailtyModel(constant, constant, frailty=None, cure="1", population="rate")
    fit = known(
        model, events(frame), {"cure": [0], "recurrent_log_rate": np.log(0.3), "terminal_log_rate": np.log(0.2)}
    )
    np.testing.assert_allclose(
        fit.cure_probabilities()["estimate"], [1 / (1 + np.exp(-1)), 0, 0.1 / (0.1 + 0.3 * np.exp(-1))]
    )


@pytest.mark.parametrize(
    ("options", "parameters", "design"),
    [
        ({"cure": "1", "population": "rate"}, {"cure": [np.log(3 / 7)]}, {"late": 3.0, "cure": 0.3, "background": 0.1}),
        ({"terminal": None, "ascertainment": jf.AtLeastOneEvent(0.5, 1)}, {}, {"window": (0.5, 1)}),
    ],
    ids=["entry, cure and excess", "ascertained"],
)
def test_residuals_have_mean_zero_under_the_true_model(rng, options, parameters, design):
    mortal = "terminal" not in options
    data = events(cohort(rng, 4000, TRUTH | ({} if mortal else {"terminal_log_rate": -30}), **design).assign(rate=0.1))
    truth = {k: v for k, v in (TRUTH | parameters).items() if mortal or not k.startswith(("terminal", "gamma"))}
    table = known(joint(**options), data, truth).residuals()
    assert_mean(table.pivot(index="id", columns="process", values="residual"), 0)
    wrong = (
        known(joint(**options), data, truth | {"recurrent_log_rate": 0.3}).residuals().query("process == 'recurrent'")
    )
    assert wrong["residual"].mean() < -5 * wrong["residual"].sem()


def test_marker_effects_are_unbiased_and_make_the_trajectories(rng):
    data = support.markers(support.marker_cohort(rng, 3000, late=0.0))
    fit = known(support.marker_model(), data, MARKER_TRUTH)
    table = fit.frailties()
    means, sds = (table.pivot(index="id", columns="effect", values=column) for column in ("estimate", "sd"))
    assert_mean(means, 0)
    assert_mean(means**2 + sds**2, np.array(MARKER_TRUTH["sigma_random"]) ** 2)
    assert_mean(fit.residuals()["residual"], 0)
    one, w = means.loc[data.ids[0]], data.frame["w"][0]
    assert fit.subject_trajectories(2, ids=data.ids[0])["estimate"].item() == pytest.approx(
        10 + one["Intercept"] + 2 * (one["t"] - 1) + 2 * w
    )


def test_groups_of_subjects_give_what_the_whole_does(posterior, monkeypatch):
    whole = posterior.frailties(draws=20), posterior.forecast(landmark=3, horizon=1, draws=5)
    monkeypatch.setattr(limits, "CELLS_BY_DEFAULT", 4 * 20 * 50)
    np.testing.assert_allclose(posterior.frailties(draws=20)["estimate"], whole[0]["estimate"], rtol=1e-6)
    monkeypatch.setattr(limits, "CELLS_BY_DEFAULT", 4 * 1000 * 30)
    pd.testing.assert_frame_equal(posterior.forecast(landmark=3, horizon=1, draws=5), whole[1], rtol=1e-5)
