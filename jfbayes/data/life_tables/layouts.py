"""From the layouts that life tables come in to a complete grid of rates, for `LifeTable.read`."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.data.life_tables.units import in_years, likely_age_unit
from jfbayes.errors import DataError, counted, listing, warn
from jfbayes.tables import dates
from jfbayes.tables.cells import code_key, distinct, label, spread
from jfbayes.tables.columns import find_column, floats, fold, where

_GROUP = re.compile(r"(\d+(?:\.\d+)?) ?(?:(?:-|–|to) ?(\d+)|(\+|and over|or more))?(?: (year|month|week|day)s?)?")
_MONTH = re.compile(r"\d{4}-(0[1-9]|1[0-2])")
_WIDE = re.compile(r"(?:x|y|year|age)?[_ ]?(\d+(?:[-–]\d+|\+)?)")  # R puts an X before a number.
_KNOWN = {"rate": ("rate", "hazard", "mx", "nmx"), "probability": ("probability", "qx", "nqx")}


def to_long(
    frame: pd.DataFrame, age: str, year: str | None, given: dict[str, Any], values: str | None, across: str
) -> tuple[pd.DataFrame, str, str]:
    """The table with one row a cell, its column of values, and whether they are rates or probabilities."""
    names = {fold(name): name for name in frame.columns}
    if not given:
        wide = {name: match[1] for name in frame.columns if (match := _WIDE.fullmatch(fold(name)))}
        absent = [name for name in (age, year) if name and fold(name) not in names]
        if wide and len(absent) == 1:
            if values is None:
                raise DataError('Say what the cells of this wide table are: values="rate" or values="probability".')
            return _melt(frame, wide, absent[0]), "(value)", values
        if list(names) == ["year", "age", "female", "male", "total"]:  # The Human Mortality Database's Mx files.
            given = {values or "rate": list(frame.columns[2:])}
        else:
            known = [(kind, names[name]) for kind, some in _KNOWN.items() for name in some if name in names]
            given = dict([pair for pair in known if values in (None, pair[0])][:1])
        if not given:
            raise DataError(
                "Say which column of the life table to use: rate= for hazards per year, or probability= for "
                f"probabilities of death. Its columns are {listing(frame.columns, 15)}."
            )
    ((kind, columns),) = given.items()
    if not isinstance(columns, list | tuple):
        return frame, find_column(frame, columns, kind), kind
    return _melt(frame, {find_column(frame, name, kind): fold(name) for name in columns}, across), "(value)", kind


def _melt(frame: pd.DataFrame, levels: dict[str, str], name: str) -> pd.DataFrame:
    rest = frame.drop(columns=list(levels))
    parts = [
        rest.assign(**{name: level}, **{"(value)": floats(frame[find_column(frame, column, "rates")], "life table")})
        for column, level in levels.items()
    ]
    return pd.concat(parts, ignore_index=True)


def to_years(ages: np.ndarray, unit: str) -> np.ndarray:
    """Ages in years. Those that are whole years but for the length of a year, such as 365.241 days, become whole."""
    years = ages * in_years(unit)
    if unit == "years":
        return years
    # Where the groups are narrow, the edges beside a birthday are as near to it, and are meant as they are.
    wide = np.minimum(np.diff(years, prepend=-np.inf), np.diff(np.minimum(years, 1e9), append=np.inf)) > 0.5
    whole = wide & np.isclose(years, np.round(years), rtol=2e-3 if unit != "months" else 1e-12, atol=0)
    return np.where(whole, np.round(years), years)


def _calendar(values: list[Any]) -> np.ndarray | None:
    """Dates, or months such as 2020-03, as decimal years. None if the values are neither."""
    texts = [label(value) for value in values]
    # Without a year that repeats, 2010-11 is more likely a span of two years.
    if all(map(_MONTH.fullmatch, texts)) and len({text[:4] for text in texts}) < len(texts):
        values = [f"{text}-01" for text in texts]
    if not all(map(dates.is_date, values)):
        return None
    return dates.decimal_years(dates.read_dates([pd.Series(values, name="year")], None)[0])


def _axis(column: pd.Series, kind: str, unit: str = "years") -> tuple[np.ndarray, np.ndarray]:
    """Each row's group, and the groups' edges, the end of the last one included."""
    codes, values = distinct(column)
    if (codes < 0).any():
        raise DataError(f"The life table's {kind} is missing in {where(codes < 0, None)}. Remove notes and totals.")
    calendar = _calendar(values) if kind == "year" else None
    lows, ends = [], {}
    for value in values if calendar is None else calendar.tolist():
        text = re.sub(r"^(<|under) ?1( (year|month|week|day))?$", "0", fold(value))
        if not (match := _GROUP.fullmatch(text)):
            forms = "60, 60-64 or 110+" if kind == "age" else "1990 or 1990-1994, or for a month 1990-03"
            raise DataError(f"The life table has the {kind} {label(value)!r}. Write it like {forms}.")
        if match[4] and f"{match[4]}s" != unit:
            raise DataError(
                f"The life table has the {kind} {label(value)!r}, but is read in {unit}. Give every age in one unit, "
                f'and name it, as in age_unit="{match[4]}s".'
            )
        lows.append(float(match[1]))
        if match[2] or (match[3] and kind == "age"):
            ends[lows[-1]] = float(match[2]) + 1 if match[2] else np.inf
    edges, groups = np.unique(lows, return_inverse=True)
    _require_plausible(edges, kind, unit)
    steps = np.diff(edges)
    for place, (low, step) in enumerate(zip(edges, steps, strict=False)):
        around = [*steps[max(place - 1, 0) : place], *steps[place + 1 : place + 2]]
        # Groups may widen with age, or narrow in recent years. One wide step among narrow ones is a lost row.
        twice = bool(around) and np.isclose(step, 2 * around[0], rtol=0.11 if step < 1 else 0, atol=0)
        lost = bool(around) and step > (1.5 if step < 1 else 1.11) * max(around) and (len(around) == 2 or twice)
        if low + step not in (ends[low], ends[low] - 1) if low in ends else lost:
            raise DataError(
                f"The life table's {kind}s have a gap or an overlap between {low:g} and {low + step:g}. "
                f"Add what is missing, or if the group is meant, write it as {low:g}-{low + step - 1:g}."
            )
    last = ends.get(edges[-1], edges[-1] + (steps[-1] if len(steps) else 1))
    if calendar is not None and 0 < abs(last - round(last)) < 0.01 < steps[-1]:  # December is longer than November.
        last = round(last)
    return groups[codes], to_years(np.append(edges, last), unit)


def _require_plausible(edges: np.ndarray, kind: str, unit: str) -> None:
    span = f"The life table's {kind}s run from {edges[0]:g} to {edges[-1]:g}"
    if kind == "year" and not 1500 <= edges[0] <= edges[-1] <= 2500:
        raise DataError(f"{span}, which cannot be years.")
    if kind == "age" and edges[-1] * in_years(unit) > 150:
        likely = likely_age_unit(edges[-1], 150)
        remedy = f'If they are {likely}, pass age_unit="{likely}".' if likely else "Check the column."
        raise DataError(f"{span}, which cannot be ages in {unit}. {remedy}")


def _default_strata(frame: pd.DataFrame, used: list[str], cell: np.ndarray, ages: int) -> list[str]:
    """The columns that tell apart the rows of one age and year, and so cannot be counts or other functions of age."""
    rest = [name for name in frame.columns if name not in used]
    few = [
        name for name in rest if frame[name].dtype.kind != "f" and len(distinct(frame[name])[1]) * ages <= len(frame)
    ]
    strata = []
    for name in sorted(few, key=lambda name: (fold(name) != "sex", frame[name].dtype.kind != "O")):
        codes, levels = distinct(frame[name])
        finer = pd.factorize(cell * (len(levels) + 1) + codes + 1)[0]
        # A table for one sex keeps the stratum, so that subjects of the other are not matched to it.
        if finer.max() + 1 > len(np.unique(cell)) or fold(name) == "sex":
            strata.append(name)
            cell = finer
    return strata


def to_grid(
    frame: pd.DataFrame,
    age: str,
    year: str | None,
    value: str,
    kind: str,
    strata: Sequence[str] | None,
    per: float,
    age_unit: str,
) -> dict[str, Any]:
    """The fields of a LifeTable. Dividing by `per` makes the values probabilities, or rates per person-year."""
    age = find_column(frame, age, "the life table's age")
    if year is None:
        year_of, years = np.zeros(len(frame), dtype=int), np.array([-np.inf, np.inf])
    else:
        year = find_column(frame, year, "the life table's year; pass year=None if it has none")
        # Where a country's borders changed, HMD has the year twice: before (1959-) and after (1959+).
        codes, labels = distinct(frame[year])
        frame = frame[~spread([label(item).endswith("-") for item in labels], codes, False, bool)]
        year_of, years = _axis(frame[year], "year")
    age_of, ages = _axis(frame[age], "age", age_unit)
    cell = age_of * (len(years) - 1) + year_of
    if strata is None:
        strata = _default_strata(frame, [age, year or age, value], cell, len(ages) - 1)
    strata = [find_column(frame, name, "a stratum") for name in strata]
    group_of, groups = combinations([frame[name] for name in strata], len(frame))
    shape = (len(groups), len(ages) - 1, len(years) - 1)
    if np.prod(shape) > limits.LIFE_TABLE_CELLS:
        raise DataError(f"The life table would have more than {limits.LIFE_TABLE_CELLS:,} cells. Check strata=.")
    place = group_of * shape[1] * shape[2] + cell
    fields = {"ages": ages, "years": years, "strata": tuple(strata), "groups": tuple(groups)}
    describe = partial(_cells, fields)
    count = np.bincount(place, minlength=int(np.prod(shape))).reshape(shape)
    if (count > 1).any():
        raise DataError(
            f"The life table has more than one row for {describe(count > 1)}. "
            "Remove the repeats, or name the columns that tell them apart in strata=."
        )
    if (count == 0).any():
        raise DataError(f"The life table has no row for {describe(count == 0)}. Give every age, year and stratum.")
    rates = np.empty(shape)
    rates.flat[place] = floats(frame[value], "life table") / per
    if (bad := (rates < 0) | np.isinf(rates) | (rates > (1 if kind == "probability" else np.inf))).any():
        raise DataError(
            f"The life table has an impossible {kind} in {describe(bad)}. If it is per 1,000 people, pass per=1000."
        )
    if kind == "probability":
        widths = np.diff(ages)
        widths[np.isinf(widths)] = min([1, *widths[-2:-1]])
        rates = -np.log1p(-np.where(rates == 1, np.nan, rates)) / widths[:, None]
    return fields | {"rates": carried_on(rates, kind, fields)}


def _cells(fields: Mapping[str, Any], bad: np.ndarray) -> str:
    group, row, column = np.argwhere(bad)[0]
    parts = [f"{name} {level}" for name, level in zip(fields["strata"], fields["groups"][group], strict=True)]
    year = fields["years"][column]
    parts += [f"age {fields['ages'][row]:g}", *([f"year {year:g}"] if np.isfinite(year) else [])]
    return f"{counted(int(bad.sum()), 'cell')}, starting with {', '.join(parts)}"


def carried_on(rates: np.ndarray, kind: str, fields: Mapping[str, Any]) -> np.ndarray:
    """The rates, with the last one known in the place of those that are missing at the oldest ages."""
    unknown, ages = ~np.isfinite(rates), fields["ages"][:-1, None]
    # Among the very old, a rate is missing where nobody was alive, and may be followed by one from a person or two.
    trailing = np.logical_and.accumulate((unknown | (rates == 0))[:, ::-1], axis=1)[:, ::-1]
    oldest = unknown & ((trailing & (ages >= 80)) | (ages >= 95))
    oldest[:, 0] = False
    if (holes := unknown & ~oldest).any():
        raise DataError(f"The life table has no usable {kind} in {_cells(fields, holes)}. Fill it in.")
    if not oldest.any():
        return rates
    # A 0 beside such a gap says that one person lived through the year, and not that nobody can die.
    oldest |= (rates == 0) & (trailing | (ages >= 95)) & (ages >= 80) & oldest.any(axis=1, keepdims=True)
    warn(
        f"The life table has no finite rate, or 0, at the oldest ages, in {_cells(fields, oldest)}. "
        "The last one before is carried on."
    )
    for row in range(1, rates.shape[1]):
        rates[:, row] = np.where(oldest[:, row], rates[:, row - 1], rates[:, row])
    return rates


def combinations(columns: Sequence[pd.Series], rows: int) -> tuple[np.ndarray, list[tuple[str, ...]]]:
    """A code for each row's combination of strata, and the sorted combinations."""
    group = np.zeros(rows, dtype=np.int64)
    spelt = []
    for column in columns:
        codes, values = distinct(column)
        if (codes < 0).any():
            raise DataError(f"The life table's column {column.name!r} is missing in {where(codes < 0, None)}.")
        texts = [label(value) for value in values]
        if len(set(map(code_key, texts))) < len(texts):
            raise DataError(f"The life table spells one {column.name!r} in several ways: {listing(sorted(texts), 10)}.")
        levels, ranks = np.unique(texts, return_inverse=True)
        group = np.unique(group * len(levels) + ranks[codes], return_inverse=True)[1]
        spelt.append((texts, codes))
    first = np.unique(group, return_index=True)[1]
    return group, [tuple(texts[codes[row]] for texts, codes in spelt) for row in first]
