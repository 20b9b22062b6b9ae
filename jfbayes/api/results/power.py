"""The result of `model.power`."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from jfbayes import display
from jfbayes.api.results.printed import Printed


@dataclass(frozen=True, repr=False)
class Power(Printed):
    """The power of a planned study.

    Attributes:
        table: For each test and size: the `power`, its Monte Carlo error and 95% interval, how many studies `failed`
            to give a result, and the mean numbers of events and deaths.
        studies: Each simulated study's estimate and interval, with ratios as logarithms; or its error.
    """

    table: pd.DataFrame
    studies: pd.DataFrame
    horizon: float | None
    level: float

    def summary(self) -> pd.DataFrame:
        """The power of each test at each size.

        Returns:
            `table`, indexed by test and size.

        Example:
            >>> model.power(estimate, 116, test="recurrent[number]", follow_up=36, replicates=10).summary()
        """
        return self.table.set_index(["test", "size"])

    def plot(self, ax: Any = None) -> Any:
        """Power against size, with a line for each test.

        Args:
            ax: Axes to draw on. By default, a new figure's.

        Returns:
            The axes, with size across and power up.

        Example:
            >>> model.power(estimate, 116, test="recurrent[number]", follow_up=36, replicates=10).plot()
        """
        from jfbayes.output.plots import performance

        return performance.power(self.table, self.level, ax)

    def _parts(self) -> tuple[str, display.Sections]:
        heading = f"Two-sided tests at {1 - self.level:.3g}"
        heading += "" if self.horizon is None else f", with estimands at time {self.horizon:g}"
        key = {
            "size": "The number of subjects.",
            "power": "The share of the simulated studies whose interval left out no difference, with its Monte Carlo "
            "error and 95% interval.",
            "failed": "How many studies gave no result.",
        }
        title = f"Power, from {self.studies['replicate'].nunique():,} studies of each size"
        return title, {heading: self.summary(), display.KEY: key}
