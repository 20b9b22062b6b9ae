import threading

import pytest

from jfbayes.errors import JfbayesWarning, quietly, warn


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
