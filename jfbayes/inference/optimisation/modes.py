"""The higher of two modes, where a frailty's power could have either sign. Every fit starts from this search.

Early deaths say that some subjects are far more at risk than others, but only their recurrences say which. With few
of those, each sign has a mode, and a sampler that starts at one may never find the other.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jfbayes.inference import compiling
from jfbayes.inference.layout import Layout
from jfbayes.inference.optimisation import optimizer, other_modes
from jfbayes.inference.optimisation.optimizer import Function, Mode

_START, _EXTREME = 2.0, 3.0  # Powers: where the second search begins, and what makes one worth it on large data.
_DISTINCT, _HOPELESS = 9.0, 15.0  # A squared distance in standard errors; a deficit in log density.
_CLEAR = 3.0  # Standard errors from 0.
_NEGLIGIBLE = 1e-4  # A mode's share of the posterior.
_MATTERS = 0.025  # A share of the posterior that would move the end of a 95% interval.


class NormalApproximation(NamedTuple):
    """The normal approximation at the higher mode."""

    centre: np.ndarray
    root: np.ndarray  # Of the covariance.
    rival: np.ndarray  # The other mode, or this one again.
    share: np.ndarray  # Roughly how much of the posterior is there.
    # Every mode that matters, the largest first, if the user's priors or terms make more than one.
    centres: np.ndarray = np.zeros((0, 0))
    roots: np.ndarray = np.zeros((0, 0, 0))
    shares: np.ndarray = np.zeros(0)
    has_funnel: np.ndarray = np.array(False)
    # If groups are many, all the above leave out their effects, which have these instead.
    effects: np.ndarray = np.zeros(0)  # At the centre.
    coupling: np.ndarray = np.zeros((0, 0))  # How they follow the other coordinates.
    blocks: np.ndarray = np.zeros((0, 0, 0))  # Of a root of their covariance, given those.

    @property
    def elsewhere(self) -> float:
        """The share of the posterior that lies at other `centres` than the first, if that matters."""
        return share_elsewhere(self.shares)

    def missed(self, layout: Layout, z: np.ndarray) -> float:
        """The other mode's share, if it matters and these draws have far too little of it. Otherwise 0."""
        signed = _signed(layout)
        there, here = (((z[..., signed] - mode[signed]) ** 2).sum(axis=-1) for mode in (self.rival, self.centre))
        share, seen = float(self.share), np.mean(there < here)
        return share if share > _MATTERS and (seen < share / 5 or 1 - seen < (1 - share) / 5) else 0.0


def share_elsewhere(shares: np.ndarray) -> float:
    rest = 1.0 - float(shares[0]) if len(shares) else 0.0
    return rest if rest > _MATTERS else 0.0


def by_share(found: list[Mode]) -> tuple[list[Mode], np.ndarray]:
    """The modes that hold more than a trace of the posterior, the largest first, and their shares by Laplace's rule."""
    roots = [optimizer.inverse_root(mode.hessian, 0.1) for mode in found]
    shares = softmax([np.linalg.slogdet(root)[1] - mode.potential for mode, root in zip(found, roots, strict=True)])
    order = [i for i in np.argsort(-shares, kind="stable") if shares[i] > _NEGLIGIBLE]
    return [found[i] for i in order], shares[order]


def _signed(layout: Layout) -> np.ndarray:
    return np.flatnonzero([name in layout.signed for name, _ in layout.elements()])


def search(
    function: Function, layout: Layout, size: int, subjects: int, start: np.ndarray | None = None, rough: bool = False
) -> list[Mode]:
    """One mode or two, the higher first, over the layout's first `size` coordinates."""
    first = optimizer.minimize(function, np.zeros(size) if start is None else start, subjects, rough)
    signed = _signed(layout)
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


def normal(
    function: Function, layout: Layout, subjects: int, start: np.ndarray | None = None, rough: bool = False
) -> NormalApproximation:
    """For a function of the coordinates that are sampled: all of them, or as many as `start` has.

    A `rough` curvature is good enough for a warm-up to start from.
    """
    size = layout.size if start is None else len(start)
    found = search(function, layout, size, subjects, start, rough)
    if stands_in := bool(layout.site_size) and not other_modes.is_settled(found[0]):
        found = [other_modes.with_scales_held(function, layout, size, subjects)]
    more = other_modes.Search(function, layout, True, found).run()
    if len(more.found) == len(found):
        return _of_signs(found)._replace(has_funnel=np.array(stands_in or more.has_funnel))
    kept, shares = by_share(more.found[stands_in:])
    centres = np.array([mode.z for mode in kept])
    roots = np.array([optimizer.inverse_root(mode.hessian, 0.1) for mode in kept])
    best = NormalApproximation(centres[0], roots[0], centres[0], np.zeros(()), has_funnel=np.array(more.has_funnel))
    return best._replace(centres=centres, roots=roots, shares=shares) if len(kept) > 1 else best


def _of_signs(found: list[Mode]) -> NormalApproximation:
    roots = [optimizer.inverse_root(mode.hessian, 0.1) for mode in found]
    if len(found) == 1:
        return NormalApproximation(found[0].z, roots[0], found[0].z, np.zeros(()))
    masses = np.array([np.linalg.slogdet(root)[1] - mode.potential for mode, root in zip(found, roots, strict=True)])
    best, other = np.argsort(-masses)
    share = np.exp(masses[other] - np.logaddexp(*masses))
    return NormalApproximation(found[best].z, roots[best], found[other].z, share)
