import numpy as np
import pytest

import jfbayes as jf
from tests import support


@pytest.fixture(scope="module")
def fit(small_data):
    return support.shared(priors=support.shared_priors(0.3, 0.5)).sample(small_data, draws=100, **support.QUIET)


def test_the_prior_and_the_predictive_groups(fit):
    assert not {"prior", "posterior_predictive"} & set(fit.to_idata().children)
    tree = fit.to_idata(prior=True, posterior_predictive=True, seed=support.SEED)
    coefficient = tree["prior"]["recurrent"].values.ravel()
    support.assert_mean(np.column_stack([coefficient, (coefficient - 0.3) ** 2]), [0.3, 0.25])
    people = fit.data.frame.groupby("id", sort=False).agg(x=("x", "first"), time=("stop", "max"), n=("event", "sum"))
    assert tree["observed_data"]["recurrent_count"].values.tolist() == people["n"].tolist()
    posterior, counts = tree["posterior"], tree["posterior_predictive"]["recurrent_count"]
    assert counts.dims == ("chain", "draw", "subject")
    log_rates = posterior["recurrent_log_rate"].values[..., None] + posterior["recurrent"].values * people["x"].values
    support.assert_mean((counts.sum("subject").values / (np.exp(log_rates) @ people["time"].values)).ravel(), 1)


def test_the_installed_arviz_takes_it(fit):
    arviz = pytest.importorskip("arviz")
    given = fit.to_arviz(prior=True)
    assert float(arviz.summary(given).loc["theta", "mean"]) == pytest.approx(fit.summary()["mean"]["theta"], rel=0.1)
    assert arviz.plot_trace(given, var_names=["theta"]) is not None


@pytest.mark.long
@pytest.mark.parametrize("name", ["pooled-posterior", "linked-posterior", "marker-posterior"])
def test_every_family_has_the_groups(name):
    fit = jf.load(support.ROOT / f"tests/fixtures/format_3/{name}.nc")
    tree = fit.to_idata(log_likelihood=False, posterior_predictive=True)
    replicated, seen = tree["posterior_predictive"], tree["observed_data"]
    assert replicated["died"].shape == (*fit._shape, fit.n_subjects) and set(replicated) < set(seen)
    assert replicated["died"].sum("subject").min() <= seen["died"].sum() <= replicated["died"].sum("subject").max()
