"""Where to lay a rule for each subject: at the mode, scaled by the curvature, and turned to the axes that matter.

The effects are standard normal here. A placement carries no derivative: the rule's value barely depends on it.
"""

from typing import NamedTuple

import numpy as np

from jfbayes.families.linked.likelihood.affine import Affine, Axes, bounded_exp
from jfbayes.families.linked.likelihood.algebra import contract, gram, inverse_root, leading, log_determinant, times
from jfbayes.families.linked.likelihood.record_terms import Evidence
from jfbayes.families.linked.likelihood.rules import Points
from jfbayes.likelihood.arrays import Array, constant, iterate, namespace, special
from jfbayes.likelihood.frailties import Frailty

_STRIDE = 2.0  # The most that a Newton step moves a log rate.


class Placement(NamedTuple):
    axes: Axes
    log_volume: Array

    def log_weights(self, points: Points) -> Array:
        """For the mean over the effects, as (points, subjects)."""
        xp, ones = namespace(self), np.insert(points.x, 0, 1.0, axis=1)
        rows = xp.concatenate([self.axes.centre[None], self.axes.steps])
        pairs = (ones[:, None] * ones[..., None]).reshape(len(ones), -1)
        lengths = pairs @ times(rows, rows.swapaxes(0, 1)).reshape(pairs.shape[1], -1)
        return (points.log_weights + (points.x**2).sum(axis=1) / 2)[:, None] - lengths / 2 + self.log_volume


def _with_frailty(evidence: Evidence, frailty: Frailty) -> Evidence:
    """With the log frailty as one more effect, the first."""
    xp = namespace(evidence)

    def widened(own: Affine, slope: Array) -> Affine:
        return Affine(own.level, xp.concatenate([xp.broadcast_to(slope, own.level.shape)[None], own.slopes]))

    return Evidence(
        {name: widened(own, frailty.power(name)) for name, own in evidence.exposures.items()},
        evidence.counts,
        {name: widened(own, frailty.power(name) * evidence.counts[name]) for name, own in evidence.events.items()},
        evidence.each(lambda own: widened(own, 0.0)).readings,
        evidence.excess,
        evidence.log_population,
    )


def _shape(evidence: Evidence, frailty: Frailty, x: Array) -> tuple[Array, Array]:
    """The slope of the log integrand, and a positive stand-in for minus its Hessian."""
    xp, size = namespace(x), len(x)
    slope, diagonal = -x, xp.ones(x.shape)
    if frailty.dimensions:
        prior = frailty.density()[0]
        wall = prior.rate * bounded_exp(x[:1])
        slope = xp.concatenate([prior.linear - prior.precision * x[:1] - wall, slope[1:]])
        diagonal = xp.concatenate([prior.precision + wall, diagonal[1:]])
    curvature = np.eye(size)[..., None] * diagonal
    for name, own in evidence.events.items():
        share = special(x).expit(own.of(x)[0] - evidence.log_population) if name == evidence.excess else 1.0
        slope = slope + share * own.slopes[:, 0]
    terms = [(own.slopes, -(rate := bounded_exp(own.of(x))), rate) for own in evidence.exposures.values()]
    for seen in evidence.readings:
        rise, bend = seen.response(frailty.values).shape(seen.y, seen.trajectory.of(x))
        terms.append((seen.trajectory.slopes, rise * seen.real, bend * seen.real))
    for slopes, rise, bend in terms:
        slope, curvature = slope + (slopes * rise).sum(axis=1), curvature + gram(slopes, bend)
    return slope, curvature


def _mode(evidence: Evidence, frailty: Frailty, start: Array) -> tuple[Array, Array]:
    """The mode and the curvature's inverse root, by Newton's method in steps that cannot overshoot far."""
    xp = namespace(start)
    limited = [own.slopes / _STRIDE for own in evidence.exposures.values()]
    limited += [own.trajectory.slopes / own.family.stride for own in evidence.readings if own.family.stride < np.inf]

    def step(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        slope, curvature = _shape(evidence, frailty, state[0])
        root = inverse_root(curvature)
        move = contract(root, contract(root.swapaxes(0, 1), slope))
        excess = xp.maximum(xp.abs(move[0]) / _STRIDE * frailty.dimensions, 1.0)
        for slopes in limited:
            excess = xp.maximum(excess, xp.abs(contract(move[:, None], slopes)).max(axis=0))
        return (state[0] + move / excess, root), xp.any(contract(move, slope) > 1e-5)

    return iterate(step, (start, xp.zeros((len(start), *start.shape))), 40)


def place(evidence: Evidence, frailty: Frailty, shape: tuple[int, int], count: int, ahead: Array = None) -> Placement:
    """With `count` axes, for effects of this shape. The evidence must not bend along those that are left out.

    `ahead` is a Gram matrix of further slopes, to which the axes are also turned.
    """
    evidence, frailty = constant(evidence), type(frailty)(constant(frailty.values), frailty.loadings)
    xp, extra, size = namespace(evidence, frailty.values), frailty.dimensions, shape[0]
    whole = _with_frailty(evidence, frailty) if extra else evidence
    mode, root = _mode(whole, frailty, xp.zeros((size + extra, shape[1])))
    steps = root[extra:, extra:]  # With the frailty first, the rest is that of the effects alone.
    log_volume = log_determinant(steps)
    if size > 1:
        bent = np.eye(size)[..., None] - times(steps, steps.swapaxes(0, 1))
        if ahead is not None:
            bent = bent + times(steps, times(ahead, steps.swapaxes(0, 1)))
        steps = times(leading(bent, count), steps)
    return Placement(Axes(mode[extra:], steps), log_volume)
