"""A frailty's log integral on nodes that a block of subjects share, each about their own mode.

With w = mode + x, a term exp(power * w) is a subject's factor times a node's. So a node costs a subject one
exponential, however many processes there are, and the derivatives are one matrix product. `quadrature` calls it where
the subjects have the same powers. See "The integral" in docs/methods.md.
"""

from functools import reduce

import numpy as np

from jfbayes.likelihood.arrays import Array, asinh, constant, iterate, namespace
from jfbayes.likelihood.integrand import TINY, Integrand, exponents_at

_DROP = 17.0  # The grid ends where every subject's log integrand has fallen by this much.
_NODES, _MOST_PASSES = 12, 400
_STEPS = (0.005, 0.17)  # The range of the step in t, where x = scale * sinh(t).
_STEP_IF_STEEP = 0.8  # The longest step, times a steep side's power and distance.
# The longest step in x at the mode: in standard deviations of the narrowest integrand, and over the largest power.
_IN_SDS, _OVER_POWER = 0.9, 0.45
_LARGEST_EXPONENT = 600.0


def _grid(amounts: Array, powers: Array, precision: Array | float, needed: Array) -> tuple[Array, Array, Array, Array]:
    """The scale, the first t, the step in t, and the number of passes.

    `amounts` has each exponential term at each subject's mode. An integrand reaches no further than one alone allows,
    and a term of 0 allows any distance.
    """
    xp, sides = namespace(amounts), np.array([[-1.0], [1.0]])
    curvatures = sum(power**2 * amount for power, amount in zip(powers, amounts, strict=True))
    needed = needed & xp.isfinite(curvatures)  # Or one subject would spoil the rest.
    rising, falling = (
        exponent / xp.maximum(xp.abs(powers), 1e-6)[:, None] for exponent in exponents_at(_DROP / amounts)
    )
    alone = (xp.where(sides * power > 0, *ends) for power, *ends in zip(powers, rising, falling, strict=True))
    *reach, curvature = xp.where(needed, xp.vstack([reduce(xp.minimum, alone), curvatures]), 0.0).max(axis=1)
    reach, curvature = xp.minimum(xp.stack(reach), xp.sqrt(2 * _DROP / (precision + TINY))), precision + curvature
    step = xp.clip(_STEP_IF_STEEP / (sides * powers * reach[:, None]).max(), *_STEPS)
    scale = 1 / (step * xp.sqrt(curvature / _IN_SDS**2 + (powers**2).max() / _OVER_POWER**2))
    ends = asinh(reach / scale)
    passes = xp.clip(xp.nan_to_num(xp.ceil((ends.sum() / step + 1) / _NODES)), 1, _MOST_PASSES)
    return scale, -ends[0], ends.sum() / (passes * _NODES - 1), passes


def with_scores(f: Integrand, needed: Array) -> Array:
    """As `quadrature.with_scores`, for a precision and powers that are scalars. Only the `needed` are right."""
    xp = namespace(f)
    mode = constant(f).mode(None)
    peak, frailty, hazards = f.terms(mode, None)
    amounts, powers = xp.stack([f.rate * frailty, *(-term[0] for term in hazards)]), xp.stack([1.0, *f.powers])
    scale, first, step, passes = _grid(*constant((amounts, powers, f.precision)), needed)
    slope = f.linear - f.precision * mode

    def add_pass(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        done, sums = state
        rising = xp.exp(first + step * (done * _NODES + np.arange(_NODES)))
        x, width = scale / 2 * (rising - 1 / rising), step * scale / 2 * (rising + 1 / rising)
        growth = xp.exp(xp.minimum(powers[:, None] * x, _LARGEST_EXPONENT))
        log_density = x[:, None] * (slope - f.precision * x[:, None] / 2)
        for amount, factor in zip(amounts, growth, strict=True):
            log_density = log_density - (factor[:, None] - 1) * amount
        moments = xp.concatenate([xp.stack([xp.ones(_NODES), x, x * x]), growth, growth[1:] * x]) * width
        density = xp.exp(xp.minimum(log_density, 1.0))  # Vast terms leave vast rounding errors.
        return (done + 1, sums + moments @ density), done + 1 < passes

    _, sums = iterate(add_pass, (xp.zeros(()), xp.full((2 + 2 * len(powers), len(mode)), TINY)), _MOST_PASSES)
    mean, square, growth, *of_hazards = sums[1:] / sums[0]
    by_level = [-amount * factor for amount, factor in zip(amounts[1:], of_hazards, strict=False)]
    by_power = [
        mode * score - amount * factor
        for score, amount, factor in zip(by_level, amounts[1:], of_hazards[len(by_level) :], strict=True)
    ]
    by_precision = -(mode * (mode + 2 * mean) + square) / 2
    return xp.stack([peak + xp.log(sums[0]), mode + mean, by_precision, 1 - frailty * growth, *by_level, *by_power])
