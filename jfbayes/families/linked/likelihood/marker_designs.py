"""A marker's design columns, and their sums over each subject's measurements, as `joint` takes them."""

from typing import NamedTuple

from jfbayes.likelihood.arrays import Array, Values
from jfbayes.likelihood.process import Shift


class InCentre(NamedTuple):
    """What a marker gains from the effect of each subject's centre."""

    effect: Shift
    codes: Array
    weight: Array  # 1 for the trajectory's value, 0 for its slope, and so on.

    def at(self, values: Values) -> Array:
        return self.weight * self.effect(values, self.codes)


class Bases(NamedTuple):
    """The columns of the fixed and the random effects, along a last axis."""

    fixed: Array
    random: Array
    centre: InCentre | None = None

    def level(self, values: Values, marker: str) -> Array:
        """The trajectory with the subject's random effects at 0."""
        return self.fixed @ values[marker] + (0.0 if self.centre is None else self.centre.at(values))


class Totals(NamedTuple):
    """The products with a column of ones, whose coefficient is the centre's effect."""

    centre: InCentre
    weight: Array
    y: Array
    x: Array
    z: Array


class Products(NamedTuple):
    """Each subject's weighted cross-products, with subjects last. y is less the least-squares fit, `anchor`."""

    anchor: Array
    visits: Array
    yy: Array
    xy: Array
    xx: Array
    zy: Array
    xz: Array
    zz: Array
    totals: Totals | None
