"""The default sampler's quantiles against long NUTS: python -m benchmarks.accuracy.tails [CASE ...].

Each parameter's 2.5%, 50% and 97.5% points are compared, in units of the two runs' joint Monte Carlo error. The pass
mark, for each case: no difference is significant at 1% after Bonferroni's adjustment. To show that this can fail, the
default's draws are also compared after they have been pulled a tenth of the way to their median.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy.stats import norm

import jfbayes as jf
from benchmarks import realistic

RESULTS = Path(__file__).parents[1] / "results/accuracy/tails.csv"
CASES = ("readmission", "trial", "registry", "blanks", "three_markers")
POINTS, DRAWS, NARROWER = (0.025, 0.5, 0.975), 5000, 0.9


def quantiles(draws):
    """Each parameter's quantiles and their errors, for draws of (parameters, chains, draws)."""
    errors = [array_stats.mcse(draws, method="quantile", prob=point) for point in POINTS]
    return np.quantile(draws, POINTS, axis=(1, 2)), np.array(errors)


def compare(case):
    model, data = realistic.CASES[case](jf)[:2]
    fits = [
        model.sample(data, draws=DRAWS, seed=seed, progress=False, sampler=s) for seed, s in enumerate(("auto", "nuts"))
    ]
    default, nuts = (np.moveaxis(fit._study.table(fit._sample.values), -1, 0) for fit in fits)
    median, (wanted, error) = np.median(default, axis=(1, 2), keepdims=True), quantiles(nuts)
    z, narrowed = (
        (found - wanted) / np.hypot(own_error, error)
        for found, own_error in map(quantiles, (default, median + NARROWER * (default - median)))
    )
    limit = norm.isf(0.01 / 2 / z.size)
    row = {"case": case, "sampler": fits[0].idata.posterior.attrs["sampler"], "quantiles": z.size, "limit": limit}
    row |= {"largest_z": np.abs(z).max(), "rms_z": np.sqrt(np.mean(z**2)), "narrowed_z": np.abs(narrowed).max()}
    return row | {"passed": row["largest_z"] < limit}


if __name__ == "__main__":
    warnings.simplefilter("ignore", jf.JfbayesWarning)
    print(table := pd.DataFrame(map(compare, sys.argv[1:] or CASES)).round(2))
    earlier = [pd.read_csv(RESULTS)] if RESULTS.exists() else []
    pd.concat([*earlier, table]).drop_duplicates("case", keep="last").to_csv(RESULTS, index=False)
