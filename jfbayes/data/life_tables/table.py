"""`LifeTable`, the population's mortality, and `Population`, its match to a study. Each makes the other."""

import inspect
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.datasets import BUNDLED
from jfbayes.data.life_tables import lookup, units
from jfbayes.data.life_tables.grid import RateGrid
from jfbayes.data.life_tables.layouts import to_grid, to_long
from jfbayes.data.life_tables.paths import Paths
from jfbayes.data.life_tables.rate_tables import read_rate_table
from jfbayes.errors import DataError, ModelError, listing, require_choice, suggestion, warn
from jfbayes.tables import dates
from jfbayes.tables.columns import Ids, fold
from jfbayes.tables.dates import require_option
from jfbayes.tables.files import read_table
from jfbayes.tables.paths import located


@dataclass(frozen=True, eq=False, repr=False)
class LifeTable(RateGrid):
    """Hazards of death per year. Make one with `LifeTable.read` or `LifeTable.us`.

    `rates[g, a, y]` holds for the strata `groups[g]`, from `ages[a]` to `ages[a + 1]` and from `years[y]` to
    `years[y + 1]`. `rate_unit` and `age_unit` are those of the source, and `cautions` says if they are in doubt.
    """

    rate_unit: str = "years"
    age_unit: str = "years"
    cautions: tuple[str, ...] = ()

    @classmethod
    def read(
        cls,
        source: Any,
        *,
        age: str = "age",
        year: str | None = "year",
        rate: str | Sequence[str] | None = None,
        probability: str | Sequence[str] | None = None,
        strata: str | Sequence[str] | None = None,
        values: str | None = None,
        across: str = "sex",
        per: float = 1.0,
        rate_unit: str = "years",
        age_unit: str = "years",
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | int | None = None,
    ) -> "LifeTable":
        """Read a long table, a wide table, a file of the Human Mortality Database, or a `ratetable` from R.

        Args:
            source: A path or a frame; or a dict of them, one for each level of `across`.
            age: The column of ages or age groups, such as 60, 60-64 or 110+.
            year: The column of years, periods, dates, or months such as 2020-03. None if the table holds always.
            rate: The column of hazards, or a list of columns, one for each level of `across`.
            probability: Likewise, for the probability of dying within the age group.
            strata: The other columns that the rates depend on. Default: those that tell the rows apart.
            values: "rate" or "probability", for a wide table with a column for each year or age.
            across: The name of the stratum that several files or columns stand for.
            per: What to divide the values by: 1000 for deaths per 1,000.
            rate_unit: "days", "weeks", "months" or "years": the time that a rate is for.
            age_unit: Likewise, the unit of the ages. A `ratetable` states both itself.
            encoding, decimal, sheet: As for `read_events`.

        Returns:
            A `LifeTable`.

        Example:
            >>> rates = {"age": ["60-64", "65-69"], "male": [0.012, 0.019], "female": [0.007, 0.011]}
            >>> jf.LifeTable.read(rates, year=None, rate=["male", "female"])
        """
        require_option("values", values, ("rate", "probability"))
        given = {kind: name for kind, name in (("rate", rate), ("probability", probability)) if name}
        if len(given) > 1:
            raise DataError("Give the life table's rate= or its probability=, not both.")
        if not isinstance(per, Real) or not 0 < per < np.inf:
            raise DataError(f"per must be a positive number, not {per!r}.")
        for argument, unit in (("rate_unit", rate_unit), ("age_unit", age_unit)):
            require_option(argument, unit or "", dates.DAYS)
        if (fields := read_rate_table(source, sheet, encoding)) is not None:
            if given or per != 1 or strata is not None or not {rate_unit, age_unit} <= {"years", "days"}:
                raise DataError("A rate table from R states its own layout and units, so leave those arguments out.")
            return cls(**fields, rate_unit="days", age_unit="days")._screened(per)
        expect = [name for name in (age, year, rate, probability) if isinstance(name, str)]
        options: dict[str, Any] = {"encoding": encoding, "decimal": decimal, "sheet": sheet, "expect": expect}
        tables = (str, os.PathLike, pd.DataFrame)
        if isinstance(source, Mapping) and source and all(isinstance(part, tables) for part in source.values()):
            parts = [read_table(part, **options).assign(**{across: level}) for level, part in source.items()]
            frame = pd.concat(parts, ignore_index=True)
        else:
            frame = read_table(source, **options)
        if frame.empty:
            raise DataError("The life table has no rows.")
        frame, column, kind = to_long(frame, age, year, given, values, across)
        if kind == "probability" and rate_unit != "years":
            raise DataError("rate_unit is for rates. A probability is that of dying within the whole age group.")
        strata = [strata] if isinstance(strata, str) else strata
        fields = to_grid(frame, age, year, column, kind, strata, per * units.in_years(rate_unit), age_unit)
        return cls(**fields, rate_unit=rate_unit, age_unit=age_unit)._screened(per)

    def _screened(self, per: float) -> "LifeTable":
        cautions = units.table_cautions(self, self.rate_unit, self.age_unit, per)
        for caution in cautions:
            warn(caution)
        return replace(self, cautions=cautions)

    @staticmethod
    @cache
    def us() -> "LifeTable":
        """The United States, 1940 to 2014, by sex ("female" and "male").

        Returns:
            The bundled `LifeTable`.

        Example:
            >>> print(jf.LifeTable.us())
        """
        return replace(LifeTable.read(BUNDLED / "us_life_table.csv.gz", strata="sex"), bundled="us")

    def match(
        self,
        *,
        age: str | float,
        year: Any = None,
        time_unit: str,
        age_unit: str = "years",
        date_order: str | None = None,
        **strata: Any,
    ) -> "Population":
        """Say how subjects are looked up in the table, for a model's `population=`.

        Args:
            age: The age at time 0 of the study's clock: a column or a number.
            year: The calendar time at time 0, as a decimal year or a date: a column or a constant.
            time_unit: The unit of the study's time: "days", "weeks", "months" or "years".
            age_unit: Likewise, the unit of `age`.
            date_order: "dmy", "mdy" or "ymd", where the dates do not show it.
            strata: The data's column for each stratum, as in sex="gender"; or the column and what its codes mean, as in
                sex=("gender", {1: "male", 2: "female"}).

        Returns:
            The table with that rule, for a model or for `jf.observed`.

        Example:
            >>> sex = ("sex", {1: "male", 2: "female"})
            >>> jf.LifeTable.us().match(age="age", year="diagnosed", sex=sex, time_unit="days")
        """
        return Population(self, age, year, time_unit, strata, date_order, age_unit)

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values. An open edge is null, since JSON has no infinity."""
        if self.bundled:
            return {"bundled": self.bundled}
        return {
            "ages": [edge if np.isfinite(edge) else None for edge in self.ages.tolist()],
            "years": [edge if np.isfinite(edge) else None for edge in self.years.tolist()],
            "strata": list(self.strata),
            "groups": [list(group) for group in self.groups],
            "rates": self.rates.tolist(),
            **{name: unit for name in ("rate_unit", "age_unit") if (unit := getattr(self, name)) != "years"},
            **({"cautions": list(self.cautions)} if self.cautions else {}),
        }

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "LifeTable":
        if saved.get("bundled") == "us":
            return cls.us()
        ages, years = (
            np.array([(np.inf if place else -np.inf) if edge is None else edge for place, edge in enumerate(edges)])
            for edges in (saved["ages"], saved["years"])
        )
        rate_unit, age_unit = (saved.get(name, "years") for name in ("rate_unit", "age_unit"))
        grid = (ages, years, tuple(saved["strata"]), tuple(map(tuple, saved["groups"])), saved["rates"])
        # A table that was saved without cautions may never have been screened.
        cautions = saved.get("cautions") or units.table_cautions(RateGrid(*grid), rate_unit, age_unit, 1)
        return cls(*grid, rate_unit=rate_unit, age_unit=age_unit, cautions=tuple(cautions))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, LifeTable)
            and (self.strata, self.groups) == (other.strata, other.groups)
            and all(np.array_equal(getattr(self, name), getattr(other, name)) for name in ("ages", "years", "rates"))
        )

    def __hash__(self) -> int:
        return hash((self.strata, self.groups, self.rates.shape))

    def __repr__(self) -> str:
        parts = [f"ages {self.ages[0]:g} to {self.ages[-2]:g}"]
        if np.isfinite(self.years[0]):
            parts.append(f"years {self.years[0]:g} to {max(self.years[-1] - 1, self.years[-2]):g}")
        parts += [f"{name}: {listing(self.levels(name))}" for name in self.strata]
        parts += [f"rates read per {self.rate_unit[:-1]}"] if self.rate_unit != "years" else []
        parts += ["units in doubt"] if self.cautions else []
        return f"LifeTable({'; '.join(parts)})"


@dataclass(frozen=True, repr=False)
class Population:
    """Made by `LifeTable.match`, which describes the fields."""

    table: LifeTable
    age: str | float
    year: Any
    time_unit: str
    strata: dict[str, Any]
    date_order: str | None = None
    age_unit: str = "years"

    def __post_init__(self) -> None:
        require_choice("time_unit", self.time_unit, dates.DAYS)
        require_choice("age_unit", self.age_unit, dates.DAYS)
        require_choice("date_order", self.date_order, [None, *dates.ORDERS])
        year = self.year
        if year is None and np.isinf(self.table.years[0]):
            year = 2000.0  # Any year will do in a table that has none.
        elif dates.is_date(year):
            year = dates.decimal_years(dates.read_dates([pd.Series([year], name="year")], self.date_order)[0])[0]
        for name, value in (("age", self.age), ("year", year)):
            low, high = lookup.PLAUSIBLE[name]
            high = round(high / units.in_years(self.age_unit)) if name == "age" else high
            if not isinstance(value, str):
                if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
                    unit = f" (with age_unit={self.age_unit!r})" if name == "age" else ""
                    raise ModelError(
                        f"{name} must name a column or be from {low} to {high}{unit}, not {str(value)[:40]}."
                    )
                value = float(value)
            object.__setattr__(self, name, value)
        object.__setattr__(self, "strata", lookup.checked_strata(self.table, self.strata))

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the data must have."""
        strata = (value if isinstance(value, str) else value[0] for value in self.strata.values())
        return tuple(dict.fromkeys(name for name in (self.age, self.year, *strata) if isinstance(name, str)))

    def paths(self, frame: pd.DataFrame, ids: Ids = None) -> Paths:
        """Each row's way through the table, from time 0 of the study's clock."""
        return Paths(
            self.table,
            lookup.groups_of(self.table, self.strata, frame, ids),
            lookup.ages(self.age, frame, ids, self.age_unit),
            lookup.years(self.year, frame, ids, self.date_order),
            units.in_years(self.time_unit),
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values. Saved fits hold this, so a change of its keys needs a new "format"."""
        return {
            **({"format": 1} if self.age_unit == "years" else {"format": 2, "age_unit": self.age_unit}),
            "table": self.table.to_dict(),
            "age": self.age,
            "year": self.year,
            "time_unit": self.time_unit,
            "strata": lookup.checked_strata(self.table, self.strata),
            "date_order": self.date_order,
        }

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Population":
        try:
            if saved["format"] not in (1, 2):
                raise DataError("it was written by a newer jfbayes")
            keys = ("age", "year", "time_unit", "strata", "date_order")
            arguments = {key: saved[key] for key in keys}
            return cls(LifeTable.from_dict(saved["table"]), **arguments, age_unit=saved.get("age_unit", "years"))
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise DataError(f"The saved life table cannot be read: {error}") from None

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any], folder: str | Path = ".") -> "Population":
        """The population in a spec: `table` ("us", or a path from `folder`), `read`, and `match`'s arguments."""
        arguments = dict(spec)
        source, options = arguments.pop("table", None), arguments.pop("read", {})
        if not isinstance(source, str | Mapping) or not isinstance(options, Mapping):
            raise ModelError('population needs table="us" or the path of a life table; read, if given, is a table.')
        for key in options:
            require_choice("population.read key", key, list(inspect.signature(LifeTable.read).parameters)[1:])
        if source == "us":
            if options:
                raise ModelError('population.read is for a file, and does not apply to table="us".')
            table = LifeTable.us()
        else:
            # TOML has no null, so year = false stands for a table without years.
            options = {key: None if value is False else value for key, value in options.items()}
            if isinstance(source, str):
                table = LifeTable.read(located(source, folder), **options)
            else:
                table = LifeTable.read({level: located(str(path), folder) for level, path in source.items()}, **options)
        keys = ["age", "year", "time_unit", "age_unit", "date_order", "table", "read", *table.strata]
        for key in arguments:
            if key not in keys and fold(key) not in map(fold, table.strata):
                raise ModelError(f"population has no key {key!r}. {suggestion(key, keys)}")
        if absent := [key for key in ("age", "time_unit") if key not in arguments]:
            raise ModelError(f"population also needs {listing(absent)}.")
        return table.match(**arguments)

    def __hash__(self) -> int:
        return hash((self.table, self.columns, self.time_unit))

    def __repr__(self) -> str:
        table = "LifeTable.us()" if self.table.bundled else repr(self.table)
        arguments = {"age": self.age, "year": self.year, **self.strata, "time_unit": self.time_unit}
        arguments |= {} if self.age_unit == "years" else {"age_unit": self.age_unit}
        return f"{table}.match({', '.join(f'{key}={value!r}' for key, value in arguments.items())})"
