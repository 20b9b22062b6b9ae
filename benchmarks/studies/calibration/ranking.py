"""The ranks of a truth that was drawn from the prior, among its posterior's draws. They must be uniform."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jfbayes as jf
from benchmarks.studies import fitting
from benchmarks.studies.calibration import designs, uniformity

# An odd step, because successive draws are negatively correlated.
KEPT, STEP, BINS = 99, 3, 10


def draw_truth(rng, model, priors):
    truth = {name: rng.normal(*prior) for name, prior in priors.items()}
    truth = {name: np.exp(value) if name in designs.POSITIVE else value for name, value in truth.items()}
    # The marker model's default prior on correlations does not depend on the data, so it is the one tested.
    return truth | (designs.marker_correlations(rng) if isinstance(model, jf.MarkerModel) else {})


def by_label(posterior):
    draws = {}
    for name, values in posterior.data_vars.items():
        chain = values.stack(kept=("chain", "draw")).transpose("kept", ...).to_pandas()
        draws |= {name: chain} if chain.ndim == 1 else {f"{name}[{label}]": chain[label] for label in chain}
    return draws


def laws(priors):
    return {name: (dist.LogNormal if name in designs.POSITIVE else dist.Normal)(*priors[name]) for name in priors}


def ranks(design, rng, **options):
    return ranks_of(*designs.DESIGNS[design], rng, **options)


def ranks_of(model, priors, simulate, rng, **options):
    truth = draw_truth(rng, model, priors)
    data = simulate(rng, truth)
    return ranks_at(model.replace(priors=laws(priors)), data, truth, rng, **options)


def ranks_at(model, data, truth, rng, chains=1, **options):
    options |= {"chains": chains, "draws": KEPT * STEP // chains, "seed": int(rng.integers(2**31))}
    try:
        with fitting.quietly():
            fit = model.sample(data, progress=False, **options)
    except (jf.DataError, jf.ModelError) as error:
        return [{"quantity": name, "status": f"refused: {error}"} for name in [*truth, "log_likelihood"]]
    draws = by_label(fit.idata["posterior"].dataset.drop_dims("subject", errors="ignore"))
    # The log-likelihood's rank also catches a posterior whose margins alone are right, or that ignores the data.
    (pointwise,) = fit.idata["log_likelihood"].data_vars.values()
    draws["log_likelihood"] = pointwise.to_numpy().sum(axis=-1).ravel()
    truth["log_likelihood"] = model.log_likelihood(data, truth).sum()
    shared = {"status": "sampled", "divergences": int(fit.idata["sample_stats"]["diverging"].sum())}
    shared["fixed_path"] = "HMC" in repr(fit)
    return [
        shared | {"quantity": name, "rank": int((np.asarray(values)[::STEP] < truth[name]).sum())}
        for name, values in draws.items()
    ]


def measures(rows):
    """Fits with divergences stay in, since leaving them out would hide the sampler's faults."""
    found = rows["rank"].dropna().to_numpy(int)
    counts = np.bincount(found * BINS // (KEPT + 1), minlength=BINS)
    summary = {
        "replicates": len(rows),
        "failed": len(rows) - len(found),
        "with_divergences": (rows["divergences"] > 0).sum(),
        "on_fixed_path": rows["fixed_path"].eq(True).sum(),
        "mean_rank": found.mean(),
        "coverage_90": ((found >= 5) & (found <= KEPT - 5)).mean(),
        "p_value": uniformity.p_value(found, KEPT),
    }
    return pd.Series(summary | {f"bin_{number}": count for number, count in enumerate(counts, 1)})


def tabulate(name, rows):
    table = rows.groupby(["scenario", "quantity"], sort=False).apply(measures, include_groups=False).reset_index()
    tests = table.groupby("scenario")["quantity"].transform("size")
    table.insert(table.columns.get_loc("p_value") + 1, "p_bonferroni", np.minimum(1, tests * table["p_value"]))
    return {name: table}
