"""What lies ahead under a marker model: g(T) is normal, before or after seeing a subject's measurements."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtri_exp

from jfbayes.families.marker.bound import BoundMarkerModel
from jfbayes.families.marker.likelihood import loadings
from jfbayes.interface.curves import Curves, Path, Predictor
from jfbayes.interface.time_grid import TimeGrid
from jfbayes.likelihood.arrays import Values


def mean_above(bound: np.ndarray) -> np.ndarray:
    """The mean of a standard normal beyond a bound, which is also its hazard there."""
    return np.exp(-(bound**2 + np.log(2 * np.pi)) / 2 - log_ndtr(-bound))


@dataclass(frozen=True)
class MarkerPredictor(Predictor):
    study: BoundMarkerModel
    x: np.ndarray  # The design of survival.
    start: np.ndarray
    measured: Callable[[Values], tuple[np.ndarray, np.ndarray]] | None = None  # Standardised survival's mean and sd.
    frame: pd.DataFrame | None = None  # The covariates, for a trajectory.
    selected: bool = False  # Whether a population's trajectory is of those alive at the start.

    def _normal(self, values: Values) -> tuple[np.ndarray, Any]:
        shift, spread = (0.0, 1.0) if self.measured is None else self.measured(values)
        return (self.x @ values["survival"])[:, None] + values["sigma_survival"] * shift, values[
            "sigma_survival"
        ] * spread

    def _score(self, values: Values, times: np.ndarray) -> np.ndarray:
        mean, sd = self._normal(values)
        return (self.study.spec.scale.forward(times) - mean) / sd

    def log_survival(self, values: Values, times: np.ndarray) -> np.ndarray:
        return log_ndtr(-self._score(values, times)) - log_ndtr(-self._score(values, self.start))

    def work(self) -> float:
        return 50.0 * len(self.x)

    def survival(self, times: np.ndarray, events: Sequence[str] = (), dense: bool = False) -> Path:
        grid = TimeGrid.dense(self.start, times) if dense else TimeGrid.through(self.start, times)
        return Path(grid, lambda batch: np.exp(batch.each(lambda values: self.log_survival(values, grid.times))))

    def hazard(self, times: np.ndarray, process: str) -> Curves:
        slope = np.exp(self.study.spec.scale.log_slope(times))

        def quantity(values: Values) -> np.ndarray:
            rate = mean_above(self._score(values, times)) / self._normal(values)[1]
            return np.stack([np.where(rate > 0, rate * slope, 0.0), np.exp(self.log_survival(values, times))])

        return lambda batch: batch.each(quantity)

    def median(self) -> Curves:
        return lambda batch: batch.each(self._median)

    def _median(self, values: Values) -> np.ndarray:
        mean, sd = self._normal(values)
        return self.study.spec.scale.inverse(
            mean - sd * ndtri_exp(log_ndtr(-self._score(values, self.start)) - np.log(2))
        )

    def trajectory(self, times: np.ndarray, marker: str, survivors: bool) -> Curves:
        frame = self.frame
        assert frame is not None
        shape = (len(frame), times.shape[1])
        x = self.study.matrices_at(
            frame.iloc[np.repeat(np.arange(shape[0]), shape[1])], np.broadcast_to(times, shape).ravel()
        )

        def quantity(values: Values) -> np.ndarray:
            mean = (x["marker"] @ values["marker"]).reshape(shape)
            if survivors or self.selected:
                link = (x["random"] @ loadings(values)[:, -1]).reshape(shape)
                mean = mean + link * mean_above(self._score(values, times if survivors else self.start))
            return np.stack([mean, np.exp(self.log_survival(values, times)) if survivors else np.ones(shape)])

        return lambda batch: batch.each(quantity)
