"""Where to lay a rule for each subject: at the mode, scaled by the curvature, and turned to the axes that matter.

The effects are standard normal here. A placement carries no derivative: the rule's value barely depends on it.
The likelihood and the effects' posterior call `place`. See "Methods" in docs/models/linked-markers.md.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jfbayes.families.linked.likelihood import algebra
from jfbayes.families.linked.likelihood.affine import Affine, Axes, bounded_exp
from jfbayes.families.linked.likelihood.algebra import contract, gram, inverse_root, log_determinant, matmul
from jfbayes.families.linked.likelihood.record_terms import LikelihoodTerms
from jfbayes.families.linked.likelihood.rules import Points
from jfbayes.likelihood.arrays import ZERO, Array, constant, fusion_barrier, iterate, namespace, special
from jfbayes.likelihood.frailties import Frailty

_STRIDE = 2.0  # The most that a Newton step moves a log rate.


class Placement(NamedTuple):
    axes: Axes
    log_volume: Array

    def log_weights(self, points: Points) -> Array:
        """The log weights for the mean over the effects, as (points, subjects)."""
        xp, ones = namespace(self), np.insert(points.x, 0, 1.0, axis=1)
        rows = xp.concatenate([self.axes.centre[None], self.axes.steps])
        pairs = (ones[:, None] * ones[..., None]).reshape(len(ones), -1)
        lengths = pairs @ matmul(rows, rows.swapaxes(0, 1)).reshape(pairs.shape[1], -1)
        return (points.log_weights + (points.x**2).sum(axis=1) / 2)[:, None] - lengths / 2 + self.log_volume


def _with_frailty(terms: LikelihoodTerms, frailty: Frailty) -> LikelihoodTerms:
    """The terms with the log frailty as one more effect, the first."""
    xp, power = namespace(terms), frailty.power

    def widened(term: Affine, slope: Array | float) -> Affine:
        return Affine(term.level, xp.concatenate([xp.broadcast_to(slope, term.level.shape)[None], term.slopes]))

    return dataclasses.replace(
        terms.each(lambda term: widened(term, 0.0)),
        exposures={name: widened(term, power(name)) for name, term in terms.exposures.items()},
        events={name: widened(term, power(name) * terms.counts[name]) for name, term in terms.events.items()},
        counted={name: term._replace(nodes=widened(term.nodes, power(name))) for name, term in terms.counted.items()},
    )


def _slope_and_curvature(terms: LikelihoodTerms, frailty: Frailty, x: Array) -> tuple[Array, Array]:
    """The slope of the log integrand, and a positive approximation to minus its Hessian."""
    xp, size = namespace(x), len(x)
    slope, diagonal = -x, xp.ones(x.shape)
    if frailty.dimensions:
        prior = frailty.density()[0]
        exponential = prior.rate * bounded_exp(x[:1])
        slope = xp.concatenate([prior.linear - prior.precision * x[:1] - exponential, slope[1:]])
        diagonal = xp.concatenate([prior.precision + exponential, diagonal[1:]])
    curvature = np.eye(size)[..., None] * diagonal
    for name, term in terms.events.items():
        excess = name == terms.mixture.excess
        share = special(x).expit(term.of(x)[0] - terms.mixture.log_population) if excess else 1.0
        slope = slope + share * term.slopes[:, 0]
    slope = sum((counted.slope(x) for counted in terms.counted.values()), slope)
    parts = [(term.slopes, -(rate := bounded_exp(term.of(x))), rate) for term in terms.exposures.values()]
    for seen in terms.readings:
        rise, bend = seen.response(frailty.values).shape(seen.y, seen.trajectory.of(x))
        parts.append((seen.trajectory.slopes, rise * seen.real, bend * seen.real))
    for slopes, rise, bend in parts:
        rise, bend = fusion_barrier((rise, bend))
        slope, curvature = slope + contract(slopes.swapaxes(0, 1), rise[:, None]), curvature + gram(slopes, bend)
    return fusion_barrier((slope, curvature))


def _mode(terms: LikelihoodTerms, frailty: Frailty, start: Array) -> tuple[Array, Array]:
    """The mode and the curvature's inverse root, by Newton's method in steps that cannot overshoot far."""
    xp = namespace(start)
    limited = [term.slopes / _STRIDE for term in terms.exposures.values()]
    limited += [seen.trajectory.slopes / seen.family.stride for seen in terms.readings if seen.family.stride < np.inf]

    def step(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        slope, curvature = _slope_and_curvature(terms, frailty, state[0])
        root = inverse_root(curvature)
        move = fusion_barrier(contract(root, fusion_barrier(contract(root.swapaxes(0, 1), slope))))
        excess = xp.maximum(xp.abs(move[0]) / _STRIDE * frailty.dimensions, 1.0)
        for slopes in limited:
            excess = xp.maximum(excess, xp.abs(contract(move[:, None], slopes)).max(axis=0))
        return (state[0] + move / excess, root), xp.any(contract(move, slope) > 1e-5)

    return iterate(step, (start, xp.zeros((len(start), *start.shape))), 40)


def place(
    terms: LikelihoodTerms, frailty: Frailty, shape: tuple[int, int], count: int, ahead: Sequence[Array] = ()
) -> Placement:
    """A placement with `count` axes, for effects of this shape. The terms must not bend along those left out.

    The axes are also turned to the slopes `ahead`, and to those of a window that needs an event.
    """
    terms, frailty = constant(terms), type(frailty)(constant(frailty.values), frailty.loadings)
    xp, extra, size = namespace(terms, frailty.values), frailty.dimensions, shape[0]
    whole = _with_frailty(terms, frailty) if extra else terms
    mode, root = _mode(whole, frailty, xp.zeros((size + extra, shape[1])))
    steps = root[extra:, extra:]  # With the frailty first, the rest is that of the effects alone.
    log_volume = log_determinant(steps)
    if size > 1:
        bent = np.eye(size)[..., None] - matmul(steps, steps.swapaxes(0, 1))
        if further := [*ahead, *(term.real_slopes for term in terms.window.values())]:
            towards = sum((gram(slopes) / slopes.shape[1] for slopes in further), ZERO)
            bent = bent + matmul(steps, matmul(towards, steps.swapaxes(0, 1)))
        steps = matmul(algebra.leading_eigenvectors(bent, count), steps)
    return Placement(Axes(mode[extra:], steps), log_volume)
