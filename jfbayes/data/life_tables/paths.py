"""Subjects' diagonal paths through a life table as they age and the years pass, which a `Population` gives."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jfbayes.data.life_tables.grid import RateGrid
from jfbayes.errors import counted, warn

_NUDGE = 1e-10  # In years. A birthday reached through a change of unit must not fall a rounding error short.
_BLOCK = 32768  # Values at a time, to stay within the processor's cache.


@dataclass(frozen=True, eq=False)
class Paths:
    """One path a row. Methods take an array of shape (rows,) or (rows, k), in the study's unit of time."""

    table: RateGrid
    group: np.ndarray
    age: np.ndarray
    year: np.ndarray
    years_per_unit: float

    def rate(self, times: Any) -> np.ndarray:
        """The hazard at the age and year attained."""
        times, shape = self._columns(times)
        elapsed = times * self.years_per_unit
        age, year = self._cells(self.age[:, None] + elapsed, self.year[:, None] + elapsed)
        rates = self.table.rates[self.group[:, None], age, year] * self.years_per_unit
        return np.where(np.isnan(times), np.nan, rates).reshape(shape)

    def cumulative(self, times: Any) -> np.ndarray:
        """The hazard integrated from time 0."""
        times, shape = self._columns(times)
        total = np.where(np.isnan(times), np.nan, 0.0)
        for rows in self._blocks(times):
            elapsed = times[rows] * self.years_per_unit
            for begin, end, rate in self._pieces(rows):
                total[rows] += rate * np.where(rate > 0, np.maximum(np.minimum(elapsed, end) - begin, 0), 0)
                if not (elapsed > end).any():
                    break
        return total.reshape(shape)

    def inverse(self, cumulative: Any) -> np.ndarray:
        """The first times at which the integrated hazard reaches these values; infinite if it never does."""
        targets, shape = self._columns(cumulative)
        times = np.where(np.isnan(targets), np.nan, np.where(targets > 0, np.inf, 0.0))
        wanted = np.flatnonzero((targets > 0).any(axis=1))
        for rows in (wanted[block] for block in self._blocks(targets[wanted])):
            left, found = targets[rows], times[rows]
            for begin, end, rate in self._pieces(rows):
                with np.errstate(all="ignore"):
                    gained = np.where(rate > 0, rate * (end - begin), 0)
                    np.copyto(found, begin + left / rate, where=(left > 0) & (left <= gained))
                    left -= gained
                if not (left > 0).any():
                    break
            times[rows] = found
        return (times / self.years_per_unit).reshape(shape)

    def changes(self, until: np.ndarray) -> Iterator[np.ndarray]:
        """Each row's first change of rate, then each row's second, and so on, until all are past their own end."""
        for _, end, _ in self._pieces(slice(None)):
            if ((times := end[:, 0] / self.years_per_unit) >= until).all():
                return
            yield times

    def warn_if_outside(self, start: Any, stop: Any) -> None:
        """Warn about the rows whose follow-up, from start to stop, passes an edge of the table."""
        problems = []
        for kind, zero, edges in (("ages", self.age, self.table.ages), ("years", self.year, self.table.years)):
            first, last = (zero + np.asarray(time, dtype=float) * self.years_per_unit for time in (start, stop))
            if count := int(((first < edges[0] - _NUDGE) | (last > edges[-1] + _NUDGE)).sum()):
                top = max(edges[-1] - 1, edges[-2])
                span = f"{edges[0]:g} to {top:g}" if np.isfinite(edges[-1]) else f"from {edges[0]:g}"
                problems.append(f"{kind} ({span}) for {counted(count, 'subject')}")
        if problems:
            warn(
                f"Follow-up goes outside the life table's {' and its '.join(problems)}. The rates at the table's edge "
                "are used there. If that is unexpected, check age, year and time_unit."
            )

    def _columns(self, values: Any) -> tuple[np.ndarray, tuple[int, ...]]:
        values = np.asarray(values, dtype=float)
        values = np.broadcast_to(values, (len(self.age), *values.shape[1:]))
        return values.reshape(len(values), int(np.prod(values.shape[1:]))), values.shape

    @staticmethod
    def _blocks(values: np.ndarray) -> Iterator[slice]:
        step = max(_BLOCK // max(values.shape[1], 1), 1)
        return (slice(begin, begin + step) for begin in range(0, len(values), step))

    def _cells(self, age: np.ndarray, year: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Searching only the inner edges makes the outer cells reach on for ever.
        return (
            np.searchsorted(self.table.ages[1:-1], age + _NUDGE, side="right"),
            np.searchsorted(self.table.years[1:-1], year + _NUDGE, side="right"),
        )

    def _pieces(self, rows: slice | np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The stretches of constant rate, in years since time 0. A path that has no more gets empty ones."""
        group, age, year = self.group[rows, None], self.age[rows, None], self.year[rows, None]
        age_ends, year_ends = np.append(self.table.ages[1:-1], np.inf), np.append(self.table.years[1:-1], np.inf)
        row, column = self._cells(age, year)
        begin, going = np.zeros_like(age), np.ones(age.shape, dtype=bool)
        while going.any():
            birthday, new_year = age_ends[row] - age, year_ends[column] - year
            end = np.minimum(birthday, new_year)
            yield begin, end, self.table.rates[group, row, column] * going
            going = np.isfinite(end)
            row, column = row + (going & (birthday == end)), column + (going & (new_year == end))
            begin = np.where(going, end, begin)
