"""The term offset(x): a known addition to a hazard's log rate. `BoundHazard` applies it."""

import numpy as np
import pandas as pd

from jfbayes.data.records import ids_by_row
from jfbayes.hazards.terms.base import Setting, Term
from jfbayes.interface.methods_text import MethodsText
from jfbayes.likelihood.arrays import Array, Values, pytree
from jfbayes.tables.columns import Ids


@pytree
class _Itself:
    def __call__(self, values: Values, column: Array) -> Array:
        return column


class Offset(Term):
    """offset(expression): added to the log rate, with no coefficient."""

    opening = r"offset\s*\("

    def __init__(self, argument: str, setting: Setting) -> None:
        role, ids = f"{setting.process} offset", ids_by_row(setting.data)
        self._design, matrix = setting.design.formula(
            f"I({argument})", setting.frame, role=role, intercept=False, ids=ids
        )
        self.shift, self.columns = _Itself(), self._design.columns
        self.typical = self.level = setting.design.learn(
            f"{role} {argument} mean", lambda: float(np.average(matrix[:, 0], weights=setting.row_weights))
        )

    @classmethod
    def in_words(cls, argument: str, methods: MethodsText) -> str:
        return f"an offset of {methods.labels.expression(argument)}"

    def column(self, frame: pd.DataFrame, ids: Ids) -> np.ndarray:
        return self._design.matrix(frame, ids)[:, 0]
