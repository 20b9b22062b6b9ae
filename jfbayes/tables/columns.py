"""Finding a column, and reading numbers from it, for the readers and formulas."""

import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.errors import KEEP_SUBJECTS, DataError, counted, listing, subjects, suggestion
from jfbayes.tables.cells import distinct, is_blank, label, plain_number, possible_marks, spread

Ids = np.ndarray | Callable[[np.ndarray], Any] | None
UNITS = "jfbayes units"  # In a frame's attrs: the unit of each column of durations that are held as plain numbers.


def fold(name: Any) -> str:
    """A name without its case, its spare spaces, or the way that its accents are encoded."""
    return " ".join(unicodedata.normalize("NFKC", label(name)).casefold().split())


def find_column(frame: pd.DataFrame, name: Any, role: str) -> str:
    """The frame's own name for a column: an exact match, or else the only one that differs just in case."""
    if not isinstance(name, str):
        raise DataError(f"{role} must be the name of a column, not {type(name).__name__} {str(name)[:40]!r}.")
    columns = frame.columns.tolist()
    found = [c for c in columns if c == name] or [c for c in columns if fold(c) == fold(name)]
    if not found:
        raise DataError(f"The data have no column {name!r} (needed for {role}). {suggestion(name, columns)}")
    if len(found) > 1:
        raise DataError(f"{name!r} (needed for {role}) could be any of the columns {listing(found)}. Rename them.")
    if found[0] in frame.attrs.get("repeated", ()):
        raise DataError(f"Several different columns are called {name!r} (needed for {role}). Rename or remove one.")
    column = frame[found[0]]
    if column.dtype == object and any(isinstance(cell, list | dict | np.ndarray) for cell in column.array[:100]):
        raise DataError(
            f"Column {name!r} (needed for {role}) has a list or a record in each cell, and needs one value. Make a "
            "column of the element that you mean, or give each element a row, as DataFrame.explode does."
        )
    return found[0]


def where(bad: np.ndarray, ids: Ids) -> str:
    """Words that locate the rows of a mask: by subject if possible."""
    rows = np.flatnonzero(bad)
    if ids is None:
        return f"{counted(len(rows), 'row')} (data row {listing((rows + 1).tolist())})"
    return f"{counted(len(rows), 'row')} of {subjects(ids(rows) if callable(ids) else np.asarray(ids)[rows])}"


def floats(column: pd.Series, role: str, ids: Ids = None) -> np.ndarray:
    """A column as floats, with NaN where it is missing. Words and dates are refused."""
    if column.dtype.kind in "iufb":
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if column.dtype.kind in "mM":
        raise DataError(f"Column {column.name!r} ({role}) holds dates or durations. Convert it to numbers.")
    codes, values = distinct(column)
    texts = [label(int(value) if isinstance(value, bool) else value) for value in values]
    parsed = [np.nan if is_blank(text) else plain_number(text) for text in texts]
    words = [text for text, number in zip(texts, parsed, strict=True) if number is None]
    if words:
        bad = spread([number is None for number in parsed], codes, False, bool)
        remedy = "Correct those cells, or empty them if the value is missing."
        if possible_marks(words):
            remedy = 'The decimal mark is unclear: use one throughout, and read with decimal="," or decimal=".".'
        raise DataError(
            f"Column {column.name!r} ({role}) must hold numbers, but has {listing(words)} in {where(bad, ids)}. "
            + remedy
        )
    return spread(parsed, codes, np.nan, float)


def require_finite(values: np.ndarray, name: str, role: str, ids: Ids, *, allow_missing: bool = False) -> None:
    if not allow_missing and (missing := np.isnan(values)).any():
        raise DataError(f"Column {name!r} ({role}) is missing in {where(missing, ids)}. Fill it in. {KEEP_SUBJECTS}")
    if (infinite := np.isinf(values)).any():
        raise DataError(f"Column {name!r} ({role}) is infinite in {where(infinite, ids)}. Give finite values.")


def numbers(frame: pd.DataFrame, name: str, role: str, ids_by_row: Ids = None) -> np.ndarray:
    """A complete column of finite numbers."""
    name = find_column(frame, name, role)
    values = floats(frame[name], role, ids_by_row)
    require_finite(values, name, role, ids_by_row)
    return values
