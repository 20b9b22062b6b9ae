"""Speed and memory beside the peers: python -m benchmarks.speed [SECTION ...]. Run it on an idle machine.

Pass marks. Effective draws a second against plain NumPyro: 15 times with an empty cache, and 30 with a warm one or on
10,000 subjects. A spline's gradient: 1.3 times a Weibull's. A later fit by maximum likelihood: 30 times as fast as
SurPyval's. `approximate` on a million subjects: 5 times as long as MAP.
"""

import argparse
import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import cache
from itertools import product
from math import hypot
from pathlib import Path

import pandas as pd

from benchmarks import cohorts

RESULTS = Path(__file__).with_name("results") / "speed.csv"


class Bench:
    def __init__(self, folder):
        self.folder, self.cohort = folder, cache(self._cohort)

    def process(self, *arguments, cold=False):
        environment = os.environ | {
            "JFBAYES_CACHE": tempfile.mkdtemp(dir=self.folder) if cold else str(self.folder / "cache")
        }
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        began = time.perf_counter()
        done = subprocess.run(
            [sys.executable, *map(str, arguments)],
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        )
        return time.perf_counter() - began, done.stdout

    def job(self, *arguments, **options):
        seconds, output = self.process("-m", "benchmarks.jobs", *arguments, **options)
        return json.loads(output.splitlines()[-1]) | {"process_seconds": seconds}

    def _cohort(self, size, late=0):
        self.job("write_cohort", path := self.folder / f"cohort-{size}-{late}.csv", size, late)
        return path

    def shared_data(self):
        if cohorts.PEERS.is_dir():
            cohorts.readmission().to_csv(path := self.folder / "readmission.csv", index=False)
            yield "readmission", path
        else:
            print("Skipping readmission, which is not in ../shared.")
        yield "1,000 simulated", self.cohort(1000)

    def sampling(self):
        stan = (
            shutil.which("Rscript")
            and not subprocess.run(["Rscript", "-e", "library(rstan)"], capture_output=True).returncode
        )
        if not stan:
            print("Skipping Stan, which needs R's rstan.")
        for name, path in self.shared_data():
            for contender in ["jfbayes", "numpyro", *["stan"] * bool(stan)]:
                yield f"{name}: {contender}", self.rate(contender, path, cold=True)
            self.job("jfbayes_nuts", path, 0)
            yield f"{name}: jfbayes, warm disk cache", self.rate("jfbayes", path)
        for contender in ("jfbayes", "numpyro"):
            yield f"10,000 with delayed entry: {contender}", self.rate(contender, self.cohort(10_000, 1), True, 1)

    def programs(self):
        _, path = next(self.shared_data())
        yield "latent frailties: numpyro", self.rate("numpyro", path, cold=True)
        found, cases = {}, [("restated", "jfbayes"), *product(("default", "tied", "emax"), ("jfbayes", "numpyro"))]
        for seed, (case, sampler) in product(range(1, 10), cases):  # Interleaved, so that a slow minute hits all alike.
            if sampler == "numpyro" and seed % 3:  # Its runs are long, and so vary less.
                continue
            run = json.loads(self.process("-m", "benchmarks.programs", path, case, sampler, seed, cold=True)[1])
            found.setdefault(f"{case}: {sampler}", []).append(run | {"ess_per_second": run["ess"] / run["seconds"]})
        ranked = {name: sorted(runs, key=lambda run: run["ess_per_second"]) for name, runs in found.items()}
        medians = {name: runs[len(runs) // 2] for name, runs in ranked.items()}
        for name, run in medians.items():
            yield name, {key: run[key] for key in ("seconds", "ess", "ess_per_second")}
        one, other = medians["default: jfbayes"], medians["restated: jfbayes"]
        labels = [key.removeprefix("mean ") for key in one if key.startswith("mean ")]
        gaps = [
            abs(one[f"mean {x}"] - other[f"mean {x}"]) / hypot(one[f"error {x}"], other[f"error {x}"]) for x in labels
        ]
        yield "restated against default", {"largest_gap_in_monte_carlo_errors": max(gaps)}

    def rate(self, contender, path, cold=False, seeds=3):
        """The run with the median rate, since the least of many estimates of ESS is noisy."""
        runs = [self.job(f"{contender}_nuts", path, seed, cold=cold) for seed in range(1, seeds + 1)]
        runs = [run | {"ess_per_second": run["ess"] / run["seconds"]} for run in runs]
        return sorted(runs, key=lambda run: run["ess_per_second"])[seeds // 2]

    def gradients(self):
        for size, late in ((403, 0), (1000, 0), (10_000, 1), (100_000, 1)):
            yield f"{size:,} subjects", self.job("gradient", self.cohort(size, late), "Weibull", "Spline")
        yield "hazards", self.job("gradient_by_hazards")

    def likelihood(self):
        peer = importlib.util.find_spec("surpyval") is not None
        if not peer:
            print("Skipping SurPyval: pip install surpyval")
        for name, path in self.shared_data():
            for contender, repeats in [("jfbayes", 6), *[("surpyval", 2)] * peer]:
                yield f"{name}: {contender}, later fits", self.job(f"{contender}_mle", path, repeats)
                yield f"{name}: {contender}, one fit", self.job(f"{contender}_mle", path, 1)

    def start_up(self):
        for name, arguments in {
            "import numpyro, pandas": ["-c", "import numpyro, pandas"],
            "import jfbayes": ["-c", "import jfbayes"],
            "import jfbayes and its models": ["-c", "from jfbayes import FrailtyModel"],
            "jfbayes --help": ["-m", "jfbayes", "--help"],
        }.items():
            yield name, {"seconds": min(self.process(*arguments)[0] for _ in range(3))}
        yield "compilations, with new quantile knots", self.job("recompilations", cold=True)

    def scaling(self):
        for size in (10_000, 100_000, 1_000_000):
            yield f"MAP, {size:,} subjects", self.job("large_map", self.cohort(size, 1), cold=True)
        yield "approximate, 1,000,000 subjects", self.job("large_approximation", self.cohort(1_000_000, 1), cold=True)

    def others(self):
        yield "approximate against NUTS, 2,000 subjects", self.job("approximation", self.cohort(2000))
        yield "Breslow", self.job("breslow", cold=True)
        yield "marker gradient", self.job("marker_gradient")


def main():
    sections = ["sampling", "programs", "likelihood", "start_up", "gradients", "scaling", "others"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; all by default")
    chosen = parser.parse_args().sections or sections
    if set(chosen) - set(sections):
        parser.error(f"the sections are {', '.join(sections)}")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        for section in chosen:
            rows = []
            for case, figures in getattr(bench, section)():
                print(f"{case}: " + ", ".join(f"{name} {value:.6g}" for name, value in figures.items()), flush=True)
                rows += [(section, case, name, float(f"{value:.8g}")) for name, value in figures.items()]
            table = pd.DataFrame(rows, columns=["section", "case", "measure", "value"])
            others = [pd.read_csv(RESULTS).query("section != @section")] if RESULTS.exists() else []
            pd.concat([*others, table]).to_csv(RESULTS, index=False)


if __name__ == "__main__":
    main()
