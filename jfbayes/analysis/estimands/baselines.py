"""The fitted baseline rates, which `fit.baselines` returns."""

from typing import Any

import numpy as np
import pandas as pd

from jfbayes.analysis import wording
from jfbayes.analysis.draws import Draws
from jfbayes.analysis.estimands import thresholds
from jfbayes.analysis.estimands.by_chain import ByChain
from jfbayes.errors import ModelError


def table(draws: Draws, level: float, threshold: Any, summary: bool) -> Any:
    """Each process's rate at the mean covariates and a frailty of 1; for Breslow, its cumulative rate."""
    study, tables, labels = draws.study, [], {}
    if not (baselines := study.terms.baselines()):
        raise ModelError("This model has no baselines. Use hazard().")
    stratified = any(baseline.stratum for baseline in baselines)
    cut = None if threshold is None else thresholds.POSITIVE.checked(threshold, "a baseline")
    for name, stratum, times, quantity, cumulative, gap in baselines:
        columns = {"process": name} | ({"stratum": stratum or "all"} if stratified else {}) | {"time": times}
        columns |= draws.thinned(None).summarise(quantity, level) if summary else {}
        columns |= {} if cut is None else {"threshold": cut, "p_below": draws.probability_below(quantity, cut)}
        tables.append(pd.DataFrame(columns))
        noun = wording.rate(study, name)
        labels[name] = {
            "label": f"Cumulative {noun}"
            if cumulative
            else f"{wording.sentence(noun)} (per {wording.rate_unit(study.data)})",
            "time_label": wording.time_label(study.data, gap),
        }
    result = pd.concat(tables, ignore_index=True)
    if not summary:
        values = np.hstack([draws.evaluate(baseline.quantity) for baseline in baselines])
        array = ByChain(draws).labelled(values, "baselines", {"row": np.arange(len(result))})
        return array.assign_coords({name: ("row", result[name].tolist()) for name in result})
    result.attrs = {"processes": labels, "level": level}
    if cut is not None:
        result.attrs |= thresholds.approximation(draws.point)
    return result
