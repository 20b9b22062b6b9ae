"""Integrals that are followed through a small step, against the same integrals made afresh."""

import numpy as np
import pandas as pd
import pytest

from jfbayes.likelihood import quadrature
from jfbayes.likelihood.quadrature import STANDARD
from tests.families.linked import test_event_features as linked
from tests.likelihood.test_frailties import CORRELATED, make, pair
from tests.support import SEED, known


def assert_same_slopes(log_likelihood, values, step, rtol):
    """Up to a shift that all subjects share, which a check takes out."""
    rule = STANDARD.remembering()
    for name, value in values.items():
        moved = values | {name: value * (1 + step)}
        followed, fresh = (
            -log_likelihood(values, each) + log_likelihood(moved, each) for each in (rule, STANDARD.finer())
        )
        assert np.std(followed - fresh) <= rtol * np.std(fresh), name


@pytest.mark.parametrize(
    ("family", "values"),
    [
        *((family, {"theta": theta, "gamma": -0.6}) for family in ("gamma", "lognormal") for theta in (0.01, 0.9, 5.0)),
        ("correlated", CORRELATED),
    ],
)
@pytest.mark.parametrize(("step", "integrations"), [(0.002, "one"), (0.5, "more")])
def test_a_frailtys_integral(rng, monkeypatch, family, values, step, integrations):
    events, deaths, rates = rng.poisson(2, 300), rng.integers(2, size=300), rng.exponential(size=(2, 300))
    made, integrate = [], quadrature._on_host
    monkeypatch.setattr(quadrature, "_on_host", lambda *given: made.append(given[3].nearby) or integrate(*given))

    def log_k(p, rule):
        history = pair(1.0 * events, 1.0 * deaths, p["rate"] * rates[0], p["hazard"] * rates[1])
        return make(family, p, None).log_k(history, rule)

    assert_same_slopes(log_k, values | {"rate": 1.5, "hazard": 0.4}, step, 0.01 if step < 0.1 else 0.25)
    assert (sum(map(bool, made)) == 1) == (integrations == "one")


@pytest.mark.parametrize(("case", "frailty"), [("cure", None), ("no event before", "gamma")])
def test_a_joint_models_nodes(rng, case, frailty):
    model, truth = linked.joint(case, frailty), linked.MARKER | linked.LINKS | linked.truth(case, frailty)
    people = pd.DataFrame({"x": rng.integers(2, size=90), "entry": linked.ENTRY})
    data = model.simulate(people, truth, entry="entry", stop=linked.END, time="t", visits=[1, 2], seed=SEED)
    draws = known(model, data, truth)._draws
    values = {name: np.where(value == 0, 0.2, value) for name, value in draws.typical().items()}
    assert_same_slopes(draws.study.likelihood.pointwise, values, 0.002, 0.01)
