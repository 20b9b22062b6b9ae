"""A marker and a transformed survival time that are jointly normal, from each subject's cross-products."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from jfbayes.likelihood.arrays import Array, Values, namespace, pytree, special, static
from jfbayes.likelihood.correlation import Pair, correlation_matrix
from jfbayes.likelihood.matrices import Matrix, cholesky, solve_lower, solve_upper
from jfbayes.likelihood.quadrature import STANDARD, Rule

_LOG_2PI = np.log(2 * np.pi)


def correlation_pairs(effects: int) -> dict[str, list[Pair]]:
    """The place of each correlation in a matrix that has survival first, and then the random effects."""
    between = [(j, i) for i in range(1, effects + 1) for j in range(1, i)]
    return {"rho": [(0, i) for i in range(1, effects + 1)]} | ({"correlation": between} if between else {})


def loadings(values: Values) -> Array:
    """The random effects as a matrix times standard normals, the last of which is standardised survival."""
    xp, effects = namespace(values), len(values["sigma_random"])
    pairs = correlation_pairs(effects)
    matrix = correlation_matrix(xp.concatenate([values[name] for name in pairs]), list(chain(*pairs.values())))
    factor = cholesky([list(row) for row in matrix])
    rows = [[*row[1:], *[0.0] * (effects + 1 - len(row)), row[0]] for row in factor[1:]]
    return values["sigma_random"][:, None] * xp.array(rows)


class GivenMeasurements(NamedTuple):
    """The standard normals given the measurements: precision factor @ factor.T, and mean factor.T \\ solved."""

    log_density: Array
    factor: Matrix
    solved: list[Array]

    @property
    def survival(self) -> tuple[Array, Array]:
        """The mean and standard deviation of standardised survival."""
        return self.solved[-1] / self.factor[-1][-1], 1 / self.factor[-1][-1]


@pytree
class MarkerLikelihood:
    """Cross-products are of y less a least-squares fit, `pilot`, which keeps their differences accurate."""

    truncated: bool = static()
    pilot: Array
    real: Array
    visits: Array
    yy: Array
    xy: Array
    xx: Array
    zy: Array
    zx: Array
    zz: Array
    survival: Array
    deaths: Array
    exit: Array  # On the transformed scale, as is entry.
    log_jacobian: Array
    entry: Array
    late: Array

    def _residuals(self, values: Values) -> tuple[Array, Array]:
        """r'r and Z'r, for r = y - X beta."""
        change = values["marker"] - self.pilot
        outer = (change[:, None] * change).ravel()
        squares = self.yy - 2 * self.xy @ change + self.xx.reshape(len(self.xx), -1) @ outer
        return squares, self.zy - self.zx @ change

    def _given_measurements(self, load: Array, products: Array) -> tuple[Matrix, list[Array]]:
        """`GivenMeasurements`'s two fields, for standard normals that act on y / sigma through Z @ load."""
        size = load.shape[1]
        precision = namespace(load).kron(load, load).T @ self.zz.reshape(len(self.zz), -1).T
        factor = cholesky([[precision[i * size + j] + (i == j) for j in range(i + 1)] for i in range(size)])
        return factor, solve_lower(factor, list(load.T @ products.T))

    def conditional(self, values: Values) -> GivenMeasurements:
        xp, noise = namespace(values), values["sigma_marker"]
        squares, products = self._residuals(values)
        factor, solved = self._given_measurements(loadings(values) / noise, products / noise)
        distance = squares / noise**2 - sum(entry**2 for entry in solved)
        log_determinant = self.visits * xp.log(noise) + sum(xp.log(row[-1]) for row in factor)
        return GivenMeasurements(-(self.visits * _LOG_2PI + distance) / 2 - log_determinant, factor, solved)

    def standardised(self, values: Values, time: Array) -> Array:
        return (time - self.survival @ values["survival"]) / values["sigma_survival"]

    def _outcome(self, values: Values, mean: Array, sd: Array) -> Array:
        """The log probability of the exit, when standardised survival has this mean and sd, given entry."""
        xp, log_ndtr = namespace(values), special(values).log_ndtr
        score = (self.standardised(values, self.exit) - mean) / sd
        density = self.log_jacobian - (score**2 + _LOG_2PI) / 2 - xp.log(sd * values["sigma_survival"])
        if not self.truncated:
            return xp.where(self.deaths > 0, density, log_ndtr(-score))
        alive, entered = log_ndtr(-xp.stack([score, self.standardised(values, self.entry)]))
        return xp.where(self.deaths > 0, density, alive) - xp.where(self.late, entered, 0.0)

    def pointwise(self, values: Values, rule: Rule = STANDARD) -> Array:
        given = self.conditional(values)
        return namespace(values).where(self.real, given.log_density + self._outcome(values, *given.survival), 0.0)

    @property
    def latent_dimensions(self) -> int:
        return self.zy.shape[1]

    def latent(self, values: Values, noise: Array) -> tuple[Array, Array]:
        """Each subject's log density jointly with `noise` (effects, subjects), and the random effects it stands for."""
        xp, sigma, size = namespace(values), values["sigma_marker"], self.latent_dimensions
        load = loadings(values)
        root = cholesky([list(row) for row in load @ load.T])
        lower = xp.array([[*row, *[0.0] * (size - len(row))] for row in root])
        squares, products = self._residuals(values)
        # Placed by the measurements alone, the noise is nearly independent of the parameters.
        factor, solved = self._given_measurements(lower / sigma, products / sigma)
        standard = xp.stack(solve_upper(factor, list(xp.stack(solved) + noise)))
        effects = lower @ standard
        squares += (effects[:, None] * effects * self.zz.T).sum(axis=(0, 1)) - 2 * (effects * products.T).sum(axis=0)
        measured = -self.visits * (xp.log(sigma) + _LOG_2PI / 2) - squares / sigma**2 / 2
        prior = -((standard**2).sum(axis=0) + size * _LOG_2PI) / 2 - sum(xp.log(row[-1]) for row in factor)
        slopes = xp.stack(solve_lower(root, list(load[:, -1])))
        outcome = self._outcome(values, slopes @ standard, xp.sqrt(1 - slopes @ slopes))
        return xp.where(self.real, measured + prior + outcome, 0.0), effects
