"""Those whose future is wanted: settings of the covariates, or subjects with a known past."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.frailties import History
from jfbayes.likelihood.process import Covariates


class Past(NamedTuple):
    """What happened to each row before its start."""

    history: Callable[[Values], History]  # In columns.
    counts: Mapping[str, np.ndarray]  # The events of each type, in this unit.
    zeros: Mapping[str, np.ndarray]  # When each gap clock last restarted, as a column.


class People(NamedTuple):
    frame: pd.DataFrame
    covariates: Mapping[str, Covariates]
    cure: np.ndarray | None
    start: np.ndarray  # A column, or one value for all.
    paths: Any = None  # The population's mortality, if it counts.
    frailty: tuple[float, ...] | None = None  # A known one.
    past: Past | None = None  # None: alive at the start, and free of any once-only event.
    cells: int | None = None  # Of a rough grid of times, if one will do.
