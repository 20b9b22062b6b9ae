"""Validated measurements with each subject's survival time, as `read_markers` gives them to a model."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jfbayes.data.records import SubjectData


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarkerData(SubjectData):
    """One row a measurement, sorted by subject and time. Made by `read_markers`.

    A row whose time is NaN only says that its subject exists.
    """

    time: np.ndarray

    _ROW_ARRAYS: ClassVar[tuple[str, ...]] = ("time",)

    def counts(self) -> dict[str, float]:
        return {
            "subjects": self.n_subjects,
            "measurements": int(np.isfinite(self.time).sum()),
            **self._exits(),
            "late entries": self._late_entries(),
            "time at risk": float((self.exit - self.entry).sum()),
        }
