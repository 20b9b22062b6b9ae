"""Taking the normal parameters together changes no potential."""

import numpy as np
import numpyro.distributions as dist
import pytest

import jfbayes as jf

SPLINE = jf.Hazard("x", jf.Spline(intervals=2))
MODELS = {
    "splines": (jf.FrailtyModel(SPLINE, SPLINE), {"recurrent", "terminal", "recurrent_log_rate", "gamma"}),
    # A Weibull's level leans on its shape, which is positive.
    "weibull": (jf.FrailtyModel(jf.Hazard("x", jf.Weibull()), SPLINE), {"recurrent", "terminal_log_rate"}),
    "fixed": (jf.FrailtyModel(SPLINE, SPLINE, fixed={"recurrent": 0.4}), {"recurrent_log_rate"}),
    "prior": (jf.FrailtyModel(SPLINE, SPLINE, priors={"terminal": dist.Laplace()}), {"recurrent_log_rate"}),
    "smooth": (jf.FrailtyModel(jf.Hazard("x", jf.Spline(smooth=True)), SPLINE), {"recurrent"}),
}


@pytest.mark.parametrize("purpose", ["mle", "map", "marginal", "latent"])
@pytest.mark.parametrize("name", MODELS)
def test_the_compact_potential_is_the_same(small_data, rng, name, purpose):
    model, together = MODELS[name]
    target = model._bind(small_data).target(purpose)
    compact, z = target.compact(), rng.normal(0, 0.3, target.layout.size + target.latent_size)
    assert together <= {place[0] for place in compact.normal_parts.places}
    for found, expected in zip(compact.potential(z), target.potential(z), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-11)
