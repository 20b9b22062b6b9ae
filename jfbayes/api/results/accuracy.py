"""The result of `fit.accuracy`."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from jfbayes import display
from jfbayes.analysis import wording
from jfbayes.analysis.accuracy.landmark import AccuracyResult
from jfbayes.api.results.printed import Printed

_MEASURES = {
    "auc": "The chance that someone with the outcome had a higher forecast than someone without it.",
    "brier": "The mean squared error of the forecast risk. brier_null is that of one risk for everyone.",
    "rmse": "The root mean squared error of the forecast count. rmse_null is that of one count for everyone.",
    "explained": "The share of the null's squared error that the forecasts remove.",
    "observed": "The mean outcome, allowing for censoring. predicted is the mean forecast.",
}


@dataclass(frozen=True, repr=False)
class Accuracy(Printed, AccuracyResult):
    """How well forecasts from a landmark came true.

    Attributes:
        calibration: The mean forecast and the mean outcome in groups of like forecasts.
        predictions: Each subject's forecast, outcome (NaN if censored) and weight.
        optimistic: Whether it was measured on the fitted data.
        notes: Who was scored, and what to beware of.
    """

    def summary(self) -> pd.DataFrame:
        """Each measure with its bootstrap interval.

        Returns:
            A table indexed by quantity and measure.

        Example:
            >>> estimate.accuracy(landmark=12, horizon=12, folds=2).summary().loc["death", "auc"]
        """
        return self.table.copy()

    def plot(self, ax: Any = None) -> Any:
        """A calibration plot for each quantity.

        Args:
            ax: Axes to draw on. By default, a new figure's.

        Returns:
            The array of axes, one for each quantity.

        Example:
            >>> estimate.accuracy(landmark=12, horizon=12, folds=2).plot()
        """
        from jfbayes.output.plots import performance

        return performance.calibration(self, ax)

    def _parts(self) -> tuple[str, display.Sections]:
        meanings = {name: words for name, words in _MEASURES.items() if name in self.table.index.unique("measure")}
        sections: display.Sections = {
            "Subjects": list(self.notes),
            f"Scores ({100 * self.level:g}% intervals)": self.table,
        }
        start, end = (wording.when(time, self._unit) for time in (self.landmark, self.landmark + self.horizon))
        title = f"Accuracy of forecasts from {start} to {end}"
        return title, sections | {"Measures": meanings}
