"""Poisson and negative binomial counts, for a marker's family, with m(t) the log mean."""

from typing import ClassVar

import numpy as np

from jfbayes.families.linked.likelihood import product_sums, sums
from jfbayes.families.linked.likelihood.affine import ABSENT, Affine, bounded_exp
from jfbayes.families.linked.likelihood.responses.base import NonConjugate
from jfbayes.likelihood.arrays import Array, namespace, special
from jfbayes.likelihood.parameters import SD, Parameter, scalar

_DISPERSION = 2.5


def _subject_mean(y: np.ndarray, subject: np.ndarray, offset: np.ndarray) -> np.ndarray:
    exposure = np.exp(offset)
    return exposure * (np.bincount(subject, y)[subject] + 0.5) / np.bincount(subject, exposure)[subject]


class Count(NonConjugate):
    """A Poisson count."""

    allowed = "a whole number of 0 or more"

    def possible(self, y: np.ndarray) -> np.ndarray:
        return (y >= 0) & (y == np.floor(y))

    def working(self, y: np.ndarray, subject: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        near = (y + _subject_mean(y, subject, offset)) / 2
        return np.log(near) + (y - near) / near, near

    def mean(self, m: np.ndarray) -> np.ndarray:
        return np.exp(m)

    def without_offset(self, y: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return y / np.exp(offset)

    def log_density(self, y: Array, real: Array, m: Affine, points: np.ndarray) -> Array:
        linear = Affine((y * m.level - special(y).gammaln(y + 1)).sum(axis=0), (y * m.slopes).sum(axis=1))
        return linear.at(points) - product_sums.exp(m._replace(level=m.level + (1 - real) * ABSENT), points)

    def shape(self, y: Array, m: Array) -> tuple[Array, Array]:
        mean = bounded_exp(m)
        return y - mean, mean

    def draw(self, m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return 1.0 * rng.poisson(np.exp(np.minimum(m, 40.0)))


class NegativeBinomial(Count):
    """A count whose mean μ has the variance μ + dispersion μ²."""

    rules: ClassVar = {"dispersion": f"HalfNormal({_DISPERSION:g})"}

    @property
    def size(self) -> Array:
        return 1 / self.values[f"{self.marker}_dispersion"]

    def working(self, y: np.ndarray, subject: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = _subject_mean(y, subject, offset)
        dispersion = max(((y - mean) ** 2 - mean).sum() / ((mean**2).sum() + 1), 0.0)
        near = (y + mean) / 2
        return np.log(near) + (y - near) / near, near / (1 + dispersion * mean)

    def parameters(self, y: np.ndarray, unit: float) -> list[Parameter]:
        return [scalar(f"{self.marker}_dispersion", SD, "HalfNormal", _DISPERSION, scale=0.5)]

    def log_density(self, y: Array, real: Array, m: Affine, points: np.ndarray) -> Array:
        log_gamma, size = special(self.values).gammaln, self.size
        odds = m._replace(level=m.level - namespace(self.values).log(size))
        level = y * odds.level + log_gamma(y + size) - log_gamma(size) - log_gamma(y + 1)
        linear = Affine(level.sum(axis=0), (y * m.slopes).sum(axis=1))
        return linear.at(points) - sums.weighted(sums.softplus, odds, points, real * (y + size))

    def shape(self, y: Array, m: Array) -> tuple[Array, Array]:
        share = 1 / (1 + self.size / bounded_exp(m))
        return y - (y + self.size) * share, (y + self.size) * share * (1 - share)

    def draw(self, m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return super().draw(m + np.log(rng.gamma(self.size, 1 / self.size, m.shape) + 1e-300), rng)
