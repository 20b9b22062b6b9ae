"""Columns that the likelihood depends on though no formula need have them, as predictors of the blanks.

The covariates' model must be given all that the outcomes' is. Otherwise a covariate that goes with age, say, is imputed
as if the old who died were at no more risk from other causes than the young.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.data.life_tables import Population, lookup
from jfbayes.incomplete.columns import quoted
from jfbayes.tables.cells import code_key
from jfbayes.tables.columns import find_column, numbers

_MOST_LEVELS = 20  # More, like centres, count only if named in missing=.


class MatchedColumn(NamedTuple):
    term: str
    values: Callable[[pd.DataFrame], Any]  # What the term reads in the place of the column.


def _numbers(name: str, frame: pd.DataFrame) -> np.ndarray:
    return numbers(frame, name, "a predictor of the blanks")


def _codes(name: str, frame: pd.DataFrame) -> pd.Series:
    return frame[find_column(frame, name, "a predictor of the blanks")].astype(object).map(code_key)


def predictors(people: pd.DataFrame, rates: Population | str | None, window: Iterable[str]) -> dict[str, MatchedColumn]:
    """The predictors by column: those matched to the population's rates, and a window of ascertainment's ends."""
    found = {}
    for given in (*([rates] if isinstance(rates, str) else getattr(rates, "columns", ())), *window):
        name = find_column(people, given, "the model")
        if not isinstance(rates, Population) or given == rates.age or given not in rates.columns:
            logged = given == rates and _numbers(name, people).min() > 0
            found[name] = MatchedColumn(f"log({quoted(name)})" if logged else quoted(name), partial(_numbers, name))
        elif given == rates.year:
            found[name] = MatchedColumn(
                quoted(name), partial(lookup.years, name, ids=None, date_order=rates.date_order)
            )
        elif _codes(name, people).nunique() <= _MOST_LEVELS:
            found[name] = MatchedColumn(f"C({quoted(name)})", partial(_codes, name))
    return {name: each for name, each in found.items() if len(set(each.values(people))) > 1}


def rises_with_follow_up(rate: np.ndarray, follow_up: np.ndarray, others: np.ndarray) -> bool:
    """Whether a column of rates at exit gives away how long subjects lived, given the other predictors.

    It does once their age is among those. As a predictor it would then count the outcome twice.
    """
    both = np.column_stack([rate, follow_up])
    rate, follow_up = (both - others @ np.linalg.lstsq(others, both)[0]).T
    return bool(rate @ follow_up * np.sqrt(len(rate)) > 2 * np.linalg.norm(rate) * np.linalg.norm(follow_up))
