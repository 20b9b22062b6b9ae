"""The result of `fit.check`, and of a model's prior predictive check."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from jfbayes import display
from jfbayes.analysis.checks.predictive import FALSE_ALARMS, LEAST_REPLICATES, PRIOR, CheckResult
from jfbayes.api.results.printed import Printed


@dataclass(frozen=True, repr=False)
class Check(Printed, CheckResult):
    """A predictive check.

    Attributes:
        table: For each statistic and group, its own `p_value`, and as `overall_p_value` the chance that a right model
            has any row as extreme. Those at 0.05 or under are `flagged`.
        findings: For each flag of a fit, what was seen and the change to try, with the strongest first.
        examined: What the table covers, in words.
        curves: The observed curves, with the replicates' median and band. `residual` is observed less expected, and a
            right model keeps it within `residual_limit` of 0 at every point at once.
    """

    @property
    def ok(self) -> bool:
        """Whether nothing is flagged, among enough replicates that something could have been."""
        return self.replicates >= LEAST_REPLICATES and not self.table["flagged"].any()

    def plot(self, ax: Any = None) -> Any:
        """One panel for each curve and group, over a strip of observed less expected with its simultaneous band.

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
        heading = f"{verdict} (a right model has a {FALSE_ALARMS:.0%} chance of any flag)"
        if self.replicates < LEAST_REPLICATES:
            heading = f"No verdict: it takes {LEAST_REPLICATES} replicates"
        sections: display.Sections = {heading: self.table.set_index(["statistic", "group"])}
        if self.findings:
            lines = list(self.findings)
            if len(lines) > 1:
                lines.append("One fault can raise several flags. Mend the first, and check again.")
            sections["What was seen, and what to try"] = lines
        elif self.ok:
            sections["What a pass means"] = [
                f"This examined {'; '.join(self.examined)}.",
                "It cannot see a fault that is small for a study of this size, or a covariate that is not in the "
                "data. Of the columns that the model leaves out, it examines those that never change in a subject.",
            ][: 1 if self.kind == PRIOR else 2]
        return f"{self.kind} predictive check, {self.replicates} replicates", sections
