"""A mode and its curvature by L-BFGS and Newton's method, for `modes`. See "Fitting" in docs/methods.md."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from jfbayes.errors import ModelError

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]

_STEP = 1e-4
_CLOSE, _NEAR = 1e-8, 1.0  # Squared distances to the mode, in standard errors.
SMALL = 300  # Beyond this many coordinates, a Hessian is too dear to recompute or to diagonalise.


class Mode(NamedTuple):
    z: np.ndarray
    potential: float
    gradient: np.ndarray
    hessian: np.ndarray


def hessian(function: Function, z: np.ndarray, gradient: np.ndarray | None = None) -> np.ndarray:
    """Differences of the compiled gradient, which spare a second compilation: one-sided if `gradient` is given."""
    matrix, step = np.empty((len(z), len(z))), _STEP if gradient is None else _STEP / 10
    for i in range(len(z)):
        move = np.zeros(len(z))
        move[i] = step
        ahead = function(z + move)[1]
        matrix[i] = (ahead - function(z - move)[1]) / (2 * step) if gradient is None else (ahead - gradient) / step
    matrix += matrix.T
    matrix /= 2
    return matrix


def inverse_root(matrix: np.ndarray, floor: float) -> np.ndarray:
    """R such that R R' is the inverse, after raising every curvature to at least `floor` in size."""
    if len(matrix) > SMALL:
        for ridge in 10.0 ** np.arange(-4, 9) * floor:
            work = matrix.copy()
            work.flat[:: len(work) + 1] += ridge
            factor, failed = scipy.linalg.lapack.dpotrf(work.T, overwrite_a=True)
            if not failed:
                return scipy.linalg.lapack.dtrtri(factor, overwrite_c=True)[0]
    curvatures, directions = np.linalg.eigh(matrix)
    return directions / np.sqrt(np.maximum(np.abs(curvatures), floor))


def _line_search(
    function: Function, z: np.ndarray, value: float, gradient: np.ndarray, step: np.ndarray
) -> tuple | None:
    step = step / max(1.0, np.abs(step).max() / 2)
    for _ in range(25):
        trial, slope = function(z + step)
        # Near the mode, rounding and quadrature errors outweigh what is left to gain.
        if trial <= value + 1e-4 * gradient @ step + 1e-7 + 1e-11 * abs(value):
            return z + step, trial, slope
        step = step / 3
    return None


def quasi_newton(
    function: Function, z: np.ndarray, scale: float, give_up: Callable[[np.ndarray], bool] = lambda z: False
) -> np.ndarray | None:
    """Quasi-Newton steps that need no Hessian, to come within Newton's reach. None if they cannot begin."""
    start, slope = function(z)
    if not np.isfinite(start):
        return None

    def scaled(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = (start, slope) if np.array_equal(point, z) else function(point)
        return (min(value, start + 1e3 * scale) - start) / scale, gradient / scale

    def after_step(point: np.ndarray) -> None:
        if give_up(point):
            raise StopIteration

    steps, tolerance = (2000, 1e-5 / scale) if len(z) > SMALL else (150, 0.02 / scale**0.5)
    options = {"maxiter": steps, "maxcor": 40, "ftol": 0.0, "gtol": tolerance}
    return scipy.optimize.minimize(scaled, z, jac=True, method="L-BFGS-B", callback=after_step, options=options).x


def minimize(function: Function, start: np.ndarray, scale: float, rough: bool = False) -> Mode:
    """`scale` is the rough size of the curvature, such as the number of subjects."""
    return newton(function, started(quasi_newton(function, start, scale)), rough)


def started(near: np.ndarray | None) -> np.ndarray:
    if near is None:
        raise ModelError(
            "The model cannot be evaluated at its starting values. Look for fixed values or priors that are far "
            "from the data, or that contradict each other."
        )
    return near


def newton(function: Function, z: np.ndarray, rough: bool = False) -> Mode:
    """Newton's method, from near a mode. A `rough` curvature may be that of a point nearby."""
    size, (value, gradient) = len(z), function(z)
    distance = np.inf
    for _ in range(60 if size <= SMALL else 5):
        central = size <= SMALL and distance < _CLOSE  # This one is likely to be the last.
        curvature = hessian(function, z, None if central else gradient)
        root, since = inverse_root(curvature, 1e-7), z
        for _ in range(8):  # One Hessian serves several steps, while they shrink fast.
            whitened = root.T @ gradient
            previous, distance, step = distance if z is not since else np.inf, whitened @ whitened, -root @ whitened
            if distance < _CLOSE or distance > previous / 10:
                break
            if (found := _line_search(function, z, value, gradient, step)) is None:
                break
            z, value, gradient = found
        if rough and distance < _CLOSE and (z - since) @ curvature @ (z - since) < _NEAR:
            return Mode(z, value, gradient, curvature)
        if z is since or (distance < _CLOSE and np.abs(z - since).max() < 0.02):
            break
    if not (central and z is since) and (size <= SMALL or np.abs(z - since).max() > 1e-3):
        del root, curvature
        curvature = hessian(function, z, None if size <= SMALL else gradient)
    return Mode(z, value, gradient, curvature)
