"""Covariates that change at stated times, which users give to a curve as a `Schedule`."""

from typing import Any

import numpy as np
import pandas as pd

from jfbayes import display
from jfbayes.errors import DataError, counted, listing
from jfbayes.tables.columns import find_column, numbers
from jfbayes.tables.files import as_frame


class Schedule:
    """Plans of covariates, which any curve takes in the place of `newdata` or `versus`.

    A row's values hold from its time until the next row of its plan, and the first row's reach back to the start. As in
    the data, the instant of a change belongs to the row before. The curves are those of someone who follows the plan
    whatever happens to them, so they suit a dose or an exposure that is set from outside, and not a marker.

    Args:
        frame: A path, a frame or a dict, with a row for each stretch of each plan.
        time: The column of times from which rows hold, on the data's own clock.
        id: The column that names the plan. Each has one curve, in the order in which they first appear. Without it,
            there is one plan.

    Example:
        >>> late = jf.Schedule({"from": [0, 12], "treatment": ["placebo", "thiotepa"], "number": [2, 2]}, time="from")
        >>> fit.mean_events(late, [12, 36], versus={"treatment": "placebo", "number": 2})
    """

    def __init__(self, frame: Any, time: str = "from", id: str | None = None) -> None:
        table = as_frame(frame).reset_index(drop=True)
        if not len(table):
            raise DataError("The Schedule has no rows. Give one for each stretch of each plan.")
        since = numbers(table, time, "the Schedule's times")
        names = pd.Series("plan", table.index) if id is None else table[find_column(table, id, "the Schedule's id")]
        if names.isna().any():
            raise DataError(f"Column {id!r} is missing in row {int(names.isna().argmax())}. Name each row's plan.")
        owner, levels = pd.factorize(names)
        order = np.lexsort((since, owner))
        self._frame, self._owner, self._since = table.iloc[order].reset_index(drop=True), owner[order], since[order]
        self._names = [str(level) for level in levels]
        if (tied := (np.diff(self._owner) == 0) & (np.diff(self._since) == 0)).any():
            plans = listing(dict.fromkeys(self._names[i] for i in self._owner[1:][tied]))
            remedy = "Keep one of them." if id else "Keep one of them, or name the plans' column with id=."
            raise DataError(f"Column {time!r} has two rows at the same time in {plans}. {remedy}")

    def _parts(self) -> tuple[str, display.Sections]:
        return f"Schedule of {counted(len(self._names), 'plan')}", {"Rows": self._frame}

    def __repr__(self) -> str:
        return display.text(*self._parts())

    def _repr_html_(self) -> str:
        return display.html(*self._parts())
