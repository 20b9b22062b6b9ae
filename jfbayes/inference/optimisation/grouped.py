"""The normal approximation of a posterior with many groups, at a cost in proportion to their number.

It is dense in the other parameters. Given those, the groups' effects have a mean that is linear in them, and a sparse
precision. `sampler` whitens by it. See "The sampler" in docs/sampling.md.
"""

import numpy as np

from jfbayes.inference.layout import Layout
from jfbayes.inference.optimisation import modes, optimizer
from jfbayes.inference.optimisation.modes import NormalApproximation
from jfbayes.inference.optimisation.optimizer import Function
from jfbayes.inference.optimisation.sparse_hessian import Pattern
from jfbayes.inference.problem import Problem

_MANY, _LARGEST_BLOCK = 60, 600  # Effects.
_NEAR = 1e-3  # The length of a step in each coordinate's own units, at which the search is close enough to linearise.


def pattern_of(problem: Problem) -> Pattern | None:
    """None if the effects are few enough to be treated as any other parameter is."""
    layout = problem.layout
    if layout.size - len(layout.supports()) <= _MANY:
        return None
    return Pattern(layout, problem.memberships(problem.data), _LARGEST_BLOCK)


def _near_mode(function: Function, size: int, effects: int, subjects: int) -> np.ndarray:
    """The effects' coordinates have a curvature near 1, and the others' one that grows with the subjects."""
    units, recent = np.append(np.full(size - effects, subjects**-0.5), np.ones(effects)), list[np.ndarray]()

    def scaled(y: np.ndarray) -> tuple[float, np.ndarray]:
        potential, gradient = function(units * y)
        return potential, units * gradient

    def has_slowed(y: np.ndarray) -> bool:
        recent[:] = [*recent[-10:], y.copy()]
        return len(recent) > 10 and bool(np.abs(recent[0] - y).max() < 10 * _NEAR)

    return units * optimizer.started(optimizer.quasi_newton(scaled, np.zeros(size), 1.0, has_slowed))


def normal(function: Function, layout: Layout, pattern: Pattern, subjects: int) -> NormalApproximation:
    z, size = _near_mode(function, layout.size, pattern.size, subjects), layout.size - pattern.size
    roots = pattern.roots(function, z)[0]
    coupling = pattern.coupling(function, z, roots)

    def effects(others: np.ndarray) -> np.ndarray:
        return z[size:] + (others - z[:size]) @ coupling

    def along_the_peaks(others: np.ndarray) -> tuple[float, np.ndarray]:
        potential, gradient = function(np.append(others, effects(others)))
        return potential, gradient[:size] + coupling @ gradient[size:]

    found = modes.normal(along_the_peaks, layout, subjects, z[:size])
    return found._replace(effects=effects(found.centre), coupling=coupling.T, blocks=roots)
