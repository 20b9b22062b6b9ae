"""Ids as text, for every reader, in an order that does not depend on the order of the rows."""

import re

import numpy as np
import pandas as pd

from jfbayes.errors import DataError, listing, warn
from jfbayes.tables.cells import distinct, label
from jfbayes.tables.columns import where

_DIGITS = re.compile(r"\d+")
_ROUNDED = re.compile(r"\d[.,]\d+E\+\d\d")


def read_ids(column: pd.Series, role: str) -> tuple[np.ndarray, np.ndarray]:
    """A code for each row, and the ids in natural order (P2 before P10)."""
    codes, values = distinct(column)
    if (codes < 0).any():
        raise DataError(
            f"Column {column.name!r} ({role}) is missing in {where(codes < 0, None)}. Every row needs one; "
            "in a file, NA counts as missing, so rename an id that is spelt that way."
        )
    if column.dtype.kind == "i" and min(values) >= 0:
        names, order = np.array(list(map(str, values)), dtype=object), np.argsort(values)
    else:
        if column.dtype.kind == "f" and np.abs(values).max() >= 2 ** (24 if column.to_numpy().itemsize == 4 else 53):
            raise _rounded(column, max(values))
        names = np.array([label(value) for value in values], dtype=object)
        if names.tolist() != values:  # 7 and "7" in one column are one subject.
            merged, names = pd.factorize(names)
            codes = merged[codes]
        order = _natural_order(names, column, role)
    rank = np.empty(len(order), dtype=np.int64)
    rank[order] = np.arange(len(order))
    return rank[codes], names[order]


def _natural_order(names: np.ndarray, column: pd.Series, role: str) -> np.ndarray:
    joined = "".join(names)
    if joined.isascii() and joined.isdigit() and max(map(len, names)) < 19:
        keys = names.astype(np.int64)
    else:
        if rounded := _ROUNDED.search(joined):
            raise _rounded(column, rounded[0])
        # A number sorts by its length, and then by its digits.
        padded = [_DIGITS.sub(_sortable, name.casefold()) for name in names]
        keys = np.array(padded, dtype=np.dtypes.StringDType())
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    if len(alike := np.flatnonzero(ordered[1:] == ordered[:-1])):
        by_text = np.argsort(names)
        order = by_text[np.argsort(keys[by_text], kind="stable")]
        warn(
            f"Column {column.name!r} ({role}) has values that differ only in case or leading zeros, such as "
            f"{listing(names[order[alike[0] : alike[0] + 2]])}. They are kept apart; if they are one, spell them alike."
        )
    return order


def _sortable(match: re.Match[str]) -> str:
    digits = match[0].lstrip("0")
    return f"{len(digits):02}{digits}"


def _rounded(column: pd.Series, example: object) -> DataError:
    return DataError(
        f"Column {column.name!r} has ids such as {example} that were stored as rounded numbers, so that different "
        "subjects may now share one. Export the ids again as text."
    )
