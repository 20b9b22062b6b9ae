"""The groups of a term such as (1 | centre): their levels, and each row's. Hazards and markers share it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.data.records import ids_by_row
from jfbayes.errors import DataError, listing, warn
from jfbayes.formulas.factors import missing_in
from jfbayes.formulas.groups import UNKNOWN
from jfbayes.hazards.terms.base import Setting
from jfbayes.interface.binding import by_subject
from jfbayes.tables.columns import Ids, find_column, fold


class Levels:
    """One past the last level stands for a new group."""

    def __init__(self, columns: Sequence[str], role: str, setting: Setting) -> None:
        self.columns = tuple(find_column(setting.frame, column, role) for column in columns)
        quoted, ids = [f"`{column}`" for column in self.columns], ids_by_row(setting.data)
        self._grouping = setting.design.grouping(quoted, setting.frame, role, ids, limits.CENTRES)
        self.labels = tuple("/".join(level) for level in self._grouping.levels)
        if (new := len(self.labels)) < 3:
            raise DataError(
                f"Column {self.columns[-1]!r} has only {new} level(s), too few to show how centres vary. "
                "Make it an ordinary covariate."
            )
        self.new, self.of_subject = new, self.by_subject(setting.data, setting.frame)
        self.sizes = setting.design.numbers(f"{role} sizes", lambda: np.bincount(self.of_subject, minlength=new))

    def totals(self, groups: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(groups, values, self.new)

    def by_subject(self, data: Any, frame: pd.DataFrame) -> np.ndarray:
        return by_subject(data, self._grouping.codes(frame)[:, None], self.columns[-1:], "a centre effect")[:, 0]

    def codes(self, frame: pd.DataFrame, ids: Ids) -> np.ndarray:
        present, inner = set(map(fold, frame.columns)), self.columns[-1]
        if fold(inner) not in present:
            return np.full(len(frame), self.new, np.int32)
        if absent := [column for column in self.columns if fold(column) not in present]:
            raise DataError(f"{inner!r} is nested in {listing(absent)}, so give that column too, or neither.")
        codes = self._grouping.codes(frame, ids, open_ended=True)
        given = frame[find_column(frame, inner, "the centres")]
        if len(new := given[(codes == UNKNOWN) & ~missing_in(given)].unique()):
            within = f" in that {self.columns[-2]}" if len(self.columns) > 1 else ""
            warn(f"{inner!r} has {listing(new)}, which the fit did not see{within}. The prediction is for a new group.")
        return np.where(codes == UNKNOWN, self.new, codes).astype(np.int32)
