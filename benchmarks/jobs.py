"""Single measurements. `benchmarks.speed` runs each in a fresh process, and reads one line of JSON."""

import json
import resource
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import cohorts


def timed(function):
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def _rate(seconds, draws):
    from arviz_stats.base import array_stats

    return {"seconds": seconds, "ess": float(array_stats.ess(np.moveaxis(draws, -1, 0), method="bulk").min())}


def _ours(path, **options):
    import jfbayes as jf

    model = cohorts.model(pd.read_csv(path, nrows=0), **options)
    return model, lambda: jf.read_events(path, **cohorts.COLUMNS)


def _main_rows(table):
    return table[~table.index.str.match("recurrent_|terminal_")]


def jfbayes_nuts(path):
    """The time covers reading, compiling, sampling, and the diagnostics with the import of ArviZ."""
    model, read = _ours(path)
    seconds, table = timed(lambda: model.sample(read(), seed=1, progress=False).summary())
    return {"seconds": seconds, "ess": _main_rows(table)["ess_bulk"].min()}


def numpyro_nuts(path):
    import numpyro

    from benchmarks.peers import plain_numpyro

    numpyro.set_host_device_count(4)
    table = cohorts.by_subject(pd.read_csv(path))
    arrays = {name: table[name].to_numpy() for name in ("exit", "died", "count", "sum_log_time")}
    return _rate(*plain_numpyro.sample(arrays | {"x": table.filter(regex="^x").to_numpy()}, seed=1))


def stan_nuts(path):
    peers, (subjects, draws, compiled) = (
        Path(__file__).with_name("peers"),
        map(Path(path).with_name, ("s.csv", "d.csv", "m.rds")),
    )
    cohorts.by_subject(pd.read_csv(path)).to_csv(subjects)
    command = ["Rscript", peers / "stan.R", peers / "joint_frailty.stan", subjects, draws, compiled]
    seconds = float(subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.split()[-1])
    return _rate(seconds, pd.read_csv(draws).to_numpy().reshape(4, 1000, -1))


def jfbayes_mle(path, repeats):
    model, read = _ours(path)
    runs = [timed(lambda: model.optimize(read(), method="mle")) for _ in range(int(repeats))]
    return {"seconds": np.median([run[0] for run in runs[1:] or runs]), "log_likelihood": runs[0][1].log_likelihood}


def surpyval_mle(path, repeats):
    from surpyval.recurrent import JointFrailty

    def fit():
        frame = pd.read_csv(path)
        ends = frame.sort_values("stop").groupby("id").tail(1).assign(closing=1)
        rows = pd.concat([frame[frame["event"] == 1].assign(closing=0, death=0), ends]).sort_values(
            ["id", "stop", "closing"]
        )
        columns = [rows["stop"], rows.filter(regex="^x"), rows["id"], rows["closing"], rows["death"]]
        fitted = JointFrailty.fit(*(column.to_numpy() for column in columns))
        fitted.standard_errors()
        return fitted

    runs = [timed(fit) for _ in range(int(repeats))]
    return {"seconds": np.median([run[0] for run in runs[1:] or runs]), "log_likelihood": runs[0][1].log_likelihood}


def write_cohort(path, size, late):
    cohorts.simulated(int(size), int(late)).to_csv(path, index=False)
    return {}


def large_map(path):
    model, read = _ours(path)
    seconds, fit = timed(lambda: model.optimize(read()))
    return {"seconds": seconds, "converged": fit.converged, "theta": fit.summary().loc["theta", "estimate"]}


def large_nuts(path):
    """A short run: nothing but the draws themselves, 10 numbers each, grows with its length."""
    model, read = _ours(path)
    return {"seconds": timed(lambda: model.sample(read(), draws=10, warmup=10, seed=1, progress=False))[0]}


def approximation(path):
    model, read = _ours(path)
    model.sample(data := read(), draws=4, warmup=0, progress=False)  # Compiles both.
    quick, first = timed(lambda: model.approximate(data, seed=1, progress=False))
    slow, second = timed(lambda: model.sample(data, seed=1, progress=False))
    a, b = first.summary(), second.summary()
    return {
        "speed_up": slow / quick,
        "pareto_k": first.diagnose().metrics["pareto_k"],
        "largest_shift_in_sds": ((a["mean"] - b["mean"]) / b["sd"]).abs().max(),
        "largest_sd_error": (a["sd"] / b["sd"] - 1).abs().max(),
    }


def recompilations():
    import jax.monitoring

    import jfbayes as jf

    tables, events = [cohorts.simulated(size, 1, seed=size) for size in (400, 440)], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: events.append("backend_compile" in name)
    )
    counts = []
    for table in tables:
        events.clear()
        cohorts.model(table, "Spline").sample(
            jf.read_events(table, **cohorts.COLUMNS), draws=20, warmup=20, progress=False
        )
        counts.append(sum(events))
    return {"first_data": counts[0], "second_data": counts[1]}


def breslow():
    import jfbayes as jf

    table = cohorts.simulated(4000, 0)
    table = table[table.index <= table.index[table["event"] == 1][5010]]
    data = jf.read_events(table, **cohorts.COLUMNS)
    seconds, fit = timed(lambda: cohorts.model(table, "Breslow", terminal=None).optimize(data, method="mle"))
    return {
        "seconds": seconds,
        "jumps": len(fit.summary()) - 3,
        "converged": fit.converged and fit.summary()["se"].notna().all(),
    }


def marker_gradient():
    import jfbayes as jf
    from jfbayes.inference.compiling import Objective

    model, found = jf.MarkerModel("y ~ t", "1 + t"), {}
    truth = {
        "marker": [10, -1],
        "survival": [1.5],
        "sigma_marker": 1,
        "sigma_survival": 0.5,
        "sigma_random": [2, 0.5],
        "rho": 0.3,
        "correlation": 0,
    }
    for visits in (4, 40, 400):
        data = model.simulate(1000, truth, time="t", visits=np.linspace(0, 2, visits), stop=5, seed=0)
        objective = Objective(model._bind(data).target("marginal"))
        z = np.zeros(objective.target.layout.size)
        found[f"microseconds_at_{visits}_visits"] = 1e6 * np.median(
            [timed(partial(objective, z))[0] for _ in range(2000)]
        )
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    result = globals()[sys.argv[1]](*sys.argv[2:])
    result["peak_gb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**30 if sys.platform == "darwin" else 2**20
    )
    print(json.dumps({name: float(value) for name, value in result.items()}))
