"""Multi-state curves against a forward simulation of 400,000 lives: python -m benchmarks.accuracy.state_curves.

The pass mark: every occupancy, time in a state, mean number of moves and incidence of death, at four times in each
scenario, is within 4.5 Monte Carlo errors of the simulation's. Follow-up is 5.
"""

import zlib
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.studies.simulators.moving_lives import Move, World, hospital
from jfbayes.errors import quietly
from tests.support import known

RESULTS = Path(__file__).parents[1] / "results/accuracy/state-curves.csv"
LIVES, END, PASS_MARK = 400_000, 5.0, 4.5
_DEATHS_APART = {
    "death": Move(("home",), "dead", 10.0, 1.2),
    "death_in_hospital": Move(("hospital",), "dead", 2.0, 0.6, "gap", 0.7),
}
_RELAPSE = {
    "relapse": Move(("remission",), "relapsed", 1.5, 0.8, "gap", effect=-0.4),
    "admission": Move(("remission", "relapsed"), "hospital", 3.0, 1.0, power=0.8, in_states=(1.5,)),
    "response": Move(("relapsed",), "remission", 0.5, 2.0, "gap", -0.5),
    "discharge": Move(("hospital",), "relapsed", 0.05, 1.5, "gap", -0.3),
    "death": Move(("remission", "relapsed", "hospital"), "dead", 15.0, 1.1, in_states=(1.0, 2.5)),
}
# Each has a world, the first state, and a time and a state from which the curves start.
SCENARIOS = {
    "stays of 1/100": (hospital(), "home"),
    "stays of 1/1,000": (hospital(0.005), "home"),
    "calendar clock": (hospital(discharge={"clock": "calendar", "scale": 0.03, "shape": 0.9}), "home"),
    "all on the gap clock": (
        World(hospital(admission={"clock": "gap", "shape": 0.7}).moves | _DEATHS_APART, 0.6, "lognormal"),
        "hospital",
    ),
    "only death on the gap clock": (
        World(hospital(discharge={"clock": "calendar", "shape": 1.0}).moves | _DEATHS_APART, 0.8),
        "hospital",
    ),
    "steps and a sharp stay": (
        hospital(admission={"clock": "gap", "knots": (0.1, 1.0), "rates": (3.0, 1.0, 0.4)}, discharge={"shape": 5.0}),
        "hospital",
    ),
    "a large frailty": (hospital(theta=3.0, discharge={"power": 0.3}), "home"),
    "in hospital at time 2": (hospital(0.2), "home", 2.0, "hospital"),
    "four states": (World(_RELAPSE, 0.5), "remission"),
}


def compare(name, world, first, start=0.0, initial=None):
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    fit = known(world.model(), world.read(world.lives(rng, np.arange(400) % 2, END, first)), world.parameters())
    times = start + (END - start) * np.array([0.01, 0.2, 0.5, 1.0])
    curves = world.curves(fit, times, **({"alive_at": start, "initial": initial} if start else {}))
    rows = world.lives(rng, np.ones(LIVES), END, first)
    if start:
        rows = rows[rows["id"].isin(rows.query("start < @start <= stop and `from` == @initial")["id"])]
    for time in times:
        lives = world.outcomes(rows, time, start)
        table = pd.DataFrame({"curve": curves.loc[time], "simulated": lives.mean(), "error": lives.sem()})
        yield table.rename_axis(["quantity", "of"]).reset_index().assign(scenario=name, time=time, lives=len(lives))


if __name__ == "__main__":
    with quietly():
        found = pd.concat(table for name, scenario in SCENARIOS.items() for table in compare(name, *scenario))
    found["z"] = (found["curve"] - found["simulated"]) / np.maximum(found["error"], 1 / found["lives"])
    found.set_index(["scenario", "time"]).to_csv(RESULTS, float_format="%.6g")
    print(found.groupby("scenario", sort=False)["z"].agg(values="size", worst=lambda z: z.abs().max()).round(2))
    print("passed" if (found["z"].abs() < PASS_MARK).all() else "FAILED")
