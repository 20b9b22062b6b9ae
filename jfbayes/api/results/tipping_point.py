"""The result of `fit.tipping_point`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jfbayes import display
from jfbayes.analysis import wording
from jfbayes.api.results import legend
from jfbayes.api.results.printed import Printed
from jfbayes.tables.cells import label


@dataclass(frozen=True, repr=False)
class TippingPoint(Printed):
    """A trial's contrasts, as those who left its other arms are taken to fare worse or better.

    Attributes:
        table: Each contrast at each multiplier, indexed by estimand, arm and multiplier.
    """

    table: pd.DataFrame
    _points: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """Each contrast as if nobody left, and the multiplier at which its interval first includes no effect.

        Returns:
            A table indexed by estimand and arm. `tipping_point` is 1 if the interval includes no effect already, and
            NaN if it does not anywhere in the range.

        Example:
            >>> dropout_fit.tipping_point("arm", 4, multipliers=[2, 4], draws=50).summary()
        """
        return self._points.copy()

    def plot(self, ax: Any = None) -> Any:
        """Each contrast against the multiplier, with its interval and its tipping point.

        Args:
            ax: Axes to draw on. By default, a new figure's.

        Returns:
            The array of axes, one for each estimand.

        Example:
            >>> dropout_fit.tipping_point("arm", 4, multipliers=[2, 4], draws=50).plot()
        """
        from jfbayes.output.plots import tipping

        return tipping.plot(self.table, self._points, ax)

    def _parts(self) -> tuple[str, display.Sections]:
        about, multipliers = self.table.attrs, self.table.index.unique("multiplier")
        reading = [
            f"Those who leave an arm other than {label(about['control'])!r} have, from then on, all their rates of "
            "events and of death multiplied by a number. The contrasts shown are at 1, as if nobody left.",
            "tipping_point is the number at which the interval first includes no effect. It is 1 if the interval does "
            f"so already, and none if it does not between {multipliers.min():.3g} and {multipliers.max():.3g}.",
            "The data cannot say which number is true, since nobody was seen after leaving. A conclusion is robust if "
            "its tipping point is beyond what a clinician finds plausible.",
        ]
        tips = ["none" if np.isnan(tip) else f"{tip:.3g}" for tip in self._points["tipping_point"]]
        shown = self._points.assign(tipping_point=tips).rename(index=label, level="arm")
        sections: display.Sections = {
            f"Contrasts ({100 * about['level']:g}% intervals)": shown,
            display.KEY: reading,
            "The estimands": legend.of_estimands(about),
        }
        title = f"Tipping points of {about['treatment']!r} {legend.period(about)}"
        title += f", counting from {wording.when(about['alive_at'], about['time_unit'])}" if about["alive_at"] else ""
        return title, sections | ({"Notes": about["notes"]} if about["notes"] else {})
