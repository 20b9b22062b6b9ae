"""Linear functions of a subject's random effects, of which the linked likelihood is made. Subjects come last."""

from typing import NamedTuple

import jax
import numpy as np

from jfbayes.families.linked.likelihood.algebra import contract, matmul
from jfbayes.likelihood.arrays import Array, is_jax, namespace

ABSENT = -1e4  # The log of a width of 0, kept finite so that derivatives are.
LARGEST = 100.0  # No exponent is allowed past this.
_LEAST = -650.0


class Axes(NamedTuple):
    """For each subject, the point `centre + x @ steps`."""

    centre: Array  # (effects, subjects)
    steps: Array  # (coordinates, effects, subjects)

    def then(self, inner: "Axes") -> "Axes":
        """The same points in the coordinates that `inner` gives to ours."""
        centre = self.centre + contract(inner.centre[:, None], self.steps)
        return Axes(centre, matmul(inner.steps, self.steps))

    def at(self, points: Array) -> Array:
        """The effects at points that all subjects share, as (points, effects, subjects)."""
        return self.centre + namespace(self.steps).tensordot(points, self.steps, 1)


class Affine(NamedTuple):
    """`level + effects @ slopes`, at some times of each subject."""

    level: Array  # (times, subjects)
    slopes: Array  # (effects, times, subjects)

    @classmethod
    def fixed(cls, level: Array) -> "Affine":
        """A function of no effects."""
        return cls(level, np.zeros((0, *level.shape)))

    @property
    def real_slopes(self) -> Array:
        """The slopes, with 0 at the times that only pad."""
        return self.slopes * (self.level > ABSENT / 10)

    def of(self, effects: Array) -> Array:
        """The value at each subject's own effects."""
        return self.level + contract(effects[:, None], self.slopes)

    def along(self, axes: Axes) -> "Affine":
        return Affine(self.of(axes.centre), matmul(axes.steps, self.slopes))

    def at(self, points: Array) -> Array:
        """The value at points that all subjects share, as (points, times, subjects)."""
        if is_jax(self):
            return self.level + namespace(self.slopes).tensordot(points, self.slopes, 1)
        return np.tensordot(np.insert(points, 0, 1.0, axis=1), np.concatenate([self.level[None], self.slopes]), 1)


@jax.custom_jvp
def _traced_exp(exponent: Array) -> Array:
    xp = namespace(exponent)
    return xp.exp(xp.minimum(exponent, LARGEST))


# The slope goes on past the bound, which spares keeping every exponent, and still points back.
_traced_exp.defjvp(lambda at, change: ((value := _traced_exp(*at)), value * change[0]))


def bounded_exp(exponent: Array) -> Array:
    if is_jax(exponent):
        return _traced_exp(exponent)
    found = np.asarray(np.clip(exponent, _LEAST, LARGEST))  # NumPy's exponential is slow where it underflows.
    return np.subtract(np.exp(found, out=found), np.exp(_LEAST), out=found)
