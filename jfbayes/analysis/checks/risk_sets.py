"""The fitted counterpart of a Kaplan-Meier curve."""

import numpy as np

from jfbayes.analysis.draws import Draws
from jfbayes.analysis.estimands import curves
from jfbayes.analysis.estimands.survival import Survival
from jfbayes.data.records import evenly_spaced
from jfbayes.likelihood.arrays import Values

_MOST_SUBJECTS = 500


def survival(draws: Draws, grid: np.ndarray) -> dict[str, np.ndarray]:
    """In each step of the grid, the mean fitted hazard, given first covariates, of those under observation.

    A plain average of subjects' curves would not do: under delayed entry, who is at risk changes with time.
    """
    study = draws.study
    data = study.data.subset(evenly_spaced(study.data.n_subjects, _MOST_SUBJECTS))
    request = curves.Request(Survival(), data.frame.iloc[data.first_rows], grid, alive_at=grid[0], net=False)
    curve = curves.Curve(study, request)
    exposure = np.diff(np.clip(grid, data.entry[:, None], data.exit[:, None]), axis=1)
    exposure = exposure * (1.0 if data.weights is None else data.weights[:, None] / data.weights.max()) + 1e-12

    def quantity(values: Values) -> np.ndarray:
        hazard = -np.diff(np.log(np.maximum(curve.quantity(values), 1e-300)), axis=1)
        return np.exp(-np.append(0.0, np.cumsum(np.average(hazard, axis=0, weights=exposure))))

    return draws.thinned(200).summarise(quantity, 0.95)
