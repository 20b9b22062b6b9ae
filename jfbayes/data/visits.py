"""The measurements that `with_markers` puts beside the events, in a table with one row a visit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.records import rows_of


@dataclass(frozen=True, eq=False)
class Visits:
    """Rows sorted by subject and time. `subject` indexes the subjects of the data that hold them."""

    frame: pd.DataFrame
    subject: np.ndarray
    time: np.ndarray
    arguments: dict[str, Any]  # Those of `with_markers` that read another table in the same way.

    def select(self, rows: np.ndarray) -> "Visits":
        frame = self.frame[rows].reset_index(drop=True)
        return replace(self, frame=frame, subject=self.subject[rows], time=self.time[rows])

    def of_subjects(self, people: np.ndarray) -> "Visits":
        subject, rows = rows_of(self.subject, people)
        return replace(self, frame=self.frame.take(rows).reset_index(drop=True), subject=subject, time=self.time[rows])
