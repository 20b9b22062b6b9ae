"""What docs/architecture.md promises to someone who adds a baseline or a selection rule."""

from dataclasses import dataclass

import numpy as np
import pytest

import jfbayes as jf
from jfbayes.hazards.selection import SelectionRule
from jfbayes.likelihood.baselines import Baseline
from tests import support


@dataclass(frozen=True)
class EventBy(SelectionRule):
    needs_event = True

    stop: float = 1.0

    def in_words(self, events, start, stop):
        return f"an early event, by {stop}"


class Early(EventBy):
    pass


@pytest.mark.parametrize("rule", [EventBy(), Early()])
def test_a_new_rule_is_fitted_worded_and_saved(rule, rng, tmp_path):
    data = support.events(support.cohort(rng, 40, window=(0, 1)))
    values = {"recurrent": [0.3], "recurrent_shape": 1.2, "recurrent_log_rate": -0.4, "theta": 0.6}
    new, stock = (jf.FrailtyModel(support.weibull(), ascertainment=r) for r in (rule, jf.AtLeastOneEvent(stop=1.0)))
    np.testing.assert_allclose(new.log_likelihood(data, values), stock.log_likelihood(data, values))
    loaded = jf.load(support.known(new, data, values).save(tmp_path / "fit.nc"))
    assert loaded.model.ascertainment == rule and "an early event" in str(loaded.methods())


@pytest.mark.parametrize("kind", Baseline.__subclasses__())
def test_every_baselines_level_multiplies_its_rate(kind, rng):
    study = jf.FrailtyModel(jf.Hazard("x", kind()))._bind(support.events(support.cohort(rng, 40)))
    values = study.layout.forward(rng.normal(size=study.layout.size) / 4)[0]
    curve = study.hazards["recurrent"].process.curve
    p = {name.removeprefix("recurrent_"): np.asarray(value) for name, value in values.items()}
    ends = curve.locate(np.array([0.2, 0.5])), curve.locate(np.array([1.0, 2.0]))
    raised = curve.between(p | {curve.level: p[curve.level] + 0.7}, *ends)
    np.testing.assert_allclose(raised, np.exp(0.7) * curve.between(p, *ends))
