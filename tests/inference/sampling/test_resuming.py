"""However a run is cut up, moved or lengthened, it gives the draws of one unbroken run."""

import multiprocessing
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import numpyro.distributions as dist
import pytest

import jfbayes as jf
from jfbayes.inference.optimisation import optimizer
from jfbayes.inference.progress import Progress
from jfbayes.inference.sampling import runner, warmup
from tests.support import QUIET, ROOT, SEED, events, file_limit, local_cluster, shared

RUN = QUIET | {"draws": 250, "chains": 2, "warmup": 330}


def assert_same_draws(first, second):
    for group in ("posterior", "sample_stats"):
        assert first.to_idata(log_likelihood=False)[group].identical(second.to_idata(log_likelihood=False)[group])


@pytest.fixture(scope="module")
def unbroken(small_data):
    return shared().sample(small_data, **RUN)


@pytest.fixture(scope="module")
def finished(small_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    shared().sample(small_data, checkpoint=folder, **RUN)
    return folder


@pytest.fixture
def steps(monkeypatch):
    """The length of each piece that is drawn in this process."""
    taken, advance = [], runner.advance

    def counting(*arguments):
        taken.append(arguments[-1])
        return advance(*arguments)

    monkeypatch.setattr(runner, "advance", counting)
    return taken


def interrupt(monkeypatch, after):
    """Ctrl-C, once so many steps have been reported."""
    reported = []

    def advance(_, steps):
        reported.append(steps)
        if sum(reported) >= after:
            monkeypatch.setattr(Progress, "advance", lambda *_: None)
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "advance", advance)
    return reported


@pytest.mark.parametrize("after", [1, 300, 660 + 5])
def test_an_interrupt_keeps_what_was_drawn(small_data, unbroken, tmp_path, monkeypatch, steps, after):
    reported = interrupt(monkeypatch, after)
    with pytest.raises(KeyboardInterrupt, match="the same call resumes"):
        shared().sample(small_data, checkpoint=tmp_path, **RUN)
    steps.clear()
    monkeypatch.setattr(optimizer, "minimize", None)
    assert_same_draws(shared().sample(small_data, checkpoint=tmp_path, **RUN | {"seed": None}), unbroken)
    assert sum(steps) == 2 * (330 + 250) - sum(reported)


@pytest.mark.long
def test_a_killed_process_resumes(small_data, tmp_path, steps):
    folder = tmp_path / "run"
    small_data.frame.to_pickle(tmp_path / "frame")
    program = (
        "import sys, pandas; from tests.support import events, shared; "
        f"shared().sample(events(pandas.read_pickle(sys.argv[1])), checkpoint=sys.argv[2], **{RUN | {'draws': 10**6}})"
    )
    with subprocess.Popen([sys.executable, "-c", program, tmp_path / "frame", folder], cwd=ROOT) as process:
        while len({path.parent for path in folder.rglob("chain-*")}) < 2 and process.poll() is None:
            time.sleep(0.001)
        process.kill()
    resumed = shared().sample(small_data, checkpoint=folder, **RUN)
    assert sum(steps) <= 2 * (330 + 250 - 100)
    assert_same_draws(resumed, shared().sample(small_data, **RUN))


