"""Each family's gradient and compilation, as ratios to those at a commit: python -m benchmarks.against COMMIT.

Pass mark: no ratio above 1.05. Times are the processor's, the least of several fresh processes with an empty cache.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
ROUNDS = 3


def _studies():
    import jfbayes as jf
    from benchmarks import cohorts
    from benchmarks.linked import _pbc_data

    frame, visits = cohorts.simulated(1000, late=1), _pbc_data()
    yield "FrailtyModel", cohorts.model(frame)._bind(jf.read_events(frame, **cohorts.COLUMNS))
    yield "JointModel", jf.JointModel({"b": jf.Marker("log(bili) ~ year", "1 + year")}, "value(b) + age")._bind(visits)
    yield "MarkerModel", jf.MarkerModel("log(bili) ~ year", "1 + year")._bind(visits)


def _seconds(function, repeats):
    began = time.process_time()
    for _ in range(repeats):
        function()
    return (time.process_time() - began) / repeats


def measure():
    from jfbayes.inference.compiling import Objective

    warnings.simplefilter("ignore")
    for family, study in _studies():
        target = study.target("marginal")
        z, began = np.zeros(target.layout.size), time.process_time()
        objective = Objective(target)
        objective(z)
        compilation = time.process_time() - began
        gradient = min(_seconds(lambda: objective(z), 20) for _ in range(40))  # noqa: B023 (called at once)
        yield {"family": family, "compilation": compilation, "gradient": gradient}


def _run(code):
    with tempfile.TemporaryDirectory() as cache:
        paths = {"JFBAYES_CACHE": cache, "PYTHONPATH": os.pathsep.join([str(code), str(ROOT)])}
        command = [sys.executable, "-P", "-m", "benchmarks.against"]
        return pd.DataFrame(json.loads(subprocess.check_output(command, env=os.environ | paths, text=True)))


def compare(commit):
    from benchmarks.linked import check_out

    with tempfile.TemporaryDirectory() as folder:
        check_out(commit, folder)
        runs = [(_run(ROOT), _run(folder)) for _ in range(ROUNDS)]
    now, then = (pd.concat(side).groupby("family").min() for side in zip(*runs, strict=True))
    return pd.concat({"seconds": now, "ratio": now / then}, axis=1)


if __name__ == "__main__":
    print(compare(sys.argv[1]) if sys.argv[1:] else json.dumps(list(measure())))
