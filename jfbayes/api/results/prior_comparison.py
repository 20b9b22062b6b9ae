"""The result of `fit.compare_priors`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from jfbayes import display
from jfbayes.api.results.printed import Printed


@dataclass(frozen=True, repr=False)
class PriorComparison(Printed):
    """Refits under other priors.

    Attributes:
        table: For each prior and parameter: the posterior, its `shift` from the original in original sds, and
            whether that fit's verdict was `ok`.
    """

    table: pd.DataFrame

    def plot(self, ax: Any = None) -> Any:
        """A forest plot with one colour for each prior.

        Args:
            ax: Axes to draw on. By default, a new figure's.

        Returns:
            The axes.

        Example:
            >>> fit.compare_priors({"sceptical": {"gamma": dist.Normal(0, 0.2)}}).plot()
        """
        from jfbayes.output.plots import parameters

        return parameters.prior_comparison(self.table, ax)

    def _parts(self) -> tuple[str, display.Sections]:
        return "Refits under other priors", {"Posteriors (95% intervals)": self.table.set_index(["parameter", "prior"])}
