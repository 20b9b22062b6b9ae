"""Forecasts for individual subjects, from their records up to a landmark. `fit.forecast` and `fit.accuracy` call it."""

from typing import Any

import numpy as np
import pandas as pd

from jfbayes.analysis.draws import Draws, Prediction, chunks, tails
from jfbayes.analysis.estimands import adaptive_accuracy, cautions
from jfbayes.analysis.estimands.request import curve_times, warn_past_data
from jfbayes.data.readers.new_subjects import read_like
from jfbayes.data.records import evenly_spaced
from jfbayes.data.withheld import Withheld, with_records
from jfbayes.errors import DataError, ModelError, counted, listing, subjects, suggestion, warn
from jfbayes.interface.spec import require_time
from jfbayes.interface.time_grid import FULL

_PILOT, _TRIAL_DRAWS = 100, 100  # The subjects and draws on which the rules for mean forecasts are chosen.


def chosen(study: Any, data: Any, ids: Any, *, alive: bool = False) -> Any:
    """The fit's own subjects or new ones, narrowed to `ids`. With `alive`, a table need not say who died."""
    like = study.data.empty if isinstance(study.data, Withheld) else study.data
    data = with_records(study.data) if data is None else read_like(like, data, alive=alive)
    study.observation.require_usable(data)
    if len(units := {data.time_unit, study.data.time_unit} - {None}) > 1:
        raise DataError(f"These data and the fit's are in different units, {listing(sorted(units))}. Use the fit's.")
    if ids is None:
        return data
    wanted = [str(one) for one in np.atleast_1d(ids)]
    if absent := sorted(set(wanted) - set(data.ids)):
        raise DataError(f"The data have no {subjects(absent)}. {suggestion(absent[0], data.ids[:10_000])}")
    return data.subset(pd.Index(data.ids).isin(wanted))


def alive_at(data: Any, landmark: float | None) -> tuple[Any, np.ndarray]:
    """The subjects who were under observation at the landmark, and each one's landmark."""
    require_time("landmark", landmark)
    at = data.exit if landmark is None else np.full(data.n_subjects, float(landmark))
    followed = (data.entry <= at) & (at <= data._seen_until) & ~(data.died & (at == data.exit))
    if not followed.any():
        raise ModelError(
            "None of these subjects is alive and under observation at the landmark. Choose an earlier one."
        )
    if not followed.all():
        warn(
            f"No forecast is made for {subjects(data.ids[~followed])}, not known to be alive and under observation "
            f"at the landmark. That leaves {counted(followed.sum(), 'subject')}."
        )
    return data.subset(followed), at[followed]


def planned(
    draws: Draws, data: Any, landmark: np.ndarray, ahead: np.ndarray, net: bool
) -> tuple[tuple[str, ...], Prediction, Prediction]:
    """The quantities' names, their cheapest accurate version, and the full one."""
    forecaster = draws.study.forecasts(data, landmark, ahead, net)
    whole = forecaster(FULL)
    full = Prediction(*whole[1:4])
    return (
        whole.names,
        adaptive_accuracy.coarsened(draws, lambda resolution: Prediction(*forecaster(resolution)[1:4]), full),
        full,
    )


def means(draws: Draws, count: int | None, data: Any, landmark: float, horizon: float) -> dict[str, np.ndarray]:
    """Each subject's mean forecast, by quantity. All must be under observation at the landmark."""

    def forecaster(group: Any) -> Any:
        return draws.study.forecasts(group, np.full(group.n_subjects, landmark), np.array([horizon]), False)

    used, resolution, parts = draws.thinned(_TRIAL_DRAWS if count is None else count), FULL, []
    if draws.point is None:  # An estimate needs no search for shorter rules.
        pilot = data.subset(evenly_spaced(data.n_subjects, _PILOT))
        make, share = forecaster(pilot), pilot.n_subjects / data.n_subjects
        resolution = adaptive_accuracy.resolution_for(used, lambda each: Prediction(*make(each)[1:4]), share)
        used = used if count else draws.for_a_mean(Prediction(*make(resolution)[1:4]).work / share)
    for group in chunks(data, 1000):
        made = forecaster(group)(resolution)
        parts.append(dict(zip(made.names, used.mean(Prediction(*made[1:4]))[..., 0], strict=True)))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def forecast(
    draws: Draws, data: Any, horizon: Any, landmark: float | None, net: bool, level: float, count: int | None
) -> pd.DataFrame:
    study, ahead = draws.study, curve_times(horizon, "horizon", data.n_subjects)
    tails(level)
    for caution in cautions.of_states(study):
        warn(caution)
    (data, at), tables, done = alive_at(data, landmark), [], 0
    warn_past_data(study, at + ahead.max())
    for group in chunks(data, 1000 * len(ahead)):
        landmarks, done = at[done : done + group.n_subjects], done + group.n_subjects
        names, cheap, full = planned(draws.thinned(count), group, landmarks, ahead, net)
        used = draws.thinned(count, cheap.cost * data.n_subjects / len(landmarks))
        summary, (subject, step) = (
            used.summarise(cheap, level, full),
            np.indices((len(landmarks), len(ahead))).reshape(2, -1),
        )
        for i, name in enumerate(names):
            columns = {
                "id": group.ids[subject],
                "quantity": name,
                "landmark": landmarks[subject],
                "horizon": ahead[step],
            }
            tables.append(pd.DataFrame(columns | {key: value[i].ravel() for key, value in summary.items()}))
    return pd.concat(tables).sort_values("quantity", kind="stable", ignore_index=True)
