"""An approximation to refitting each replicate: its scores, along the directions in which the fit was free to move.

`replicates` calls it.
"""

import numpy as np
import scipy.linalg

from jfbayes.analysis.draws import Draws
from jfbayes.interface.residuals import Residuals
from jfbayes.likelihood.arrays import Values

_STEP = 0.01  # In the fit's standard deviations.
_MOST = 12  # Directions for a baseline that jumps at every event. What a check examines is smooth in time.


class Refitting:
    def __init__(self, draws: Draws) -> None:
        values, free = dict(draws.typical()), []
        columns, bases = [], []
        for parameter in draws.study.parameters:
            name, stack = parameter.name, draws.stack[parameter.name].reshape(len(draws), -1)
            if not parameter.listed or (parameter.site and not parameter.site.in_likelihood):
                continue
            basis = np.eye(stack.shape[1]) if stack.shape[1] <= _MOST else None
            if parameter.random:
                # Centres' effects may be as many as the subjects. Given one draw of them, the data are a replicate.
                values[name] = stack[-1]
                continue
            if parameter.parts[0].family == "LogGamma":
                if draws.point is None:  # The median of a jump is far under its mean.
                    values[name] = np.log(np.exp(stack).mean(axis=0))
                if basis is None:
                    places = np.linspace(0, _MOST - 1, stack.shape[1])[:, None]
                    basis = np.maximum(1 - np.abs(places - np.arange(_MOST)), 0.0)
            basis = np.eye(stack.shape[1]) if basis is None else basis
            free.append(name)
            bases.append(basis)
            columns.append((stack - np.median(stack, axis=0)) @ np.linalg.pinv(basis).T)
        self.values: Values = values
        moves = scipy.linalg.block_diag(*bases) @ _root(np.hstack(columns))
        pieces = np.split(moves, np.cumsum([len(basis) for basis in bases])[:-1])
        self._moves = dict(zip(free, pieces, strict=True))
        self._count = moves.shape[1]

    def scores(self, residuals: Residuals, subjects: int) -> np.ndarray:
        """(subjects, directions)"""
        found = np.zeros((self._count + 1, subjects))
        for i in range(self._count + 1 if self._count else 0):
            moved = {
                name: self.values[name] + _STEP * move[:, i - 1].reshape(np.shape(self.values[name]))
                for name, move in self._moves.items()
            }
            found[i] = residuals.log_likelihood({**self.values, **moved} if i else self.values)[:subjects]
        return np.nan_to_num((found[1:] - found[0]).T / _STEP, posinf=0.0, neginf=0.0)


def _root(deviations: np.ndarray) -> np.ndarray:
    """Columns that are one standard deviation each, in uncorrelated directions. What is fixed has none."""
    spread = np.quantile(np.abs(deviations), 0.68, axis=0)
    scaled = np.divide(deviations, spread, out=np.zeros(deviations.shape), where=spread > 0)
    # Whole draws are pulled in, which keeps a long tail from setting the step and a thin ridge from thickening.
    scaled /= np.maximum(np.abs(scaled).max(axis=1, keepdims=True) / 4, 1.0)
    variances, directions = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    kept = variances > 1e-10 * max(variances.max(), 1.0)
    return spread[:, None] * directions[:, kept] * np.sqrt(variances[kept])
