"""What imputing costs: python -m benchmarks.missing.

The pass mark: on 2,000 subjects, a third of whom lack a continuous covariate, the default `sample` of the default model
has a clean verdict, and takes at most 8 times as long as on the complete data. Both compile afresh.
"""

import os
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jfbayes as jf
from benchmarks.studies.recovery import missing
from benchmarks.studies.simulators import histories

RESULTS = Path(__file__).with_name("results") / "missing.csv"

if __name__ == "__main__":
    os.environ["JFBAYES_CACHE"] = ""
    *frames, _ = missing.cohort(np.random.default_rng(0), "continuous", 2000)
    model, rows = jf.FrailtyModel("x + z", "x + z", origin=0, missing="impute"), []
    for frame in reversed(frames):  # The imputing fit comes first, and so pays for the imports.
        data, wall, cpu = jf.read_events(frame, **histories.COLUMNS), time.perf_counter(), time.process_time()
        verdict = model.sample(data, seed=1, progress=False).diagnose()
        row = {"blank": frame.groupby("id")["x"].first().isna().mean(), "ok": verdict.ok} | verdict.metrics
        rows.append(row | {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu})
        print(rows[-1], flush=True)
    pd.DataFrame(rows).to_csv(RESULTS, index=False, float_format="%.4g")
