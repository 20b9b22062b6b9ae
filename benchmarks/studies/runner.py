"""The command line that every study shares: run the scenarios, resuming, and write the tables."""

import argparse
import multiprocessing
import time
import zlib
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

import jfbayes as jf

BENCHMARKS = Path(__file__).parents[1]
RESULTS = BENCHMARKS / "results" / "studies"


@dataclass(frozen=True)
class Study:
    """Each scenario is a task for `jf.replicate`. `tabulate` turns all their rows into tables, by file name."""

    name: str
    scenarios: Mapping[str, Callable]
    tabulate: Callable[[str, pd.DataFrame], Mapping[str, pd.DataFrame]]
    replicates: int = 200
    costly: tuple[str, ...] = ()  # Scenarios that get half as many, for each time that they are named.

    def main(self, arguments=None):
        options = self._options(arguments)
        out = options.out or (RESULTS.with_name("calibration") if self.name.startswith("calibration") else RESULTS)
        store = (options.out or BENCHMARKS) / "replicates" / self.name
        # JAX's threads do not survive a fork.
        context = multiprocessing.get_context("spawn")
        found = []
        with ProcessPoolExecutor(options.workers, context) if options.workers > 1 else nullcontext() as executor:
            for name in options.scenarios:
                started = time.perf_counter()
                # The seed follows from the name, so nobody chooses it and no scenario depends on the others.
                seed = zlib.crc32(f"{self.name}/{name}".encode())
                count = max(1, options.replicates // 2 ** self.costly.count(name))
                rows = jf.replicate(self.scenarios[name], count, seed=seed, executor=executor, directory=store / name)
                if "error" in rows:
                    raise RuntimeError(f"The simulator of {name} failed: {rows['error'].dropna().iloc[0]}")
                found.append(rows.assign(scenario=name))
                print(f"{self.name} {name}: {time.perf_counter() - started:.0f} s", flush=True)
        out.mkdir(parents=True, exist_ok=True)
        for name, table in self.tabulate(self.name, pd.concat(found, ignore_index=True)).items():
            table.to_csv(out / f"{name}.csv", index=False, float_format="%.5g")
            print(f"Wrote {out / name}.csv")

    def _options(self, arguments):
        parser = argparse.ArgumentParser(description=f"Run the study {self.name}.")
        names = list(self.scenarios)
        parser.add_argument("--replicates", type=int, default=self.replicates, help="default: %(default)s a scenario")
        parser.add_argument("--scenarios", nargs="+", choices=names, default=names, metavar="NAME", help="%(choices)s")
        parser.add_argument("--workers", type=int, default=1, help="processes; the results do not depend on it")
        parser.add_argument("--out", type=Path, help="a folder for the tables and replicates of a trial run")
        options = parser.parse_args(arguments)
        if options.out is None and (options.replicates < self.replicates or options.scenarios != names):
            parser.error("a partial run would overwrite the committed tables; give --out")
        return options
