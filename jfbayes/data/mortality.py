"""Each subject's population mortality, from a life table or a column of rates, for excess hazards."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.life_tables import Population
from jfbayes.errors import DataError, subjects, warn
from jfbayes.tables.columns import numbers

CONSTANT_RATE = (
    "A column of population rates gives only the rate at exit, so that rate is held constant over time here. "
    "Use population=life_table.match(...) for exact overall survival, residuals and checks."
)
CONSTANT_UNDER_RATIO = (
    "The ratio to the population's rates is estimated as if each subject's rate at exit had held since entry. If rates "
    "rose with age, that understates the ratio: use population=life_table.match(...)."
)


@dataclass(frozen=True)
class ConstantPaths:
    rates: np.ndarray

    def rate(self, times: np.ndarray) -> np.ndarray:
        return (self.rates * np.ones_like(times).T).T

    def cumulative(self, times: np.ndarray) -> np.ndarray:
        return self.rate(times) * times

    def inverse(self, cumulative: np.ndarray) -> np.ndarray:
        return cumulative / np.maximum(self.rate(cumulative), 1e-100)

    def changes(self, until: np.ndarray) -> Iterator[np.ndarray]:
        yield from ()

    def warn_if_outside(self, start: np.ndarray, stop: np.ndarray) -> None:
        """A constant has no edge."""


def paths(population: Population | str, frame: pd.DataFrame, ids: Callable[[np.ndarray], Any] | None = None) -> Any:
    """One path through the population's rates for each row."""
    if isinstance(population, Population):
        return population.paths(frame, ids)
    rates = numbers(frame, population, "population", ids)
    if (rates < 0).any():
        rows = np.flatnonzero(rates < 0)
        where = subjects(ids(rows)) if ids else f"row {rows[0]}"
        raise DataError(f"Column {population!r} has a negative rate for {where}. Give deaths per unit of time.")
    return ConstantPaths(rates)


def for_prediction(population: Population | str | None, frame: pd.DataFrame, start: np.ndarray, stop: Any) -> Any:
    """Paths for rows that are followed from start to stop, with warnings of what is assumed; or None."""
    if population is None:
        return None
    if isinstance(population, str):
        warn(CONSTANT_RATE)
    found = paths(population, frame)
    found.warn_if_outside(*(np.broadcast_to(t, len(frame)) for t in (start, stop)))
    return found
