"""A saved fit keeps its own design, whatever the defaults and the reading of levels have become."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jfbayes as jf
from jfbayes.formulas import factors, groups
from jfbayes.interface.design import StudyDesign
from jfbayes.likelihood.defaults import DEFAULTS, Defaults
from jfbayes.storage import design
from tests import support
from tests.support import ROOT

LATER = Defaults(*(value + 2 for value in DEFAULTS))


def test_every_default_is_saved():
    assert design.unpack(design.pack(StudyDesign(LATER))).defaults == LATER


@pytest.mark.parametrize("name", ["frailty-posterior", "marker-posterior"])
def test_resolved_knots_and_priors_outrank_any_default(name, tmp_path):
    old = jf.load(ROOT / f"tests/fixtures/format_1/{name}.nc")
    study, values = old._study, next(iter(old._draws))
    saved = jf.load(old.save(tmp_path / "fit.nc"))._study.design
    kept, afresh = (old.model._bind(old.data, own) for own in (replace(saved, defaults=LATER), StudyDesign(LATER)))
    assert kept.design.knots == study.design.knots and kept.prior_outline() == study.prior_outline()
    assert sum(kept.layout.log_priors(values).values()) == sum(study.layout.log_priors(values).values())
    assert afresh.prior_outline() != study.prior_outline()


def test_a_saved_fit_keeps_its_levels_and_transforms_when_they_would_now_be_learned_otherwise(
    rng, tmp_path, monkeypatch
):
    frame = support.cohort(rng, 60)
    frame = frame.assign(g=frame["id"] % 3, site=frame["id"] % 4, z=np.sin(frame["id"]), flag=frame["id"] % 2 == 0)
    frame["band"] = pd.cut(np.cos(frame["id"]), 2)
    terms = "C(g) + band + C(flag) + ns(z, 2) + poly(z**2, 2) + bs(z**3, df=3) + cr(exp(z), df=3) + scale(log(2 + z))"
    model = jf.FrailtyModel(jf.Hazard(f"{terms} + strata(site)", jf.Exponential()), frailty=None)
    study = model._bind(support.events(frame))
    values = {parameter.name: rng.normal(0, 0.2, len(parameter.row_labels)) for parameter in study.parameters}
    path = (fit := support.known(model, study.data, values)).save(tmp_path / "fit.nc")

    monkeypatch.setattr(factors.Evaluator, "_levels", lambda self, name, column, values: sorted(values)[::-1])
    monkeypatch.setattr(groups, "_sorted", lambda column: sorted(set(column))[::-1])
    assert list(model._bind(study.data).rows) != list(study.rows)
    pd.testing.assert_frame_equal(jf.load(path).mean_events(frame[:9], 1), fit.mean_events(frame[:9], 1))

    # The design alone carries them to other rows.
    few, saved = study.data.subset(np.arange(20)), design.unpack(json.loads(json.dumps(design.pack(study.design))))
    np.testing.assert_allclose(model._bind(few, saved).pointwise(values), study.pointwise(values)[:20])


def test_a_design_does_not_grow_with_the_rows(rng):
    studies = (support.joint()._bind(support.events(support.cohort(rng, size))) for size in (30, 300))
    small, large = (len(json.dumps(design.pack(study.design))) for study in studies)
    assert large < 1.1 * small
