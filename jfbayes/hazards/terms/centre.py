"""The term (1 | centre): a normal effect of each centre on a hazard's log rate. `BoundHazard` applies it."""

from typing import ClassVar

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.data.records import ids_by_row
from jfbayes.errors import DataError, listing, warn
from jfbayes.formulas.factors import missing_in
from jfbayes.formulas.groups import UNKNOWN
from jfbayes.hazards.terms.base import Setting, Term
from jfbayes.interface.binding import by_subject
from jfbayes.interface.study import Centres
from jfbayes.likelihood.arrays import Array, Values, namespace, pytree, static, take
from jfbayes.likelihood.defaults import DEFAULTS
from jfbayes.likelihood.parameters import REAL, SD, Parameter, Shrunk, part
from jfbayes.likelihood.process import Covariates
from jfbayes.tables.columns import Ids, find_column, fold


@pytree
class _Effect:
    """A centre's own effect. One past the last stands for a new centre, whose effect is 0 unless a draw has one."""

    process: str = static()
    sd: str = static()

    def __call__(self, values: Values, column: Array) -> Array:
        new = values[self.sd] * values.get(f"{self.process}_unseen", 0.0)
        return take(namespace(values).concatenate([values[f"{self.process}_centre"], new]), column)


class Centre(Term):
    """(1 | column): a normal effect on the log rate, which a centre's subjects share."""

    opening = r"\(\s*1\s*\|"
    of_hazard: ClassVar[bool] = True

    def __init__(self, argument: str, setting: Setting, unit: float = 1.0) -> None:
        owner, sd = ("hazard", "sd") if self.of_hazard else ("marker", "centre_sd")
        self._setting, data, role = setting, setting.data, f"the {setting.process} {owner}'s centres"
        self._unit, self._sd = unit, f"{setting.process}_{sd}"
        self.name = find_column(setting.frame, argument.strip("`"), role)
        self._grouping = setting.design.grouping(
            [f"`{self.name}`"], setting.frame, role, ids_by_row(data), limits.CENTRES
        )
        self.shift = _Effect(setting.process, self._sd)
        self.optional, self.typical = (self.name,), len(self._grouping.levels)
        if self.typical < 3:
            raise DataError(
                f"Column {self.name!r} has only {self.typical} level(s), too few to show how centres vary. "
                "Make it an ordinary covariate."
            )
        codes = self._grouping.codes(setting.frame)
        self._of_subject = by_subject(data, codes[:, None], [self.name], "a centre effect")[:, 0]

    def column(self, frame: pd.DataFrame, ids: Ids) -> np.ndarray:
        if fold(self.name) not in map(fold, frame.columns):
            return np.full(len(frame), self.typical, np.int32)
        codes = self._grouping.codes(frame, ids, open_ended=True)
        given = frame[find_column(frame, self.name, "the centres")]
        if len(new := given[(codes == UNKNOWN) & ~missing_in(given)].unique()):
            warn(f"{self.name!r} has {listing(new)}, which the fit did not see. The prediction is for a new centre.")
        return np.where(codes == UNKNOWN, self.typical, codes).astype(np.int32)

    def is_new(self, rows: Covariates, position: int) -> np.ndarray:
        return rows.shifts[position] == self.typical

    def centres(self) -> Centres:
        levels = tuple(level for (level,) in self._grouping.levels)
        parameter = f"{self._setting.process}_centre"
        return Centres(self.name, levels, np.bincount(self._of_subject), parameter, self.of_hazard)

    def parameters(self) -> list[Parameter]:
        setting, centres = self._setting, self.centres()
        width, name = setting.defaults.centre_sd * self._unit, self._sd
        error = (np.bincount(self._of_subject, setting.information) + 0.01 / self._unit**2) ** -0.5
        effects = part(centres.parameter, REAL, "Normal", 0.0, 0.0, 1.0, kind=Shrunk, sd=(name, 0), scale=error)
        sd = part(name, SD, "HalfNormal", width, scale=0.3 * self._unit)
        return [
            Parameter(name, (self.name,), (sd,), (f"HalfNormal({width:.3g})",)),
            Parameter(
                centres.parameter, centres.levels, (effects,), (f"Normal(0, {name})",), nuisance=True, random=True
            ),
        ]

    @classmethod
    def prior_rules(cls, process: str) -> dict[str, str]:
        return {f"{process}_sd": f"HalfNormal({DEFAULTS.centre_sd:g})"}
