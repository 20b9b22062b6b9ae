"""Interim projections and borrowed priors: python -m benchmarks.projection [trials] [drift] [speed]

Pass marks:
- trials: over 200 trials that are cut at half their expected recurrences, the 95% predictive intervals for each total
  and date cover 92% to 98%. The successes that then happen are within three standard errors of the sum of their
  predicted chances, in all and among the low, middling and high predictions. A rerun resumes.
- drift: without borrowing, the false-positive rate is within three standard errors of 2.5%. With no drift, borrowing
  gains power and does not raise that rate. At the largest drift the rate is under its peak, as a robust prior promises.
- speed: with 1,000 subjects, `project` takes less time than `sample`, and `success` less than five times that.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jfbayes as jf

HERE = Path(__file__).parent
LABEL, PRIOR = "recurrent[arm]", (-0.3, 0.2)  # Each trial's effect is drawn from the prior of its analysis.
RATE, DEATH, THETA, GAMMA, LOSS = 1.0, 0.15, 0.6, 0.8, 0.05
ACCRUAL, FINAL, LAST = 3.0, 4.0, 7.0  # On the calendar. The dates of totals are watched until the last.
HALF, MORE_RECURRENCES, MORE_DEATHS = 235, 150, 25  # A trial of 300 expects about 470 recurrences by its end.


def lives(rng, size, effect):
    """Whole lives, which share no code with the library's simulator."""
    arm, frailty = np.arange(size) % 2, rng.gamma(1 / THETA, THETA, size)
    death = rng.exponential(1 / (DEATH * frailty**GAMMA))
    exit = np.minimum(death, rng.exponential(1 / LOSS, size))
    events = np.cumsum(rng.exponential(size=(size, 150)), axis=1) / (RATE * frailty * np.exp(effect * arm))[:, None]
    joined = ACCRUAL * (np.arange(size) + 0.5) / size
    return arm, joined, exit, exit == death, np.where(events < exit[:, None], events, np.inf)


def seen_by(trial, date):
    rows = []
    for person, (arm, joined, exit, died, events) in enumerate(zip(*trial, strict=True)):
        if (stop := min(exit, date - joined)) > 0:
            cuts = [0.0, *events[events < stop], stop]
            for k in range(1, len(cuts)):
                last = k == len(cuts) - 1
                rows.append((person, cuts[k - 1], cuts[k], not last, last and died and stop == exit, arm, stop < exit))
    frame = pd.DataFrame(rows, columns=["id", "start", "stop", "event", "death", "arm", "active"])
    return jf.read_events(frame, id="id", start="start", stop="stop", event="event", terminal="death")


def joint(baseline, **options):
    return jf.FrailtyModel(jf.Hazard("arm", baseline), jf.Hazard("arm", baseline), **options)


def one_trial(rng):
    _, joined, exit, died, events = trial = lives(rng, 300, rng.normal(*PRIOR))
    dates = {"recurrent": np.sort(joined[:, None] + events, axis=None), "terminal": np.sort((joined + exit)[died])}
    cut, seed = dates["recurrent"][HALF - 1] + 1e-6, int(rng.integers(2**31))
    model = joint(jf.Exponential(), priors={LABEL: dist.Normal(*PRIOR)})
    waiting = int((joined >= cut).sum())
    design = {"active": "active", "recruits": waiting, "accrual": waiting * ACCRUAL / 300, "dropout": LOSS}
    fit = model.approximate(seen_by(trial, cut), seed=seed, progress=False)
    projection = fit.project([FINAL - cut, LAST - cut], replicates=500, seed=seed, **design)
    found = {"share_seen": HALF / (dates["recurrent"] <= FINAL).sum()}
    for name, more in (("recurrent", MORE_RECURRENCES), ("terminal", MORE_DEATHS)):
        row, total = projection.table.query("event == @name").iloc[0], (dates[name] <= FINAL).sum()
        target = int((dates[name] <= cut).sum()) + more
        when, real = projection.when(target, name), dates[name][target - 1] if target <= len(dates[name]) else np.inf
        found[f"{name} total"] = row["lower"] <= total <= row["upper"]
        found[f"{name} date"] = when["lower"] <= (real - cut if real <= LAST else np.inf) <= when["upper"]
    final = model.optimize(seen_by(trial, FINAL)).effects(threshold=1).loc[LABEL, "p_below"]
    chance = projection.success(LABEL, horizon=FINAL - cut, replicates=50)["estimate"]
    return found | {"chance": chance, "succeeded": final > 0.975}


