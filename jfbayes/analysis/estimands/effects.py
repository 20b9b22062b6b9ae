"""Covariates' and centres' effects, on the scale on which they are reported.

`fit.effect`, `fit.centres` and a fit's tables of effects call it.
"""

from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.analysis import wording
from jfbayes.analysis.draws import Draws
from jfbayes.analysis.estimands.request import curve_times, warn_past_data
from jfbayes.errors import ModelError, suggestion
from jfbayes.interface.study import Study
from jfbayes.likelihood.arrays import Quantity


def constant(study: Study, summary: pd.DataFrame) -> pd.DataFrame:
    """The coefficients that a report leads with, from a summary."""
    measures = {
        label: p.measure
        for label, (p, i) in study.rows.items()
        if p.measure and p.labels and (p.measure.intercept or p.labels[i] != "Intercept")
    }
    table = (
        summary.loc[list(measures)]
        .rename(columns={"mean": "estimate"})
        .filter(["estimate", "lower", "upper", "p_value"])
    )
    with np.errstate(over="ignore"):
        ratios = [label for label, measure in measures.items() if measure.ratio]
        table.loc[ratios, ["estimate", "lower", "upper"]] = np.exp(table.loc[ratios, ["estimate", "lower", "upper"]])
    return table.assign(measure=[measure.name for measure in measures.values()])


def _ratios(draws: Draws, quantity: Quantity, level: float) -> dict[str, np.ndarray]:
    """Summarised on the log scale, as the constant effects are."""
    return {name: np.exp(column) for name, column in draws.summarise(quantity, level).items()}


def over_time(draws: Draws, covariate: str, times: Any, hazard: str | None, level: float) -> pd.DataFrame:
    study = draws.study
    known = [*study.event_types, *study.causes, *study.dropouts]
    varying = {name: label for name, label in study.terms.varying() if covariate in (label, label.partition("[")[0])}
    hazard = next(iter(varying), known[0]) if hazard is None else hazard
    if hazard not in known:
        raise ModelError(f"hazard={hazard!r} is not in this model. {suggestion(hazard, known)}")
    if times is not None:
        warn_past_data(study, times := curve_times(times))
    times, quantity, gap = study.terms.effect(hazard, covariate, times)
    table = pd.DataFrame({"row": 0, "time": times} | _ratios(draws, quantity, level))
    table.attrs = {
        "label": f"Ratio of the {wording.rate(study, hazard)}",
        "time_label": wording.time_label(study.data, gap),
        "rows": [varying.get(hazard, covariate)],
        "level": level,
        "ratio": True,
    }
    return table


def centres(draws: Draws, level: float) -> pd.DataFrame:
    if not (found := draws.study.terms.centres()):
        raise ModelError("This model has no centre effects. Add (1 | centre) to a formula.")
    tables = [
        pd.DataFrame(
            {"hazard": name, "centre": effect.levels, "subjects": effect.sizes}
            | (_ratios if effect.ratio else Draws.summarise)(draws, itemgetter(effect.parameter), level)
        )
        for name, effect in found.items()
    ]
    table = pd.concat(tables, ignore_index=True)
    if differences := [name for name, effect in found.items() if not effect.ratio]:
        table["measure"] = np.where(table["hazard"].isin(differences), "difference in the marker", "ratio")
    table.attrs = {"column": next(iter(found.values())).column, "level": level}
    return table
