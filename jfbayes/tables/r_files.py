"""R's .rds and .rda files, with what the classes of their columns mean, for `formats` and for life tables."""

import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.errors import DataError, listing, warn
from jfbayes.tables.binary import choose, library, with_labels
from jfbayes.tables.columns import UNITS, fold
from jfbayes.tables.headers import name_columns
from jfbayes.tables.r_parsing import REPEAT, parse

SUFFIXES = (".rds", ".rda", ".rdata")
_UNITS = {"secs": "seconds", "mins": "minutes"}
_PLAIN = {"AsIs", "labelled", "numeric", "integer", "double", "ts", "table", "array", "yearmon", "yearqtr"}
_COLUMNS = "R columns"  # In a frame's attrs: what is known of each column but its values.


@dataclass(frozen=True)
class RateTable:
    """An array of R's class "ratetable", with its attributes."""

    values: np.ndarray
    attributes: Mapping[str, Any]


@dataclass(frozen=True)
class _Column:
    """Values, with what pandas has no place for."""

    values: Any
    labels: dict[Any, str] = field(default_factory=dict)
    unit: str | None = None
    doubt: str | None = None
    dates: Any = None  # Where the values count days from an origin of their own.


def read_r(
    path: Path, *, encoding: str | None, sheet: str | int | None, expect: Collection[str], **_: Any
) -> pd.DataFrame:
    objects = read_objects(path, encoding)
    tables = {name: value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not tables and any(isinstance(value, RateTable) for value in objects.values()):
        raise DataError(f"{path.name} holds a rate table, and no data frame. Read it with LifeTable.read.")
    if not tables:
        raise DataError(f"{path.name} holds no data frame, only {listing(objects) or 'nothing'}. Save one from R.")
    wanted = set(map(fold, expect))
    hits = {name: len(wanted.intersection(map(fold, table.columns))) for name, table in tables.items()}
    frame = tables[choose(hits, sheet, path.name)]
    columns = frame.attrs.pop(_COLUMNS, {})
    for name, column in columns.items():
        if column.doubt:
            warn(f"Column {name!r} of {path.name} {column.doubt}")
    frame.attrs[UNITS] = {name: column.unit for name, column in columns.items() if column.unit}
    return with_labels(frame, {name: column.labels for name, column in columns.items() if column.labels}, expect)


def read_objects(path: Path, encoding: str | None) -> dict[str, Any]:
    """A file's objects by name. All but data frames and rate tables are None."""
    module = library("rdata", "R")
    convert = partial(module.conversion.convert, constructor_dict=_Constructors(module), default_encoding="utf-8")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Missing constructor|Tag not implemented")
        return {name: item and convert(item) for name, item in parse(module.parser, path, encoding).items()}


class _Constructors(dict):
    """What rdata calls for each of an object's classes, until one of them gives a result."""

    def __init__(self, module: Any) -> None:
        defaults = module.conversion.DEFAULT_CLASS_MAP
        super().__init__(defaults)
        self["data.frame"] = partial(_data_frame, defaults["data.frame"])
        self["ratetable"] = lambda values, attributes: RateTable(_floats(values), attributes)
        self["Date"] = self["rtdate"] = lambda days, _: _moments(_floats(days) * 86400)
        self["date"] = lambda days, _: _moments((_floats(days) - 3653) * 86400)  # The survival package's, from 1960.
        self["Duration"] = lambda seconds, _: _Column(_floats(seconds), unit="seconds")
        self.update(POSIXct=_clock_times, difftime=_durations, integer64=_long_integers, haven_labelled=_labelled)
        self.update(factor=_factor, POSIXlt=_calendar_times, dates=_chron)
        self["ts"] = lambda values, _: values  # Indexed by its times, it would be matched to the wrong rows.
        self["ordered"] = lambda codes, attributes: _factor(codes, attributes).as_ordered()

    def get(self, name: Any, default: Any = None) -> Any:
        return super().get(name) or partial(_unknown, name)


def _data_frame(construct: Any, columns: Any, attributes: Mapping[str, Any]) -> pd.DataFrame:
    if not isinstance(columns, Mapping):
        return construct(columns, attributes)
    rows = len(construct({}, attributes))
    flat = [part for name, column in columns.items() for part in _parts(str(name).partition(REPEAT)[0], column, rows)]
    frame = construct({place: column.values for place, (_, column) in enumerate(flat)}, attributes)
    frame = name_columns(frame, [name for name, _ in flat])
    first = dict(reversed(flat))
    frame.attrs[_COLUMNS] = {name: replace(first[name], values=None) for name in frame.columns if name in first}
    return frame


def _parts(name: str, column: Any, rows: int) -> Iterator[tuple[str, _Column]]:
    """A column as vectors. Those of a matrix or an inner frame are named as write.csv names them."""
    whole = column if isinstance(column, _Column) else _Column(column)
    values = whole.values
    if isinstance(values, pd.DataFrame):
        known = values.attrs.get(_COLUMNS, {})
        for key in values.columns:
            yield f"{name}.{key}", replace(known.get(key, whole), values=values[key].array)
        return
    if isinstance(values, list | Mapping):
        cells = list(values.values()) if isinstance(values, Mapping) else values
        yield name, _Column(pd.Series(cells if len(cells) == rows else [None] * rows, dtype=object).array)
        return
    headings = None
    if hasattr(values, "dims"):  # With names it arrives as an xarray.
        headings, values = values.coords.get(values.dims[1]) if values.ndim == 2 else None, values.values
    if not isinstance(values, np.ndarray) or values.shape == (rows,):
        yield name, replace(whole, values=values)
        return
    matrix = values.reshape(rows, -1 if rows else int(np.prod(values.shape[1:])), order="F")
    for place, vector in enumerate(matrix.T):
        heading = place + 1 if headings is None else headings.values[place]
        yield name if matrix.shape[1] == 1 else f"{name}.{heading}", replace(whole, values=vector)


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    """Unlike rdata's, it allows the level NA, which it takes for missing."""
    levels = pd.Categorical(attributes["levels"], pd.Index(attributes["levels"]).dropna().unique())
    return levels.take(np.nan_to_num(_floats(codes).ravel()).astype(int) - 1, allow_fill=True)


def _calendar_times(parts: Mapping[str, Any], _: Any) -> pd.DatetimeIndex:
    keys = ("year", "mon", "mday", "hour", "min", "sec")
    year, month, day, hour, minute, second = (_floats(parts[key]) for key in keys)
    days = pd.to_datetime(pd.DataFrame({"year": year + 1900, "month": month + 1, "day": day}), errors="coerce")
    return _moments((days - pd.Timestamp(0)).dt.total_seconds().to_numpy() + 3600 * hour + 60 * minute + second)


def _chron(days: Any, attributes: Mapping[str, Any]) -> _Column:
    origin = attributes.get("origin", np.array([1, 1, 1970]))
    keys = origin.coords[origin.dims[0]].values if hasattr(origin, "dims") else ("month", "day", "year")
    start = pd.Timestamp(**dict(zip(keys, map(int, _floats(origin)), strict=True)))
    return replace(_doubted(days, attributes), dates=_moments(_floats(days) * 86400 + start.timestamp()))


def _floats(values: Any) -> np.ndarray:
    numbers: np.ndarray = np.ma.filled(np.ma.asarray(getattr(values, "values", values), dtype=float), np.nan)
    return np.where(np.isnan(numbers), np.nan, numbers)  # R's NA is a NaN that makes arithmetic warn.


def _moments(seconds: np.ndarray) -> pd.DatetimeIndex:
    finite = np.where(np.isfinite(seconds), np.round(seconds * 1000), np.nan)
    return pd.DatetimeIndex(np.datetime64("1970-01-01", "ms") + finite.astype("timedelta64[ms]"))


def _clock_times(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    """The times that the clock on the wall showed, so that a date stays the day that it was."""
    moments, zone = _moments(_floats(seconds)), str(next(iter(attributes.get("tzone", ())), ""))
    if zone:
        try:
            return moments.tz_localize("UTC").tz_convert(zone).tz_localize(None)
        except (KeyError, ValueError):
            pass
    if (moments.dropna() == moments.dropna().normalize()).all():
        return moments
    return _Column(moments, doubt="has no known time zone, and is read in UTC. If it holds dates, use as.Date in R.")


def _durations(values: Any, attributes: Mapping[str, Any]) -> _Column:
    unit = str(attributes["units"][0])
    return _Column(_floats(values), unit=_UNITS.get(unit, unit))


def _long_integers(bits: Any, _: Any) -> Any:
    """R keeps them in the bits of doubles, with the smallest standing for NA."""
    values = np.asarray(bits).astype(np.float64).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)


def _labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    codes = attributes.get("labels")
    if np.asarray(values).dtype.kind not in "iuf":
        return values
    values, (low, high) = _floats(values), attributes.get("na_range", (np.inf, -np.inf))
    absent = np.isin(values, _floats(attributes.get("na_values", []))) | ((values >= low) & (values <= high))
    names = codes.coords[codes.dims[0]].values.tolist() if codes is not None and hasattr(codes, "dims") else []
    labels = dict(zip(_floats(codes).tolist(), names, strict=True)) if names else {}
    return _Column(np.where(absent, np.nan, values), labels)


def _unknown(name: str, values: Any, attributes: Mapping[str, Any]) -> Any:
    classes = [str(kind) for kind in attributes["class"]]
    numeric = isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "iuf"
    if name != classes[-1] or not numeric or _PLAIN.issuperset(classes):
        return NotImplemented
    return _doubted(values, attributes)


def _doubted(values: Any, attributes: Mapping[str, Any]) -> _Column:
    classes = listing(map(str, attributes["class"]))
    return _Column(values, doubt=f"has the class {classes}, and is read as plain numbers. Check their unit.")