@pytest.mark.parametrize("harm", ["lost", "cut short", "one bit"])
def test_any_file_may_be_harmed(small_data, unbroken, finished, tmp_path, harm):
    files = sorted(path.relative_to(finished) for path in finished.rglob("*.npz"))
    for number, name in enumerate([files[0], files[1], files[-1]]):  # The header, a piece of warm-up, and of the draws.
        folder = shutil.copytree(finished, tmp_path / str(number))
        content = bytearray((folder / name).read_bytes())
        (folder / name).unlink()
        if harm == "lost":  # As a kill in the middle of a write leaves it.
            (folder / name).with_name(".0.partial").write_bytes(content[:100])
            resumed = shared().sample(small_data, checkpoint=folder, **RUN)
        else:
            content[content.index(b"NUMPY") + 130] ^= 1
            (folder / name).write_bytes(content if harm == "one bit" else content[: len(content) // 2])
            with pytest.warns(jf.JfbayesWarning, match="is damaged"):
                resumed = shared().sample(small_data, checkpoint=folder, **RUN)
        assert_same_draws(resumed, unbroken)


def test_a_checkpoint_serves_fewer_draws_or_more(small_data, finished, tmp_path, steps):
    folder = shutil.copytree(finished, tmp_path / "run")
    for draws, most in [(250, 0), (40, 40), (400, 150)]:
        steps.clear()
        fit = shared().sample(small_data, checkpoint=folder, **RUN | {"draws": draws})
        assert sum(steps) <= 2 * most
        assert_same_draws(fit, shared().sample(small_data, **RUN | {"draws": draws}))


def test_draws_kept_in_other_coordinates_are_refused(small_data, finished, tmp_path, monkeypatch):
    """As they would be if a later release made another metric of the same warm-up."""
    adapted = warmup._adapted

    def wider(*arguments):
        metric, positions = adapted(*arguments)
        return metric._replace(root=2 * metric.root), positions

    monkeypatch.setattr(warmup, "_adapted", wider)
    with pytest.raises(jf.ModelError, match="other coordinates"):
        shared().sample(small_data, checkpoint=shutil.copytree(finished, tmp_path / "run"), **RUN)


def test_a_rerun_after_divergences_resumes(small_data, tmp_path, monkeypatch):
    monkeypatch.setattr(warmup, "smaller_steps_may_mend", lambda run: True)
    run = RUN | {"warmup": None}
    whole = shared().sample(small_data, **run)
    assert whole.idata["posterior"].attrs["target_accept"] == 0.995
    interrupt(monkeypatch, 2 * (whole.idata["posterior"].attrs["warmup"] + 250))
    with pytest.raises(KeyboardInterrupt):
        shared().sample(small_data, checkpoint=tmp_path, **run)
    assert_same_draws(shared().sample(small_data, checkpoint=tmp_path, **run), whole)


@pytest.mark.long
def test_a_checkpoint_of_another_run_is_refused_and_left_alone(small_data, finished):
    before, frame = {path: path.stat().st_mtime_ns for path in finished.rglob("*")}, small_data.frame
    later = frame.assign(stop=frame["stop"] + 1e-5 * (np.arange(len(frame)) == len(frame) - 1))
    for model, data, changes, reason in [
        (shared(), events(later), {}, "other data"),
        (shared(), events(frame.assign(x=frame["x"] * 10)), {}, "other data"),
        (shared(), small_data.subset(np.arange(24)), {}, "other data"),
        (shared(priors={"recurrent": dist.Normal(0, 4.9)}), small_data, {}, "another model"),
        (shared(), small_data, {"seed": SEED + 1}, f"seed={SEED}, not {SEED + 1}"),
        (shared(), small_data, {"chains": 3}, "chains=2, not 3"),
        (shared(), small_data, {"warmup": None}, "warmup=330, not None"),
    ]:
        with pytest.raises(jf.ModelError, match=reason):
            model.sample(data, checkpoint=finished, **RUN | changes)
    assert {path: path.stat().st_mtime_ns for path in finished.rglob("*")} == before
    with pytest.raises(jf.ModelError, match="is a file"):
        shared().sample(small_data, checkpoint=finished / "jfbayes-run.npz")


@pytest.mark.parametrize("form", ["marginal", "latent"])
@pytest.mark.long
def test_extending_gives_the_longer_run(small_data, steps, tmp_path, form):
    short = shared().sample(small_data, frailties=form, **RUN | {"draws": 70})
    steps.clear()
    longer = jf.load(short.extend(30, progress=False).save(tmp_path / "fit.nc")).extend(150, progress=False)
    assert sum(steps) == 2 * 180
    assert_same_draws(longer, shared().sample(small_data, frailties=form, **RUN))
    assert short.idata["posterior"].sizes["draw"] == 70


def test_what_cannot_be_extended_says_why(small_data, unbroken):
    moved = unbroken._sample._replace(state=unbroken._sample.state | {"centre": unbroken._sample.state["centre"] + 1})
    for fit, draws, reason in [
        (jf.load(ROOT / "tests/fixtures/format_1/frailty-posterior.nc"), 10, "format 1"),
        (shared().approximate(small_data, **QUIET), 10, "Only a fit from model.sample"),
        (jf.Posterior(unbroken._study, (), moved), 10, "other coordinates"),
        (unbroken, 0, "whole number"),
    ]:
        with pytest.raises(jf.ModelError, match=reason):
            fit.extend(draws, progress=False)


def test_an_executor_gives_the_same_draws(small_data, unbroken):
    with ThreadPoolExecutor(1) as pool:
        short = shared().sample(small_data, executor=pool, **RUN | {"draws": 100})
        assert_same_draws(short.extend(150, executor=pool, progress=False), unbroken)
    with pytest.raises(jf.ModelError, match="get_executor"):
        shared().sample(small_data, executor=4)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers_are_refused_rather_than_left_to_hang(small_data):
    pool = ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork"))
    with pool, pytest.raises(jf.ModelError, match="spawn"):
        shared().sample(small_data, executor=pool, **RUN)


@pytest.mark.long
def test_a_dask_cluster_gives_the_same_draws(small_data, unbroken, tmp_path, steps):
    with local_cluster(1) as (_, client):
        remote = shared().sample(small_data, executor=client.get_executor(), checkpoint=tmp_path, **RUN)
    assert_same_draws(remote, unbroken)
    assert_same_draws(shared().sample(small_data, checkpoint=tmp_path, **RUN), unbroken)
    assert not steps


def test_a_checkpoint_that_runs_out_of_room_raises_once_and_resumes(small_data, unbroken, tmp_path):
    with file_limit(6000), pytest.raises(OSError, match="choose another place") as caught:
        shared().sample(small_data, checkpoint=tmp_path, **RUN)
    assert caught.value.__suppress_context__ and not list(tmp_path.rglob("*.partial"))
    assert_same_draws(unbroken, shared().sample(small_data, checkpoint=tmp_path, **RUN))
