"""What a subject's record says about their random effects, apart from the normal markers' closed part."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np

from jfbayes.families.linked.likelihood import product_sums
from jfbayes.families.linked.likelihood.affine import Affine, Axes
from jfbayes.families.linked.likelihood.responses import Unclosed
from jfbayes.likelihood.arrays import IMPOSSIBLE, Array, Values, namespace, pytree, static
from jfbayes.likelihood.frailties import Frailty, History
from jfbayes.likelihood.quadrature import STANDARD, Rule


@pytree
class Readings:
    """A marker's measurements that are not normal, or were not detected, as (visits, subjects)."""

    family: type[Unclosed] = static()
    marker: str = static()
    y: Array
    real: Array  # 0 for padding.
    trajectory: Affine

    def response(self, values: Values) -> Unclosed:
        return self.family(values, self.marker)


@pytree
class Evidence:
    exposures: dict[str, Affine]  # By process: their exponentials add up to its cumulative rate.
    counts: dict[str, Array] = dataclasses.field(default_factory=dict)
    events: dict[str, Affine] = dataclasses.field(default_factory=dict)  # The sum of the log rates at them.
    readings: tuple[Readings, ...] = ()
    excess: str | None = static(default=None)
    log_population: Array = None

    def each(self, change: Callable[[Affine], Affine]) -> "Evidence":
        return dataclasses.replace(
            self,
            exposures={name: change(own) for name, own in self.exposures.items()},
            events={name: change(own) for name, own in self.events.items()},
            readings=tuple(dataclasses.replace(own, trajectory=change(own.trajectory)) for own in self.readings),
        )

    def along(self, axes: Axes) -> "Evidence":
        return self.each(lambda own: own.along(axes))

    def bending(self, values: Values) -> Iterator[Array]:
        """The slopes of the terms that are not linear, in units over which those terms bend."""
        yield from (own.slopes * (own.level > -1e3) for own in self.exposures.values())
        yield from (own.trajectory.slopes * own.real / own.response(values).bend for own in self.readings)

    def history(self, points: Array) -> History:
        """(points, subjects) for each process."""
        return History(self.counts, {name: product_sums.exp(own, points) for name, own in self.exposures.items()})

    def routes(self, history: History, points: Array) -> list[tuple[History, Array]]:
        """The ways to the record, each with its log rates. Under excess hazard, a death may be the population's."""
        rates = {name: own.at(points)[:, 0] for name, own in self.events.items()}
        found = [(history, sum(rates.values()))]
        if self.excess in rates:
            died, others = self.counts[self.excess], sum(own for name, own in rates.items() if name != self.excess)
            spared = history._replace(counts={**history.counts, self.excess: 0 * died})
            found.append((spared, namespace(rates).where(died > 0, others + self.log_population, IMPOSSIBLE)))
        return found

    def log_measured(self, values: Values, points: Array) -> Array:
        return sum(own.response(values).log_density(own.y, own.real, own.trajectory, points) for own in self.readings)

    def log_density(self, frailty: Frailty, points: Array, rule: Rule = STANDARD) -> Array:
        """At each point, with the frailty integrated out."""
        routes = [rates + frailty.log_k(own, rule) for own, rates in self.routes(self.history(points), points)]
        total = reduce(namespace(routes).logaddexp, routes) + self.log_measured(frailty.values, points)
        return total + np.zeros((len(points), 1))
