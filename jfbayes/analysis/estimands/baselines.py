"""The fitted baseline rates, which `fit.baselines` returns."""

import pandas as pd

from jfbayes.analysis import wording
from jfbayes.analysis.draws import Draws
from jfbayes.errors import ModelError


def table(draws: Draws, level: float) -> pd.DataFrame:
    """Each process's rate at the mean covariates and a frailty of 1; for Breslow, its cumulative rate."""
    study, tables, labels = draws.study, [], {}
    if not (baselines := study.terms.baselines()):
        raise ModelError("This model has no baselines. Use hazard().")
    stratified = any(baseline.stratum for baseline in baselines)
    for name, stratum, times, quantity, cumulative, gap in baselines:
        columns = {"process": name} | ({"stratum": stratum or "all"} if stratified else {}) | {"time": times}
        tables.append(pd.DataFrame(columns | draws.thinned(None).summarise(quantity, level)))
        noun = wording.rate(study, name)
        labels[name] = {
            "label": f"Cumulative {noun}"
            if cumulative
            else f"{wording.sentence(noun)} (per {wording.rate_unit(study.data)})",
            "time_label": wording.time_label(study.data, gap),
        }
    result = pd.concat(tables, ignore_index=True)
    result.attrs = {"processes": labels, "level": level}
    return result
