"""The result of a predictive check."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from jfbayes import display
from jfbayes.analysis.checks.predictive import LEAST_REPLICATES, THRESHOLD, CheckResult
from jfbayes.api.results.printed import Printed


@dataclass(frozen=True, repr=False)
class Check(Printed, CheckResult):
    """A predictive check.

    Attributes:
        table: A tail probability for each statistic and group; those under 0.01 are `flagged`.
        curves: The observed curves, with the replicates' median and band.
    """

    @property
    def ok(self) -> bool:
        """Whether nothing is flagged, among enough replicates that something could have been."""
        return self.replicates >= LEAST_REPLICATES and not self.table["flagged"].any()

    def plot(self, ax: Any = None) -> Any:
        """One panel for each statistic and group.

        Args:
            ax: Axes to draw on. By default, a new figure's.

        Returns:
            The array of axes.

        Example:
            >>> fit.check(replicates=100).plot()
        """
        from jfbayes.output.plots import fit_checks

        return fit_checks.check(self, ax)

    def _parts(self) -> tuple[str, display.Sections]:
        verdict = "No statistic stands out" if self.ok else "The model does not reproduce the flagged statistics"
        heading = f"{verdict} (tail probability under {THRESHOLD})"
        if self.replicates < LEAST_REPLICATES:
            heading = f"No verdict: it takes {LEAST_REPLICATES} replicates to show a tail probability under {THRESHOLD}"
        sections: display.Sections = {heading: self.table.set_index(["statistic", "group"])}
        if remedies := [
            self.remedies[name] for name in self.table["statistic"][self.table["flagged"]] if name in self.remedies
        ]:
            sections["Remedies"] = remedies
        return f"{self.kind} predictive check, {self.replicates} replicates", sections
