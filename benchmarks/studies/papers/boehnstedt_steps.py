"""The cause of the stepped fit's bias at gamma = -0.5 in the study of Böhnstedt et al.

The cause: the recurrence rate rises within each step, and a flat step cannot. With a negative gamma, the survivors grow
frailer with age, so the fit imitates the rise by a larger theta. A shift is a fit's theta less the smooth fit's on the
same data. The cause is wrong unless, each time as a share of the shift with ten steps in `rising`:

1. steps in recurrence alone give over two thirds of it, and steps in death alone under a third;
2. thirty steps give under a third;
3. a flat recurrence rate gives under a third, and a falling one gives the opposite sign.
"""

from dataclasses import replace
from functools import partial

import jfbayes as jf
from benchmarks.studies import fitting
from benchmarks.studies.papers import boehnstedt
from benchmarks.studies.runner import Study
from benchmarks.studies.simulators import histories

TEN, THIRTY = (jf.Hazard("x", jf.Piecewise(intervals=count)) for count in (10, 30))
SMOOTH = jf.FrailtyModel(jf.Hazard("x", jf.Gompertz()), jf.Hazard("x", jf.Spline(intervals=1, degree=2)), origin=75)
FITS = {
    "smooth": SMOOTH,
    "ten steps": SMOOTH.replace(recurrent=TEN, terminal=TEN),
    "steps in recurrence": SMOOTH.replace(recurrent=TEN),
    "steps in death": SMOOTH.replace(terminal=TEN),
    "thirty steps": SMOOTH.replace(recurrent=THIRTY, terminal=THIRTY),
}


def task(growth, fits, rng):
    scenario = replace(boehnstedt.SCENARIOS["negative-large"], growth=growth)
    data = jf.read_events(scenario.simulate(rng), **histories.COLUMNS)
    return fitting.estimates(
        dict(list(FITS.items())[:fits]), data, {"theta": boehnstedt.THETA, "gamma": scenario.gamma}
    )


def tabulate(name, rows):
    keys, rows = ["scenario", "parameter"], rows[rows["status"] == "converged"]
    smooth = rows[rows["method"] == "smooth"].set_index([*keys, "replicate"])["estimate"].rename("smooth")
    rows = rows.join(smooth, on=[*keys, "replicate"]).eval("bias = estimate - truth").eval("shift = estimate - smooth")
    measures = {"fits": ("bias", "size"), "bias": ("bias", "mean"), "bias_mcse": ("bias", "sem")}
    measures |= {"shift": ("shift", "mean"), "shift_mcse": ("shift", "sem")}
    return {name: rows.groupby([*keys, "method"], sort=False).agg(**measures).reset_index()}


SCENARIOS = {"rising": partial(task, 0.045, 5), "flat": partial(task, 1e-9, 2), "falling": partial(task, -0.045, 2)}
STUDY = Study("boehnstedt_steps", SCENARIOS, tabulate, 60)

if __name__ == "__main__":
    STUDY.main()
