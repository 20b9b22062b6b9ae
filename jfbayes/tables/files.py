"""From a path, or a frame of any library, to a tidy DataFrame. Every table that a user gives comes in here."""

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.errors import DataError
from jfbayes.tables import formats
from jfbayes.tables.cells import holds_codes, tidy_columns
from jfbayes.tables.columns import fold
from jfbayes.tables.decoding import decode, existing_file, read_bytes, read_text
from jfbayes.tables.delimited import read_delimited
from jfbayes.tables.dtypes import from_arrow_table, with_plain_types
from jfbayes.tables.headers import name_columns, refuse_units
from jfbayes.tables.workbooks import is_workbook, read_workbook

__all__ = ["as_frame", "read_table", "read_text"]

FILE_OPTIONS = ("encoding", "decimal", "sheet")  # The arguments of `read_table` that every reader passes on.


def read_table(
    source: Any,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    text: Collection[str] = (),
    expect: Collection[str] = (),
) -> pd.DataFrame:
    """A table with trimmed names and cells, typed columns and a RangeIndex. The source is never changed.

    `text` names the columns, such as ids, that must stay as they are written. `expect` names columns that
    should be there, which helps to find the header, the separator and the worksheet.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f'decimal must be "." or ",", not {decimal!r}.')

    def from_content(content: bytes | str, name: str) -> pd.DataFrame:
        raw, codec = (content.encode(errors="replace"), "utf-8") if isinstance(content, str) else (content, encoding)
        if is_workbook(raw):
            with as_data_error(name):
                return read_workbook(raw, name, sheet=sheet, decimal=decimal, text=text, expect=expect)
        if sheet is not None:
            raise DataError(f"sheet= is for workbooks and R files, but {name} is text.")
        return read_delimited(decode(raw, name, codec), name, decimal=decimal, text=text, expect=expect)

    if isinstance(source, str | os.PathLike):
        path = existing_file(source)
        if reader := formats.READERS.get(path.suffix.lower()):
            with as_data_error(path.name):
                source = reader(path, encoding=encoding, sheet=sheet, expect=expect)
            frame = _from_typed(source, decimal, text, from_file=True)
        else:
            frame = from_content(read_bytes(path), path.name)
    elif callable(getattr(type(source), "read", None)):
        frame = from_content(source.read(), "the file")
    else:
        frame = _from_typed(source, decimal, text, from_file=False)
    if expect:
        refuse_units(frame, expect)
    return frame


def _from_typed(source: Any, decimal: str | None, text: Collection[str], from_file: bool) -> pd.DataFrame:
    """A tidy frame from one that tells text from numbers itself."""
    with as_data_error("The data"):
        frame = _to_pandas(source)
    if len(frame) > limits.ROWS:
        raise DataError(f"The table has {len(frame):,} rows, and the limit is {limits.ROWS:,}.")
    if isinstance(frame.columns, pd.MultiIndex):
        raise DataError("The table has several levels of column names. Give each column one name.")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    frame = name_columns(frame, frame.columns.tolist())
    frame.index = pd.RangeIndex(len(frame))
    with as_data_error("The data"):
        frame = with_plain_types(frame)
    text = [column for column in frame.columns if fold(column) in map(fold, text)]
    if from_file and decimal is None:  # The file says that these are text, and a blank cell does not change that.
        text += [column for column in frame.columns if holds_codes(frame[column])]
    return tidy_columns(frame, typed=True, decimal=decimal, text=text, doubt="mixed")


def as_frame(source: Any, **options: Any) -> pd.DataFrame:
    """New data as a DataFrame: from a frame of any library, a dict of lists or scalars, one row, or a path."""
    if isinstance(source, pd.Series):
        source = pd.DataFrame([source.to_dict()])
    elif isinstance(source, Mapping) and not any(pd.api.types.is_list_like(value) for value in source.values()):
        source = pd.DataFrame([dict(source)], index=[0])
    return read_table(source, **options)


@contextmanager
def as_data_error(name: str) -> Iterator[None]:
    try:
        yield
    except (DataError, MemoryError, Warning):
        raise
    except Exception as error:  # Each library has exceptions of its own for damaged input.
        raise DataError(f"{name} could not be read as a table: {str(error) or type(error).__name__}") from error


def _to_pandas(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, Mapping):
        return pd.DataFrame(dict(source))
    if isinstance(source, list) and source and all(isinstance(row, Mapping) for row in source):
        return pd.DataFrame(source)
    if isinstance(source, np.ndarray) and source.dtype.names:
        return pd.DataFrame(source)
    if type(source).__module__.startswith("polars") and hasattr(source, "lazy"):
        return pd.DataFrame({column.name: _from_polars(column) for column in source.lazy().collect()})
    if type(source).__module__.startswith("pyarrow") and hasattr(source, "schema") and hasattr(source, "to_pandas"):
        return from_arrow_table(source)
    if hasattr(source, "to_pandas") and isinstance(frame := source.to_pandas(), pd.DataFrame):
        return frame
    raise DataError(f"The data must be a path or a data frame, not {type(source).__name__}.")


def _from_polars(column: Any) -> Any:
    """Polars' own conversion needs pyarrow, and orders a Categorical's levels by the rows' order."""
    kind = column.dtype.base_type().__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    plain = column.dtype.is_float() or column.dtype.is_integer() or kind in ("Date", "Duration")
    return column.to_numpy() if plain else pd.Series(column.to_list())
