"""The people of a curve, as the user gave them: a row of covariates each, or a plan of a `Schedule`."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jfbayes.analysis import groups
from jfbayes.data.schedule import Schedule
from jfbayes.errors import DataError
from jfbayes.interface.curves import Changes
from jfbayes.tables.files import as_frame


class Settings(NamedTuple):
    frame: pd.DataFrame
    changes: Changes | None = None
    names: Sequence[str] = ()  # Of the plans.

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
        if self.changes is None:
            return Settings(self.frame.iloc[people].reset_index(drop=True))
        owner, since = self.changes
        kept = np.isin(owner, people)
        return Settings(
            self.frame[kept].reset_index(drop=True), Changes(np.searchsorted(people, owner[kept]), since[kept])
        )

    def distinct(self, columns: list[str]) -> tuple["Settings", np.ndarray]:
        """Without those who repeat another in these columns, and everyone's place among the rest."""
        if self.changes is not None:
            return self, np.arange(self.changes.owner[-1] + 1)
        codes = groups.patterns(self.frame, columns)
        return self.take(np.unique(codes, return_index=True)[1]), codes

    def in_arms(self, arms: groups.Arms, which: Sequence[int]) -> "Settings":
        """Everyone once for each of these arms."""
        if (changes := self.changes) is not None:
            owner = np.add.outer(np.arange(len(which)) * (changes.owner[-1] + 1), changes.owner).ravel()
            changes = Changes(owner, np.tile(changes.since, len(which)))
        return Settings(arms.given_to(self.frame, which), changes)
