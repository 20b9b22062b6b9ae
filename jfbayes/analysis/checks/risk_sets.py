"""The fitted counterpart of a Kaplan-Meier curve, which `plot.kaplan_meier` draws."""

from typing import Any

import numpy as np

from jfbayes.analysis.draws import Draws, Prediction, chunks
from jfbayes.analysis.estimands import cautions, curves
from jfbayes.analysis.estimands.quantities.survival import Survival
from jfbayes.analysis.estimands.request import Request
from jfbayes.data.records import evenly_spaced
from jfbayes.errors import quietly, warn
from jfbayes.interface.curves import Batch
from jfbayes.interface.time_grid import Resolution

_MOST_SUBJECTS = 500  # Whose curves are found under every draw.
_ROUGH = Resolution(nodes=24)  # Its error cancels from a ratio.


class _UnderObservation:
    """Some subjects' curves, and each one's weighted time at risk in every step of the grid."""

    def __init__(self, draws: Draws, data: Any, grid: np.ndarray) -> None:
        request = Request(Survival(), data.frame.iloc[data.first_rows], grid, alive_at=grid[0], net=False)
        self.curve, weights = (
            curves.RequestedCurve(draws, request),
            1.0 if data.weights is None else data.weights[:, None],
        )
        self.exposure = (np.diff(np.clip(grid, data.entry[:, None], data.exit[:, None]), axis=1) + 1e-12) * weights

    def expected(self, prediction: Prediction, batch: Batch) -> np.ndarray:
        """Their hazards in each step, summed by those times."""
        hazard = -np.diff(np.log(np.maximum(prediction.curves(batch), 1e-300)))
        return (hazard * self.exposure).sum(axis=1, keepdims=True)

    def totals(self, batch: Batch) -> np.ndarray:
        with np.errstate(all="ignore"):
            expected = self.expected(self.curve.prediction(None, self.curve.cohorts, _ROUGH), batch)
        return np.array([expected.ravel(), self.exposure.sum(axis=0)])


def survival(draws: Draws, grid: np.ndarray) -> dict[str, np.ndarray]:
    """In each step of the grid, the mean fitted hazard, given first covariates, of those under observation.

    A plain average of subjects' curves would not do: under delayed entry, who is at risk changes with time. In a large
    cohort some subjects give the spread over draws, and their level is corrected to everyone's at a typical draw.
    """
    study = (draws := draws.filled()).study
    for caution in cautions.of_curve(study, grid[0], grid[-1]):
        warn(caution)
    some = _UnderObservation(draws, study.data.subset(evenly_spaced(study.data.n_subjects, _MOST_SUBJECTS)), grid)
    plan, factor = some.curve.planned(draws, 200), 1 / some.exposure.sum(axis=0)
    if study.data.n_subjects > _MOST_SUBJECTS:
        typical = Batch({name: np.asarray(value)[None] for name, value in draws.typical().items()})
        with quietly():
            parts = [_UnderObservation(draws, part, grid).totals(typical) for part in chunks(study.data, 5 * len(grid))]
            expected, exposure = np.sum(parts, axis=0)
            factor = expected / exposure / np.maximum(some.totals(typical)[0], 1e-300)

    def pooled(batch: Batch) -> np.ndarray:
        total = np.cumsum(some.expected(plan.cheap, batch) * factor, axis=-1)
        return np.exp(-np.insert(total, 0, 0.0, axis=-1))

    return {key: each[0] for key, each in plan.draws.summarise(plan.cheap._replace(curves=pooled), 0.95).items()}
