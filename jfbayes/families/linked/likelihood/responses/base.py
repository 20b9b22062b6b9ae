"""What a distribution of measurements provides to the linked likelihood and to simulation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jfbayes.families.linked.likelihood.affine import Affine
from jfbayes.likelihood.arrays import Array, Values
from jfbayes.likelihood.parameters import Parameter


@dataclass(frozen=True)
class Response(ABC):
    """A distribution at given parameter values. Here m includes any offset."""

    values: Values
    marker: str
    grades: tuple[float, ...] = ()  # Those of an ordinal marker.
    noisy: ClassVar[bool] = False  # Whether it has a sigma, and m(t) is in the measurements' own unit.
    continuous: ClassVar[bool] = False
    allowed: ClassVar[str] = "a number"
    rules: ClassVar[dict[str, str]] = {}  # The default priors of its `parameters` in words, by suffix.

    def possible(self, y: np.ndarray) -> np.ndarray:
        return np.isfinite(y)

    def coded(self, y: np.ndarray) -> np.ndarray:
        """The measurements as the density takes them."""
        return y

    def working(self, y: np.ndarray, subject: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Normal measurements of m that say roughly the same, and their precisions at a `unit` of 1."""
        return y, np.ones(len(y))

    @property
    def unit(self) -> Array | float:
        return self.values[f"{self.marker}_sigma"] if self.noisy else 1.0

    def parameters(self, y: np.ndarray, unit: float) -> list[Parameter]:
        """The distribution's parameters but sigma, started from the measurements and a first guess at the `unit`."""
        return []

    def mean(self, m: np.ndarray) -> np.ndarray:
        return m

    def without_offset(self, y: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Measurements on the scale of the trajectory's `mean`, where an offset can be taken out of them."""
        return y - offset if self.noisy else y

    @abstractmethod
    def draw(self, m: np.ndarray, rng: np.random.Generator) -> np.ndarray: ...


class NonConjugate(Response):
    """A distribution that takes quadrature. Arrays are (visits, subjects), and `real` is 0 for padding."""

    stride: ClassVar[float] = 2.0  # How far one Newton step may safely move m(t).
    factorised: ClassVar[bool] = False  # Whether its density is made of `product_sums`, and so takes less memory.

    @property
    def bend(self) -> Array | float:
        """The change in m over which the log density departs from a parabola."""
        return self.unit if self.noisy else 1.0

    @abstractmethod
    def log_density(self, y: Array, real: Array, m: Affine, points: np.ndarray) -> Array:
        """The log density of all of a subject's measurements, as (points, subjects)."""

    @abstractmethod
    def shape(self, y: Array, m: Array) -> tuple[Array, Array]:
        """The log density's slope in m, and a positive curvature for Newton's method."""


def shrunken_share(shares: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """Each measurement's subject's mean, drawn towards everyone's so that it is neither 0 nor 1."""
    overall = (shares.sum() + 0.5) / (len(shares) + 1)
    return (np.bincount(subject, shares)[subject] + overall) / (np.bincount(subject)[subject] + 1)
