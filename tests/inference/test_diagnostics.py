"""What could not be computed passes no verdict."""

import numpy as np
import pandas as pd
import pytest

import jfbayes as jf
from jfbayes.analysis.comparison import loo, sensitivity
from jfbayes.inference import diagnostics
from jfbayes.inference.sampling import pareto

FEW = np.r_[np.linspace(-1, 0, 20), np.full(980, -1e3)]


def test_weights_with_no_tail_to_fit_stay_raw():
    log_weights, pareto_k = pareto.smoothed(FEW)
    weights = np.exp(log_weights)
    np.testing.assert_allclose(weights, np.exp(FEW) / np.exp(FEW).sum(), atol=1e-12)
    assert pareto_k > diagnostics.PARETO_K


@pytest.mark.parametrize("odd", [[np.nan], [np.inf], np.full(200, 9.0)])
def test_odd_weights_fail(rng, odd):
    log_weights, pareto_k = pareto.smoothed(np.r_[rng.normal(0, 0.1, 1000), odd])
    weights = np.exp(log_weights)
    assert weights.sum() == pytest.approx(1) and diagnostics.judge_weights(pareto_k, 1000)


def test_equal_weights_pass():
    assert not diagnostics.judge_weights(pareto.smoothed(np.zeros(1000))[1], 1000)


@pytest.mark.parametrize("name", ["pareto_k", "ess", "quadrature_error", "ess_bulk", "ess_tail", "r_hat", "energy"])
def test_no_missing_figure_passes(rng, name):
    good = {"pareto_k": 0.1, "ess": 900, "quadrature_error": 0, "ess_bulk": 900, "ess_tail": 900, "r_hat": 1}
    good |= {"energy": rng.normal(size=(2, 500)), "algorithm": "laplace" if name in ("pareto_k", "ess") else "nuts"}

    def passes(figures):
        table = pd.DataFrame({key: [good[key], figures[key]] for key in ("ess_bulk", "ess_tail", "r_hat")})
        return diagnostics.judge(table, {"energy": figures["energy"]}, figures, ()).ok

    assert passes(good) and not passes(good | {name: good[name] * np.nan})


def test_leave_one_out_names_a_subject_whose_tail_cannot_be_fitted(posterior):
    terms = posterior._pointwise.copy()
    terms[:, 0] = -np.r_[FEW, np.full(len(terms) - len(FEW), -1e3)]
    with pytest.warns(jf.JfbayesWarning, match=f"Leaving out .*'{posterior.data.ids[0]}'"):
        result = loo.loo(posterior._draws, 4, terms, None, 1.0)
    assert result.warning and np.isfinite(result.elpd)
    terms[0, 0] = np.nan
    with pytest.raises(jf.ModelError, match="undefined in some draws"):
        loo.loo(posterior._draws, 4, terms, None, 1.0)


def test_an_undefined_quantity_has_no_clean_sensitivity(posterior):
    values, totals = posterior._sample.values, posterior._pointwise.sum(axis=1).reshape(4, -1)
    quantities = {"theta": values["theta"], "odd": np.where(totals == totals.max(), np.nan, totals)}
    diagnosis = sensitivity.power_scale(posterior._study, values, totals, quantities)["diagnosis"]
    assert (diagnosis == "could not be computed").tolist() == [False, True]
