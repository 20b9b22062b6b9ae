import errno

import h5py
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jfbayes as jf
from tests import support

FIXTURES = sorted((support.ROOT / "tests/fixtures").glob("format_*/*.nc"))


def _oldest_and_newest_are_quick(path):
    quick = path.parent in (FIXTURES[0].parent, FIXTURES[-1].parent)
    return pytest.param(path, id=f"{path.parent.name}/{path.stem}", marks=[] if quick else [pytest.mark.long])


def assert_alike(first, second):
    assert repr(first) == repr(second)
    pd.testing.assert_frame_equal(first.summary(), second.summary())
    pd.testing.assert_frame_equal(first.data.to_frame(), second.data.to_frame(), check_dtype=False)
    pd.testing.assert_frame_equal(first.survival(times=3, draws=5), second.survival(times=3, draws=5))
    pd.testing.assert_frame_equal(first.check(replicates=10).curves, second.check(replicates=10).curves)


def test_a_posterior_comes_back_whole(posterior, marker_posterior, tmp_path):
    for fit in (posterior, marker_posterior):
        loaded = jf.load(fit.save(tmp_path / "fit.nc"))
        assert_alike(fit, loaded)
        assert (loaded.seed, loaded.loo().elpd) == (fit.seed, fit.loo().elpd)
        assert loaded.idata["sample_stats"].equals(fit.idata["sample_stats"])


def test_arviz_opens_it(posterior, tmp_path):
    import arviz

    opened = arviz.from_netcdf(posterior.save(tmp_path / "fit.nc"))
    np.testing.assert_array_equal(opened.posterior["theta"], posterior.idata["posterior"]["theta"])
    assert opened.log_likelihood["outcome"].shape == (4, 1000, posterior.n_subjects)


def test_an_estimate_keeps_awkward_columns_priors_and_its_life_table(late_frame, tmp_path):
    frame = late_frame.assign(
        id=late_frame["id"].map("{:05}".format),
        **{"é/ x": pd.Categorical(np.where(late_frame["x"], "b", "a"), ["b", "a"])},
        born=pd.Timestamp("1990-07-01"),
        note=np.where(late_frame["x"], None, "=1+1"),
        count=pd.array(np.where(late_frame["x"], None, 3), "Int64"),
        flag=late_frame["x"] == 1,
        sparse=pd.arrays.SparseArray(late_frame["x"]),
    )
    table = jf.LifeTable.read(pd.DataFrame({"age": [0, 61], "year": 1990, "rate": [0.01, 0.02]}), rate="rate")
    model = support.joint(
        recurrent=jf.Hazard("`é/ x`", jf.Piecewise(intervals=2)),
        population=table.match(age=60, year="born", time_unit="years"),
        priors={
            "theta": dist.MixtureGeneral(dist.Categorical(np.array([0.8, 0.2])), [dist.Gamma(2, 2), dist.HalfNormal()])
        },
        fixed={"gamma": 1},
    )
    fit = model.optimize(support.events(frame))
    loaded = jf.load(fit.save(tmp_path / "fit.nc"))
    assert_alike(fit, loaded)
    assert "Categorical(probs=[0.8, 0.2])" in loaded.methods()
    assert (loaded.aic, loaded.converged, loaded.data.ids[0]) == (fit.aic, True, frame["id"][0])


def test_a_save_that_runs_out_of_room_leaves_the_old_file_and_the_fit(posterior, tmp_path):
    (path := tmp_path / "fit.nc").write_text("old")
    with support.file_limit(20_000), pytest.raises(OSError, match=r"choose another place.*fit\.nc") as caught:
        posterior.save(path)
    assert caught.value.errno == errno.EFBIG
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("fit.nc", "old")]
    assert jf.load(posterior.save(tmp_path / "elsewhere.nc")).seed == posterior.seed


def test_damaged_newer_and_foreign_files_are_refused(posterior, tmp_path):
    path = posterior.save(tmp_path / "fit.nc")
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file.attrs["jfbayes_format"] = 99
    with pytest.raises(jf.DataError, match=r"format 99.*Upgrade"):
        jf.load(path)
    for content in (whole[: len(whole) // 2], b"", b"id,time\n"):
        path.write_bytes(content)
        with pytest.raises(jf.DataError, match="truncated or damaged"):
            jf.load(path)
    posterior.idata.to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(jf.DataError, match="not a fit written by save"):
        jf.load(tmp_path / "other.nc")


@pytest.mark.filterwarnings("error:This fit's log-likelihood")
@pytest.mark.parametrize("path", list(map(_oldest_and_newest_are_quick, FIXTURES)))
def test_fits_saved_by_released_versions_open_whole(path):
    fit = jf.load(path)
    for found, suffix in ((fit.summary().iloc[:, :4], "summary"), (fit.survival(draws=20).iloc[::10], "survival")):
        np.testing.assert_allclose(
            found, pd.read_csv(path.with_suffix(f".{suffix}.csv"), index_col=0), rtol=1e-5, atol=1e-9
        )
    assert len(fit.residuals(draws=2)) >= fit.n_subjects


@pytest.mark.long
def test_there_is_a_fixture_for_each_kind_of_fit():
    kinds = {(type(fit).__name__, type(fit.model).__name__) for fit in map(jf.load, FIXTURES[-1].parent.glob("*.nc"))}
    assert len(kinds) == 6
