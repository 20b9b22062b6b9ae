"""The default priors: what they predict, what they leave to the data, and the way back to the first release's."""

import numpy as np
import pytest

import jfbayes as jf
from benchmarks.accuracy import prior_predictions
from tests.support import ROOT, bladder, cohort, events, weibull


@pytest.mark.long
def test_the_defaults_predict_possible_counts_and_the_diffuse_ones_do_not(monkeypatch):
    """The benchmark finds 4% and 67% with a subject at 1,000 events. At 60 replicates, 25% is far from both."""
    monkeypatch.setattr(prior_predictions, "REPLICATES", 60)
    model, data = jf.FrailtyModel("treatment + number + size", "treatment"), bladder()
    data = data.subset(np.arange(0, data.n_subjects, 2))
    plausible, diffuse = (
        prior_predictions.predictions(model.replace(default_priors=name), data) for name in ("plausible", "diffuse")
    )
    assert plausible["share_with_1000"] < 0.25 < diffuse["share_with_1000"]


def test_diffuse_priors_are_those_of_a_fit_from_the_first_release():
    old = jf.load(ROOT / "tests/fixtures/format_1/frailty-posterior.nc")
    assert old.model.default_priors == "diffuse"
    assert old.model._bind(old.data).prior_outline() == old._study.prior_outline()
    assert old.model.replace(default_priors="plausible")._bind(old.data).prior_outline() != old._study.prior_outline()


def test_only_a_hazard_that_can_recur_has_the_closer_priors():
    rules = jf.FrailtyModel({"often": weibull(), "first": weibull(once=True)}, weibull()).prior_rules()
    assert [rules[f"{name}_shape"] for name in ("often", "first", "terminal")] == [
        f"LogNormal(0, {width})" for width in (0.5, 1, 1)
    ]


@pytest.mark.parametrize(("agreement", "width"), [(0.5, 1.0), (0.9, 1 / 0.6), (0.995, 5.0)])
def test_correlated_covariates_get_wider_priors_up_to_a_limit(rng, agreement, width):
    """Balanced binary columns that agree in a share p have r = 2p - 1, and the width is 1 / sqrt(1 - r**2)."""
    frame = cohort(rng, 400)
    rank = frame.groupby("id").ngroup()
    frame = frame.assign(a=rank % 2, b=(rank + (rank >= 400 * agreement)) % 2)
    outline = jf.FrailtyModel("a + b")._bind(events(frame)).prior_outline()
    assert outline["recurrent[a]"] == outline["recurrent[b]"] == f"Normal(0, {width:.3g})"


def test_an_unknown_set_of_priors_is_refused():
    with pytest.raises(jf.ModelError, match=r"plausible.*diffuse"):
        jf.JointModel({"y": "y ~ t"}, "value(y)", default_priors="wide")
