"""The log-concave function that every frailty integral reduces to, and its landmarks."""

from typing import NamedTuple

from jfbayes.likelihood.arrays import Array, iterate, namespace, take

TINY = 1e-300
_LARGEST_EXPONENT = 650.0


class Table(NamedTuple):
    """log E[exp(-exp(x + v))] for a normal v, as one quintic in each cell of a regular grid of x."""

    start: Array
    step: Array
    coefficients: Array  # (cells, 6), lowest power first

    def at(self, x: Array) -> tuple[Array, Array, Array]:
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
    """f(w) = linear*w - precision*w**2/2 - rate*(exp(w) - 1) + death(hazard + power*w).

    death(x) is -exp(x), so `hazard` is the log of a cumulative hazard. Where a second frailty adds normal
    noise to x, death(x) is read from a `Table`.
    """

    linear: Array
    precision: Array
    rate: Array
    hazard: Array
    power: Array

    def terms(self, w: Array, table: Table | None) -> tuple[Array, Array, tuple[Array, Array, Array]]:
        """f(w), exp(w), and the death term with its two derivatives in x."""
        xp = namespace(self, w)
        x = self.hazard + self.power * w
        death = (-xp.exp(xp.minimum(x, _LARGEST_EXPONENT)),) * 3 if table is None else table.at(x)
        frailty = xp.exp(xp.minimum(w, _LARGEST_EXPONENT))
        return w * (self.linear - self.precision * w / 2) - self.rate * (frailty - 1) + death[0], frailty, death

    def shape(self, w: Array, table: Table | None) -> tuple[Array, Array, Array, Array]:
        """f(w), its slope, and the parts of -f'' that come from the rate and from death."""
        value, frailty, (_, slope, bend) = self.terms(w, table)
        slope = self.linear - self.precision * w - self.rate * frailty + self.power * slope
        return value, slope, self.rate * frailty, -(self.power**2) * bend

    def mode(self, table: Table | None) -> Array:
        """Halley's method, which unlike Newton's does not overshoot far on an exponential wall."""
        xp = namespace(self, table)
        steepness = xp.maximum(xp.abs(self.power), 1.0)

        def step(w: Array) -> tuple[Array, Array]:
            _, slope, by_rate, by_death = self.shape(w, table)
            curvature = self.precision + by_rate + by_death + TINY
            newton = slope / curvature
            skew = (by_rate + self.power * by_death) / curvature
            move = newton / xp.maximum(1 + newton * skew / 2, 0.4)
            reach = xp.maximum(3 / steepness, xp.abs(w) / 4)
            return w + xp.clip(move, -reach, reach), xp.any(xp.abs(newton * slope) + newton**2 > 1e-3)

        # Start where neither exponential dwarfs the pull of the other terms.
        pull = xp.maximum(self.linear, 0.0) + self.precision + 0.1
        start = xp.log(pull / (self.rate + self.precision + 0.1))
        excess = xp.maximum(self.hazard + self.power * start - 3.0, 0.0)
        return iterate(step, start - excess * self.power / steepness**2, 200)

    def fallen(self, mode: Array, drops: Array, table: Table | None) -> Array:
        """Where f has fallen by each |drop| from its peak: right of the mode if positive, left if negative."""
        xp = namespace(self, mode)
        side, drop = xp.sign(drops)[:, None], xp.abs(drops)[:, None]
        peak, _, by_rate, by_death = self.shape(mode, table)

        def alone(curvature: Array, speed: Array) -> Array:
            """A distance at which one exponential term has, by itself, cost at least `drop`."""
            pace = xp.maximum(xp.abs(speed), 1e-6)
            y = drop * pace**2 / (curvature + 1e-100)
            root = xp.sqrt(2 * y)
            return xp.where(speed > 0, xp.log(1 + y + root), y + xp.minimum(root, 1.0)) / pace

        bound = xp.minimum(xp.sqrt(2 * drop / (self.precision + TINY)), alone(by_rate, side))
        start = xp.minimum(bound, alone(by_death, side * self.power))

        def step(distance: Array) -> tuple[Array, Array]:
            value, slope, _, _ = self.shape(mode + side * distance, table)
            error = peak - value - drop
            following = xp.clip(distance + error / (side * slope - TINY), distance / 4, xp.minimum(4 * distance, bound))
            return following, xp.any(xp.abs(error) > 0.25 * drop)

        return mode + side * iterate(step, start, 60)
