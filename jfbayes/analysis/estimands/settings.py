"""The people of a curve, as the user gave them: a row of covariates each, or a plan of a `Schedule`.

`curves` makes its cohorts from these.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jfbayes.analysis import groups
from jfbayes.data.schedule import Schedule
from jfbayes.errors import DataError
from jfbayes.interface.curves import Changes, Leaving
from jfbayes.tables.files import as_frame

SAME, CONTROL = "same", "control"  # Leavers go on as they would have, or take the control's rates.


class Settings(NamedTuple):
    frame: pd.DataFrame
    changes: Changes | None = None
    names: Sequence[str] = ()  # Of the plans.
    leaving: Leaving | None = None

    @classmethod
    def of(cls, source: Any) -> Self:
        if isinstance(source, Schedule):
            return cls(source._frame, Changes(source._owner, source._since), source._names)
        if not len(frame := as_frame(source)):
            raise DataError("newdata has no rows. Give one row for each curve.")
        return cls(frame.reset_index(drop=True))

    @property
    def first(self) -> pd.DataFrame:
        """Each person's first row."""
        return self.frame if self.changes is None else self.frame[self.changes.opens].reset_index(drop=True)

    @property
    def breaks(self) -> list[float]:
        return [] if self.changes is None else self.changes.since[~self.changes.opens].tolist()

    def take(self, people: np.ndarray) -> "Settings":
        """Some people, who are given in order."""
        rows, changes, leaving = people, self.changes, self.leaving
        if changes is not None:
            rows = np.flatnonzero(np.isin(changes.owner, people))
            changes = Changes(np.searchsorted(people, changes.owner[rows]), changes.since[rows])
        if leaving is not None:
            other = None if leaving.frame is None else leaving.frame.iloc[rows].reset_index(drop=True)
            leaving = Leaving(other, leaving.factor[people])
        return Settings(self.frame.iloc[rows].reset_index(drop=True), changes, (), leaving)

    def distinct(self, columns: Callable[[pd.DataFrame], list[str]]) -> tuple["Settings", np.ndarray]:
        """Without those who repeat another in the columns that matter, and everyone's place among the rest."""
        if self.changes is not None:
            return self, np.arange(self.changes.owner[-1] + 1)
        codes = groups.patterns(self.frame, columns(self.frame))
        if self.leaving is not None:
            other, factor = self.leaving
            keys = {
                "own": codes,
                "factor": factor,
                "other": 0 if other is None else groups.patterns(other, columns(other)),
            }
            codes = groups.patterns(pd.DataFrame(keys), list(keys))
        return self.take(np.unique(codes, return_index=True)[1]), codes

    def in_arms(self, arms: groups.Arms, which: Sequence[int]) -> "Settings":
        """Everyone once for each of these arms."""
        if (changes := self.changes) is not None:
            owner = np.add.outer(np.arange(len(which)) * (changes.owner[-1] + 1), changes.owner).ravel()
            changes = Changes(owner, np.tile(changes.since, len(which)))
        return Settings(arms.given_to(self.frame, which), changes)

    def in_cases(self, arms: groups.Arms, cases: Sequence[tuple[int, str | float]], control: int) -> "Settings":
        """Everyone once for each case: an arm, and what becomes of those who leave it."""
        which, after = zip(*cases, strict=True)
        everyone = self.in_arms(arms, which)
        if set(after) == {SAME}:
            return everyone
        other = self.in_arms(arms, [control] * len(cases)).frame if CONTROL in after else None
        factors = [1.0 if isinstance(fate, str) else fate for fate in after]
        return everyone._replace(leaving=Leaving(other, np.repeat(factors, len(self.first))))

    def against(self, other: "Settings", after: str | float) -> "Settings":
        """With what becomes of those who leave, where the control is other covariates."""
        count = len(self.first)
        if after != CONTROL:
            return self if after == SAME else self._replace(leaving=Leaving(None, np.full(count, after)))
        if other.changes is not None or len(other.frame) not in (1, count):
            raise DataError(
                'For after_dropout="control", versus needs one row, or one for each of newdata\'s, and is no Schedule.'
            )
        owner = np.arange(count) if self.changes is None else self.changes.owner
        frame = other.frame.iloc[owner % len(other.frame)].reset_index(drop=True)
        return self._replace(leaving=Leaving(frame, np.ones(count)))
