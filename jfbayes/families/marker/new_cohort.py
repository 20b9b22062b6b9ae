"""A simulated table of measurements, from a table of subjects."""

from typing import Any

import numpy as np

from jfbayes.data.markers import MarkerData
from jfbayes.data.readers.markers import read_markers
from jfbayes.errors import ModelError
from jfbayes.families.marker import simulation
from jfbayes.families.marker.spec import MarkerSpec
from jfbayes.families.marker.study import MarkerStudy
from jfbayes.interface.cohorts import Time, people, selected
from jfbayes.randomness import generator


def simulate(
    spec: MarkerSpec,
    subjects: Any,
    parameters: Any,
    time: str,
    visits: Any,
    stop: Time,
    entry: Time,
    unselected: str,
    seed: int | None,
    time_unit: str | None,
) -> MarkerData:
    response, offsets = spec.response.strip("` "), np.asarray(visits, dtype=float)
    if not (response.replace(".", "_").isidentifier() or spec.response.startswith("`")):
        raise ModelError(f"Simulation needs a plain column on the left of the marker formula, not {spec.response!r}.")
    if offsets.ndim != 1 or not len(offsets) or not (offsets >= 0).all():
        raise ModelError("visits must be a list of times since entry, such as [0, 1, 2].")
    frame = people(subjects, [time, response, "death"], entry=entry, stop=stop)
    planned = frame.iloc[np.repeat(frame.index, len(offsets) + 1)].reset_index(drop=True)
    planned[time] = planned["entry"] + np.tile(np.append(np.nan, offsets), len(frame))  # NaN keeps the unmeasured.
    planned = planned[~(planned[time] > planned["stop"])].assign(**{response: lambda rows: rows[time], "death": 0})
    roles = {"id": "id", "time": time, "stop": "stop", "terminal": "death", "entry": "entry"}
    study, rng = MarkerStudy(spec, read_markers(planned, **roles)), generator(seed, "simulate")
    data, values, rows = study.data, study.values(parameters), study.measured
    kept = selected(lambda: simulation.selection_probability(study, values), unselected, data.n_subjects, rng)
    schedule = simulation.PlannedVisits(data.subject[rows], rows, data.time[rows], study.x["marker"], study.x["random"])
    outcome = simulation.run(study, schedule, values, data.exit, rng)
    y = np.full(len(data.time), np.nan)
    y[rows[outcome.attended]] = outcome.y[outcome.attended]
    measured = np.bincount(data.subject, ~np.isnan(y)) > 0
    written = kept[data.subject] & np.where(measured[data.subject], ~np.isnan(y), np.isnan(data.time))
    table = data.frame.assign(
        **{response: y, "stop": outcome.exit[data.subject], "death": 1 * outcome.died[data.subject]}
    )
    return read_markers(table[written], **roles, time_unit=time_unit)
