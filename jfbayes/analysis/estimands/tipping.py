"""How much worse, or better, those who left would have to fare for a trial's conclusion to change.

`fit.tipping_point` calls it.
"""

from typing import Any

import numpy as np
import pandas as pd

from jfbayes.analysis.draws import Draws
from jfbayes.analysis.estimands import contrasts
from jfbayes.analysis.estimands.thresholds import NO_EFFECT
from jfbayes.errors import ModelError

_USUAL_MULTIPLIERS = 2 ** np.arange(-2, 4.1, 0.5)
_USUAL_DRAWS = 1000  # Every multiplier has the same draws, so the curves are smooth.


def _multipliers(given: Any) -> tuple[float, ...]:
    try:
        numbers = np.append(np.asarray(_USUAL_MULTIPLIERS if given is None else given, dtype=float), 1.0)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not (np.isfinite(numbers) & (numbers > 0)).all() or not 2 <= len(np.unique(numbers)) <= 50:
        raise ModelError(f"multipliers must be up to 50 positive numbers, such as [1, 2, 4], not {given!r}.")
    return tuple(np.unique(numbers).tolist())


def crossing(multipliers: np.ndarray, lower: np.ndarray, upper: np.ndarray, null: float) -> float:
    """The multiplier nearest 1, on the log scale, at which the interval holds no effect. NaN if there is none."""
    logs, one = np.log(multipliers), int(np.searchsorted(multipliers, 1.0))
    margin = lower - null if lower[one] > null else null - upper  # Of the end that is nearer to no effect.
    if margin[one] <= 0:
        return 1.0
    found = []
    for outwards in (np.arange(one, len(logs)), np.arange(one, -1, -1)):
        if len(past := np.flatnonzero(margin[outwards] <= 0)):
            ends = outwards[[past[0], past[0] - 1]]
            found.append(np.interp(0.0, margin[ends], logs[ends]))
    return float(np.exp(min(found, key=abs))) if found else np.nan


def sweep(
    draws: Draws, trial: contrasts.Trial, multipliers: Any, newdata: Any, level: float, count: int | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The contrasts at each multiplier; and at 1, with their tipping points."""
    numbers = _multipliers(multipliers)
    table = contrasts.table(draws, trial, newdata, level, _USUAL_DRAWS if count is None else count, numbers)
    points = table.xs(1.0, level="multiplier")[["contrast", "estimate", "lower", "upper"]]
    tips = [
        crossing(
            np.array(numbers), rows["lower"].to_numpy(), rows["upper"].to_numpy(), NO_EFFECT[rows["contrast"].iloc[0]]
        )
        for _, rows in table.groupby(["estimand", "arm"], sort=False, observed=True)
    ]
    return table, points.assign(tipping_point=tips)
