"""A surrogate of the gradient: a cubic fitted by least squares to a whitened posterior's departure from normal.

It is a symmetric tensor over (1, y). It only steers a path, so a poor one costs rejections and never accuracy.
`warmup` fits it, and `hmc` follows it. See "The sampler" in docs/sampling.md.
"""

import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from jfbayes.likelihood.arrays import Array

_MOST_COORDINATES = 40  # Past this, a warm-up has too few gradients to fit one.
_ITERATIONS = 30  # Stopping early also keeps small what the gradients barely determine.


def blank(size: int) -> np.ndarray:
    """No surrogate, in the shape of one, so that fitting one needs no new compilation."""
    return np.zeros((size + 1 if size <= _MOST_COORDINATES else 0,) * 3)


def force(surrogate: Array, y: Array) -> Array:
    x = jnp.append(1.0, y)
    return (surrogate.reshape(-1, len(x)) @ x).reshape(len(x), -1)[1:] @ x


def fit(positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The surrogate whose forces are nearest to what the gradients have beyond a standard normal's."""
    x = np.insert(positions, 0, 1.0, axis=1).astype(np.float32)  # Twice as fast, and precise enough to steer by.
    size = x.shape[1]
    rows, columns = np.triu_indices(size)
    pairs, counts = x[:, rows] * x[:, columns], np.where(rows == columns, 1, 2).astype(np.float32)
    place = np.zeros((size, size), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))

    def forces(surrogate: np.ndarray) -> np.ndarray:
        return (surrogate.reshape(size, size, size)[1:, rows, columns].astype(np.float32) * counts @ pairs.T).ravel()

    def transposed(errors: np.ndarray) -> np.ndarray:
        surrogate = np.insert(errors.reshape(-1, len(x)).astype(np.float32) @ pairs, 0, 0.0, axis=0)[:, place]
        return ((surrogate + surrogate.transpose(1, 0, 2) + surrogate.transpose(2, 1, 0)) / 3).ravel()

    operator = LinearOperator((positions.size, size**3), forces, transposed, dtype=float)
    return lsqr(operator, (gradients - positions).T.ravel(), iter_lim=_ITERATIONS)[0].reshape(size, size, size)
