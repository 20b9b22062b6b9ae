"""A marker's design columns, and their sums over each subject's measurements."""

from typing import NamedTuple

from jfbayes.likelihood.arrays import Array


class Bases(NamedTuple):
    """The columns of the fixed and the random effects, along a last axis."""

    fixed: Array
    random: Array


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
