"""Times from a data cut as dates."""

import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.errors import ModelError, listing
from jfbayes.tables.dates import DAYS


class Calendar(NamedTuple):
    cut: pd.Timestamp
    days: float  # In one unit of the data's time.

    @classmethod
    def of(cls, cut: Any, unit: str | None) -> "Calendar":
        try:  # Other orders of day and month are ambiguous.
            date = datetime.datetime.fromisoformat(cut) if isinstance(cut, str) else cut
        except ValueError:
            date = None
        if not isinstance(date, datetime.date | np.datetime64) or pd.isna(date):
            raise ModelError(f'cut must be the date of the last rows, such as "2026-03-31", not {cut!r}.')
        if unit not in DAYS:
            raise ModelError(f"Dates need the unit of time. Read the data with time_unit=, one of {listing(DAYS)}.")
        return cls(pd.Timestamp(date), DAYS[unit])

    def date(self, time: float) -> Any:
        """To the nearest day. An infinite time has none."""
        return self.cut + pd.DateOffset(days=round(time * self.days)) if np.isfinite(time) else pd.NaT
