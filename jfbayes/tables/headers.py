"""Finding the header among title rows, and naming the columns, for the reader of each format."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd

from jfbayes.errors import DataError
from jfbayes.tables.cells import label, possible_marks
from jfbayes.tables.columns import UNITS, fold
from jfbayes.tables.dates import is_date

_TITLE_ROWS = 100


def find_header(rows: Sequence[Sequence[str]], expect: Collection[str]) -> tuple[int, int]:
    """The header's position, and how many of the expected names it has."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows[: 2 * _TITLE_ROWS]]
    usual = Counter(count for count in filled if count).most_common(1)[0][0] if any(filled) else 0
    # One cell may be empty, above R's row names.
    wide = next((place for place, count in enumerate(filled) if count >= max(usual - 1, min(usual, 2))), 0)
    wanted, best, found = {fold(name) for name in expect}, wide, 0
    for place, row in enumerate(rows[:_TITLE_ROWS] if wanted else []):
        hits = len(wanted.intersection(map(fold, row)))
        if hits > found and (hits > 1 or place >= wide):
            best, found = place, hits
        if found == len(wanted):
            break
    return best, found


def name_columns(frame: pd.DataFrame, header: Sequence[Any]) -> pd.DataFrame:
    """Give the columns distinct text names. A name that different columns share is refused only if it is used."""
    names: dict[str, int] = {}
    repeated = []
    for place, cell in enumerate(header):
        name = label(cell)
        if not name and frame.iloc[:, place].isna().all():
            continue
        name = name or f"column {place + 1}"
        if name in names:
            if frame.iloc[:, place].equals(frame.iloc[:, names[name]]):
                continue
            repeated.append(name)
            name = f"{name} (column {place + 1})"
        names[name] = place
    frame = frame.copy(deep=False) if len(names) == frame.shape[1] else frame.iloc[:, list(names.values())].copy()
    frame.columns = pd.Index(list(names))
    known = {"repeated": [*frame.attrs.get("repeated", []), *repeated], UNITS: frame.attrs.get(UNITS)}
    frame.attrs = {key: value for key, value in known.items() if value}
    return frame


def refuse_units(frame: pd.DataFrame, expect: Collection[str]) -> None:
    """Refuse a first row that has no number or date, and has a word above a column of them."""

    def is_value(cell: Any) -> bool:
        return is_date(cell) or bool(possible_marks([label(cell)]))

    first = frame.head(1).dropna(axis=1)
    if len(frame) < 3 or first.empty or any(map(is_value, first.iloc[0])):
        return
    below = {name: column.dropna() for name, column in frame.iloc[1:_TITLE_ROWS].items()}
    numeric = [name for name, cells in below.items() if len(cells) and all(map(is_value, cells))]
    if (worded := [name for name in numeric if name in first]) and set(map(fold, numeric)) & set(map(fold, expect)):
        raise DataError(
            f"The row under the header has {first[worded[-1]].iloc[0]!r} above the values of column {worded[-1]!r}, "
            "and no number. It looks like units or a second header. Delete it, so that the data follow the names."
        )


def drop_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    if not frame.shape[1] or not frame.iloc[:, 0].isna().any():
        return frame
    return frame.dropna(how="all").reset_index(drop=True)
