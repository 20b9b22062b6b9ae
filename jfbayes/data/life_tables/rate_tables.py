"""R's rate tables, for `LifeTable.read`: arrays of hazards per day, with cut points in days."""

import itertools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.life_tables.layouts import carried_on, to_years
from jfbayes.errors import DataError, listing, warn
from jfbayes.tables import dates, r_files
from jfbayes.tables.binary import choose
from jfbayes.tables.columns import fold
from jfbayes.tables.decoding import existing_file
from jfbayes.tables.files import as_data_error

_DAYS_1960 = -3653  # Before R had dates, rate tables counted days from 1960.


def read_rate_table(source: Any, sheet: str | int | None, encoding: str | None) -> dict[str, Any] | None:
    """The fields of a LifeTable, if the source is an R file with a rate table and `sheet` names nothing else."""
    if not isinstance(source, str | os.PathLike) or Path(source).suffix.lower() not in r_files.SUFFIXES:
        return None
    path = existing_file(source)
    with as_data_error(path.name):
        objects = r_files.read_objects(path, encoding)
        kinds = {r_files.RateTable: 1, pd.DataFrame: 0}
        merits = {name: kinds[type(item)] for name, item in objects.items() if type(item) in kinds}
        if not any(merits.values()):
            return None
        table = objects[choose(merits, sheet, path.name)]
        return _fields(table) if isinstance(table, r_files.RateTable) else None


def _fields(table: r_files.RateTable) -> dict[str, Any]:
    levels, cuts = table.attributes["dimnames"], _listed(table.attributes["cutpoints"])
    names = [str(name) for name in table.attributes.get("dimid", levels if isinstance(levels, Mapping) else ())]
    kinds = _kinds(table.attributes, names)
    strata, age, year = ([place for place, kind in enumerate(kinds) if kind in wanted] for wanted in ([1], [2], [3, 4]))
    if len(age) != 1 or len(year) > 1 or "age" not in fold(names[age[0]]):
        raise DataError(f"The rate table runs over {listing(names)}, but may have only an age, a date and factors.")
    if 4 in kinds:
        warn(
            "R moves a subject to this rate table's next year on their birthday, and jfbayes on 1 January. "
            "Expected deaths differ from R's by at most a year's change in the rates."
        )
    ages = to_years(np.asarray(cuts[age[0]], dtype=float), "days")
    ages = np.append(ages, np.inf)  # As in R, the last age has no end.
    years = _years(cuts[year[0]]) if year else np.array([-np.inf, np.inf])
    groups = list(itertools.product(*(map(str, _listed(levels)[place]) for place in strata)))
    order = sorted(range(len(groups)), key=groups.__getitem__)
    rates = table.values.transpose([*strata, *age, *year]).reshape(len(groups), len(ages) - 1, len(years) - 1)
    fields: dict[str, Any] = {"ages": ages, "years": years, "strata": tuple(names[place] for place in strata)}
    fields["groups"] = tuple(groups[place] for place in order)
    return fields | {"rates": carried_on(rates[order] * dates.DAYS["years"], "rate", fields)}


def _listed(items: Any) -> list[Any]:
    return list(items.values() if isinstance(items, Mapping) else items)


def _kinds(attributes: Mapping[str, Any], names: list[str]) -> list[int]:
    """R's type of each dimension: 1 for a factor, 2 for a number, 3 for a date and 4 for a US table's year."""
    if "type" in attributes:
        return [int(kind) for kind in attributes["type"]]
    return [
        1 if factor == 1 else 4 if factor > 1 else 3 if fold(name) == "year" else 2
        for name, factor in zip(names, attributes["factor"], strict=True)
    ]


def _years(cuts: Any) -> np.ndarray:
    dated = getattr(cuts, "dates", None)
    cuts = np.asarray(getattr(cuts, "values", cuts) if dated is None else dated)
    days = cuts.astype("datetime64[s]").astype(float) / 86400 if cuts.dtype.kind == "M" else cuts + float(_DAYS_1960)
    years = dates.decimal_years(days)
    years = np.where(np.abs(years - np.round(years)) < 0.01, np.round(years), years)
    return np.append(years, years[-1] + (years[-1] - years[-2] if len(years) > 1 else 1))
