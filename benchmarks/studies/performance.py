"""Bias, spread and coverage over replicates, with Monte Carlo errors, beside a paper's figures."""

from pathlib import Path

import numpy as np
import pandas as pd

PUBLISHED = Path(__file__).parent / "published"
KEYS = ["scenario", "method", "parameter"]


def measures(rows):
    """Fits that were refused or did not converge are counted and left out. A missing interval counts as a miss."""
    good = rows[rows["status"] == "converged"].reindex(columns=["estimate", "se", "lower", "upper"])
    count, truth = np.float64(len(good) or np.nan), rows["truth"].iloc[0]
    error = good["estimate"] - truth
    rmse, coverage = np.sqrt((error**2).mean()), ((good["lower"] <= truth) & (truth <= good["upper"])).mean()
    found = {
        "truth": truth,
        "replicates": len(rows),
        "failed": len(rows) - len(good),
        "no_interval": (~np.isfinite(good["se"])).sum(),
        "subjects": rows["subjects"].mean(),
        "bias": error.mean(),
        "bias_mcse": error.sem(),
        "median_bias": error.median(),
        "empirical_se": error.std(),
        # By the delta method, since estimates of a variance are far from normal.
        "empirical_se_mcse": ((error - error.mean()) ** 2).sem() / (2 * error.std()),
        "mean_se": good["se"].mean(),
        "mean_se_mcse": good["se"].sem(),
        "rmse": rmse,
        "rmse_mcse": (error**2).sem() / (2 * rmse),
        "coverage": coverage,
        "coverage_mcse": np.sqrt(coverage * (1 - coverage) / count),
    }
    return pd.Series(found)


def beside_paper(table, paper):
    """Adds the paper's columns, and each difference in units of the two studies' joint Monte Carlo error."""
    table = table.merge(paper.set_index(KEYS).add_prefix("paper_").reset_index(), on=KEYS, how="left")
    ours, theirs = table["replicates"] - table["failed"], table["paper_replicates"]
    # Not every paper gives the spread of its estimates, so ours stands in for it.
    table["paper_bias_mcse"] = table["empirical_se"] / np.sqrt(theirs)
    table["bias_z"] = (table["bias"] - table["paper_bias"]) / np.hypot(table["bias_mcse"], table["paper_bias_mcse"])
    pooled = (ours * table["coverage"] + theirs * table["paper_coverage"]) / (ours + theirs)
    error = np.sqrt(pooled * (1 - pooled) * (1 / ours + 1 / theirs))
    table["coverage_z"] = (table["coverage"] - table["paper_coverage"]) / error.where(error != 0, np.inf)
    return table


def tabulate(name, rows):
    table = rows.groupby(KEYS, sort=False).apply(measures, include_groups=False).reset_index()
    paper = PUBLISHED / f"{name}.csv"
    return {name: beside_paper(table, pd.read_csv(paper, comment="#")) if paper.exists() else table}
