"""The cost of multi-state curves against that of their fit: python -m benchmarks.state_speed [three] [six] [rows]

Pass marks:
- three, six: the default `occupancy` of all states, with its intervals, takes at most half the time of `sample` for
  three states and at most that time for six. Both for two rows of covariates, and standardised over the subjects.
- rows: from 100,000 rows to a million, no step's time for each row grows by more than half. The curve is
  standardised, at one time.

Times are processor seconds, and a first call includes its compilation. Set JFBAYES_CACHE to nothing to keep it so.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jfbayes as jf
from benchmarks.studies.simulators.moving_lives import Move, World, hospital
from jfbayes.errors import quietly

RESULTS = Path(__file__).with_name("results")
LIVING = ("well", "mild", "severe", "hospital", "rehabilitation")
SIX = World(
    {
        "worsening": Move(("well",), "mild", 2.0, 1.1, effect=-0.3),
        "recovery": Move(("mild",), "well", 1.0, 0.9, power=-0.3),
        "progression": Move(("mild",), "severe", 1.5, 1.2, power=0.5),
        "admission": Move(("severe",), "hospital", 0.5, effect=-0.3),
        "discharge": Move(("hospital",), "rehabilitation", 0.05, 1.3, "gap", -0.4),
        "return": Move(("rehabilitation",), "mild", 0.2, 1.5, "gap", -0.2),
        "death": Move(LIVING, "dead", 20.0, 1.2, in_states=(0.3, 1.0, 2.5, 1.0)),
    },
    0.5,
)


def seconds(call, *arguments, **options):
    started = time.process_time()
    result = call(*arguments, **options)
    return result, time.process_time() - started


def cohort(world, subjects):
    """The covariate is continuous, so that no two subjects share a curve."""
    rng = np.random.default_rng(subjects)
    return world.lives(rng, rng.normal(size=subjects), rng.uniform(2, 5, subjects), world.living[0])


def curves(world, mark):
    fit, sampling = seconds(world.model().sample, world.read(cohort(world, 1000)), seed=1, progress=False)
    for name, newdata in {"two rows": {"x": [0, 1]}, "standardised": None}.items():
        taken = seconds(fit.occupancy, newdata)[1]
        row = {"states": len(world.living) + 1, "curve": name, "fit": sampling, "occupancy": taken}
        yield row | {"ratio": taken / sampling, "passed": taken <= mark * sampling}


def rows():
    world, each = hospital(), {}
    for subjects in (21_000, 210_000):
        data, reading = seconds(world.read, table := cohort(world, subjects))
        fit, fitting = seconds(world.model().optimize, data)
        steps = {"read_states": reading, "optimize": fitting, "occupancy": seconds(fit.occupancy, times=4)[1]}
        steps["observed"] = seconds(jf.observed, data, "occupancy")[1]
        for step, taken in steps.items():
            growth = taken / len(table) / each.setdefault(step, taken / len(table))
            yield {"step": step, "rows": len(table), "seconds": taken, "growth": growth, "passed": growth <= 1.5}


PARTS = {"three": lambda: curves(hospital(), 0.5), "six": lambda: curves(SIX, 1.0), "rows": rows}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        with quietly():
            print(found := pd.DataFrame(PARTS[name]()))
        found.to_csv(RESULTS / f"state-speed-{name}.csv", index=False, float_format="%.3g")
