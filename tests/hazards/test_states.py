import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import jfbayes as jf
from jfbayes.hazards.states import CovariatesByState


def test_threads_that_reach_new_states_together_each_get_their_own_covariates(small_data, monkeypatch):
    study = jf.FrailtyModel(jf.Hazard("x + previous()", jf.Exponential()))._bind(small_data)
    states, frame, rows = study.states, small_data.frame.iloc[:3], np.arange(3)
    build, table = states.covariates, CovariatesByState(states, "recurrent", frame)
    counts = [0, 0, 1, 1, 2, 2]
    expected = [build("recurrent", frame, [count]).stacked() for count in counts]
    monkeypatch.setattr(states, "covariates", lambda *given: time.sleep(0.02) or build(*given))  # So that they overlap.
    with ThreadPoolExecutor(len(counts)) as pool:
        for _ in range(2):
            found = pool.map(lambda count: table({"recurrent": np.full(3, count)}, rows).stacked(), counts)
            np.testing.assert_array_equal(list(found), expected)
