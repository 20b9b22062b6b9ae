"""Default fits as users make them, beside a commit's: python -m benchmarks.realistic [CASE ...] --against COMMIT.

Each fit has a fresh process and an empty cache. Run it on an idle machine, once with each Python. Pass marks, against
9c312a5: 3 times the effective draws a second on the geometric mean of the first five cases, and no case slower; a
third of the time for 100,000 subjects, under 2 GB. The ESS is the least, bulk or tail, of any row of the summary.
A row is the run with the median figure among three seeds, and the two commits take turns.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import answers, cohorts, hierarchical
from benchmarks.jobs import peak_gb, timed
from benchmarks.linked import ROOT, check_out

RESULTS = Path(__file__).with_name("results") / "realistic.csv"
STAGES = {"Compiling": "mode", "Warming": "warm_up", "Sampling": "draws"}  # By the first word of the progress bar.
COMPILER = {"jaxpr_trace": "tracing", "jaxpr_to_mlir": "tracing", "backend_compile": "compilation"}


def readmission(jf):
    frame = cohorts.readmission()
    return cohorts.model(frame, "Spline"), jf.read_events(frame, **cohorts.COLUMNS)


def blanks(jf):
    """A fifth of a continuous covariate and a tenth of a binary one are missing."""
    frame, rng = cohorts.simulated(1000, late=0), np.random.default_rng(1)
    for column, share in {"x1": 0.2, "x0": 0.1}.items():
        frame[column] = frame[column].mask(frame["id"].isin(rng.choice(frame["id"].unique(), int(1000 * share), False)))
    return cohorts.model(frame, "Spline", missing="impute"), jf.read_events(frame, **cohorts.COLUMNS)


def large(jf):
    frame = cohorts.simulated(100_000, late=1)
    return cohorts.model(frame, "Spline"), jf.read_events(frame, **cohorts.COLUMNS)


def groups(jf):
    subjects, centres, formula, _, effect = hierarchical.CASES["200 centres with slopes"]
    return jf.FrailtyModel(formula, "x"), hierarchical.cohort(subjects, centres, effect)


def states(jf):
    from benchmarks.state_speed import cohort
    from benchmarks.studies.simulators.moving_lives import hospital

    return hospital().model(), hospital().read(cohort(hospital(), 1000))


CASES = {
    "readmission": readmission,
    "trial": answers.types,
    "registry": answers.colrec,
    "blanks": blanks,
    "three_markers": answers.three_markers,
    "one_marker": answers.pbcseq,
    "large": large,
    "groups": groups,
    "states": states,
}
NEW = ("groups", "states")  # 9c312a5 has neither.


class Clock:
    """Splits the time into stages. What the compiler takes of a stage is counted apart, and once if it overlaps."""

    def __init__(self):
        self.marks, self.compiler = [], []

    def begin(self, stage):
        self.marks.append((time.perf_counter(), stage))

    def listen(self):
        import jax.monitoring

        from jfbayes.inference.progress import Progress

        def compiled(event, seconds, **_):
            now = time.perf_counter()
            self.compiler += [(now - seconds, now, kind) for word, kind in COMPILER.items() if word in event]

        jax.monitoring.register_event_duration_secs_listener(compiled)
        Progress.begin = lambda _, label, total=None: self.begin(STAGES.get(label.split()[0].strip(","), "mode"))

    def seconds(self):
        ticks, found = np.arange(self.marks[0][0], time.perf_counter(), 0.001), defaultdict(float)
        stage = np.full(len(ticks), "", object)
        for start, name in self.marks:
            stage[ticks >= start] = name
        for start, stop, kind in sorted(self.compiler, key=lambda span: span[2] == "compilation"):
            stage[slice(*np.searchsorted(ticks, [start, stop]))] = kind
        return found | (pd.Series(stage).value_counts() / 1000).to_dict()


def _gradient(fit):
    """Milliseconds at the origin of the coordinates, the least of several tries."""
    from jfbayes.inference.compiling import Objective

    objective = Objective(fit._study.target("marginal"))
    z = np.zeros(objective.target.layout.size)
    return 1000 * min(timed(lambda: objective(z))[0] for _ in range(30))


def job(case, seed):
    began = time.perf_counter()
    import jfbayes as jf

    jf.FrailtyModel, jf.JointModel  # noqa: B018 (the package imports on first use)
    imports, clock = time.perf_counter() - began, Clock()
    warnings.simplefilter("ignore")
    model, data = CASES[case](jf)[:2]
    clock.listen()
    clock.begin("design")
    used = time.process_time()
    fit = model.sample(data, seed=seed, progress=False)
    clock.begin("summary")
    ess, ok = fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None), fit.diagnose().ok
    stages, steps = clock.seconds(), fit._sample.statistics["n_steps"].mean()
    found = {"seconds": sum(stages.values()), "cpu_seconds": time.process_time() - used, "ess": ess, "ok": bool(ok)}
    found |= {"import": imports, **stages, "warm_up_steps": fit._sample.settings["warmup"], "steps": steps}
    return found | {"peak_gb": peak_gb(), "gradient_ms": _gradient(fit), "jax": sys.modules["jax"].__version__}


def _run(case, commit, seed):
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            check_out(commit, folder)
        paths = {"JFBAYES_CACHE": f"{folder}/cache", "PYTHONPATH": os.pathsep.join([folder, str(ROOT)])}
        command = [sys.executable, "-P", "-m", "benchmarks.realistic", "--job", case, str(seed)]
        found = json.loads(subprocess.check_output(command, env=os.environ | paths, text=True).splitlines()[-1])
    row = {"case": case, "jax": found["jax"], "code": commit or "current"} | found
    return row | {"ess_per_second": row["ess"] / row["seconds"]}


def _median(rows):
    """The run whose effective draws a second are the median, with the verdicts of all."""
    middle = sorted(rows, key=lambda row: row["ess_per_second"])[len(rows) // 2]
    return middle | {"ok": all(row["ok"] for row in rows)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=RESULTS)
    parser.add_argument("--job", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        return print(json.dumps(job(options.job[0], int(options.job[1])), default=float))
    for case in options.cases or CASES:
        commits = [None, options.against] if options.against and case not in NEW else [None]
        runs = [[_run(case, commit, seed) for commit in commits] for seed in range(1, options.seeds + 1)]
        if len(rows := list(map(_median, zip(*runs, strict=True)))) > 1:
            rows[0]["ratio"] = rows[0]["ess_per_second"] / rows[1]["ess_per_second"]
        print((table := pd.DataFrame(rows).round(2)).to_string(index=False), flush=True)
        earlier = [pd.read_csv(options.out)] if options.out.exists() else []
        table = pd.concat([*earlier, table]).drop_duplicates(["case", "jax", "code"], keep="last")
        table.to_csv(options.out, index=False)


if __name__ == "__main__":
    main()
