"""The spelling and the levels of completed data sets, which different runs of an imputation need not share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.tables.cells import code_key, is_text
from jfbayes.tables.columns import fold


def is_factor(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) or is_text(column)


def _in_each_table(sets: Sequence[Any], change: Callable[[list[Any]], list[pd.DataFrame]]) -> list[Any]:
    """The sets with new frames, for their own rows and for any visits beside them."""
    sets = [replace(data, frame=frame) for data, frame in zip(sets, change(list(sets)), strict=True)]
    if any(getattr(data, "visits", None) is None for data in sets):
        return sets
    visits = _in_each_table([data.visits for data in sets], change)
    return [replace(data, visits=table) for data, table in zip(sets, visits, strict=True)]


def _differing(tables: list[Any]) -> Iterator[tuple[str, list[pd.Series]]]:
    """The covariates that all the tables have, and not alike."""
    first = tables[0].frame
    for name in first.columns.difference(list(getattr(tables[0], "roles", {}).values()), sort=False):
        if all(name in table.frame and len(table.frame) == len(first) for table in tables):
            columns = [table.frame[name] for table in tables]
            if not all(column.equals(columns[0]) for column in columns):
                yield name, columns


def _key(value: Any) -> float | str:
    return code_key(fold(value).replace(" ", "").rstrip(".,;"))


def _respelt(columns: list[pd.Series]) -> list[pd.Series]:
    """Each level as the first set that has it spells it."""
    first = columns[0]
    levels = first.cat.categories.tolist() if first.dtype == "category" else first.dropna().unique().tolist()
    spelling, by_key = {level: level for level in levels}, {_key(level): level for level in levels[::-1]}
    for value in (value for column in columns for value in column.dropna().unique().tolist()):
        spelling.setdefault(value, by_key.setdefault(_key(value), value))
    found = [column.astype(object).map(spelling) for column in columns]
    if first.dtype != "category":
        return found
    return [
        column.astype(pd.CategoricalDtype([*dict.fromkeys(spelling.values())], first.cat.ordered)) for column in found
    ]


def spelt_alike(sets: Sequence[Any]) -> list[Any]:
    """The data sets with the first set's spelling of columns and of levels, since a model takes "z" and "Z" for one."""

    def renamed(tables: list[Any]) -> list[pd.DataFrame]:
        first, frames = tables[0].frame, []
        for table in tables:
            absent = {fold(name): name for name in first.columns if name not in table.frame}
            others = set(table.frame.columns) - {*first.columns, *getattr(table, "roles", {}).values()}
            frames.append(table.frame.rename(columns={name: absent.get(fold(name), name) for name in others}))
        return frames

    def respelt(tables: list[Any]) -> list[pd.DataFrame]:
        frames = [table.frame.copy(deep=False) for table in tables]
        for name, columns in _differing(tables):
            for frame, column in zip(frames, _respelt(columns) if is_factor(columns[0]) else columns, strict=True):
                frame[name] = column
        return frames

    return _in_each_table(_in_each_table(sets, renamed), respelt)


def with_every_level(sets: Sequence[Any]) -> list[Any]:
    """Placeholders from which to learn a design. Where a set lacks a level, one subject has it as in another set."""

    def lent(tables: list[Any]) -> list[pd.DataFrame]:
        frames, subject = [table.frame.copy(deep=False) for table in tables], tables[0].subject
        for name, columns in _differing(tables):
            codes, levels = pd.factorize(pooled := pd.concat(columns))
            if len(levels) > (limits.CENTRES if is_factor(pooled) else limits.FACTOR_LEVELS) or not len(codes):
                continue
            places = np.arange(len(codes)).reshape(len(columns), -1)
            for frame, rows in zip(frames, places.copy(), strict=True):
                for level in np.setdiff1d(codes, codes[rows]):
                    for lender, row in zip(*np.nonzero(codes[places] == level), strict=True):
                        moved = np.where(subject == subject[row], places[lender], rows)
                        if np.isin(codes[rows], codes[moved]).all():  # No other level may be lost.
                            rows = moved
                            break
                frame[name] = pooled.take(rows).array
        return frames

    return _in_each_table(sets, lent)


def restored(bound: Any, given: Any) -> Any:
    """A placeholder's data as a study keeps them, with the covariates of the set that it stood for."""

    def put_back(tables: list[Any]) -> list[pd.DataFrame]:
        frame, original = (table.frame for table in tables)
        return [frame.assign(**{name: original[name].array for name, _ in _differing(tables)}), original]

    return _in_each_table([bound, given], put_back)[0]
