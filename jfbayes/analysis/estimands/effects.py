"""Covariates' effects, on the scale on which they are reported.

`fit.effect` and a fit's tables of effects call it.
"""

from typing import Any

import numpy as np
import pandas as pd

from jfbayes.analysis import wording
from jfbayes.analysis.draws import Draws
from jfbayes.analysis.estimands import thresholds
from jfbayes.analysis.estimands.by_chain import ByChain
from jfbayes.analysis.estimands.request import curve_times, warn_past_data
from jfbayes.errors import ModelError, suggestion
from jfbayes.interface.study import Study
from jfbayes.likelihood.arrays import Quantity
from jfbayes.likelihood.parameters import Measure

BASIS = "exp of a basis coefficient"


def measures_of(study: Study) -> dict[str, Measure]:
    """The coefficients that a report leads with, by label, each with what it is reported as."""
    shapes = study.terms.shapes()
    bases, lines = ({label for each in shapes for label in getattr(each, kind)} for kind in ("bases", "lines"))
    return {
        label: p.measure._replace(name=BASIS) if label in bases else p.measure
        for label, (p, i) in study.rows.items()
        if p.measure and p.labels and (p.measure.intercept or p.labels[i] != "Intercept") and label not in lines
    }


def constant(study: Study, summary: pd.DataFrame) -> pd.DataFrame:
    """Those coefficients as they are reported, from a summary."""
    measures = measures_of(study)
    table = (
        summary.loc[list(measures)]
        .rename(columns={"mean": "estimate"})
        .filter(["estimate", "lower", "upper", "p_value"])
    )
    with np.errstate(over="ignore"):
        ratios = [label for label, measure in measures.items() if measure.ratio]
        table.loc[ratios, ["estimate", "lower", "upper"]] = np.exp(table.loc[ratios, ["estimate", "lower", "upper"]])
    return table.assign(measure=[measure.name for measure in measures.values()])


def constant_thresholds(study: Study, given: Any) -> pd.DataFrame:
    """Each coefficient's `threshold` as it is reported, and the value of the `coefficient` at that threshold."""
    ratios = {label: measure.ratio for label, measure in measures_of(study).items()}
    cuts = thresholds.by_row(given, {label: _scale(ratio) for label, ratio in ratios.items()})
    coefficients = np.log(cuts, out=cuts.copy(), where=np.array(list(ratios.values()), bool))
    return pd.DataFrame({"threshold": cuts, "coefficient": coefficients}, list(ratios))


def constant_by_chain(draws: Draws) -> Any:
    study, measures = draws.study, measures_of(draws.study)
    values = study.table(draws.stack)[:, pd.Index(list(study.rows)).get_indexer(list(measures))]
    with np.errstate(over="ignore"):
        values = np.where([measure.ratio for measure in measures.values()], np.exp(values), values)
    return ByChain(draws).labelled(values, "effects", {"effect": list(measures)})


def _scale(ratio: bool) -> thresholds.Scale:
    return thresholds.RATIO if ratio else thresholds.ANY


def summarised(draws: Draws, quantity: Quantity, ratio: bool, level: float, threshold: Any) -> dict[str, np.ndarray]:
    """A ratio is summarised on the log scale, as the constant effects are."""
    cut = None if threshold is None else _scale(ratio).checked(threshold, "this effect")
    found = draws.summarise(quantity, level, threshold=np.log(cut) if ratio and cut else cut)
    if ratio:
        found |= {name: np.exp(found[name]) for name in ("estimate", "lower", "upper")}
    return found if cut is None else found | {"threshold": np.full(found["p_below"].shape, cut)}


def over_time(
    draws: Draws, covariate: str, times: Any, hazard: str | None, level: float, threshold: Any, summary: bool
) -> Any:
    study = draws.study
    known = [*study.event_types, *study.causes, *study.dropouts]
    varying = {name: label for name, label in study.terms.varying() if covariate in (label, label.partition("[")[0])}
    hazard = next(iter(varying), known[0]) if hazard is None else hazard
    if hazard not in known:
        raise ModelError(f"hazard={hazard!r} is not in this model. {suggestion(hazard, known)}")
    if times is not None:
        warn_past_data(study, times := curve_times(times))
    times, quantity, gap = study.terms.effect(hazard, covariate, times)
    label = f"Ratio of the {wording.rate(study, hazard)}"
    if not summary:
        return ByChain(draws).labelled(np.exp(draws.evaluate(quantity))[:, None], label, {"row": [0], "time": times})
    table = pd.DataFrame({"row": 0, "time": times} | summarised(draws, quantity, True, level, threshold))
    table.attrs = {
        "label": label,
        "time_label": wording.time_label(study.data, gap),
        "rows": [varying.get(hazard, covariate)],
        "level": level,
        "ratio": True,
    }
    if threshold is not None:
        table.attrs |= thresholds.approximation(draws.point)
    return table
