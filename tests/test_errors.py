import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from jfbayes.analysis.checks.replicates import Replicates
from jfbayes.analysis.draws import Draws, Prediction
from jfbayes.analysis.planning.replicates import run_tasks
from jfbayes.errors import JfbayesWarning, quietly, warn
from tests import support


def test_a_quiet_thread_silences_no_other_even_if_it_ends_last():
    entered, leave = threading.Event(), threading.Event()

    def work():
        with quietly():
            entered.set()
            leave.wait(10)

    worker = threading.Thread(target=work)
    with pytest.warns(JfbayesWarning) as shown:
        with quietly() as held:
            worker.start()
            entered.wait(10)
            warn("held")
        warn("during")
        leave.set()
        worker.join()
        warn("after")
    assert held == ["held"] and [str(item.message) for item in shown] == ["during", "after"]


@pytest.mark.filterwarnings("error")
def test_the_threads_of_quiet_work_are_quiet_too(small_data):
    def curves(batch):
        warn("from a thread")
        return np.zeros((len(batch), 1, 1))

    study = support.joint()._bind(small_data)
    with quietly() as held, ThreadPoolExecutor(2) as pool:
        Draws(study, {"a": np.zeros(5)}).evaluate(Prediction(curves, 1e9))
        run_tasks({"a": (lambda: warn("from a task") or {},)}, pool, None)
    assert held == ["from a thread"] * 5 + ["from a task"]
    replicates = Replicates(study, None)
    assert list(replicates._each(lambda index: warn("from a replicate") or index, 4, "")) == [0, 1, 2, 3]
