"""The posterior after further data, without sampling it again.

See "The chance of success" in docs/results/projection.md.
A normal with the draws' mean and covariance stands for the posterior so far. The further data's likelihood is exact,
and Laplace's approximation combines the two.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
from scipy.special import expit

from jfbayes.analysis.draws import Draws
from jfbayes.errors import ModelError
from jfbayes.inference import compiling
from jfbayes.inference.layout import natural_range
from jfbayes.inference.optimisation import optimizer
from jfbayes.inference.optimisation.optimizer import Function
from jfbayes.inference.target import Likelihood
from jfbayes.likelihood.arrays import Array, Values

LogLikelihood = Callable[[Values], tuple[float, Values]]

_DRAWS_A_PARAMETER = 10  # With fewer, chance correlations among the draws would pass for information.
_CLOSE, _STEP = 0.1, 1e-4  # In posterior sds: from where one last step reaches the mode; a difference's step.


def _evaluate(structure: Any, arrays: list[Array], values: Values) -> tuple[Array, Values]:
    likelihood, weights = structure.unflatten(arrays)
    return jax.value_and_grad(lambda at: likelihood.pointwise(at) @ weights)(values)


_compiled = compiling.compile_for(_evaluate)


def log_likelihood(likelihood: Likelihood, weights: np.ndarray) -> LogLikelihood:
    """The weighted sum of the subjects' terms with its gradient, compiled."""
    compiling.prepare()
    arrays, structure = jax.tree.flatten((likelihood, np.pad(weights, (0, len(likelihood.real) - len(weights)))))
    arrays = jax.device_put([np.asarray(array) for array in arrays])
    return lambda values: _compiled(structure, arrays, values)


class Whitened:
    """Coordinates in which the draws have no bounds, a mean of 0 and the identity as their covariance."""

    def __init__(self, draws: Draws) -> None:
        parameters = draws.study.parameters
        self._shapes = {p.name: draws.stack[p.name].shape[1:] for p in parameters}
        columns = [draws.stack[p.name].reshape(len(draws), -1) for p in parameters]
        ends = [
            np.broadcast_to(np.reshape(natural_range(p), (2, -1)), (2, c.shape[1]))
            for p, c in zip(parameters, columns, strict=True)
        ]
        table, self._cuts = np.hstack(columns), np.cumsum([c.shape[1] for c in columns])[:-1]
        self._fixed, self._free = table[0], np.ptp(table, axis=0) > 0
        self._lower, self._upper = np.hstack(ends)[:, self._free]
        self._below, self._above = np.isfinite(self._lower), np.isfinite(self._upper)
        free = table[:, self._free]
        with np.errstate(all="ignore"):
            up, down = (np.log(np.maximum(gap, 1e-100)) for gap in (free - self._lower, self._upper - free))
            free = np.where(
                self._below | self._above, np.where(self._below, up, 0) - np.where(self._above, down, 0), free
            )
        self._mean, spread = free.mean(axis=0), free.std(axis=0)
        left, lengths, right = np.linalg.svd((free - self._mean) / spread, full_matrices=False)
        kept = lengths > 1e-6 * lengths.max(initial=0.0)  # A priors' function may tie parameters together.
        if not 0 < _DRAWS_A_PARAMETER * kept.sum() <= len(draws):
            raise ModelError(
                f"The chance of success needs {_DRAWS_A_PARAMETER} different draws for each parameter, but this fit "
                f"has {len(draws):,} for {len(self._mean):,}. Sample more, or use a baseline with fewer parameters."
            )
        self.draws = left[:, kept] * np.sqrt(len(draws))
        self._axes = (right[kept] * spread).T * lengths[kept] / np.sqrt(len(draws))

    def _natural(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The free elements' values, and their derivatives."""
        x, lower, upper = self._mean + self._axes @ point, self._lower, self._upper
        kinds = [self._below & self._above, self._below, self._above]
        value = np.select(kinds, [lower + (upper - lower) * expit(x), lower + np.exp(x), upper - np.exp(-x)], x)
        return value, np.select(kinds, [(value - lower) * expit(-x), np.exp(x), np.exp(-x)], 1.0)

    def potential(self, before: LogLikelihood, after: LogLikelihood) -> Function:
        """Minus the log posterior with the further data, and its gradient."""

        def function(point: np.ndarray) -> tuple[float, np.ndarray]:
            vector, (value, slope) = self._fixed.copy(), self._natural(point)
            vector[self._free] = value
            parts = zip(self._shapes.items(), np.split(vector, self._cuts), strict=True)
            values = {name: part.reshape(shape) for (name, shape), part in parts}
            (old, old_slopes), (new, new_slopes) = before(values), after(values)
            pull = np.concatenate([np.ravel(np.asarray(new_slopes[n]) - np.asarray(old_slopes[n])) for n in values])
            total = point @ point / 2 - (float(new) - float(old))
            gradient = point - (pull[self._free] * slope) @ self._axes
            return (total, gradient) if np.isfinite(total + gradient.sum()) else (np.inf, 0 * point)

        return function


def preconditioner(potential: Function, point: np.ndarray) -> np.ndarray:
    """A root of one course's posterior covariance, which is near that of every other course."""
    return optimizer.inverse_root(optimizer.hessian(potential, point, potential(point)[1]), 1.0)


def _variance(function: Function, mode: np.ndarray, gradient: np.ndarray, direction: np.ndarray) -> float:
    """The posterior variance along a direction, by a few steps of conjugate gradients."""
    rest, search, total = direction, direction, 0.0
    for _ in range(10):
        step = _STEP / np.linalg.norm(search)
        bent = (function(mode + step * search)[1] - gradient) / step
        if not search @ bent > 0:
            break
        length = rest @ rest / (search @ bent)
        total, left = total + length * rest @ rest, rest - length * bent
        if left @ left < 0.003 * total:
            break
        rest, search = left, left + search * (left @ left) / (rest @ rest)
    return total or np.nan


def updated(potential: Function, start: np.ndarray, root: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The posterior mean and variance along each row of `directions`, as two rows. They are NaN if there is no mode."""

    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = potential(start + root @ x)
        return min(value, 1e12), gradient @ root

    options = {"maxiter": 200, "maxcor": 30, "ftol": 0.0, "gtol": _CLOSE}
    found = scipy.optimize.minimize(function, 0 * start, jac=True, method="L-BFGS-B", options=options)
    if found.fun >= 1e12 or np.abs(found.jac).max() > 3 * _CLOSE:
        return np.full((2, len(directions)), np.nan)
    variances = [_variance(function, found.x, found.jac, direction @ root) for direction in directions]
    return np.array([directions @ (start + root @ (found.x - found.jac)), variances])
