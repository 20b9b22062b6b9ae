"""Hierarchical terms under default sampling: python -m benchmarks.hierarchical [CASE ...]. Run it on an idle machine.

Each fit is cold, in a process of its own, and beside the same model without the term. Pass marks: a clean verdict, at
most 5 times the time without, and a cost that grows no faster than the number of groups.
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.jobs import timed
from benchmarks.speed import RESULTS, Bench

MANY = " + ".join(f"x{j}" for j in range(40))
# The subjects, the groups, the formula with the term and without it, and the true addition to the log rate.
CASES = {
    "200 centres with slopes": (2000, 200, "x + (1 + x | centre)", "x", lambda p: 0.4 * p.a + 0.3 * p.b * p.x),
    "a true sd of 0": (2000, 200, "x + (1 + x | centre)", "x", lambda p: 0.0),
    "a smooth of a wave": (2500, 1, "x + s(age)", "x + age", lambda p: 0.5 * np.sin(p.age / 6)),
    "a smooth of a line": (2500, 1, "x + s(age)", "x + age", lambda p: 0.01 * (p.age - 60)),
    "3 effects among 40": (400, 1, MANY, MANY, lambda p: 0.4 * (p.x0 - p.x1 + p.x2)),
    **{f"{n:,} centres": (5 * n, n, "x + (1 | centre)", "x", lambda p: 0.4 * p.a) for n in (500, 5000)},
}


def cohort(subjects, groups, effect):
    import jfbayes as jf

    rng, centre = np.random.default_rng(0), np.arange(subjects) % groups
    people = pd.DataFrame(rng.normal(size=(subjects, 40))).add_prefix("x")
    people = people.assign(centre=centre, x=rng.integers(2, size=subjects), age=rng.uniform(30, 90, subjects))
    people = people.assign(a=rng.normal(size=groups)[centre], b=rng.normal(size=groups)[centre])
    people = people.assign(shift=effect(people) - 0.3 * people["x"])
    model = jf.FrailtyModel(jf.Hazard("offset(shift)", jf.Exponential()), jf.Hazard("1", jf.Exponential()))
    truth = {"theta": 0.5, "gamma": 0.7, "recurrent_log_rate": -0.3, "terminal_log_rate": -2.0}
    return model.simulate(people, truth, stop=3, seed=0)


def job(case, with_term):
    import jfbayes as jf

    subjects, groups, formula, plain, effect = CASES[case]
    priors = {"recurrent": jf.Horseshoe(nonzero=3)} if with_term and formula == plain else {}
    model, data = jf.FrailtyModel(formula if with_term else plain, "x", priors=priors), cohort(subjects, groups, effect)
    seconds, fit = timed(lambda: model.sample(data, seed=1, progress=False))
    verdict, steps = fit.diagnose(), fit._sample.statistics["n_steps"].mean()
    figures = {"seconds": seconds, "ok": verdict.ok, "steps": steps, "min_ess": verdict.metrics["min_ess_bulk"]}
    return figures | {"discarded": fit._sample.settings["discarded_divergences"]}


def main(cases):
    rows, path = [], RESULTS.with_name("hierarchical.csv")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        for case in cases or CASES:
            term, plain = (
                json.loads(bench.process("-m", "benchmarks.hierarchical", "--job", case, flag, cold=True)[1])
                for flag in (1, 0)
            )
            rows.append(
                {"case": case} | term | {"without": plain["seconds"], "ratio": term["seconds"] / plain["seconds"]}
            )
            print(rows[-1], flush=True)
    earlier = [pd.read_csv(path)] if path.exists() else []
    table = pd.concat([*earlier, pd.DataFrame(rows)]).drop_duplicates("case", keep="last")
    table.to_csv(path, index=False, float_format="%.4g")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--job"]:
        print(json.dumps({name: float(value) for name, value in job(sys.argv[2], int(sys.argv[3])).items()}))
    else:
        main(sys.argv[1:])
