"""The log-concave function that `quadrature` integrates, with its mode by Halley's method.

Every frailty integral reduces to it. See "The integral" in docs/methods.md.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from jfbayes.likelihood.arrays import Array, iterate, namespace, take

HazardTerm = tuple[Array, Array, Array]  # A cumulative-hazard term, with its first two derivatives.

TINY = 1e-300
_LARGEST_EXPONENT = 650.0


def exponents_at(excess: Array) -> tuple[Array, Array]:
    """The sizes of a positive and of a negative x at which exp(x) - 1 - x is at least `excess`."""
    xp = namespace(excess)
    root = xp.sqrt(2 * excess)
    return xp.log(1 + excess + root), excess + xp.minimum(root, 1.0)


class NoiseTable(NamedTuple):
    """log E[exp(-exp(x + v))] for a normal v, as one quintic in each cell of a regular grid of x."""

    start: Array
    step: Array
    coefficients: Array  # (cells, 6), lowest power first

    def at(self, x: Array) -> HazardTerm:
        """The value and two derivatives, continued as a parabola past the grid's end."""
        xp = namespace(self, x)
        cells = self.coefficients.shape[0]
        position = xp.maximum((x - self.start) / self.step, 0.0)
        cell = xp.clip(xp.nan_to_num(position), 0, cells - 1).astype("int32")
        t, beyond = xp.minimum(position - cell, 1.0), xp.maximum(position - cells, 0.0)
        c0, c1, c2, c3, c4, c5 = (take(self.coefficients[:, power], cell) for power in range(6))
        value = c0 + t * (c1 + t * (c2 + t * (c3 + t * (c4 + t * c5))))
        slope = c1 + t * (2 * c2 + t * (3 * c3 + t * (4 * c4 + t * 5 * c5)))
        bend = xp.minimum(2 * c2 + t * (6 * c3 + t * (12 * c4 + t * 20 * c5)), 0.0)
        return value + beyond * (slope + beyond * bend / 2), (slope + beyond * bend) / self.step, bend / self.step**2


class Integrand(NamedTuple):
    """f(w) = linear*w - precision*w**2/2 - rate*(exp(w) - 1) + the sum of H(level + power*w).

    Each H(x) = -exp(x) is a cumulative-hazard term, so a level is the log of a cumulative hazard. Where a second
    frailty adds normal noise to the last term's x, that term is read from a `NoiseTable`.
    """

    linear: Array | float
    precision: Array | float
    rate: Array | float
    levels: tuple[Array, ...] = ()
    powers: tuple[Array | float, ...] = ()

    def each(self, change: Callable[[Array], Array]) -> "Integrand":
        return jax.tree.map(change, self)

    def each_column(self, change: Callable[[Array], Array]) -> "Integrand":
        """With a change to every field but the scalars."""
        return self.each(lambda field: change(field) if np.ndim(field) else field)

    @property
    def has_common_powers(self) -> bool:
        return not any(map(np.ndim, (self.precision, *self.powers)))

    def broadcast(self, xp: Any, common: bool = False) -> "Integrand":
        """Every field in one shape, of at least one axis. If `common`, the precision and the powers stay scalars."""
        f = self.each(lambda field: xp.asarray(field, dtype=float))
        shape = np.broadcast_shapes((1,), *map(np.shape, jax.tree.leaves(f)))
        whole = f.each(lambda field: xp.broadcast_to(field, shape))
        return whole._replace(precision=f.precision, powers=f.powers) if common else whole

    def terms(self, w: Array, table: NoiseTable | None) -> tuple[Array, Array, list[HazardTerm]]:
        """f(w), exp(w), and each cumulative-hazard term with its two derivatives in x."""
        xp = namespace(self, w)
        places = [level + power * w for level, power in zip(self.levels, self.powers, strict=True)]
        tabled = [] if table is None else [table.at(places.pop())]
        hazards = [(-xp.exp(xp.minimum(x, _LARGEST_EXPONENT)),) * 3 for x in places] + tabled
        frailty = xp.exp(xp.minimum(w, _LARGEST_EXPONENT))
        value = w * (self.linear - self.precision * w / 2) - self.rate * (frailty - 1)
        return sum((term[0] for term in hazards), value), frailty, hazards

    def derivatives(self, w: Array, table: NoiseTable | None) -> tuple[Array, Array, list[tuple[Array, Array | float]]]:
        """f(w), its slope, and for each exponential term its part of -f'' and its power."""
        value, frailty, hazards = self.terms(w, table)
        slope = self.linear - self.precision * w - self.rate * frailty
        bends: list[tuple[Array, Array | float]] = [(self.rate * frailty, 1.0)]
        for power, (_, rise, bend) in zip(self.powers, hazards, strict=True):
            slope = slope + power * rise
            bends.append((-(power**2) * bend, power))
        return value, slope, bends

    def mode(self, table: NoiseTable | None) -> Array:
        """Halley's method, which unlike Newton's does not overshoot far where an exponential falls steeply."""
        xp = namespace(self, table)
        steepness = reduce(xp.maximum, map(xp.abs, self.powers), 1.0)

        def step(w: Array) -> tuple[Array, Array]:
            _, slope, bends = self.derivatives(w, table)
            curvature = sum((bend for bend, _ in bends), self.precision) + TINY
            newton = slope / curvature
            skew = sum(power * bend for bend, power in bends) / curvature
            move = newton / xp.maximum(1 + newton * skew / 2, 0.4)
            reach = xp.maximum(3 / steepness, xp.abs(w) / 4)
            return w + xp.clip(move, -reach, reach), xp.any(xp.abs(newton * slope) + newton**2 > 1e-3)

        # Start where no exponential dwarfs the pull of the other terms.
        pull = xp.maximum(self.linear, 0.0) + self.precision + 0.1
        start = xp.log(pull / (self.rate + self.precision + 0.1))
        for level, power in zip(self.levels, self.powers, strict=True):
            start = start - xp.maximum(level + power * start - 3.0, 0.0) * power / steepness**2
        return iterate(step, start, 200)

    def below_peak(self, mode: Array, drops: Array, table: NoiseTable | None) -> Array:
        """Where f has fallen by each |drop| from its peak: right of the mode if positive, left if negative."""
        xp = namespace(self, mode)
        side, drop = xp.sign(drops)[:, None], xp.abs(drops)[:, None]
        peak, _, bends = self.derivatives(mode, table)

        def alone(curvature: Array, speed: Array) -> Array:
            """A distance at which one exponential term has, by itself, cost at least `drop`."""
            pace = xp.maximum(xp.abs(speed), 1e-6)
            return xp.where(speed > 0, *exponents_at(drop * pace**2 / (curvature + 1e-100))) / pace

        by_rate, *by_hazards = (alone(bend, side * power) for bend, power in bends)
        bound = xp.minimum(xp.sqrt(2 * drop / (self.precision + TINY)), by_rate)

        def step(distance: Array) -> tuple[Array, Array]:
            value, slope, _ = self.derivatives(mode + side * distance, table)
            error = peak - value - drop
            following = xp.clip(distance + error / (side * slope - TINY), distance / 4, xp.minimum(4 * distance, bound))
            return following, xp.any(xp.abs(error) > 0.25 * drop)

        return mode + side * iterate(step, reduce(xp.minimum, by_hazards, bound), 60)
