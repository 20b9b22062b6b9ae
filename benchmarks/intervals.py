"""What unknown times cost: python -m benchmarks.intervals.

The pass mark: a gradient takes at most 10 times the CPU time of the same model's on exact times.
"""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import jfbayes as jf
from benchmarks import cohorts
from benchmarks.studies.calibration import intervals as calibration_intervals
from benchmarks.studies.calibration import weibull as calibration
from jfbayes.inference.compiling import Objective

RESULTS = Path(__file__).with_name("results") / "intervals.csv"
SIZE = 2000


def cases(rng):
    onset = calibration_intervals.MODEL
    visits = calibration_intervals.simulate(rng, calibration.draw_truth(rng, onset, calibration_intervals.PRIORS), SIZE)
    splines = onset.replace(recurrent=jf.Hazard("x + z", once=True), terminal="x + z + previous()")
    yield "onset, Weibull, gamma fixed", onset, visits
    yield "onset, Weibull, gamma free", onset.replace(fixed={}), visits
    yield "onset, splines, gamma free", splines.replace(fixed={}), visits
    steps = {"recurrent": jf.Hazard("x + z", jf.Piecewise(), once=True)}
    yield "onset, ten steps", onset.replace(**steps, terminal=jf.Hazard("x + z + previous()", jf.Piecewise())), visits

    rows = cohorts.simulated(SIZE, late=True)
    contacts = jf.read_events(
        rows.assign(alive=np.maximum(rows["start"], rows["stop"] - 1)[rows["death"] == 1]),
        **cohorts.COLUMNS,
        died_after="alive",
    )
    yield "death, recurrences, Weibull", cohorts.model(rows), contacts
    yield "death, recurrences, splines", cohorts.model(rows, "Spline"), contacts

    seen, x = rng.uniform(0, 2, SIZE), rng.integers(2, size=SIZE)
    dead = rng.exponential(size=SIZE) < seen
    status = jf.read_events({"t": seen, "d": dead, "l": seen * ~dead, "x": x}, stop="t", terminal="d", died_after="l")
    for baseline in (jf.Weibull(), jf.Spline(), jf.Piecewise()):
        model = jf.FrailtyModel(terminal=jf.Hazard("x", baseline), frailty=None)
        yield f"current status, {type(baseline).__name__}", model, status

    pbc = jf.dataset("pbcseq").assign(year=lambda f: f["day"] / 365.25, years=lambda f: f["futime"] / 365.25)
    roles = {"id": "id", "time": "year", "stop": "years", "terminal": ("status", 2), "censored": [0, 1]}
    linked = jf.JointModel({"bili": jf.Marker("log(bili) ~ year", "1 + year")}, jf.Hazard("value(bili)", jf.Weibull()))
    yield "death, linked marker", linked, jf.read_markers(pbc, **roles, died_after="year")


def milliseconds(studies):
    """The least of several alternating runs."""
    objectives, best = [Objective(study.target("marginal")) for study in studies], np.full(len(studies), np.inf)
    for _ in range(8):
        for index, objective in enumerate(objectives):
            z, started = np.zeros(objective.target.layout.size), time.process_time()
            for _ in range(20):
                objective(z)
            best[index] = min(best[index], (time.process_time() - started) * 50)
    return best


if __name__ == "__main__":
    rows = []
    for name, model, data in cases(np.random.default_rng(0)):
        exact = replace(data, last_alive=None, **({"last_free": None} if hasattr(data, "last_free") else {}))
        unknown, known = milliseconds([model._bind(data), model._bind(exact)])
        rows.append(
            {"case": name, "subjects": data.n_subjects, "ms": unknown, "exact_ms": known, "ratio": unknown / known}
        )
        print(rows[-1], flush=True)
    pd.DataFrame(rows).to_csv(RESULTS, index=False, float_format="%.3g")
