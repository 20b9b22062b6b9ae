"""A column of any type as one array of numbers and a description in JSON, with no pickle, and back again."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

_ZONED = re.compile(r"datetime64\[(\w+), (?:tzfile\('(?:.*zoneinfo/)?(.+)'\)|(.+))\]")


def plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | bool | int | float) else str(value)


def pack(column: pd.Series) -> tuple[dict[str, Any], np.ndarray]:
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biufMm":
        values = column.to_numpy()
        stored = (
            values.view("int64") if dtype.kind in "Mm" else values.astype(float) if dtype.kind == "f" else values * 1
        )
        return {"form": "array", "dtype": dtype.str}, stored
    if isinstance(dtype, pd.CategoricalDtype):
        levels: Any = [plain(level) for level in dtype.categories]
        return {"form": "category", "levels": levels, "ordered": bool(dtype.ordered)}, column.cat.codes.to_numpy(
            "int64"
        )
    # Text, and any other type: each distinct value is written once.
    try:
        codes, levels = pd.factorize(column)
    except (TypeError, NotImplementedError):  # Cells that hold lists.
        codes, levels = pd.factorize(column.astype(object).map(str, na_action="ignore"))
    nullable = str(dtype) if pd.api.types.is_numeric_dtype(dtype) or isinstance(dtype, pd.DatetimeTZDtype) else None
    return {"form": "levels", "levels": [plain(level) for level in levels], "dtype": nullable}, codes.astype("int64")


def unpack(form: dict[str, Any], values: np.ndarray) -> pd.Series:
    if form["form"] == "array":
        return pd.Series(values.astype(np.dtype(form["dtype"])))
    if form["form"] == "category":
        places, levels = pd.Index(form["levels"]).factorize()  # Two levels may have been written as one text.
        return pd.Series(pd.Categorical.from_codes(np.append(places, -1)[values], levels, form["ordered"]))
    if zoned := _ZONED.fullmatch(form["dtype"] or ""):
        return _moments(form["levels"], zoned[1], zoned[2] or zoned[3]).take(values).reset_index(drop=True)
    cells = np.array([*form["levels"], None], dtype=object)[values]
    try:
        return pd.Series(cells, dtype=form["dtype"])
    except (TypeError, ValueError, NotImplementedError, ImportError):  # Pandas cannot read every name that it writes.
        return pd.Series(cells).convert_dtypes() if form["dtype"] else pd.Series(cells, dtype=object)


def _moments(texts: list[str], unit: str, zone: str) -> pd.Series:
    """Times with their offsets, and a missing one last. They take the zone if it is known here and gives those."""
    moments = pd.Series([*map(pd.Timestamp, texts), pd.NaT], dtype=object)
    with suppress(KeyError, ValueError, TypeError, OSError):
        zoned = pd.to_datetime(moments, utc=True).dt.tz_convert(zone).dt.as_unit(unit)
        if [moment.utcoffset() for moment in zoned[:-1]] == [moment.utcoffset() for moment in moments[:-1]]:
            return zoned
    return moments.infer_objects()
