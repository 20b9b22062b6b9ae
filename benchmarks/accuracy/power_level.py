"""`model.power` when the treatment does nothing: python -m benchmarks.accuracy.power_level

Pass mark: each two-sided 5% test rejects within three binomial standard errors of 5%, and at most 1% of fits fail.
A rerun resumes.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import jfbayes as jf

BENCHMARKS = Path(__file__).parents[1]
TRUTH = {"recurrent[arm]": 0.0, "terminal[arm]": 0.0, "theta": 0.8, "gamma": 0.7}
TRUTH |= {"recurrent_log_rate": -0.2, "recurrent_shape": 0.9, "terminal_log_rate": -1.8, "terminal_shape": 1.2}
DESIGN = {"treatment": "arm", "accrual": 1.0, "follow_up": 2.0, "dropout": 0.05}
STUDIES = [(["recurrent[arm]", "terminal[arm]"], 1000), (["win_ratio"], 300)]


def main():
    hazard, kept = jf.Hazard("arm", jf.Weibull()), BENCHMARKS / "replicates/power_level"
    model, tables = jf.FrailtyModel(hazard, hazard), []
    for seed, (tests, count) in enumerate(STUDIES):
        found = model.power(TRUTH, 300, test=tests, replicates=count, seed=seed, directory=kept, **DESIGN)
        tables.append(found.table.assign(replicates=count))
    table = pd.concat(tables, ignore_index=True)
    near = np.abs(table["power"] - 0.05) <= 3 * np.sqrt(0.05 * 0.95 / table["replicates"])
    table["passed"] = near & (table["failed"] <= 0.01 * table["replicates"])
    table.round(4).to_csv(BENCHMARKS / "results/accuracy/power-level.csv", index=False)
    print(table.to_string(index=False))
    return int(not table["passed"].all())


if __name__ == "__main__":
    raise SystemExit(main())