def trials():
    found, rows = jf.replicate(one_trial, 200, directory=HERE / "replicates/projection"), []
    print(f"The cuts had {found['share_seen'].mean():.0%} of the final recurrences.")
    for name in found.filter(regex="total|date"):
        share = found[name].mean()
        rows.append((f"coverage of the {name}", len(found), share, 0.95, 0.92 <= share <= 0.98))
    for lower, upper in ((0, 1), (0, 0.3), (0.3, 0.8), (0.8, 1)):
        some = found[found["chance"].between(lower, upper, "right")]
        seen, chances = some["succeeded"].mean(), some["chance"]
        near = abs(seen - chances.mean()) <= 3 * np.sqrt((chances * (1 - chances)).sum()) / len(some)
        rows.append((f"success, predicted at {lower} to {upper}", len(some), seen, chances.mean(), near))
    return pd.DataFrame(rows, columns=["measure", "trials", "observed", "expected", "passed"])


def drift():
    model = joint(jf.Exponential(), priors={LABEL: jf.borrow({"estimate": [-0.3, -0.4], "se": [0.15, 0.2]})})
    truth = {LABEL: -0.35, "terminal[arm]": 0.0, "theta": THETA, "gamma": GAMMA}
    truth |= {"recurrent_log_rate": np.log(RATE), "terminal_log_rate": np.log(DEATH)}
    design = {"treatment": "arm", "accrual": ACCRUAL, "follow_up": FINAL - ACCRUAL, "dropout": LOSS}
    drifts, count = [-0.6, -0.3, 0.0, 0.15, 0.3, 0.45, 0.6, 0.9, 1.5], 400
    table = model.operating_characteristics(truth, 300, test=LABEL, drifts=drifts, replicates=count, **design)
    none, rate = table.loc[0.0], table["false_positive"]
    level = abs(none["false_positive_unborrowed"] - 0.025) <= 3 * np.sqrt(0.025 * 0.975 / count)
    gains = none["power"] > none["power_unborrowed"] and rate[0.0] <= none["false_positive_unborrowed"]
    return table.reset_index().assign(passed=level and gains and rate.iloc[-1] < rate.max())


def _timed(function, *arguments, **options):
    began, result = time.perf_counter(), function(*arguments, **options)
    return time.perf_counter() - began, result


def speed():
    """The marks are for repeated calls, which compile nothing. The `first` ones are what a new process waits for."""
    data, rows = seen_by(lives(np.random.default_rng(0), 1000, -0.15), ACCRUAL), []
    for name, baseline in (("Spline", jf.Spline()), ("Weibull", jf.Weibull())):
        rounds = []
        for _ in range(3):
            sampling, fit = _timed(joint(baseline).sample, data, seed=1, progress=False)
            projecting, projection = _timed(fit.project, [1, 2], active="active")
            rounds.append((sampling, projecting, _timed(projection.success, LABEL)[0]))
        for calls, seconds in (("first", np.array(rounds[0])), ("repeated", np.min(rounds[1:], axis=0))):
            rows.append((name, calls, seconds[0], *seconds[1:] / seconds[0]))
    table = pd.DataFrame(rows, columns=["baselines", "calls", "sample_seconds", "project_ratio", "success_ratio"])
    return table.assign(passed=(table["project_ratio"] < 1) & (table["success_ratio"] < 5))


def main(names):
    warnings.simplefilter("ignore", jf.JfbayesWarning)
    parts, passed = {"trials": trials, "drift": drift, "speed": speed}, True
    for name in names or parts:
        table = parts[name]()
        table.round(4).to_csv(HERE / f"results/projection-{name}.csv", index=False)
        print(table.round(3).to_string(index=False), flush=True)
        passed &= table["passed"].all()
    return int(not passed)


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
