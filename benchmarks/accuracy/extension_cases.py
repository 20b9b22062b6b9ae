"""NUTS with default settings on the reference cases with special terms and types, and on 500 centres.

python -m benchmarks.accuracy.extension_cases [WORD ...]. The pass mark is no divergence, and R-hat under 1.01.
"""

import json
import runpy
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jfbayes as jf
from benchmarks.cohorts import PEERS

RESULTS = Path(__file__).parents[1] / "results/accuracy/extension-cases.csv"
REFERENCE = PEERS.parents[1] / "reference"


def many_centres():
    hazard = jf.Hazard("x + (1 | centre)", jf.Weibull())
    model, people = jf.FrailtyModel(hazard, hazard), {"x": np.arange(4000) % 2, "centre": np.arange(4000) // 8}
    truth = {
        "recurrent": [0.4],
        "terminal": [-0.3],
        "theta": 0.6,
        "gamma": 0.8,
        "recurrent_sd": [0.4],
        "terminal_sd": [0.3],
    }
    truth |= {"recurrent_log_rate": -0.5, "recurrent_shape": 1, "terminal_log_rate": -2, "terminal_shape": 1.2}
    return model, model.simulate(people, truth, stop=4, seed=0)


def cases():
    found = {"500 centres in two hazards": many_centres}
    if not REFERENCE.is_dir():
        print("Skipping the reference cases, which are not in ../shared.")
        return found
    build = runpy.run_path(str(REFERENCE / "check.py"))["build"]
    listed = json.loads((REFERENCE / "extensions.json").read_text())
    return {case["name"]: partial(build, case, REFERENCE) for case in listed if case["group"] != "linked"} | found


if __name__ == "__main__":
    warnings.simplefilter("ignore", jf.JfbayesWarning)
    rows = pd.read_csv(RESULTS, index_col="case").to_dict("index") if RESULTS.exists() else {}
    for name, make in cases().items():
        if not sys.argv[1:] or any(word in name for word in sys.argv[1:]):
            (model, data), began = make(), time.process_time()
            fit = model.sample(data, seed=1, progress=False)
            rows[name] = fit.diagnose().metrics | {
                "cpu_seconds": time.process_time() - began,
                "method": fit._method()["method"],
            }
            print(name, rows[name], flush=True)
            pd.DataFrame.from_dict(rows, orient="index").to_csv(RESULTS, index_label="case", float_format="%.5g")
