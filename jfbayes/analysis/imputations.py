"""The imputed values of a fit's missing covariates, for its table of imputations and for their plot."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.analysis.draws import Draws, tails
from jfbayes.data.records import run_starts
from jfbayes.errors import ModelError
from jfbayes.formulas.factors import missing_in
from jfbayes.tables.cells import label

_USUAL_DRAWS, _AT_ONCE = 100, 500


class MissingValues(NamedTuple):
    """One column's missing values for some subjects, each as several candidates."""

    column: str
    ids: np.ndarray
    owner: np.ndarray  # Of each value, among the ids.
    values: np.ndarray  # Numbers, or places among the levels.
    shares: np.ndarray  # (draws, values)
    centre: np.ndarray  # The shares at the estimate, or their mean.


def lacking(data: Any, column: str) -> np.ndarray:
    return np.bincount(data.subject, missing_in(data.frame[column])) > 0


def places(column: pd.Series, levels: pd.Series) -> np.ndarray:
    return pd.Index(levels.map(label).astype(object)).get_indexer(column.astype(object).map(label))


def candidates(draws: Draws, data: Any, count: int | None) -> Iterator[MissingValues]:
    study, draws = draws.study, draws.thinned(_USUAL_DRAWS if count is None else count)
    if not (study.spec.imputes or study.completed):
        raise ModelError('This fit imputed nothing. That takes missing="impute", or a list of completed data sets.')
    who = np.flatnonzero(np.any([lacking(data, column) for column in study.imputed], axis=0))
    for first in range(0, len(who), _AT_ONCE):
        copies, owner, quantity = study.copies(group := data.subset(who[first : first + _AT_ONCE]), dense=True)
        shares = draws.evaluate(quantity)
        centre = shares.mean(axis=0) if draws.point is None else draws.mean(quantity)
        for column, levels in study.imputed.items():
            kept = (is_missing := lacking(group, column))[owner]
            if kept.any():
                filled = copies.frame[column].iloc[copies.first_rows[kept]]
                values = filled.to_numpy(float) if levels is None else places(filled, levels)
                place = (np.cumsum(is_missing) - 1)[owner[kept]]
                yield MissingValues(column, group.ids[is_missing], place, values, shares[:, kept], centre[kept])


def _continuous(missing: MissingValues, level: float) -> dict[str, Any]:
    """Each value's share is spread to either side of it."""
    order, ends = np.lexsort((missing.values, missing.owner)), run_starts(missing.owner)[1:]
    each = zip(*(np.split(array[order], ends) for array in (missing.values, missing.shares.mean(axis=0))), strict=True)
    lower, upper = np.transpose([np.interp(tails(level), np.cumsum(p) - p / 2, x) for x, p in each])
    estimate = np.bincount(missing.owner, missing.centre * missing.values)
    return {
        "id": missing.ids,
        "column": missing.column,
        "level": None,
        "estimate": estimate,
        "lower": lower,
        "upper": upper,
    }


def _discrete(missing: MissingValues, levels: pd.Series, level: float) -> dict[str, Any]:
    size, shown = len(levels), slice(len(levels) == 2, None)

    def chances(shares: np.ndarray) -> np.ndarray:
        return (
            np.bincount(missing.owner * size + missing.values, shares, len(missing.ids) * size)
            .reshape(-1, size)[:, shown]
            .ravel()
        )

    lower, upper = np.quantile([chances(each) for each in missing.shares], tails(level), axis=0)
    names = levels.to_numpy(object)[shown]
    index = {
        "id": np.repeat(missing.ids, len(names)),
        "column": missing.column,
        "level": np.tile(names, len(missing.ids)),
    }
    return index | {"estimate": chances(missing.centre), "lower": lower, "upper": upper}


def table(draws: Draws, data: Any, level: float, count: int | None) -> pd.DataFrame:
    tails(level)
    imputed, found = draws.study.imputed, []
    for missing in candidates(draws, data, count):
        levels = imputed[missing.column]
        found.append(pd.DataFrame(_continuous(missing, level) if levels is None else _discrete(missing, levels, level)))
    if not found:
        return pd.DataFrame(columns=["id", "column", "level", "estimate", "lower", "upper"])
    return pd.concat(found).sort_values("column", kind="stable", ignore_index=True)
