"""Where a study's subjects stand in a life table, for `Population.paths`: their strata, ages and years."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.life_tables.grid import RateGrid
from jfbayes.data.life_tables.units import OLDEST, in_years, likely_age_unit
from jfbayes.errors import DataError, ModelError, listing, suggestion
from jfbayes.tables import dates
from jfbayes.tables.cells import code_key, distinct, label
from jfbayes.tables.columns import Ids, find_column, fold, numbers, require_finite, where

PLAUSIBLE = {"age": (0, OLDEST), "year": (1500, 2500)}


def checked_strata(table: RateGrid, given: Mapping[str, Any]) -> dict[str, Any]:
    known = {fold(name): name for name in table.strata}
    strata: dict[str, Any] = {}
    for key, value in given.items():
        if fold(key) not in known:
            raise ModelError(f"The life table has no stratum {key!r}. {suggestion(key, table.strata)}")
        match value:
            case str():
                strata[known[fold(key)]] = value
            case [str() as column, Mapping() as codes]:
                strata[known[fold(key)]] = [column, {label(code): label(level) for code, level in codes.items()}]
            case _:
                raise ModelError(f"{key} must name a column, or be a column and a dict of what its codes mean.")
    for name in table.strata:
        if name not in strata and len(table.levels(name)) > 1:
            raise ModelError(f'The life table differs by {name}. Say which column has it, as in {name}="{name}".')
    return strata


def ages(given: str | float, frame: pd.DataFrame, ids: Ids, unit: str) -> np.ndarray:
    """Each row's age at time 0, in years."""
    if not isinstance(given, str):
        return np.full(len(frame), given * in_years(unit))
    role = "the life table's age"
    name = find_column(frame, given, role)
    values = numbers(frame, name, role, ids)
    if (bad := (values < 0) | (values * in_years(unit) > OLDEST)).any():
        # One age of 999 among ordinary ones is a code, and says nothing of the unit.
        likely = likely_age_unit(values.max()) if 2 * bad.sum() > len(bad) and values.min() >= 0 else None
        raise DataError(
            f"Column {name!r} ({role}) has values such as {values[bad][0]:g} in {where(bad, ids)}. It must hold ages "
            f"in {unit}, not centred or scaled."
            + (f' If they are {likely}, pass age_unit="{likely}".' if likely else "")
        )
    return values * in_years(unit)


def years(given: str | float, frame: pd.DataFrame, ids: Ids, date_order: str | None) -> np.ndarray:
    """Each row's calendar time at time 0."""
    if not isinstance(given, str):
        return np.full(len(frame), given)
    role = "the life table's year"
    name = find_column(frame, given, role)
    if dates.holds_dates(frame[name]):
        (days,) = dates.read_dates([frame[name]], date_order)
        require_finite(days, name, role, ids)
        values = dates.decimal_years(days)
    else:
        values = numbers(frame, name, role, ids)
    low, high = PLAUSIBLE["year"]
    if (bad := (values < low) | (values > high)).any():
        raise DataError(
            f"Column {name!r} ({role}) has values such as {values[bad][0]:g} in {where(bad, ids)}. "
            "It must hold years such as 1985.5, or dates."
        )
    return values


def groups_of(table: RateGrid, strata: Mapping[str, Any], frame: pd.DataFrame, ids: Ids) -> np.ndarray:
    # Rows and the table's groups are numbered together, one stratum at a time.
    groups = table.groups
    joint = np.zeros(len(groups) + len(frame), dtype=np.int64)
    for stratum, given in strata.items():
        column, meanings = (given, {}) if isinstance(given, str) else given
        name = find_column(frame, column, f"the life table's {stratum}")
        codes, values = distinct(frame[name])
        if (codes < 0).any():
            raise DataError(f"Column {name!r} (the life table's {stratum}) is missing in {where(codes < 0, ids)}.")
        levels = table.levels(stratum)
        places = {code_key(level): place for place, level in enumerate(levels)}
        recoded = {code_key(code): code_key(level) for code, level in meanings.items()}
        found = np.array([places.get(recoded.get(key, key), -1) for key in map(code_key, values)], dtype=int)
        if (found < 0).any():
            raise DataError(
                f"Column {name!r} has the values {listing(sorted(map(label, values)), 12)}, but the life table's "
                f"{stratum} has {listing(levels, 12)}, so {where(found[codes] < 0, ids)} cannot be matched. Recode "
                f"the column, or say what its codes mean: {stratum}=({name!r}, {{code: level, ...}})."
            )
        position = table.strata.index(stratum)
        in_table = [places[code_key(group[position])] for group in groups]
        joint = pd.factorize(joint * len(levels) + np.r_[in_table, found[codes]])[0]
    group = joint[len(groups) :]
    if (absent := group >= len(groups)).any():
        raise DataError(
            f"The life table has no rates for the combination of {listing(strata)} in {where(absent, ids)}. "
            f"It has {listing('/'.join(group) for group in groups)}."
        )
    return group
