"""Measurements with a density, for a marker's family: normal, below a limit of detection, Student's t and beta."""

from typing import ClassVar

import numpy as np
from scipy.special import expit, logit

from jfbayes.families.linked.likelihood import sums
from jfbayes.families.linked.likelihood.affine import Affine
from jfbayes.families.linked.likelihood.responses.base import NonConjugate, Response, shrunken_share
from jfbayes.likelihood.arrays import Array, namespace, special
from jfbayes.likelihood.parameters import POSITIVE, Parameter, scalar

_DF, _PRECISION = (2.0, 0.1), (3.0, 2.0)  # A gamma distribution's shape and rate; a logarithm's mean and sd.
_EDGE = 1e-12  # How near to 0 or 1 a simulated share may come.


class Normal(Response):
    """A normal measurement, whose density is integrated over the random effects in closed form."""

    noisy = continuous = True

    def draw(self, m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(m, self.unit)


class Undetected(Normal, NonConjugate):
    """A normal measurement of which it is known only that it is at most y."""

    stride = np.inf

    def log_density(self, y: Array, real: Array, m: Affine, points: np.ndarray) -> Array:
        room = Affine((y - m.level) / self.unit, -m.slopes / self.unit)
        return sums.weighted(sums.log_normal_cdf, room, points, real)

    def shape(self, y: Array, m: Array) -> tuple[Array, Array]:
        room = (y - m) / self.unit
        ratio = sums.log_normal_cdf(room)[1]
        return -ratio / self.unit, namespace(m).clip(ratio * (room + ratio), 0.0, 1.0) / self.unit**2

    def recorded(self, m: np.ndarray, limit: np.ndarray) -> np.ndarray:
        """The mean of what is written down, which is the limit for all that lies below it."""
        room = np.maximum((limit - m) / self.unit, -40.0)
        return m + self.unit * (room * special(m).ndtr(room) + np.exp(-(room**2) / 2) / np.sqrt(2 * np.pi))


class Student(NonConjugate):
    noisy = continuous = True
    stride = np.inf
    rules: ClassVar = {"df": "Gamma({:g}, {:g})".format(*_DF)}

    @property
    def df(self) -> Array:
        return self.values[f"{self.marker}_df"]

    def parameters(self, y: np.ndarray, unit: float) -> list[Parameter]:
        return [scalar(f"{self.marker}_df", POSITIVE, "Gamma", *_DF, scale=8.0)]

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


class Beta(NonConjugate):
    """A share, with m(t) the logit of its mean μ, and the variance μ (1 - μ) / (1 + precision)."""

    continuous = True
    allowed = "above 0 and below 1"
    rules: ClassVar = {"precision": "LogNormal({:g}, {:g})".format(*_PRECISION)}

    @property
    def precision(self) -> Array:
        return self.values[f"{self.marker}_precision"]

    @property
    def unit(self) -> Array:
        return (1 + self.precision) ** -0.5

    def possible(self, y: np.ndarray) -> np.ndarray:
        return (y > 0) & (y < 1)

    def coded(self, y: np.ndarray) -> np.ndarray:
        return logit(y)

    def working(self, y: np.ndarray, subject: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        near = (3 * y + shrunken_share(y, subject)) / 4
        return logit(near) + (y - near) / (near * (1 - near)), near * (1 - near)

    def parameters(self, y: np.ndarray, unit: float) -> list[Parameter]:
        return [scalar(f"{self.marker}_precision", POSITIVE, "LogNormal", *_PRECISION, scale=max(unit**-2 - 1, 1.0))]

    def mean(self, m: np.ndarray) -> np.ndarray:
        return expit(m)

    def _shapes(self, m: Array) -> tuple[Array, Array]:
        odds = namespace(m).exp(namespace(m).clip(m, -100.0, 100.0))
        return self.precision * odds / (1 + odds), self.precision / (1 + odds)

    def log_density(self, y: Array, real: Array, m: Affine, points: np.ndarray) -> Array:
        (a, b), log_gamma = self._shapes(m.at(points)), special(self.values).gammaln
        steady = log_gamma(self.precision) - y - (self.precision - 2) * namespace(y).logaddexp(0.0, y)
        return (real * (steady + a * y - log_gamma(a) - log_gamma(b))).sum(axis=1)

    def shape(self, y: Array, m: Array) -> tuple[Array, Array]:
        (a, b), digamma = self._shapes(m), special(m).digamma
        slope = a * b / self.precision * (y - digamma(a) + digamma(b))
        # x² times the trigamma function is within 5% of this, which compiles far sooner.
        first, second = (x + (1 + x) / (1 + 2 * x) for x in (a, b))
        information = (b**2 * first + a**2 * second) / self.precision**2
        return slope, namespace(m).maximum(information + (a - b) / self.precision * slope, information / 2)

    def draw(self, m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.clip(rng.beta(*self._shapes(m)), _EDGE, 1 - _EDGE)
