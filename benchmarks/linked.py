"""JointModel's speed, memory and health: python -m benchmarks.linked SECTION. Each job has a fresh process and cache.

The pass marks:
- sampling: on pbcseq, at least 10 times the effective draws a second of plain NumPyro, compilation included. The ESS
  is the least, bulk or tail, of any parameter but the baseline's. Both clock and processor seconds must show it.
- scaling: MAP on 100,000 subjects with ten planned visits and delayed entry stays under 4 GB, and takes at most 12
  times the seconds of 10,000. Processor seconds decide, since other work on the machine does not change them.
- effects: MAP with five random effects and two causes, and with four spline effects and its accuracy (in 0 or 5
  folds), takes at most a third of the processor seconds of the release d3cb48b. `--against d3cb48b` runs it too.
- pbc: three markers give at least 5 times the effective draws a second of d3cb48b, compilation included.
- pbc, colorectal: with default settings, the sampler has no divergence and the verdict finds no problem.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.cohorts import PEERS
from benchmarks.jobs import peak_gb

RESULTS = Path(__file__).with_name("results") / "linked.csv"
ROOT = Path(__file__).parents[1]
SECTIONS = {
    "sampling": ["jfbayes", "numpyro"],
    "scaling": ["map 10000", "map 100000"],
    "effects": ["causes", "spline 0", "spline 5"],
    "pbc": ["pbc"],
    "colorectal": ["colorectal"],
}
TRUTH = {"y": [5.0, -0.25, 0.4], "y_sigma": 0.5, "y_sd": [1.0, 0.2], "correlation": [0.2]}
TRUTH |= {"terminal": [0.3, -0.7], "terminal_log_rate": -0.5, "terminal_shape": 1.3}


def _pbc():
    import jfbayes as jf

    frame = jf.dataset("pbcseq")
    return frame.assign(year=frame["day"] / 365.25, years=frame["futime"] / 365.25)


def _pbc_data():
    import jfbayes as jf

    return jf.read_markers(_pbc(), id="id", time="year", stop="years", terminal=("status", 2), censored=[0, 1])


def _nuts(model, data):
    def run():
        fit = model.sample(data, seed=1, progress=False)
        table, verdict = fit.summary(), fit.diagnose()
        print(fit, file=sys.stderr)
        ess = table[~table.index.str.match("recurrent_|terminal_")][["ess_bulk", "ess_tail"]].min(axis=None)
        return {
            "ess": ess,
            "ok": verdict.ok,
            "latent": "random_effects" in fit.to_idata(log_likelihood=False)["posterior"],
        } | verdict.metrics

    return run


def jfbayes_job():
    import jfbayes as jf

    hazard = jf.Hazard("trt + age + value(bili)", jf.Weibull())
    return _nuts(jf.JointModel({"bili": jf.Marker("log(bili) ~ year", "1 + year")}, hazard), _pbc_data())


def numpyro_job():
    import numpyro

    from benchmarks.peers import plain_linked

    numpyro.set_host_device_count(4)
    visits = _pbc()
    people = visits.groupby("id").first()
    x = people[["trt", "age"]]
    arrays = {"subject": people.index.get_indexer(visits["id"]), "time": visits["year"], "y": np.log(visits["bili"])}
    arrays |= {"x": (x - x.mean()) / x.std(), "exit": people["years"], "died": 1.0 * (people["status"] == 2)}

    def run():
        from arviz_stats.base import array_stats

        draws = np.moveaxis(plain_linked.sample({name: np.asarray(a) for name, a in arrays.items()}, 1), -1, 0)
        bulk, tail = array_stats.ess(draws, method="bulk"), array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
        return {"ess": min(bulk.min(), tail.min()), "link": draws[2].mean()}

    return run


def causes_job():
    import jfbayes as jf

    bili, hazard = jf.Marker("log(bili) ~ ns(year, 2)", "ns(year, 2)"), "age + value(bili) + value(albumin)"
    causes = {"transplant": ("status", 1), "death": ("status", 2)}
    model = jf.JointModel(
        {"bili": bili, "albumin": jf.Marker("albumin ~ year", "1 + year")}, dict.fromkeys(causes, hazard)
    )
    data = jf.read_markers(_pbc(), id="id", time="year", stop="years", terminal=causes)
    return lambda: {"log_likelihood": model.optimize(data).log_likelihood}


def spline_job(folds):
    import jfbayes as jf

    model, data = (
        jf.JointModel({"bili": jf.Marker("log(bili) ~ ns(year, 3)", "ns(year, 3)")}, "age + value(bili)"),
        _pbc_data(),
    )

    def run():
        start, fit = time.process_time(), model.optimize(data)
        found = {"log_likelihood": fit.log_likelihood, "fit_processor_seconds": time.process_time() - start}
        fit.accuracy(landmark=5, horizon=2, folds=int(folds) or None)
        return found

    return run


def _three_markers():
    import jfbayes as jf

    markers = {
        "bili": jf.Marker("log(bili) ~ year", "1 + year"),
        "prothrombin": jf.Marker("protime ~ year", "1 + year"),
        "ascites": jf.Marker("ascites ~ year", "1 + year", "binary"),
    }
    return jf.JointModel(markers, "trt + age + value(bili) + value(prothrombin) + value(ascites)")


def pbc_job():
    return _nuts(_three_markers(), _pbc_data())


def colorectal_job():
    import jfbayes as jf

    roles = {"id": "id", "start": "time0", "stop": "time1", "event": "new.lesions", "terminal": "state"}
    events = jf.read_events(PEERS / "colorectal.csv", **roles)
    data = events.with_markers(PEERS / "colorectalLongi.csv", time="year", after_exit="drop")
    size, hazard = jf.Marker("tumor.size ~ year * treatment", "1 + year"), "treatment + value(size)"
    return _nuts(jf.JointModel({"size": size}, hazard, hazard, frailty="lognormal"), data)


def map_job(count):
    import jfbayes as jf

    rng, count = np.random.default_rng(0), int(count)
    people = pd.DataFrame({"x": rng.integers(2, size=count), "entry": rng.uniform(0, 4, count)})
    hazard = jf.Hazard("x + value(y)", jf.Weibull())
    model = jf.JointModel({"y": jf.Marker("y ~ t + x", "1 + t")}, hazard, origin=0)
    plan = {"time": "t", "visits": np.arange(10) / 5, "entry": "entry", "stop": "stop"}
    data = model.simulate(people.assign(stop=people["entry"] + 5), TRUTH, **plan, seed=0)

    def run():
        fit = model.optimize(data)
        link, error = fit.summary().loc["terminal[value(y)]", ["estimate", "se"]]
        return {"ok": fit.diagnose().ok, "visits": len(data.time) / count, "link": link, "link_se": error}

    return run


def _measure(name, *arguments):
    warnings.simplefilter("ignore")
    run = globals()[f"{name}_job"](*arguments)
    clock, processor = time.perf_counter(), time.process_time()
    found = run() | {"seconds": time.perf_counter() - clock, "processor_seconds": time.process_time() - processor}
    return {key: float(value) for key, value in (found | {"peak_gb": peak_gb()}).items()}


def check_out(commit, folder):
    archive = subprocess.check_output(["git", "archive", commit, "jfbayes"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def _run(section, job, commit):
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            check_out(commit, folder)
        paths = {"JFBAYES_CACHE": f"{folder}/cache", "PYTHONPATH": os.pathsep.join([folder, str(ROOT)])}
        command = [sys.executable, "-P", "-m", "benchmarks.linked", section, "--job", job]
        return json.loads(subprocess.check_output(command, env=os.environ | paths, text=True))


def _section(section, against):
    rows = []
    for job, commit in product(SECTIONS[section], [None, *[against] * bool(against)]):
        case, figures = f"{job} at {commit}" if commit else job, _run(section, job, commit)
        print(case, figures, flush=True)
        rows += [(section, case, name, float(f"{value:.6g}")) for name, value in figures.items()]
    others = [pd.read_csv(RESULTS).query("section != @section")] if RESULTS.exists() else []
    table = pd.DataFrame(rows, columns=["section", "case", "measure", "value"])
    pd.concat([*others, table]).to_csv(RESULTS, index=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", choices=SECTIONS)
    parser.add_argument("--job", help=argparse.SUPPRESS)
    parser.add_argument("--against", metavar="COMMIT", help="run each job at this commit too")
    options = parser.parse_args()
    if options.job:
        print(json.dumps(_measure(*options.job.split())))
    else:
        _section(options.section, options.against)
