import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special

import jfbayes as jf
from tests.inference.programs.examples import counts, poisson
from tests.support import QUIET, SEED, Z

COLUMNS = [f"x{j}" for j in range(5)]
GROUP = np.arange(140) % 7
PRIORS = {"recurrent": jf.Horseshoe(nonzero=1), "recurrent[arm]": dist.Normal(0, 1)}
MODEL = poisson(" + ".join([*COLUMNS, "arm"]), priors=PRIORS, fixed={"recurrent_log_rate": 0.0})


def cohort(unit=1):
    """Each column is not 0 in its own subjects alone, so given the global scale the effects are independent."""
    columns = {name: unit * (j == GROUP) for j, name in enumerate(COLUMNS)} | {"arm": 1 * (GROUP == 5)}
    return counts(np.random.default_rng(SEED), np.array([1.0, 0.4, 0, 0, 0, 0, 0])[GROUP], **columns)


def test_the_prior_does_not_depend_on_the_units(rng):
    one, other = (MODEL._bind(cohort(unit)).layout for unit in (1, 1000))
    z = rng.normal(size=one.size)
    np.testing.assert_allclose(one.forward(z)[0]["recurrent"], other.forward(z)[0]["recurrent"] * ([1000] * 5 + [1]))


def test_what_a_horseshoe_cannot_do_is_refused():
    for call in (MODEL.optimize, MODEL.approximate):
        with pytest.raises(jf.ModelError, match="spike at 0"):
            call(cohort())
    for priors, message in [
        ({"recurrent": jf.Horseshoe(6)}, "covers 6"),
        ({"recurrent_log_rate": jf.Horseshoe(1)}, "is not one"),
    ]:
        with pytest.raises(jf.ModelError, match=message):
            MODEL.replace(priors=priors, fixed={}).sample(cohort())
    with pytest.raises(jf.ModelError, match="above 0"):
        jf.Horseshoe(0)


@pytest.mark.long
def test_the_posterior_is_that_of_a_grid(tmp_path):
    data = cohort()
    fit = jf.load(MODEL.sample(data, **QUIET).save(tmp_path / "fit.nc"))
    n, sd = np.bincount(GROUP, data.frame["n"]), np.sqrt(6) / 7
    slab, width = MODEL.replace(priors={})._bind(data).parameters[0].parts[0].arguments[1][0], 1 / 4 / np.sqrt(n.sum())
    tau, local = width * np.tan((np.arange(150) + 0.5) * np.pi / 300), np.tan((np.arange(400) + 0.5) * np.pi / 800)
    b = np.sinh(np.linspace(-8, 8, 801)) * 1e-3
    edges = np.concatenate([[-np.inf], (b[1:] + b[:-1]) / 2, [np.inf]])
    widths = (slab**-2 + (np.outer(tau, local) / sd) ** -2) ** -0.5
    masses = np.array([np.diff(special.ndtr(edges / row[:, None])).mean(axis=0) for row in widths])
    joint = masses * special.softmax(n[:5, None] * b - 20 * np.exp(b), axis=1)[:, None]
    expected = (joint @ b / joint.sum(axis=-1)) @ special.softmax(np.log(joint.sum(axis=-1)).sum(axis=0))
    table = fit.summary().iloc[:5]
    np.testing.assert_array_less(np.abs(table["mean"] - expected), Z * table["sd"] / np.sqrt(table["ess_tail"]))
    assert "Horseshoe(nonzero=1)" in fit.methods() and "recurrent_global_scale" in fit.sensitivity().index
    assert len(fit.check(replicates=20).table) and not any("local" in label for label in fit.summary().index)


@pytest.mark.long
def test_a_shrunk_coefficient_is_not_judged_by_the_prior_of_one_that_is_spared():
    """The arm's subjects are apart from the rest, so its prior could move no other coefficient at all."""
    fit = MODEL.sample(cohort(), **QUIET)
    shifts = fit.sensitivity()["interval_shift"]
    assert shifts[[f"recurrent[{name}]" for name in COLUMNS[2:]]].mean() > 2 * shifts["recurrent[arm]"]
