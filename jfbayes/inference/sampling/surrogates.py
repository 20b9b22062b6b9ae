"""A surrogate of the gradient: a cubic fitted by least squares to a whitened posterior's departure from normal.

It is a symmetric tensor over (1, y). A sum of exponentials, as a likelihood of rates is, has a quartic term near a
multiple of the square of the cubic term's force. That multiple is kept where the tensor would have its constant.
A surrogate only steers a path, so a poor one costs rejections and never accuracy.
`warmup` fits it, and `hmc` follows it. See "The sampler" in docs/sampling.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from jfbayes.likelihood.arrays import Array, namespace

MOST_COORDINATES = 40  # Past this, a warm-up has too few gradients to fit one.
_ITERATIONS = 26  # Stopping early also keeps small what the gradients barely determine.
_LEVEL = 2.0  # Stands for the 1 while fitting, so that where gradients are few the lower terms are fitted first.
_LARGEST_MULTIPLE = 2 / 3  # That of one exponential.
_EASED_FROM = 12.0  # A squared force. Further out a quartic is steeper than an exponential's tail, and chains stick.
_FAR_OUT = 1.5  # Times the median departure. Points beyond count for less, or a steep side would outweigh the bulk.
_STRONGEST = 6.0  # A cubic falls without end on one side, and would throw a path far along it.


def blank(size: int) -> np.ndarray:
    """No surrogate, in the shape of one, so that fitting one needs no new compilation."""
    return np.zeros((size + 1 if size <= MOST_COORDINATES else 0,) * 3)


class Surrogate(NamedTuple):
    """The tensor's parts, which the host cuts out once for a batch of paths."""

    constant: Array
    linear: Array
    square: Array  # (coordinates, pairs of them)
    trace: Array  # The mean of the square term.
    multiple: Array

    @classmethod
    def of(cls, tensor: np.ndarray) -> "Surrogate":
        lower, cubic = tensor[0], tensor[1:, 1:, 1:]
        return cls(lower[0, 1:], 2 * lower[1:, 1:], cubic.reshape(len(cubic), -1), cubic.trace(), lower[0, 0])

    def forces(self, y: Array) -> tuple[Array, Array]:
        """The cubic's force, and the quartic's before its multiple, at a point or at a stack of them."""
        slopes = (y @ self.square).reshape(*y.shape, -1)
        square = (y[..., None, :] @ slopes)[..., 0, :]
        centred = square - self.trace
        centred = centred / (1 + (centred**2).sum(axis=-1, keepdims=True) / _EASED_FROM)
        return self.constant + y @ self.linear + square, (centred[..., None, :] @ slopes)[..., 0, :]

    def force(self, y: Array) -> Array:
        cubic, quartic = self.forces(y)
        force = cubic + self.multiple * quartic
        return force / namespace(y).maximum((force**2).sum() ** 0.5 / _STRONGEST, 1.0)


def fit(positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The surrogate whose forces are nearest to what the gradients have beyond a standard normal's."""
    sizes = np.linalg.norm(beyond := gradients - positions, axis=1, keepdims=True)
    weights = 1 / (1 + (sizes / (_FAR_OUT * np.median(sizes) + 1e-300)) ** 2)
    nearest = _cubics(positions, weights)
    surrogate = nearest(beyond, _ITERATIONS)
    cubic, quartic = Surrogate.of(surrogate).forces(positions)
    absorbed = nearest(quartic, _ITERATIONS // 2)  # What a cubic can mimic of the quartic, at these points.
    left = weights * (quartic - Surrogate.of(absorbed).forces(positions)[0])
    multiple = np.clip(np.vdot(left, weights * (beyond - cubic)) / (np.vdot(left, left) + 1e-300), 0, _LARGEST_MULTIPLE)
    surrogate = surrogate - multiple * absorbed
    surrogate[0, 0, 0] = multiple
    return surrogate


def _cubics(positions: np.ndarray, weights: np.ndarray) -> Callable[[np.ndarray, int], np.ndarray]:
    """From forces at these positions to the cubic that is nearest by least squares, in so many iterations."""
    x = np.insert(positions, 0, _LEVEL, axis=1).astype(np.float32)  # Twice as fast, and precise enough to steer by.
    size = x.shape[1]
    rows, columns = np.triu_indices(size)
    pairs, counts = x[:, rows] * x[:, columns], np.where(rows == columns, 1, 2).astype(np.float32)
    pairs -= (rows == columns) & (rows > 0)  # Centred, they are nearly orthogonal, and few iterations will do.
    pairs *= weights
    place = np.zeros((size, size), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))

    def forces(surrogate: np.ndarray) -> np.ndarray:
        return (surrogate.reshape(size, size, size)[1:, rows, columns].astype(np.float32) * counts @ pairs.T).ravel()

    def transposed(errors: np.ndarray) -> np.ndarray:
        surrogate = np.insert(errors.reshape(-1, len(x)).astype(np.float32) @ pairs, 0, 0.0, axis=0)[:, place]
        return ((surrogate + surrogate.transpose(1, 0, 2) + surrogate.transpose(2, 1, 0)) / 3).ravel()

    operator = LinearOperator((positions.size, size**3), forces, transposed, dtype=float)

    def nearest(wanted: np.ndarray, iterations: int) -> np.ndarray:
        tensor = lsqr(operator, (weights * wanted).T.ravel(), iter_lim=iterations)[0].reshape(size, size, size)
        for axis in range(3):
            tensor.swapaxes(0, axis)[0] *= _LEVEL
        tensor[0, 0, 1:] = tensor[0, 1:, 0] = tensor[1:, 0, 0] = tensor[0, 0, 1:] - tensor[1:, 1:, 1:].trace()
        return tensor

    return nearest
