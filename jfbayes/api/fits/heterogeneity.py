"""The methods of a fit that show how an effect differs: between groups, along a column, and between subgroups."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from jfbayes.analysis.draws import Draws
from jfbayes.analysis.estimands import by_chain
from jfbayes.analysis.estimands.contrasts import Trial
from jfbayes.analysis.heterogeneity import centres, subgroups
from jfbayes.analysis.heterogeneity.shapes import Shape
from jfbayes.api.results.subgroups import Subgroups

if TYPE_CHECKING:
    import xarray as xr


class Heterogeneity(ABC):
    @property
    @abstractmethod
    def _draws(self) -> Draws: ...

    def centres(
        self, *, by: str | None = None, level: float = 0.95, threshold: float | None = None, summary: bool = True
    ) -> pd.DataFrame | xr.DataArray:
        """Each centre against a typical one: a ratio for a hazard with `(1 | centre)`, a difference for a marker.

        A slope's ratio multiplies the covariate's overall ratio. A nested group is compared within its outer one.

        Args:
            by: The grouping column, if the model has several.
            level, threshold, summary: As for `survival`. The draws are by `chain, draw, row`.

        Returns:
            A table with a row for each hazard and centre, with the ratio and its interval. With slopes it also has
            the column `effect`.

        Example:
            >>> centre_fit.centres()
        """
        if by_chain.wanted(summary, threshold):
            return centres.by_chain(self._draws, by)
        return centres.table(self._draws, by, level, threshold)

    def shape(
        self,
        column: str,
        values: Any = None,
        reference: float | None = None,
        *,
        hazard: str | None = None,
        level: float = 0.95,
        threshold: float | None = None,
        summary: bool = True,
    ) -> pd.DataFrame | xr.DataArray:
        """A numeric column's effect on a hazard, as a ratio against a reference value, at a given frailty.

        It adds up every term that has the column: `s()`, `ns()`, `poly()`, a term of your own or a plain one. If the
        column interacts with factors there is a curve for each level. A numeric partner is held at its median.

        Args:
            column: The data's column.
            values: Where to evaluate it. By default, across the data's range.
            reference: The value whose ratio is 1. By default, the median.
            hazard: By default, the first in which the column is curved.
            level, threshold, summary: As for `survival`. The draws are by `chain, draw, row`.

        Returns:
            A table with the columns `value estimate lower upper`, after those of any factors.

        Example:
            >>> estimate.shape("number", [1, 4, 8], reference=1)
        """
        shape = Shape.of(self._draws.study, column, values, reference, hazard)
        if by_chain.wanted(summary, threshold):
            return shape.by_chain(self._draws)
        return shape.table(self._draws, level, threshold)

    def subgroups(
        self,
        treatment: str,
        by: str | Sequence[str],
        horizon: float | None = None,
        *,
        control: Any = None,
        alive_at: float | None = None,
        level: float = 0.95,
        draws: int | None = 1000,
        threshold: float | Mapping[Any, float] | None = None,
    ) -> Subgroups:
        """The `contrasts` within each subgroup, standardised over its own subjects.

        The treatment's effect differs between them only as the model allows. With `(0 + arm | region)`, or a horseshoe
        on interactions, the differences are shrunk.

        Args:
            treatment, horizon, control, alive_at, level, threshold: As for `contrasts`.
            by: A column or a list of columns, each taken at a subject's first row. A number with over ten values is
                cut in thirds.
            draws: How many draws to use.

        Returns:
            A `Subgroups`, which prints as tables and has `plot()`.

        Example:
            >>> estimate.subgroups("treatment", by="number", horizon=36, draws=20)
        """
        trial = Trial(treatment, control, horizon, alive_at)
        return Subgroups(subgroups.table(self._draws, trial, by, level, draws, threshold))
