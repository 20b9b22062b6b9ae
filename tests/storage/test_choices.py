"""A saved fit keeps its own knots and priors, whatever the defaults have become."""

import pytest

import jfbayes as jf
from jfbayes.interface.study import StudyDesign
from jfbayes.likelihood.defaults import DEFAULTS, Defaults
from jfbayes.storage import choices
from tests.support import ROOT

LATER = Defaults(*(value + 2 for value in DEFAULTS))


def test_every_default_is_saved():
    assert choices.unpack(choices.pack(StudyDesign(LATER))).defaults == LATER


@pytest.mark.parametrize("name", ["frailty-posterior", "marker-posterior"])
def test_resolved_knots_and_priors_outrank_any_default(name, tmp_path):
    old = jf.load(ROOT / f"tests/fixtures/format_1/{name}.nc")
    study, values = old._study, next(iter(old._draws))
    saved = jf.load(old.save(tmp_path / "fit.nc"))._study.choices()
    kept, afresh = (old.model._bind(old.data, own) for own in (saved._replace(defaults=LATER), StudyDesign(LATER)))
    assert kept.knots() == study.knots() and kept.prior_outline() == study.prior_outline()
    assert sum(kept.layout.log_priors(values).values()) == sum(study.layout.log_priors(values).values())
    assert afresh.prior_outline() != study.prior_outline()
