"""Rows sorted into named groups, such as strata or centres, with no column of a design for each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.errors import DataError, listing, suggestion
from jfbayes.formulas import design
from jfbayes.formulas.expressions import Column, parse_expression
from jfbayes.formulas.factors import missing_in, require_distinct
from jfbayes.tables.cells import code_key, distinct, label, spread
from jfbayes.tables.columns import Ids, find_column, where

UNKNOWN = -1


def _values(expression: str, frame: pd.DataFrame, role: str, ids: Ids) -> pd.Series:
    if isinstance(node := parse_expression(expression), Column):
        return frame[find_column(frame, node.name, role)]
    return pd.Series(design.response(expression, frame, ids), name=expression)


def _complete(expression: str, frame: pd.DataFrame, role: str, ids: Ids) -> pd.Series:
    column = _values(expression, frame, role, ids)
    if (missing := missing_in(column)).any():
        raise DataError(
            f"Column {column.name!r} ({role}) is missing in {where(missing, ids)}. Fill it in. With "
            'missing="drop" the model leaves those subjects out, a bias if being missing goes with the outcome.'
        )
    return column


def _sorted(column: pd.Series) -> list[Any]:
    values = distinct(column)[1]
    require_distinct(str(column.name), values)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().cat.categories.tolist()
    return sorted(values, key=label) if any(isinstance(value, str) for value in values) else sorted(values)


@dataclass(frozen=True)
class Grouping:
    """The combinations of some columns or expressions that the fitted data have."""

    expressions: tuple[str, ...]
    role: str
    levels: tuple[tuple[str, ...], ...]

    @classmethod
    def learn(cls, expressions: Sequence[str], frame: pd.DataFrame, role: str, ids: Ids, most: int) -> "Grouping":
        columns = [_complete(expression, frame, role, ids) for expression in expressions]
        orders = [{label(value): rank for rank, value in enumerate(_sorted(column))} for column in columns]
        rows = pd.concat(columns, axis=1).drop_duplicates()
        if len(rows) > most:
            raise DataError(
                f"{listing(expressions)} ({role}) makes {len(rows):,} groups, and the limit is {most:,}. Merge some."
            )
        found = {tuple(map(label, row)) for row in rows.itertuples(index=False)}
        ordered = sorted(found, key=lambda row: [order[cell] for order, cell in zip(orders, row, strict=True)])
        return cls(tuple(expressions), role, tuple(ordered))

    @property
    def labels(self) -> tuple[str, ...]:
        names = [expression.strip("`") for expression in self.expressions]
        return tuple(", ".join(map("=".join, zip(names, level, strict=True))) for level in self.levels)

    def codes(self, frame: pd.DataFrame, ids: Ids = None, *, open_ended: bool = False) -> np.ndarray:
        """Each row's group. If `open_ended`, a missing or new value is UNKNOWN, and otherwise an error."""
        read = _values if open_ended else _complete
        columns = [read(expression, frame, self.role, ids) for expression in self.expressions]
        joint = np.zeros(len(frame), np.int64)
        for column in columns:
            codes, values = distinct(column)
            joint = pd.factorize(joint * (len(values) + 1) + codes + 1)[0]
        first = np.unique(joint, return_index=True)[1]
        rows = list(zip(*(map(label, column.iloc[first].tolist()) for column in columns), strict=True))
        exact = {level: place for place, level in enumerate(self.levels)}
        loose = {tuple(map(code_key, level)): place for level, place in exact.items()}
        places = [exact.get(row, loose.get(tuple(map(code_key, row)), UNKNOWN)) for row in rows]
        if UNKNOWN in places and not open_ended:
            new = ", ".join(rows[places.index(UNKNOWN)])
            raise DataError(
                f"{new!r} is not among the fitted levels of {listing(self.expressions)} ({self.role}). "
                f"{suggestion(new, map(', '.join, self.levels))}"
            )
        return spread(places, joint, UNKNOWN, np.int32)
