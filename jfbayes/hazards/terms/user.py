"""A term from `Hazard(terms=)`: a user's NumPyro function of columns, added to the log rate."""

import numpy as np
import pandas as pd

from jfbayes.data.records import ids_by_row
from jfbayes.errors import ModelError
from jfbayes.formulas.special import split_outside_brackets
from jfbayes.hazards.terms.base import Setting, Term
from jfbayes.inference.programs.program import Program
from jfbayes.inference.programs.term import TermCode, at_sites
from jfbayes.interface.methods_text import MethodsText
from jfbayes.tables.columns import Ids, where

_PROBES = (0, 24, 48, 64, 80, 96, 112, 128)  # Among the program's: the medians, and points within the priors' bulk.
_MOST_TRIED = 4096
_TRIALS = (-1.5, -0.75, -0.25, 0.25, 0.75, 1.5, 3.0)  # Sds from the mean, at which a saved fit records the function.


class UserTerm(Term):
    """name(expression, ...). Its argument is the whole call, since its opening is the user's name."""

    def __init__(self, argument: str, setting: Setting) -> None:
        role, ids = f"{setting.process} term {argument}", ids_by_row(setting.data)
        self.call, self.code = argument, TermCode(setting.functions[self.name_in(argument)])
        learned = [
            setting.design.formula(text, setting.frame, role=role, intercept=False, ids=ids)
            for text in self.formulas(argument)
        ]
        self._designs = [design for design, _ in learned]
        self.shift, self.columns = self.code, tuple(dict.fromkeys(c for each in self._designs for c in each.columns))
        rows = np.column_stack([matrix[:, 0] for _, matrix in learned])
        design, weights = setting.design, setting.row_weights
        self.typical = design.numbers(
            f"{role} medians", lambda: np.quantile(rows, 0.5, axis=0, weights=weights, method="inverted_cdf")
        )
        self.trials = design.numbers(f"{role} trials", lambda: rows.mean(axis=0) + np.outer(_TRIALS, rows.std(axis=0)))

    @staticmethod
    def name_in(call: str) -> str:
        return call.partition("(")[0]

    @classmethod
    def formulas(cls, argument: str) -> list[str]:
        return [f"I({text})" for text in split_outside_brackets(argument.partition("(")[2][:-1], ",")]

    @classmethod
    def in_words(cls, argument: str, methods: MethodsText) -> str:
        return f"the term {methods.labels.expression(argument)}, written in NumPyro"

    def column(self, frame: pd.DataFrame, ids: Ids) -> np.ndarray:
        return np.column_stack([design.matrix(frame, ids)[:, 0] for design in self._designs])

    def verify(self, program: Program, rows: np.ndarray, ids: Ids) -> None:
        """Refuse a function that is not defined on these rows, or whose value for one row depends on the others."""
        distinct = pd.DataFrame(rows).drop_duplicates().to_numpy()
        if len(distinct) > _MOST_TRIED:  # A function fails at a column's ends or at 0, if anywhere.
            ends = [*distinct.argmin(axis=0), *distinct.argmax(axis=0), *np.abs(distinct).argmin(axis=0)]
            distinct = distinct[[*ends, *range(0, len(distinct), len(distinct) // _MOST_TRIED)]]
        for probe in _PROBES:
            values = {name: program.code.probes.values[name][probe] for name in self.code.sites}
            alone, slopes, together = self.code.tried(values, distinct)
            if not np.allclose(alone, together, rtol=1e-9, atol=1e-12, equal_nan=True):
                raise ModelError(
                    f"In {self.call}, one row's value depends on the other rows, as it does after x - x.mean(). A "
                    "prediction has other rows. Use a known number, or write center(x) or scale(x) in the formula."
                )
            for fault, numbers in (("value", alone), ("derivative", slopes)):
                if (bad := ~np.isfinite(numbers)).any():
                    found = (rows == distinct[bad][0]).all(axis=1)
                    raise ModelError(
                        f"The term {self.call} has a {fault} that is NaN or infinite in {where(found, ids)}, where it "
                        f"is given {', '.join(f'{x:g}' for x in distinct[bad][0])}"
                        f"{f', at {at_sites(values)}' if values else ''}. Keep its sites where it is defined. Take a "
                        "value such as 0 out before a log or a power, with jnp.where on both the input and the result."
                    )
