import multiprocessing
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pandas as pd
import pytest

import jfbayes as jf
from tests.support import QUIET, local_cluster, shared, shared_priors


def draw(rng):
    return {"value": rng.normal()}


def test_results_do_not_depend_on_the_workers():
    with ThreadPoolExecutor(3) as pool:
        parallel = jf.replicate(draw, 12, seed=4, executor=pool)
    assert parallel.equals(jf.replicate(draw, 12, seed=4))
    assert parallel["value"].is_unique
    assert not parallel.equals(jf.replicate(draw, 12, seed=5))


def test_an_interrupted_run_resumes(tmp_path):
    calls = []

    def task(rng):
        calls.append(1)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return draw(rng)

    with pytest.raises(KeyboardInterrupt):
        jf.replicate(task, 8, directory=tmp_path)
    assert jf.replicate(task, 8, directory=tmp_path).equals(jf.replicate(draw, 8))
    assert len(calls) == 9


def test_failures_are_counted_and_summaries_keep_their_labels():
    def task(rng):
        if rng.random() < 0.5:
            raise jf.DataError("no deaths")
        return pd.DataFrame({"estimate": [1.0]}, ["theta"])

    with pytest.warns(jf.JfbayesWarning, match="of 10 replicates failed"):
        table = jf.replicate(task, 10)
    assert table["error"].notna().eq(table["parameter"] != "theta").all()


@pytest.mark.long
def test_a_dask_cluster_that_loses_a_worker(tmp_path, small_data):
    def slow(rng):
        time.sleep(0.15)
        return {"value": rng.normal()}

    with local_cluster(2) as (cluster, client):
        finished_when_stopped = []

        def stop_a_worker():
            for _ in range(6000):
                if len(list(tmp_path.glob("*.json"))) >= 4:
                    break
                time.sleep(0.01)
            finished_when_stopped.append(len(list(tmp_path.glob("*.json"))))
            cluster.sync(next(iter(cluster.workers.values())).close)

        stopper = threading.Thread(target=stop_a_worker)
        stopper.start()
        table = jf.replicate(slow, 30, executor=client.get_executor(), directory=tmp_path)
        stopper.join()
        assert 4 <= finished_when_stopped[0] < 30
        assert len(client.nthreads()) == 1
        fit = shared().sample(small_data, draws=200, **QUIET)
        priors = {"tight": shared_priors(0.0, 0.1)}
        remote = fit.compare_priors(priors, executor=client.get_executor())
    assert table.equals(jf.replicate(draw, 30))
    pd.testing.assert_frame_equal(remote.table, fit.compare_priors(priors).table)


def test_a_directory_in_the_home_folder_resumes(home):
    for value in (1, 2):
        assert jf.replicate(lambda rng, value=value: {"v": value}, 2, directory="~/runs")["v"].tolist() == [1, 1]
    assert len(list((home / "runs").iterdir())) == 2


def _fitted(data, rng):
    return shared().optimize(data).summary()


def _drawn(rng):
    return {"u": rng.random()}


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers_refuse_to_fit(posterior, small_data, tmp_path):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork")) as pool:
        for call in (
            lambda: posterior.accuracy(landmark=2, horizon=1, folds=2, executor=pool),
            lambda: posterior.compare_priors({"same": {}}, executor=pool, directory=tmp_path),
            lambda: jf.replicate(partial(_fitted, small_data), 1, executor=pool, directory=tmp_path),
        ):
            with pytest.raises(jf.ModelError, match="spawn"):
                call()
        assert not list(tmp_path.iterdir())
        assert jf.replicate(_drawn, 2, executor=pool).equals(jf.replicate(_drawn, 2))
