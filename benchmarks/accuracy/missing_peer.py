"""Imputation on real data, against R's smcfcs: python -m benchmarks.accuracy.missing_peer.

It needs Rscript and that package.
The pass mark: each coefficient is within 3 of smcfcs's Monte Carlo errors plus a twentieth of a standard error, and
each standard error within 10%.
"""

import subprocess
import tempfile
from pathlib import Path

import pandas as pd

import jfbayes as jf
from benchmarks.studies import fitting

BENCHMARKS = Path(__file__).parents[1]


def beside(theirs, path):
    hazard, data = (
        jf.Hazard(" + ".join(theirs["term"]), jf.Breslow()),
        jf.read_events(path, stop="time", terminal="dead"),
    )
    for way in ("impute", "drop"):
        with fitting.quietly():
            fit = jf.FrailtyModel(terminal=hazard, frailty=None, missing=way).optimize(data, method="mle")
        ours = fit.summary().loc["terminal[" + theirs["term"] + "]", ["estimate", "se"]]
        theirs = theirs.assign(**dict(zip((way, f"{way}_se"), ours.to_numpy().T, strict=True)))
    return theirs


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["Rscript", BENCHMARKS / "peers/smcfcs.R", folder], check=True)
        figures = pd.read_csv(Path(folder, "smcfcs.csv")).groupby("data", sort=False)
        table = pd.concat(beside(own, Path(folder, f"{name}.csv")) for name, own in figures)
    near = (table["impute"] - table["smcfcs"]).abs() < 3 * table["smcfcs_mcse"] + table["smcfcs_se"] / 20
    table["agrees"] = near & ((table["impute_se"] / table["smcfcs_se"] - 1).abs() < 0.1)
    table.to_csv(BENCHMARKS / "results/accuracy/missing-smcfcs.csv", index=False, float_format="%.4g")
    print(table.to_string())
