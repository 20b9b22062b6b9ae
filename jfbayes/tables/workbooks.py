"""Excel's workbooks, new and old, for `files.read_table`."""

import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from io import BytesIO, StringIO
from itertools import islice
from typing import Any

import pandas as pd

from jfbayes.errors import DataError
from jfbayes.tables.binary import choose, library
from jfbayes.tables.cells import label, tidy_columns
from jfbayes.tables.columns import fold
from jfbayes.tables.headers import drop_empty_rows, find_header, name_columns

_XLSX, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(content: bytes) -> bool:
    return content.startswith((_XLSX, _XLS))


@contextmanager
def _sheets(content: bytes, name: str) -> Iterator[dict[str, Callable[..., pd.DataFrame]]]:
    """For each sheet, a function that gives its cells, or those of its first `nrows` rows."""
    if content.startswith(_XLS):
        xlrd = library("xlrd", "old-style Excel")  # Called directly, since pandas is dropping it.
        try:
            old = xlrd.open_workbook(file_contents=content, logfile=StringIO())
        except Exception as error:  # A protected xlsx file begins like an xls file.
            raise DataError(f"{name} is damaged or has a password ({error}). Save it as plain xlsx or CSV.") from None
        yield {sheet.name: partial(_old_cells, xlrd, sheet) for sheet in old.sheets()}
        return
    library("openpyxl", "Excel")
    options: dict[str, Any] = {"header": None, "dtype": object, "keep_default_na": False, "na_values": [""]}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles, which do not matter here.
        with pd.ExcelFile(BytesIO(content), engine="openpyxl") as book:
            yield {str(title): partial(pd.read_excel, book, title, **options) for title in book.sheet_names}


def _old_cells(xlrd: Any, sheet: Any, nrows: int | None = None) -> pd.DataFrame:
    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, sheet.book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return None if cell.ctype == xlrd.XL_CELL_ERROR or cell.value == "" else cell.value

    return pd.DataFrame([list(map(value, row)) for row in islice(sheet.get_rows(), nrows)], dtype=object)


def read_workbook(
    content: bytes, name: str, *, sheet: str | int | None, decimal: str | None, text: Collection[str], expect: Any
) -> pd.DataFrame:
    with _sheets(content, name) as sheets:
        tops = {title: read(nrows=200) for title, read in sheets.items()}
        headers = {
            title: find_header([["" if pd.isna(c) else label(c) for c in row] for row in top.to_numpy()], expect)
            for title, top in tops.items()
        }
        title = choose({key: -1 if tops[key].empty else hits for key, (_, hits) in headers.items()}, sheet, name)
        cells = sheets[title]()
    if cells.empty:
        raise DataError(f"Sheet {title!r} of {name} is empty.")
    place = headers[title][0]
    header = ["" if pd.isna(cell) else cell for cell in cells.iloc[place]]
    frame = name_columns(cells.iloc[place + 1 :].reset_index(drop=True), header)
    text = [column for column in frame.columns if fold(column) in map(fold, text)]
    return drop_empty_rows(tidy_columns(frame, typed=False, decimal=decimal, text=text, doubt="mixed"))
