"""The result of `fit.subgroups`."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from jfbayes import display
from jfbayes.api.results import legend
from jfbayes.api.results.printed import Printed
from jfbayes.tables.cells import label


@dataclass(frozen=True, repr=False)
class Subgroups(Printed):
    """A trial's contrasts in everyone and in each subgroup, all from one fit.

    Attributes:
        table: The columns of `contrasts`, and `subjects`, indexed by estimand, by, level and arm.
    """

    table: pd.DataFrame

    def plot(self, estimands: Any = None, ax: Any = None) -> Any:
        """A forest plot of the subgroups, with a panel for each estimand.

        Args:
            estimands: A name or a list of them. By default, the first difference and the first ratio.
            ax: Axes to draw on. By default, a new figure's.

        Returns:
            The array of axes.

        Example:
            >>> estimate.subgroups("treatment", "number", 36, draws=20).plot("mean_events")
        """
        from jfbayes.output.plots import heterogeneity

        return heterogeneity.subgroups(self.table, estimands, ax)

    def _parts(self) -> tuple[str, display.Sections]:
        about, sections = self.table.attrs, display.Sections()
        for name, rows in self.table.groupby("estimand", sort=False):
            shown = rows.droplevel("estimand").drop(columns=["contrast", "treated", "control"])
            heading = f"{name}: the {rows['contrast'].iloc[0]} ({100 * about['level']:g}% intervals)"
            sections[heading] = shown.rename(index=label, level="arm")
        sections[display.KEY] = legend.of_estimands(about) | legend.of_columns(sections)
        title = f"Subgroups: {about['treatment']!r} against {label(about['control'])!r} {legend.period(about)}"
        return title, sections | ({"Notes": about["notes"]} if about["notes"] else {})
