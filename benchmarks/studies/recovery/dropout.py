"""Drop-out that is not at random: a trial's ratio of mean counts, and a marker's mean slope.

The pass mark, for `log_ratio` and `y[t]`: the bias is under 3 Monte Carlo errors with the hazard of drop-out, and over
5 without it.
"""

import numpy as np
import pandas as pd
from scipy import integrate, stats

import jfbayes as jf
from benchmarks.studies import fitting, performance
from benchmarks.studies.runner import Study
from benchmarks.studies.simulators import histories

END, THETA, SLOPE = 5.0, 0.8, -0.5


def rates(x, u):
    """Of recurrence, death and drop-out. The frail leave sooner, and more so on treatment."""
    return 0.6 * u * np.exp(-0.35 * x), 0.08 * u**0.8 * np.exp(-0.3 * x), 0.05 * u**1.5 * np.exp(1.5 * x)


def mean_count(x):
    def given(u):
        recurrence, death, _ = rates(x, u)
        return recurrence * -np.expm1(-death * END) / death * stats.gamma.pdf(u, 1 / THETA, scale=THETA)

    return integrate.quad(given, 0, np.inf)[0]


def trial(rng, size=1000):
    x = np.arange(size) % 2
    recurrence, *ends = rates(x, rng.gamma(1 / THETA, THETA, size))
    death, leaving = rng.exponential(1 / np.array(ends))
    stop = np.minimum(np.minimum(death, leaving), END)
    events = histories.poisson_events(rng, recurrence, 0.0, stop)
    frame = histories.event_table(events, 0.0, stop, death == stop, x=x, left=leaving == stop)
    data = jf.read_events(frame.assign(left=frame["left"] & (frame["event"] == 0)), **histories.COLUMNS, dropout="left")
    hazard, rows = jf.Hazard("x", jf.Weibull()), []
    for method, dropout in {"drop-out hazard": hazard, "as censoring": None}.items():
        with fitting.quietly():
            fit = jf.FrailtyModel(hazard, hazard, dropout=dropout).optimize(data, method="mle")
            ratio = fit.mean_events({"x": [1]}, [END], versus={"x": [0]}, contrast="ratio", draws=400)
        found = {"method": method, "status": "converged" if fit.converged else "not converged", "subjects": size}
        found |= {"parameter": "log_ratio", "truth": np.log(mean_count(1) / mean_count(0))}
        found |= np.log(ratio[["estimate", "lower", "upper"]]).iloc[0].to_dict()
        rows.append(found | {"se": (found["upper"] - found["lower"]) / (2 * stats.norm.ppf(0.975))})
    return rows


def marker(rng, size=500):
    """Those whose true value is low leave sooner. Deaths are unrelated to the marker."""
    level, slope = rng.normal([[0.0], [SLOPE]], [[1.0], [0.4]], (2, size))
    rate, growth = 0.05 * np.exp(-0.9 * level), -0.9 * slope
    reached = growth * rng.exponential(size=size) / rate
    leaving = np.where(reached > -1, np.log1p(np.maximum(reached, -1 + 1e-12)) / growth, np.inf)
    death = rng.exponential(1 / 0.03, size)
    stop = np.minimum(np.minimum(death, leaving), END)
    who, t = np.nonzero(np.arange(END) <= stop[:, None])
    columns = {"id": who, "t": t, "y": rng.normal(level[who] + slope[who] * t), "stop": stop[who]}
    frame = pd.DataFrame(columns | {"died": (death == stop)[who], "left": (leaving == stop)[who]})
    data = jf.read_markers(frame, id="id", time="t", stop="stop", terminal="died", dropout="left")
    model = jf.JointModel({"y": jf.Marker("y ~ t", "1 + t")}, jf.Hazard("value(y)", jf.Exponential()))
    models = {"drop-out hazard": model.replace(dropout=model.terminal), "as censoring": model}
    return fitting.estimates(models, data, {"y[t]": SLOPE})


STUDY = Study("dropout", {"trial": trial, "marker": marker}, performance.tabulate, replicates=100)

if __name__ == "__main__":
    STUDY.main()
