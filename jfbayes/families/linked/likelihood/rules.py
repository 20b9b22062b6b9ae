"""Gauss-Hermite and other rules for the mean over a standard normal vector whose first coordinates matter most.

The likelihood and the effects' posterior lay them at each subject's mode.
See "Methods" in docs/models/linked-markers.md.
"""

from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from jfbayes.randomness import normal_points

# Nodes on each axis, by the number of axes. Past the last one listed, the others share that many points.
_NEARLY_NORMAL = {1: (19,), 2: (15, 3), 3: (19, 4, 2), 4: (19, 4, 8)}
_SKEWED = {1: (25,), 2: (15, 9), 3: (15, 7, 3), 4: (15, 5, 2, 2), 5: (11, 5, 10)}
_LIMITED = {1: (25,), 2: (39, 11), 3: (31, 7, 3), 4: (25, 5, 2, 2), 5: (19, 5, 10)}  # A detection limit is sharp.
_AT_ENTRY = {1: (25,), 2: (19, 4), 3: (19, 4, 2), 4: (19, 4, 8)}
SIZES = {"normal": _NEARLY_NORMAL, "other": _SKEWED, "limited": _LIMITED, "entry": _AT_ENTRY}
_MOST_POINTS = 4096
_RADIUS = 5.4


class Points(NamedTuple):
    x: np.ndarray  # (points, axes)
    log_weights: np.ndarray


@cache
def _hermite(count: int) -> Points:
    x, weights = np.polynomial.hermite_e.hermegauss(count)
    return Points(x[:, None], np.log(weights / weights.sum()))


def _even(step: float, reach: float) -> Points:
    x = step * np.arange(-(half := np.ceil(reach / step)), half + 1)
    return Points(x[:, None], -(x**2) / 2 - np.log(np.exp(-(x**2) / 2).sum()))


def _scattered(count: int, axes: int) -> Points:
    """Low-discrepancy points and their mirror images, with exactly the normal's first three moments."""
    half = normal_points(max(count // 2, axes + 2), axes)
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return Points(np.vstack([half, -half]), np.full(2 * len(half), -np.log(2 * len(half))))


def _product(first: Points, second: Points) -> Points:
    i, j = np.indices((len(first.x), len(second.x))).reshape(2, -1)
    return Points(np.hstack([first.x[i], second.x[j]]), first.log_weights[i] + second.log_weights[j])


@cache
def fixed(kind: str, axes: int, refinement: float) -> Points:
    """The rule for a likelihood, which must not change with the parameters."""
    sizes = SIZES[kind][min(axes, max(SIZES[kind]))]
    if len(sizes) == axes:
        return reduce(_product, [_hermite(int(np.ceil(refinement * size))) for size in sizes])
    leading = [_hermite(int(np.ceil(refinement * size))) for size in sizes[:-1]]
    return reduce(_product, [*leading, _scattered(int(refinement**2 * sizes[-1]), axes - len(leading))])


def _for_reach(reach: float, leads: bool) -> Points:
    """The mean along the leading axis smooths what the others see, so they need fewer nodes."""
    if reach > 1.5:
        return _even(min((1.5 if leads else 2.0) / reach, 0.8), _RADIUS)
    return _hermite(1 if reach < 0.01 else int(2.5 + (6 if leads else 3) * reach))


def _within_reach(axes: list[Points]) -> Points:
    x, log_weights = reduce(_product, axes)
    kept = (x**2).sum(axis=1) < (1.01 * _RADIUS) ** 2
    return Points(x[kept], log_weights[kept] - np.logaddexp.reduce(log_weights[kept]))


def _log_error(reach: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Roughly: that of even steps across a sharp fall, or Gauss's for an exponential, of which a risk is a part."""
    even = -1.1 * sizes / (reach + 1e-300)
    return np.where(reach > 1.5, even, sizes * np.log(reach**2 / 2 + 1e-300) - gammaln(sizes + 1) - 2)


def _of_size(reach: float, size: int) -> Points:
    """Even steps suit a sharp fall, once there are enough of them to span the normal."""
    if reach < 1.5 or size < 11:
        return _hermite(size)
    x = np.linspace(-1, 1, size) * min(3.5 + size / 20, _RADIUS)
    return Points(x[:, None], -(x**2) / 2 - np.logaddexp.reduce(-(x**2) / 2))


def fitted(reach: np.ndarray, most: int | None = None) -> Points:
    """The rule for predictions: as many nodes on each axis as it takes, if a step moves a log rate by `reach`.

    To keep to the `most` points, the axes give up nodes in the order in which that costs least.
    """
    reach = np.minimum(np.nan_to_num(reach), 8.0)
    axes = [_for_reach(step, leads=axis == reach.argmax()) for axis, step in enumerate(reach)]
    sizes = np.array([float(len(axis.x)) for axis in axes])
    if most is not None and sizes.prod() > most:
        while sizes.prod() > most:
            sizes[np.where(sizes > 1, _log_error(reach, sizes - 1), np.inf).argmin()] -= 1
        return _within_reach([_of_size(step, int(size)) for step, size in zip(reach, sizes, strict=True)])
    return _scattered(_MOST_POINTS, len(reach)) if sizes.prod() > 4 * _MOST_POINTS else _within_reach(axes)
