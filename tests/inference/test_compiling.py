import numpy as np
import pytest

import jfbayes as jf
from jfbayes.inference import compiling
from tests.support import events, joint, weibull

MODELS = {
    "weibull": (joint(), True),
    "spline": (jf.FrailtyModel("x", "x"), True),
    "varying in one": (joint(recurrent=jf.Hazard("x", varying={"x": jf.Spline()})), True),
    "cure": (joint(cure="1"), False),
    "offset": (jf.FrailtyModel(weibull("offset(x)"), frailty=None), False),
}


@pytest.mark.parametrize(("model", "shared"), MODELS.values(), ids=MODELS)
def test_summing_the_events_beforehand_keeps_the_potential(late_data, rng, model, shared):
    target = model._studied(late_data).target("marginal")
    z = rng.normal(0, 0.3, target.layout.size)
    (whole, terms), (totalled, other_terms) = target.potential(z), target.totalled().potential(z)
    assert abs(totalled - whole) < 1e-8
    assert np.allclose(terms, other_terms) is not shared


def test_weighted_subjects_keep_their_own_events(late_frame):
    data = events(late_frame.assign(w=1.0 + late_frame["x"]), weights="w")
    target = joint()._studied(data).target("marginal")
    assert target.totalled() is target


def test_equal_large_arrays_go_in_once_and_come_out_in_their_places(late_data, monkeypatch):
    target = joint()._studied(late_data).target("marginal")
    every = compiling.flattened(target)[1]
    monkeypatch.setattr(compiling, "LARGE", 100)
    structure, fewer = compiling.flattened(target)
    z = np.full(target.layout.size, 0.1)
    assert len(fewer) < len(every)
    assert structure.unflatten(list(map(np.asarray, fewer))).potential(z)[0] == pytest.approx(target.potential(z)[0])
