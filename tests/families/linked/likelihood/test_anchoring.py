"""Placing the latent noise at some values changes no posterior, and brings the noise nearer a standard normal."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import jfbayes as jf
from jfbayes.families.linked.bound import BoundJoint
from jfbayes.inference.compiling import Objective
from jfbayes.inference.optimisation import modes, variational
from jfbayes.inference.sampling import runner
from jfbayes.inference.sampling.checkpoint import Checkpoint
from tests.families.linked import world
from tests.support import SEED, Z, assert_mean

RUN = {"chains": 2, "warmup": 20, "seed": SEED, "progress": False}
SMALL = jf.JointModel({"y": jf.Marker("y ~ t", family="binary")}, jf.Hazard("value(y)", jf.Exponential()), origin=0)


def bound(rng, family, **options):
    study = world.model(family, **options)._bind(world.read(*world.tables(rng, 10, family)))
    return study, study.values(world.truth(family))


@pytest.mark.parametrize("family", ["normal", "binary", "student"])
def test_an_anchor_elsewhere_leaves_the_integral_as_it_is(rng, family):
    study, values = bound(rng, family, population={"other": "rate"})
    likelihood, marginal = study.anchored(values | {"y": values["y"] + 0.5}), study.likelihood.pointwise(values)
    noise = stats.t(5).rvs((100, 3, len(likelihood.real)), random_state=rng)
    logs = [likelihood.latent(values, own)[0] - stats.t(5).logpdf(own).sum(axis=0) - marginal for own in noise]
    assert_mean(np.exp(logs)[:, :10].mean(axis=1), 1.0)


@pytest.mark.parametrize("family", ["normal", "count"])
def test_the_noise_is_centred_on_each_subjects_mean_effects(rng, family):
    events, visits = world.tables(rng, 10, family)
    study = world.model(family)._bind(world.read(events, visits))
    values, noise = study.values(world.truth(family)), np.zeros((3, len(study.likelihood.real)))
    means = np.transpose([[g.mean(b) for b in g.b] for g in world.grids(events, visits, family=family)])
    near, plain = (own.latent(values, noise)[1][:2, :10] for own in (study.anchored(values), study.likelihood))
    assert np.abs(near - means).max() < 0.01 < np.abs(plain - means).max()


@pytest.fixture(scope="module")
def data():
    return world.read(*world.tables(np.random.default_rng(SEED), 60, "binary"))


def draws(fit):
    return fit.idata["posterior"]["terminal"].to_numpy()


def leave_out(patch, *keys):
    """Checkpoints are then written without these keys, as earlier releases wrote them."""
    keep = Checkpoint._keep

    def without(self, **arrays):
        for key in keys if "run" in arrays else ():
            arrays["run"] = np.char.replace(arrays["run"], f'"{key}"', f'"no_{key}"')
        keep(self, **arrays)

    patch.setattr(Checkpoint, "_keep", without)


@pytest.mark.long
def test_a_checkpoint_from_before_the_latent_path_goes_on_by_nuts(data, tmp_path, monkeypatch):
    default = RUN | {"warmup": None, "checkpoint": tmp_path}
    with monkeypatch.context() as patch:
        leave_out(patch, "latent_path")
        patch.setattr(Checkpoint, "is_older", True)
        short = SMALL.sample(data, draws=40, **default)
    monkeypatch.setattr(runner, "_advance", lambda *arguments: pytest.fail("A step was taken again."))
    np.testing.assert_array_equal(draws(SMALL.sample(data, draws=40, **default)), draws(short))
    assert short.idata.posterior.attrs["sampler"] == "nuts"


@pytest.mark.long
def test_the_variational_start_is_in_the_bulk_of_the_marginal_posterior():
    data = world.read(*world.tables(np.random.default_rng(SEED), 280, "count"))
    study = SMALL.replace(markers={"y": jf.Marker("y ~ t", family="count")})._bind(data)
    latent, marginal = study.target("latent"), Objective(study.target("marginal"))

    def placed_for(z):
        return Objective(replace(latent, likelihood=study.anchored(latent.forward(z)[0])))

    found, mode = variational.normal(placed_for, latent.layout.size, 280), modes.normal(marginal, latent.layout, 280)
    start, end = (np.linalg.norm(np.linalg.solve(mode.root, z - mode.centre)) for z in (0, found.centre))
    assert end < np.sqrt(latent.layout.size) < start / 3  # A typical draw lies that far from the mode.


@pytest.mark.long
@pytest.mark.parametrize("anchored", [True, False])
def test_a_run_goes_on_in_the_coordinates_that_it_began_in(data, tmp_path, monkeypatch, anchored):
    """Fits and checkpoints of version 0.1.0 have no anchor."""
    with monkeypatch.context() as patch:
        if not anchored:
            patch.setattr(BoundJoint, "anchored", lambda self, values: None)
            leave_out(patch, "anchors", "latent_path")
        whole = SMALL.sample(data, draws=30, **RUN)
        short = SMALL.sample(data, draws=10, checkpoint=tmp_path / "run", **RUN).save(tmp_path / "fit.nc")
    extended = jf.load(short).extend(20, progress=False)
    for fit in (extended, SMALL.sample(data, draws=30, checkpoint=tmp_path / "run", **RUN)):
        np.testing.assert_array_equal(draws(fit), draws(whole))


@pytest.mark.long
@pytest.mark.parametrize(
    ("family", "subjects", "warmup", "sampler"), [("binary", 60, 100, "nuts"), ("count", 280, None, "fixed_path_hmc")]
)
def test_the_latent_form_samples_the_marginal_posterior(family, subjects, warmup, sampler, tmp_path):
    """A fixed path is kept only for a posterior near normal, which 60 subjects' binary marker does not give."""
    data = world.read(*world.tables(np.random.default_rng(SEED), subjects, family))
    model = SMALL.replace(markers={"y": jf.Marker("y ~ t", family=family)})
    latent = model.sample(data, frailties="latent", **RUN | {"warmup": warmup}, draws=300)
    latent = jf.load(latent.save(tmp_path / "fit.nc")).extend(200, progress=False)
    assert latent.idata.posterior.attrs["sampler"] == sampler
    fits = [latent.summary(), model.sample(data, frailties="marginal", **RUN | {"warmup": 100}, draws=500).summary()]
    errors = np.hypot(*(own["sd"] / np.sqrt(own["ess_bulk"]) for own in fits))
    assert (np.abs(fits[0]["mean"] - fits[1]["mean"]) < Z * errors).all()
