"""Simulation-based calibration of correlated slopes by centre, and of a smooth.

The pass mark: no quantity's ranks depart from uniform at a Bonferroni-corrected 5%.
"""

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jfbayes as jf
from benchmarks.studies import fitting
from benchmarks.studies.calibration import ranking
from benchmarks.studies.runner import Study
from jfbayes.hazards.terms.smooth import wiggles

SUBJECTS, CENTRES, KNOTS = 280, 35, np.linspace(0, 1, 8)
PRIORS = {"recurrent": dist.Normal(0, 0.5), "recurrent_log_rate": dist.Normal(1, 0.3), "theta": dist.LogNormal(-1, 0.3)}


def ranks(rng, formula, priors, truth, people, log_rate):
    """Counts over one unit of time, with a gamma frailty. `truth` has the term's part of the log rate in `log_rate`."""
    truth |= {
        "recurrent[x]": rng.normal(0, 0.5),
        "recurrent_log_rate": rng.normal(1, 0.3),
        "theta": rng.lognormal(-1, 0.3),
    }
    log_rate = log_rate + truth["recurrent_log_rate"] + truth["recurrent[x]"] * people["x"]
    n = rng.poisson(rng.gamma(1 / truth["theta"], truth["theta"], SUBJECTS) * np.exp(log_rate))
    data = jf.read_events(people.assign(id=range(SUBJECTS), stop=1.0, n=n), id="id", stop="stop", count="n")
    model = jf.FrailtyModel(jf.Hazard(formula, jf.Exponential()), priors=PRIORS | priors)
    with fitting.quietly():
        fit = model.sample(data, chains=3, draws=2 * ranking.KEPT, seed=int(rng.integers(2**31)), progress=False)
    draws = dict(zip(fit._study.rows, fit._study.table(fit._draws.stack).T, strict=True))
    if "wave" in truth:
        draws["wave"] = np.log(fit.shape("x", [0.25], 0.75, summary=False).to_numpy().ravel())
        truth["wave"] -= 0.5 * truth["recurrent[x]"]
        del truth["recurrent_log_rate"]  # The fit centres the curve over its subjects.
    shared = {"status": "sampled", "divergences": int(fit.idata["sample_stats"]["diverging"].sum())}
    shared["fixed_path"] = "HMC" in repr(fit)
    return [shared | {"quantity": name, "rank": int((draws[name][::6] < x).sum())} for name, x in truth.items()]


def slopes(rng):
    sds, correlation = np.abs(rng.normal(0, 0.4, 2)), 2 * rng.beta(2, 2) - 1
    effects = rng.multivariate_normal([0, 0], np.outer(sds, sds) * [[1, correlation], [correlation, 1]], CENTRES)
    people = pd.DataFrame({"centre": np.arange(SUBJECTS) // 8, "x": np.arange(SUBJECTS) % 2})
    truth = dict(zip(("recurrent_sd[centre]", "recurrent_sd[x | centre]"), sds, strict=True))
    truth["recurrent_correlation[Intercept, x | centre]"] = correlation
    log_rate = effects[people["centre"], 0] + effects[people["centre"], 1] * people["x"]
    return ranks(rng, "x + (1 + x | centre)", {"recurrent_sd": dist.HalfNormal(0.4)}, truth, people, log_rate)


def smooth(rng):
    """The basis is the package's, and tests/hazards/terms/test_smooth.py checks its penalty."""
    (spline, sds), roughness, label = wiggles(KNOTS), abs(rng.normal(0, 0.5)), "recurrent_roughness[s(x)]"
    people, weights = pd.DataFrame({"x": np.linspace(0, 1, SUBJECTS)}), roughness * sds * rng.normal(size=len(sds))
    truth, log_rate = {label: roughness, "wave": (spline(0.25) - spline(0.75)) @ weights}, spline(people["x"]) @ weights
    return ranks(rng, "s(x, k=8)", {label: dist.HalfNormal(0.5)}, truth, people, log_rate - log_rate.mean())


STUDY = Study("calibration_hierarchical", {"slopes": slopes, "smooth": smooth}, ranking.tabulate, 800, ("slopes",))

if __name__ == "__main__":
    STUDY.main()
