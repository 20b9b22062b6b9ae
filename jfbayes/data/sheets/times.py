"""Columns of numbers, durations or dates as times on the study's clock, for every reader."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.data.flags import kind_of
from jfbayes.data.sheets.intervals import DIED_AFTER, censor_open_intervals
from jfbayes.data.sheets.sheet import Sheet
from jfbayes.errors import DataError
from jfbayes.tables import dates
from jfbayes.tables.cells import code_key, distinct, is_text, spread
from jfbayes.tables.columns import UNITS, find_column, floats, require_finite

_LEFT_ENDS = (DIED_AFTER, "last_free")


@dataclass(frozen=True)
class Clock:
    origin: Any
    unit: str | None
    order: str | None

    def __post_init__(self) -> None:
        dates.require_option("time_unit", self.unit, dates.DAYS)
        dates.require_option("date_order", self.order, dates.ORDERS)


class Timed(NamedTuple):
    """A role of a sheet that holds times. Those that bound follow-up are never missing or negative."""

    sheet: Sheet
    role: str
    bounding: bool

    @property
    def column(self) -> pd.Series:
        return self.sheet.frame[self.sheet.roles[self.role]]

    @property
    def unit(self) -> str | None:
        """The unit that the file states for a column of numbers."""
        return self.sheet.frame.attrs.get(UNITS, {}).get(self.sheet.roles[self.role])

    @property
    def right_end(self) -> bool:
        """Whether Inf means what a blank does: that nothing has happened yet. Only an event's time has brackets."""
        return kind_of(self.role) in ("stop", "first_found", "until") or self.role.startswith("time[")

    @property
    def name(self) -> str:
        return self.sheet.named(self.role)


def timed_roles(sheet: Sheet, roles: Iterable[str], optional: Collection[str]) -> list[Timed]:
    """Those of these roles that the sheet has. All but the `optional` ones bound follow-up."""
    return [Timed(sheet, role, role not in optional) for role in roles if role in sheet.roles]


def read_times(sheet: Sheet, wanted: Sequence[Timed], clock: Clock) -> None:
    """Fill in the values of these roles. Those of other sheets share this one's subjects and their origins."""
    sheet.time_unit = clock.unit
    for item in wanted:
        _blank_open_ends(item)
    dated = [item for item in wanted if dates.holds_dates(item.column)]
    if dated and (clock.origin is None or clock.unit is None):
        raise DataError(
            f"Column {dated[0].name} holds dates. Pass date_origin= (the column of dates, or the one date, "
            'that is time 0) and time_unit= ("days", "weeks", "months" or "years").'
        )
    plain = [item for item in wanted if item.column.notna().any() and not dates.holds_dates(item.column)]
    if clock.origin is not None and plain:
        raise DataError(
            f"date_origin is given, but column {plain[0].name} does not hold dates. Write every time as "
            "a date such as 2021-03-25, or every time as a number and leave date_origin out."
        )
    if dated and clock.unit:
        times = [days / dates.DAYS[clock.unit] for days in _elapsed(sheet, wanted, clock)]
        sheet.notes.append(f"Times are {clock.unit} since {clock.origin}.")
    else:
        sheet.time_unit = clock.unit or _stated_unit(sheet, wanted)
        times = [_durations(item, sheet.time_unit) for item in wanted]
    for item, values in zip(wanted, times, strict=True):
        _store(item, values, bool(dated))
    for item in wanted:
        item.sheet.frame.attrs.pop(UNITS, None)
    censor_open_intervals(sheet)
    if not dated and dates.look_like_packed_dates(sheet.values["stop"]):
        sheet.report(
            f"Column {sheet.named('stop')} is read as numbers, but looks like dates written as 20210325. "
            "If they are dates, write them as 2021-03-25 and pass date_origin= and time_unit=."
        )


def _blank_open_ends(item: Timed) -> None:
    """Among dates, Inf is a word, and would be taken for a date that cannot be read."""
    if item.right_end and is_text(item.column):
        codes, values = distinct(item.column)
        if (endless := spread([code_key(value) == np.inf for value in values], codes, False, bool)).any():
            item.sheet.frame[item.column.name] = item.column.mask(endless)


def _store(item: Timed, values: np.ndarray, dated: bool) -> None:
    sheet, role = item.sheet, item.role
    if item.right_end:
        values = np.where(values == np.inf, np.nan, values)
    # A left end of minus infinity becomes the time of entry, and an open stop the left end, once those are read.
    checked = np.where(values == -np.inf, np.nan, values) if kind_of(role) in _LEFT_ENDS else values
    require_finite(checked, sheet.roles[role], role, sheet.ids_of, allow_missing=role == "stop" or not item.bounding)
    if item.bounding:
        sheet.refuse(
            values < 0,
            f"Column {item.name} is {'before date_origin' if dated else 'negative'}",
            "Correct it, or count time from an earlier origin.",
        )
    sheet.values[role] = values + 0.0  # Turns -0.0 into 0.0.
    if item.column.dtype.kind not in "iuf" or item.unit:
        sheet.frame[sheet.roles[role]] = values


def _stated_unit(sheet: Sheet, wanted: Sequence[Timed]) -> str | None:
    stated = {item.name: item.unit for item in wanted if item.unit}
    if not stated:
        return None
    unit, *others = set(stated.values())
    if others:
        found = " and ".join(f"{name} in {stated_unit}" for name, stated_unit in stated.items())
        raise DataError(f'The file has {found}. Say which unit to use for all times, as in time_unit="days".')
    sheet.notes.append(f"Times are in {unit}, as the file says. Pass time_unit= to convert them.")
    return unit if unit in dates.DAYS else None


def _durations(item: Timed, unit: str | None) -> np.ndarray:
    column = item.column
    if column.isna().all():
        return np.full(len(column), np.nan)
    if column.dtype.kind == "b":
        raise DataError(f"Column {item.name} holds true and false, but must hold times.")
    if column.dtype.kind != "m":
        values = floats(column, item.role, item.sheet.ids_of)
        if unit and item.unit and item.unit != unit:
            return values * dates.DURATIONS[item.unit] / dates.DAYS[unit]
        return values
    if unit is None:
        raise DataError(f'Column {item.name} holds durations. Say which unit to use, as in time_unit="days".')
    return column.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan) / 86400 / dates.DAYS[unit]


def _elapsed(sheet: Sheet, wanted: Sequence[Timed], clock: Clock) -> list[np.ndarray]:
    """Days from the origin to each date."""
    name = None if dates.is_date(clock.origin) else find_column(sheet.frame, clock.origin, "date_origin")
    origin = pd.Series([clock.origin], name="date_origin") if name is None else sheet.frame[name]
    (*days, zero), sheet.date_order = dates.read_in_order([*(item.column for item in wanted), origin], clock.order)
    if name is None:
        return [day - zero for day in days]
    require_finite(zero, name, "date_origin", sheet.ids_of)
    origins = sheet.by_subject(zero, f"{name!r} (date_origin)", "Repeat the date of the subject's time 0 on every row.")
    sheet.frame[name] = dates.as_datetimes(zero)
    return [day - origins[item.sheet.subject] for item, day in zip(wanted, days, strict=True)]
