"""Binary and ordinal outcomes, for a marker's family, with m(t) the log odds of any grade but the lowest."""

from typing import ClassVar

import numpy as np
from scipy.special import expit, logit

from jfbayes.families.linked.likelihood import product_sums
from jfbayes.families.linked.likelihood.affine import ABSENT, Affine
from jfbayes.families.linked.likelihood.responses.base import NonConjugate, shrunken_share
from jfbayes.likelihood.arrays import Array, namespace, special, take
from jfbayes.likelihood.parameters import POSITIVE, Parameter, part

_WIDTH = (1.5, 0.5)  # A gamma distribution's shape and rate.
_WIDER = 1.5  # Roughly how much wider a grade is for one subject than for all together.


class Binary(NonConjugate):
    allowed, factorised = "0 or 1", True

    def possible(self, y: np.ndarray) -> np.ndarray:
        return (y == 0) | (y == 1)

    def working(self, y: np.ndarray, subject: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        share = shrunken_share(y, subject)
        return logit(share) + (y - share) / (share * (1 - share)), share * (1 - share)

    def mean(self, m: np.ndarray) -> np.ndarray:
        return expit(m)

    def log_density(self, y: Array, real: Array, m: Affine, points: np.ndarray) -> Array:
        against = Affine((1 - 2 * y) * m.level + (1 - real) * ABSENT, (1 - 2 * y) * m.slopes)
        return -product_sums.log1p_exp(against, points)

    def shape(self, y: Array, m: Array) -> tuple[Array, Array]:
        chance = special(m).expit(m)
        return y - chance, chance * (1 - chance)

    def draw(self, m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return 1.0 * (rng.random(m.shape) < expit(m))


class Ordinal(NonConjugate):
    """Proportional odds. The first threshold is 0, and each later one lies a grade's width above the last."""

    allowed, factorised = "one of its grades", True
    rules: ClassVar = {"width": "Gamma({:g}, {:g})".format(*_WIDTH)}

    @property
    def thresholds(self) -> Array:
        """The thresholds between grades, along a last axis."""
        xp, widths = namespace(self.values), self.values.get(f"{self.marker}_width", np.zeros(0))
        return xp.concatenate([np.zeros((*widths.shape[:-1], 1)), xp.cumsum(widths, axis=-1)], axis=-1)

    def possible(self, y: np.ndarray) -> np.ndarray:
        return np.isin(y, self.grades)

    def coded(self, y: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.grades, y).astype(np.int32)

    def _rough_widths(self, y: np.ndarray) -> np.ndarray:
        counts = np.bincount(self.coded(y), minlength=len(self.grades)) + 0.5
        return _WIDER * np.diff(logit(counts.cumsum()[:-1] / counts.sum()))

    def working(self, y: np.ndarray, subject: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The working measurements, about the level at which a subject's mean grade is expected."""
        shares = tuple(np.linspace(0, 1, len(self.grades)))
        rough = Ordinal({f"{self.marker}_width": self._rough_widths(y)}, self.marker, shares)
        levels = np.linspace(-15, 15 + rough.thresholds[-1], 4000)
        level = np.interp(shrunken_share(self.coded(y) * shares[1], subject), rough.mean(levels), levels)
        slope, curvature = rough.shape(self.coded(y), level)
        return level + slope / curvature, curvature

    def parameters(self, y: np.ndarray, unit: float) -> list[Parameter]:
        name, labels = f"{self.marker}_width", tuple(f"{grade:.12g}" for grade in self.grades[1:-1])
        widths = part(name, POSITIVE, "Gamma", *_WIDTH, scale=self._rough_widths(y))
        return [Parameter(name, labels, (widths,), (self.rules["width"],))] if labels else []

    def mean(self, m: np.ndarray) -> np.ndarray:
        pairs = zip(np.diff(self.grades), np.moveaxis(self.thresholds, -1, 0), strict=True)
        return self.grades[0] + sum((step * expit(m - threshold) for step, threshold in pairs), np.zeros(()))

    def _edges(self, y: Array) -> tuple[Array, Array]:
        edges = namespace(self.values).concatenate([np.full(1, ABSENT), self.thresholds, np.full(1, -ABSENT)])
        return take(edges, y), take(edges, y + 1)

    def log_density(self, y: Array, real: Array, m: Affine, points: np.ndarray) -> Array:
        """A difference of two logistic functions is the product of two, and of a factor that does not depend on m."""
        xp, (lower, upper), absent = namespace(self.values), self._edges(y), (1 - real) * ABSENT
        sides = (Affine(lower - m.level + absent, -m.slopes), Affine(m.level - upper + absent, m.slopes))
        steady = (real * xp.log(-xp.expm1(lower - upper))).sum(axis=0)
        return steady - sum(product_sums.log1p_exp(side, points) for side in sides)

    def shape(self, y: Array, m: Array) -> tuple[Array, Array]:
        lower, upper = self._edges(y)
        under, over = special(m).expit(lower - m), special(m).expit(m - upper)
        return under - over, under * (1 - under) + over * (1 - over)

    def draw(self, m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.array(self.grades)[np.searchsorted(self.thresholds, rng.logistic(m))]
