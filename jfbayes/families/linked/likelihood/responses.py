"""How a measurement depends on its marker's trajectory m(t): one class a distribution."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit, logit

from jfbayes.families.linked.likelihood import sums
from jfbayes.families.linked.likelihood.affine import ABSENT, Affine, bounded_exp
from jfbayes.likelihood.arrays import Array, Values, namespace, special


@dataclass(frozen=True)
class Response(ABC):
    """A distribution at given parameter values."""

    values: Values
    marker: str
    noisy: ClassVar[bool] = False  # Whether it has a sigma, and m(t) is in the measurements' own unit.
    allowed: ClassVar[str] = "a number"

    @staticmethod
    def possible(y: np.ndarray) -> np.ndarray:
        return np.isfinite(y)

    @staticmethod
    def working(y: np.ndarray, subject: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Normal measurements of m(t) that say roughly the same, and their precisions at a `unit` of 1."""
        return y, np.ones(len(y))

    @property
    def unit(self) -> Array:
        return self.values[f"{self.marker}_sigma"] if self.noisy else 1.0

    @staticmethod
    def mean(m: np.ndarray) -> np.ndarray:
        return m

    @abstractmethod
    def draw(self, m: np.ndarray, rng: np.random.Generator) -> np.ndarray: ...


class Normal(Response):
    """Its density is closed in the random effects."""

    noisy = True

    def draw(self, m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(m, self.unit)


class Unclosed(Response):
    """A distribution that takes quadrature. Arrays are (visits, subjects), and `real` is 0 for padding."""

    stride: ClassVar[float] = 2.0  # How far one Newton step may safely move m(t).

    @abstractmethod
    def log_density(self, y: Array, real: Array, m: Affine, points: np.ndarray) -> Array:
        """Of all of a subject's measurements, as (points, subjects)."""

    @abstractmethod
    def shape(self, y: Array, m: Array) -> tuple[Array, Array]:
        """The log density's slope in m, and a positive curvature for Newton's method."""


class Student(Unclosed):
    noisy = True
    stride = np.inf

    @property
    def df(self) -> Array:
        return self.values[f"{self.marker}_df"]

    def log_density(self, y: Array, real: Array, m: Affine, points: np.ndarray) -> Array:
        xp, log_gamma, df = namespace(self.values), special(self.values).gammaln, self.df
        constant = log_gamma((df + 1) / 2) - log_gamma(df / 2) - xp.log(xp.sqrt(np.pi * df) * self.unit)
        scale = real / (xp.sqrt(df) * self.unit)
        distances = sums.total(sums.log1p_square, Affine((m.level - y) * scale, m.slopes * scale), points)
        return constant * real.sum(axis=0) - (df + 1) / 2 * distances

    def shape(self, y: Array, m: Array) -> tuple[Array, Array]:
        weight = (self.df + 1) / (self.df * self.unit**2 + (y - m) ** 2)
        return weight * (y - m), weight * (self.df + 1) / (self.df + 3)  # On average, the information.

    def draw(self, m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return m + self.unit * rng.standard_t(self.df, m.shape)


class Binary(Unclosed):
    """m(t) is the log odds."""

    allowed = "0 or 1"

    @staticmethod
    def possible(y: np.ndarray) -> np.ndarray:
        return (y == 0) | (y == 1)

    @staticmethod
    def working(y: np.ndarray, subject: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        overall = (y.sum() + 0.5) / (len(y) + 1)
        own = (np.bincount(subject, y)[subject] + overall) / (np.bincount(subject)[subject] + 1)
        return logit(own) + (y - own) / (own * (1 - own)), own * (1 - own)

    @staticmethod
    def mean(m: np.ndarray) -> np.ndarray:
        return expit(m)

    def log_density(self, y: Array, real: Array, m: Affine, points: np.ndarray) -> Array:
        against = Affine((1 - 2 * y) * m.level + (1 - real) * ABSENT, (1 - 2 * y) * m.slopes)
        return -sums.total(sums.log1p_exp, against, points)

    def shape(self, y: Array, m: Array) -> tuple[Array, Array]:
        chance = special(m).expit(m)
        return y - chance, chance * (1 - chance)

    def draw(self, m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return 1.0 * (rng.random(m.shape) < expit(m))


class Count(Unclosed):
    """Poisson, with m(t) the log mean."""

    allowed = "a whole number of 0 or more"

    @staticmethod
    def possible(y: np.ndarray) -> np.ndarray:
        return (y >= 0) & (y == np.floor(y))

    @staticmethod
    def working(y: np.ndarray, subject: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = (np.bincount(subject, y)[subject] + 0.5) / np.bincount(subject)[subject]
        near = (y + own) / 2
        return np.log(near) + (y - near) / near, near

    @staticmethod
    def mean(m: np.ndarray) -> np.ndarray:
        return np.exp(m)

    def log_density(self, y: Array, real: Array, m: Affine, points: np.ndarray) -> Array:
        linear = Affine((y * m.level - special(y).gammaln(y + 1)).sum(axis=0), (y * m.slopes).sum(axis=1))
        return linear.at(points) - sums.total(sums.exp, m._replace(level=m.level + (1 - real) * ABSENT), points)

    def shape(self, y: Array, m: Array) -> tuple[Array, Array]:
        mean = bounded_exp(m)
        return y - mean, mean

    def draw(self, m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return 1.0 * rng.poisson(np.exp(np.minimum(m, 40.0)))


RESPONSES: dict[str, type[Response]] = {"normal": Normal, "student": Student, "binary": Binary, "count": Count}
