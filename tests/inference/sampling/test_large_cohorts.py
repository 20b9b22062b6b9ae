"""Compiled code on more than 16,384 rows, past which JAX 0.10.2 is reported to give wrong results on a CPU."""

import numpy as np
import pandas as pd
import pytest

import jfbayes as jf
from jfbayes.inference.compiling import Objective
from tests.support import cohort, events, joint, marker_cohort, marker_model, markers

SUBJECTS, DISTINCT = 40_000, 140
MODELS = {
    "gamma": joint(recurrent=jf.Hazard("x", jf.Spline()), cure="x", population="rate"),
    "lognormal": joint(frailty="lognormal"),
    "correlated": joint(frailty="correlated"),
    "marker": marker_model(),
}


@pytest.mark.parametrize("family", MODELS)
@pytest.mark.long
def test_the_compiled_likelihood_and_gradient_are_numpys(rng, family):
    """The subjects are copies of a few, in random order, so NumPy has only those few to work out."""
    few = marker_cohort(rng, DISTINCT) if family == "marker" else cohort(rng, DISTINCT, late=3.0).assign(rate=0.05)
    original = np.append(np.arange(DISTINCT), rng.integers(DISTINCT, size=SUBJECTS - DISTINCT))
    copies = pd.DataFrame({"id": np.arange(SUBJECTS), "original": original})
    frame = copies.merge(few.assign(original=pd.factorize(few["id"])[0]).drop(columns="id"), on="original")
    study = MODELS[family]._bind((markers if family == "marker" else events)(frame))
    objective, small = Objective(study.target("mle")), study.likelihood_for(study.data.subset(np.arange(DISTINCT)))

    def terms(z):
        return small.pointwise(objective.target.forward(z)[0])[original]

    z = rng.normal(0, 0.2, study.layout.size)
    assert isinstance(terms(z), np.ndarray)
    np.testing.assert_allclose(objective.pointwise(z)[:SUBJECTS], terms(z), rtol=0, atol=2e-5)
    potential, gradient = objective(z)
    assert -potential == pytest.approx(terms(z).sum(), abs=2e-5 * SUBJECTS)
    if family == "gamma":  # What `approximate` uses on large data. One family is worth its compilation.
        assert objective.value(z) == pytest.approx(potential, rel=1e-10)
    differences = [(terms(z + step) - terms(z - step)).mean() / 2e-4 for step in 1e-4 * np.eye(len(z))]
    np.testing.assert_allclose(-gradient / SUBJECTS, differences, rtol=0, atol=2e-5)
