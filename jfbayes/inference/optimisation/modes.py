"""The higher of two modes, where a frailty's power could have either sign. Every fit starts from this search.

Early deaths say that some subjects are far more at risk than others, but only their recurrences say which. With few
of those, each sign has a mode, and a sampler that starts at one may never find the other.
"""

from typing import NamedTuple

import numpy as np

from jfbayes.inference import compiling
from jfbayes.inference.layout import Layout
from jfbayes.inference.optimisation import optimizer
from jfbayes.inference.optimisation.optimizer import Function, Mode

_START, _EXTREME = 2.0, 3.0  # Powers: where the second search begins, and what makes one worth it on large data.
_DISTINCT, _HOPELESS = 9.0, 15.0  # A squared distance in standard errors; a deficit in log density.
_CLEAR = 3.0  # Standard errors from 0.
_MATTERS = 0.025  # A share of the posterior that would move the end of a 95% interval.


class NormalApproximation(NamedTuple):
    """The normal approximation at the higher mode."""

    centre: np.ndarray
    root: np.ndarray  # Of the covariance.
    rival: np.ndarray  # The other mode, or this one again.
    share: np.ndarray  # Roughly how much of the posterior is there.

    def missed(self, layout: Layout, z: np.ndarray) -> float:
        """The other mode's share, if it matters and these draws have far too little of it. Otherwise 0."""
        signed = _signed(layout)
        there, here = (((z[..., signed] - mode[signed]) ** 2).sum(axis=-1) for mode in (self.rival, self.centre))
        share, seen = float(self.share), np.mean(there < here)
        return share if share > _MATTERS and (seen < share / 5 or 1 - seen < (1 - share) / 5) else 0.0


def _signed(layout: Layout) -> np.ndarray:
    return np.flatnonzero([name in layout.signed for name, _ in layout.elements()])


def search(function: Function, layout: Layout, size: int, subjects: int) -> list[Mode]:
    """One mode or two, the higher first, over the layout's first `size` coordinates."""
    first, signed = optimizer.minimize(function, size, subjects), _signed(layout)
    costly = subjects > compiling.LARGE or size > optimizer.SMALL
    if not len(signed) or (costly and np.abs(first.z[signed]).max() < _EXTREME):
        return [first]

    def distinct(z: np.ndarray) -> bool:
        gap = z - first.z
        return bool(gap @ first.hessian @ gap > _DISTINCT and (z * first.z)[signed].min() < 0)

    def returned(z: np.ndarray) -> bool:
        """Whether the descent has come back to the first mode's signs, and these are not in doubt."""
        return bool(clear and (z * first.z)[signed].min() > 0)

    errors = np.linalg.norm(optimizer.inverse_root(first.hessian, 1e-7)[signed], axis=1)
    start, clear = np.zeros(size), (np.abs(first.z[signed]) > _CLEAR * errors).all()
    start[signed] = -np.copysign(_START, first.z[signed])
    near = optimizer.quasi_newton(function, start, subjects, returned)
    if near is None or not distinct(near) or function(near)[0] > first.potential + _HOPELESS:
        return [first]
    second = optimizer.newton(function, near)
    return sorted([first, second], key=lambda mode: mode.potential) if distinct(second.z) else [first]


def normal(function: Function, layout: Layout, subjects: int) -> NormalApproximation:
    found = search(function, layout, layout.size, subjects)
    roots = [optimizer.inverse_root(mode.hessian, 0.1) for mode in found]
    if len(found) == 1:
        return NormalApproximation(found[0].z, roots[0], found[0].z, np.zeros(()))
    masses = np.array([np.linalg.slogdet(root)[1] - mode.potential for mode, root in zip(found, roots, strict=True)])
    best, other = np.argsort(-masses)
    share = np.exp(masses[other] - np.logaddexp(*masses))
    return NormalApproximation(found[best].z, roots[best], found[other].z, share)
