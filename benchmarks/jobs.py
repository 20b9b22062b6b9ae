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


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def timed(function):
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def _rate(seconds, draws):
    from arviz_stats.base import array_stats

    series = np.moveaxis(draws, -1, 0)
    both = [array_stats.ess(series, method="bulk"), array_stats.ess(series, method="tail", prob=(0.05, 0.95))]
    return {"seconds": seconds, "ess": np.min(both)}


def _ours(path, **options):
    import jfbayes as jf

    model = cohorts.model(pd.read_csv(path, nrows=0), **options)
    return model, lambda: jf.read_events(path, **cohorts.COLUMNS)


def _main_rows(table):
    return table[~table.index.str.match("recurrent_|terminal_")]


def jfbayes_nuts(path, seed):
    """The time covers reading, compiling, sampling, and the diagnostics with the import of ArviZ."""
    model, read = _ours(path)
    seconds, table = timed(lambda: model.sample(read(), draws=2000, seed=int(seed), progress=False).summary())
    return {"seconds": seconds, "ess": _main_rows(table)[["ess_bulk", "ess_tail"]].min(axis=None)}


def numpyro_nuts(path, seed):
    import numpyro

    from benchmarks.peers import plain_numpyro

    numpyro.set_host_device_count(4)
    table = cohorts.by_subject(pd.read_csv(path))
    arrays = {name: table[name].to_numpy() for name in ("exit", "died", "count", "sum_log_time")}
    arrays["entry"] = table["entry"].to_numpy() if table["entry"].min() > 0 else None
    return _rate(*plain_numpyro.sample(arrays | {"x": table.filter(regex="^x").to_numpy()}, seed=int(seed)))


def stan_nuts(path, seed):
    peers, (subjects, draws, compiled) = (
        Path(__file__).with_name("peers"),
        map(Path(path).with_name, ("s.csv", "d.csv", "m.rds")),
    )
    cohorts.by_subject(pd.read_csv(path)).to_csv(subjects)
    command = ["Rscript", peers / "stan.R", peers / "joint_frailty.stan", subjects, draws, compiled, seed]
    seconds = float(subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.split()[-1])
    return _rate(seconds, pd.read_csv(draws).to_numpy().reshape(4, 2000, -1))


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


def large_approximation(path):
    model, read = _ours(path)
    seconds, fit = timed(lambda: model.approximate(read(), seed=1, progress=False))
    return {"seconds": seconds, "pareto_k": fit.diagnose().metrics["pareto_k"]}


def _gradient(model, data):
    """At the posterior's mode, in milliseconds. The least of several tries is the least disturbed."""
    from jfbayes.inference.compiling import Objective
    from jfbayes.inference.optimisation import modes

    objective = Objective(model._bind(data).target("marginal"))
    evaluate = partial(objective, modes.normal(objective, objective.target.layout, data.n_subjects)[0])
    return 1000 * min(
        np.median([timed(evaluate)[0] for _ in range(10)]) for _ in range(max(3, 30_000 // data.n_subjects))
    )


def gradient(path, *baselines):
    found = {name: _ours(path, baseline=name) for name in baselines}
    return {name: _gradient(model, read()) for name, (model, read) in found.items()}


def gradient_by_hazards():
    """Half are types of event and half are causes. The rates in all stay the same."""
    import jfbayes as jf

    found, hazard = {}, jf.Hazard("x", jf.Weibull())
    for count in (2, 4, 8):
        types, causes = ([f"{kind}{i}" for i in range(count // 2)] for kind in ("type", "cause"))
        model = jf.FrailtyModel(dict.fromkeys(types, hazard), dict.fromkeys(causes, hazard))
        truth = {"theta": 0.8, "gamma": 0.7 if count == 2 else [0.7] * (count - 1)}
        for name in types + causes:
            level = np.log((1.0 if name in types else 0.2) / count)
            truth |= {name: [0.3], f"{name}_log_rate": level, f"{name}_shape": 1.1}
        found[f"milliseconds_at_{count}"] = _gradient(
            model, model.simulate({"x": np.arange(2000) % 2}, truth, stop=4, seed=0)
        )
    return found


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
    result["peak_gb"] = peak_gb()
    print(json.dumps({name: float(value) for name, value in result.items()}))
