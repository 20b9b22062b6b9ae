"""The result of `fit.check`, and of a model's prior predictive check."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from jfbayes import display
from jfbayes.analysis.checks.predictive import FALSE_ALARMS, LEAST_REPLICATES, PRIOR, CheckResult
from jfbayes.api.results.printed import Printed
from jfbayes.errors import listing


@dataclass(frozen=True, repr=False)
class Check(Printed, CheckResult):
    """A predictive check.

    Attributes:
        table: For each statistic and group, its own `p_value`, and as `overall_p_value` the chance that the true model
            has any row as extreme. Those at 0.05 or under are `flagged`.
        findings: For each flag of a fit, what was seen and the change to try, with the strongest first.
        examined: What the table covers, in words.
        curves: The observed curves, with the replicates' median and band. `residual` is observed less expected, and the
            true model keeps it within `residual_limit` of 0 at every point at once.
    """

    @property
    def ok(self) -> bool:
        """Whether nothing is flagged, among enough replicates that something could have been."""
        return self._has_verdict and not self.table["flagged"].any()

    def plot(self, ax: Any = None) -> Any:
        """A panel for each flag, with the strongest first, that shows what was tested. Then each curve and group.

        Args:
            ax: Axes for the curves alone. By default, a new figure's.

        Returns:
            The curves' axes, by group and statistic. The flags' come first in their figure's `axes`.

        Example:
            >>> fit.check(replicates=100).plot()
        """
        from jfbayes.output.plots import fit_checks

        return fit_checks.check(self, ax)

    def _of_priors(self) -> tuple[str, list[str]]:
        if self.ok:
            return "The priors allow data like these", [
                f"This examined {'; '.join(self.examined)}.",
                "A pass shows only that the priors do not rule these data out. They may also allow absurd ones: see "
                "how far the bands reach in plot().",
            ]
        names = listing(dict.fromkeys(each.probe.name for each in self._evidence), 12)
        return "The priors make data like these unlikely", [
            f"Studies drawn from the priors seldom look like the real one in {names}.",
            "See plot(). Then check the unit of time and the scale of each prior that you gave, or widen it.",
        ]

    def _of_fit(self) -> tuple[str, list[str]]:
        if self.ok:
            return "No statistic stands out", [
                f"This examined {'; '.join(self.examined)}.",
                "It cannot see a fault that is small for a study of this size, or a covariate that is not in the "
                "data. Of the columns that the model leaves out, it examines those that never change in a subject.",
            ]
        lines = [f"{number}. {text}" for number, text in enumerate(self.findings, 1)]
        lines += ["One fault can raise several flags. Mend the first, and check again."] if len(lines) > 1 else []
        lines += ["If no model passes, report the misfit, and how far the answer moves among the models tried."]
        return "The model does not reproduce the data: what was seen, and what to try", lines

    def _parts(self) -> tuple[str, display.Sections]:
        if not self._has_verdict:
            verdict, lines = "No verdict", [f"It takes {LEAST_REPLICATES} replicates."]
        else:
            verdict, lines = self._of_priors() if self.kind == PRIOR else self._of_fit()
        source = "the priors" if self.kind == PRIOR else "the fitted model"
        key = {
            "p_value": f"The share of the studies simulated from {source} that stray as far as the real one.",
            "overall_p_value": "The share that stray that far in any row at all, which allows for looking at so many. "
            "Rows of which there are many count for less, so its order can differ from that of p_value.",
            "flagged": f"Whether overall_p_value is {FALSE_ALARMS} or under. Data that did come from {source} raise a "
            f"flag {FALSE_ALARMS:.0%} of the time.",
        }
        table = self.table.set_index(["statistic", "group"])[list(key)]
        title = f"{self.kind} predictive check, {self.replicates} replicates"
        return title, {verdict: lines, "The statistics": table, display.KEY: key}
