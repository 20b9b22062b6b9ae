"""Tables stand in for integrals only where they give the same numbers."""

import jax
import numpy as np
import pytest

from jfbayes.likelihood import common_nodes
from jfbayes.likelihood.frailties import FAMILIES, History, Loading
from jfbayes.likelihood.quadrature import STANDARD

LOADINGS = (Loading("recurrent", 1.0), Loading("terminal", None))
SETTINGS = [(0.8, 0.7), (2.0, -1.0), (2.0, 2.0), (0.05, 0.02), (1e-6, 1.0)]


def history(events, deaths, rate, hazard):
    return History({"recurrent": events, "terminal": deaths}, {"recurrent": rate, "terminal": hazard})


@pytest.mark.long
def test_a_large_cohort_and_its_gradient(rng, monkeypatch):
    size = 18_432
    events, deaths = np.append(rng.poisson(3, size - 1), 50.0), rng.integers(2, size=size) * 1.0
    rate, hazard = rng.exponential(3, size), np.exp(rng.uniform(-5, 3, size)) * np.append(0, np.ones(size - 1))
    # The last subject is off the table for their events, and the first for a hazard of 0.

    def log_k(z, rule=STANDARD):
        frailty = FAMILIES["gamma"]({"theta": z[0], "gamma": z[1]}, LOADINGS)
        return frailty.log_k(history(events, deaths, z[2] * rate, z[3] * hazard), rule, np.ones(size, bool))

    blocks, direct = [], common_nodes.with_scores

    def counting(f, needed):
        jax.debug.callback(lambda: blocks.append(1))
        return direct(f, needed)

    monkeypatch.setattr(common_nodes, "with_scores", counting)
    compiled = jax.jit(jax.value_and_grad(lambda z: ((terms := log_k(z)).mean(), terms), has_aux=True))
    with_gradient = []
    for theta, gamma in SETTINGS[:4]:
        z, finer = np.array([theta, gamma, 1, 1]), STANDARD.finer()
        (_, terms), gradient = compiled(z)
        np.testing.assert_allclose(terms, log_k(z, finer), atol=1e-5, rtol=0)
        with_gradient.append((z, terms))
        direction = 1e-4 * z * rng.choice([-1, 1], 4)
        assert gradient @ direction == pytest.approx(
            (log_k(z + direction, finer) - log_k(z - direction, finer)).mean() / 2, abs=1e-8
        )
    most = 4 * size / 144 / 2
    assert 0 < len(blocks) < most  # The table did the work.

    blocks.clear()
    alone = jax.jit(log_k)  # Without a gradient, only the table of values is made.
    for z, terms in with_gradient:
        np.testing.assert_allclose(alone(z), terms, atol=1e-10, rtol=0)
    assert 0 < len(blocks) < most
