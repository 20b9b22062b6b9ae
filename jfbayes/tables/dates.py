"""Reading dates without guessing the order of day and month, for columns of times and for life tables."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.errors import DataError, listing, suggestion
from jfbayes.tables.cells import distinct, is_blank, label, spread

DAYS = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
DURATIONS = DAYS | {"hours": 1 / 24, "minutes": 1 / 1440, "seconds": 1 / 86400}
ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CLOCK = r"(?:(?:T|:|,? +)(\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?) ?([ap]m)? ?(z|utc|[+-]\d\d:?\d\d)?)?"
_NUMERIC = re.compile(r"(\d{4}|\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d?)" + _CLOCK, re.IGNORECASE)
_DAY_FIRST = re.compile(r"(\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?([a-z]{3,9})[.,]?[-/ ]?(\d{4}|\d\d)" + _CLOCK, re.IGNORECASE)
_MONTH_FIRST = re.compile(r"([a-z]{3,9})\.?[-/ ](\d\d?)(?:st|nd|rd|th)?,?[-/ ](\d{4}|\d\d)" + _CLOCK, re.IGNORECASE)
_EPOCH = dt.datetime(1970, 1, 1)


def require_option(argument: str, value: Any, choices: Any) -> None:
    if value is not None and not (isinstance(value, str) and value in choices):
        raise DataError(f"{argument}={value!r} is not known. {suggestion(value, choices)}")


def is_date(value: Any) -> bool:
    if isinstance(value, str):
        return any(pattern.fullmatch(value.strip()) for pattern in (_NUMERIC, _DAY_FIRST, _MONTH_FIRST))
    return isinstance(value, dt.date | np.datetime64)


def holds_dates(column: pd.Series) -> bool:
    """Whether most of a column looks like dates, judging by its first values."""
    if column.dtype.kind in "iufbm":
        return False
    first = column.dropna().head(25).tolist()
    return column.dtype.kind == "M" or 2 * sum(map(is_date, first)) > len(first)


def look_like_packed_dates(values: np.ndarray) -> bool:
    first = values[:100]
    if not ((first > 1900_00_00) & (first < 2100_00_00)).all():
        return False
    return bool((np.isin(first % 100, np.arange(1, 32)) & np.isin(first // 100 % 100, np.arange(1, 13))).all())


def read_dates(columns: Sequence[pd.Series], order: str | None) -> list[np.ndarray]:
    """Each column as days since 1970, NaN where missing. One order of day and month must fit all the columns."""
    return read_in_order(columns, order)[0]


def read_in_order(columns: Sequence[pd.Series], order: str | None) -> tuple[list[np.ndarray], str | None]:
    """The dates, with the order of day and month if it was given or the dates show it."""
    parts = [distinct(column) for column in columns]
    for column, (_, values) in zip(columns, parts, strict=True):
        _refuse_half_converted(column, values)
    readings: dict[str, list[list[float]]] = {}
    failures = []
    for candidate in [order] if order else ["dmy", "mdy"]:
        parsed = [[_days(value, candidate) for value in values] for _, values in parts]
        bad = [
            (column.name, label(value))
            for column, (_, values), days in zip(columns, parts, parsed, strict=True)
            for value, day in zip(values, days, strict=True)
            if day is None
        ]
        if bad:
            failures.append(bad)
        else:
            readings[candidate] = parsed  # type: ignore[assignment]
    if not readings:
        bad = min(failures, key=len)
        raise DataError(
            f"Column {bad[0][0]!r} has {listing(text for name, text in bad if name == bad[0][0])}, which cannot be "
            f"read as a date{f' in the order {order}' if order else ' in the same way as the others'}. "
            "Write every date in one style with a four-digit year, such as 2021-03-25."
        )
    first, *others = readings.values()
    for other in others:
        for column, (_, values), one, two in zip(columns, parts, first, other, strict=True):
            if len(differ := np.flatnonzero(np.abs(np.subtract(one, two)) > 0)):
                raise DataError(
                    f"In column {column.name!r}, {values[differ[0]]!r} could have the day or the month first. "
                    'Pass date_order="dmy" or date_order="mdy".'
                )
    found = [spread(days, codes, np.nan, float) for (codes, _), days in zip(parts, first, strict=True)]
    return found, None if others else next(iter(readings))


def _refuse_half_converted(column: pd.Series, values: list[Any]) -> None:
    """A spreadsheet set to the other order swaps day and month where it can, and leaves the rest as text."""
    found = [match for value in values if (match := _NUMERIC.fullmatch(label(value)))]
    converted = [int(match[3]) <= 12 for match in found if len(match[1]) == 4]
    left = [max(int(match[1]), int(match[2])) > 12 for match in found if len(match[1]) < 4]
    if converted and left and all(converted) and all(left):
        raise DataError(
            f"Column {column.name!r} mixes two styles of date, as when a spreadsheet has swapped day and month in "
            "some rows. Go back to the original, and write every date in one style."
        )


def _days(value: Any, order: str) -> float | None:
    try:
        if isinstance(value, dt.date | np.datetime64):
            moment = pd.Timestamp(value).to_pydatetime(warn=False)
        elif is_blank(text := label(value)):
            return np.nan
        else:
            moment = _parse(text, order)
    except (ValueError, OverflowError):
        return None
    # Local clock time: a change to summer time must not turn whole days into fractions.
    return (moment.replace(tzinfo=None) - _EPOCH) / dt.timedelta(days=1)


def _parse(text: str, order: str) -> dt.datetime:
    if match := _NUMERIC.fullmatch(text):
        fields = dict(zip("ymd" if len(match[1]) == 4 else order, match.groups(), strict=False))
    elif match := _DAY_FIRST.fullmatch(text) or _MONTH_FIRST.fullmatch(text):
        fields = dict(zip("dmy" if match[1].isdigit() else "mdy", match.groups(), strict=False))
        (month,) = (number for number, name in enumerate(_MONTHS, 1) if name.startswith(fields["m"].lower()))
        fields["m"] = str(month)
    else:
        raise ValueError(text)
    if len(fields["y"]) < 4:  # A birth in "45" and a visit in "21" lie in different centuries.
        raise ValueError(text)
    moment = dt.datetime(int(fields["y"]), int(fields["m"]), int(fields["d"]))
    if match[4]:
        hours, minutes, seconds = [*map(float, match[4].split(":")), 0.0][:3]
        if match[5]:
            hours = hours % 12 + 12 * (match[5].lower() == "pm")
        moment += dt.timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return moment


def as_datetimes(days: np.ndarray) -> np.ndarray:
    return np.round(days * 86400).astype("timedelta64[s]") + np.datetime64("1970-01-01", "s")


def decimal_years(days: np.ndarray) -> np.ndarray:
    """Dates as calendar years, with the elapsed part of the year as the fraction."""
    moments = as_datetimes(days)
    year = moments.astype("datetime64[Y]")
    begin, end = year.astype("datetime64[s]"), (year + np.timedelta64(1, "Y")).astype("datetime64[s]")
    return 1970 + year.astype(np.int64) + (moments - begin) / (end - begin)
