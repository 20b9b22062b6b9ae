"""The fitted counterpart of a Kaplan-Meier curve."""

import numpy as np

from jfbayes.analysis.draws import Draws
from jfbayes.analysis.estimands import cautions, curves
from jfbayes.analysis.estimands.quantities.survival import Survival
from jfbayes.analysis.estimands.request import Request
from jfbayes.data.records import evenly_spaced
from jfbayes.errors import warn
from jfbayes.interface.curves import Batch

_MOST_SUBJECTS = 500


def survival(draws: Draws, grid: np.ndarray) -> dict[str, np.ndarray]:
    """In each step of the grid, the mean fitted hazard, given first covariates, of those under observation.

    A plain average of subjects' curves would not do: under delayed entry, who is at risk changes with time.
    """
    study = (draws := draws.filled()).study
    data = study.data.subset(evenly_spaced(study.data.n_subjects, _MOST_SUBJECTS))
    request = Request(Survival(), data.frame.iloc[data.first_rows], grid, alive_at=grid[0], net=False)
    curve = curves.Curve(draws, request)
    exposure = np.diff(np.clip(grid, data.entry[:, None], data.exit[:, None]), axis=1)
    exposure = exposure * (1.0 if data.weights is None else data.weights[:, None] / data.weights.max()) + 1e-12

    plan = curve.planned(draws, 200)
    for caution in cautions.of_curve(study, grid[0], grid[-1]):
        warn(caution)

    def pooled(batch: Batch) -> np.ndarray:
        hazard = -np.diff(np.log(np.maximum(plan.cheap.curves(batch), 1e-300)))
        total = np.cumsum((hazard * exposure).sum(axis=1, keepdims=True) / exposure.sum(axis=0), axis=-1)
        return np.exp(-np.insert(total, 0, 0.0, axis=-1))

    return {key: own[0] for key, own in plan.draws.summarise(plan.cheap._replace(curves=pooled), 0.95).items()}
