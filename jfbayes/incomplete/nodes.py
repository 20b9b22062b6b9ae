"""Rules for the integral over a subject's blanks, on the scale of independent standard normals."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import ndtri, roots_hermitenorm

GRIDS = (11, 6, 4)  # Nodes along each axis, for one blank, two and three. More take scattered points.
_SCATTERED, _FEWEST = 128, 16
_WIDER = 1.15  # Scattered points must cover what the outcomes make of the blanks too.
_REACH, _STEPS = 6.0, 48


class ImputationRule(NamedTuple):
    level: int = 0  # Each doubles the nodes.
    dense: bool = False  # Points that are close together, from which to draw values and read quantiles.

    def size(self, axes: int, combinations: int, breaks: int) -> int:
        """How many nodes each combination of a subject's discrete values gets."""
        if not axes:
            return 1
        if axes == 1:
            return (_STEPS if self.dense else GRIDS[0] + (GRIDS[0] + 5) * breaks + 5 * bool(breaks)) << self.level
        if self._scatters(axes, breaks):
            return max(_SCATTERED >> (combinations - 1).bit_length(), _FEWEST) << (self.level + self.dense)
        return self._along(axes) ** axes

    def _scatters(self, axes: int, breaks: int) -> bool:
        return axes > len(GRIDS) or (axes > 1 and (self.dense or breaks > 0))

    def _along(self, axes: int) -> int:
        return int(np.ceil(GRIDS[axes - 1] * 2 ** (self.level / axes)))

    def laid(self, axes: int, size: int, breaks: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points (rows, size, axes), and the logs of the volumes that they stand for. `breaks` is (rows, breaks)."""
        rows, pieces = len(breaks), breaks.shape[1] + 1
        if self._scatters(axes, pieces - 1):
            from scipy.stats import qmc

            # Each row has its own digital shift, so that the rows' errors cancel.
            digits = (qmc.Sobol(axes, rng=0).random(size) * 2**30).astype(int) ^ rng.integers(
                2**30, size=(rows, 1, axes)
            )
            points = ndtri((digits + 0.5) / 2**30)
            return _WIDER * points, _volumes(points) + axes * np.log(_WIDER) - np.log(size)
        if self.dense:
            points = 2 * _REACH * ((np.arange(size) + rng.random((rows, 1))) / size - 0.5)
            return points[..., None], np.full(points.shape, np.log(2 * _REACH / size))
        if pieces > 1:
            edges = np.pad(breaks.clip(-_REACH, _REACH), ((0, 0), (1, 1)), constant_values=(-_REACH, _REACH))
            (x, w), half = leggauss(size // pieces), np.diff(edges)[..., None] / 2
            points = edges[:, :-1, None] + half * (1 + x)
            return points.reshape(rows, size, 1), np.log(half * w + 1e-300).reshape(rows, size)
        x, w = roots_hermitenorm(self._along(axes))
        index = np.indices([len(x)] * axes).reshape(axes, -1).T
        logs = _volumes(x[index]) + np.log(w / w.sum() + 1e-300)[index].sum(axis=1)
        return np.broadcast_to(x[index], (rows, size, axes)), np.broadcast_to(logs, (rows, size))


def _volumes(points: np.ndarray) -> np.ndarray:
    return (points**2 + np.log(2 * np.pi)).sum(axis=-1) / 2
