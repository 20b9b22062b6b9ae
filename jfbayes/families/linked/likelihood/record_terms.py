"""The terms of a subject's likelihood as functions of their random effects, but for the normal markers' closed part.

`LinkedLikelihood` integrates them, and `EffectsPosterior` weights its points by them.
See "Methods" in docs/models/linked-markers.md.
"""

import dataclasses
from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from jfbayes.families.linked.likelihood import product_sums
from jfbayes.families.linked.likelihood.affine import ABSENT, Affine, Axes, bounded_exp
from jfbayes.families.linked.likelihood.responses import NonConjugate
from jfbayes.hazards.likelihood.mixture import Component, RecordMixture
from jfbayes.likelihood.arrays import Array, Values, namespace, pytree, special, static
from jfbayes.likelihood.frailties import Frailty, History
from jfbayes.likelihood.quadrature import STANDARD, Rule


@pytree
class Readings:
    """A marker's measurements that are not normal, or were not detected, as (visits, subjects)."""

    family: type[NonConjugate] = static()
    marker: str = static()
    y: Array
    real: Array  # 0 for padding.
    trajectory: Affine

    def response(self, values: Values) -> NonConjugate:
        return self.family(values, self.marker)


class IntervalCounts(NamedTuple):
    """Events that were counted between visits. Each count is Poisson, with the rate's integral as its mean."""

    events: Array  # (intervals, subjects)
    nodes: Affine  # Its exponentials add up to those integrals. The intervals run fastest along its times.

    def _terms(self, logs: Array) -> Array:
        return bounded_exp(logs).reshape(*logs.shape[:-2], -1, *self.events.shape)

    def log_rates(self, points: Array) -> Array:
        xp, means = namespace(self), self._terms(self.nodes.at(points)).sum(axis=-3)
        terms = self.events * xp.log(xp.where(self.events > 0, means + 1e-300, 1.0))
        return (terms - special(self).gammaln(self.events + 1)).sum(axis=-2)

    def slope(self, effects: Array) -> Array:
        """The derivative of `log_rates` at each subject's effects."""
        terms = self._terms(self.nodes.of(effects))
        shares = self.events * terms / (terms.sum(axis=0) + 1e-300)
        return (self.nodes.slopes * shares.reshape(self.nodes.level.shape)).sum(axis=1)


@pytree
class LikelihoodTerms:
    """The terms of each subject's likelihood. Each dict is by process."""

    exposures: dict[str, Affine]  # Their exponentials add up to the cumulative rate.
    counts: dict[str, Array] = dataclasses.field(default_factory=dict)
    events: dict[str, Affine] = dataclasses.field(default_factory=dict)  # The sum of the log rates at them.
    counted: dict[str, IntervalCounts] = dataclasses.field(default_factory=dict)
    window: dict[str, Affine] = dataclasses.field(default_factory=dict)  # Exposures in which an event was needed.
    readings: tuple[Readings, ...] = ()
    mixture: RecordMixture = dataclasses.field(default_factory=RecordMixture)

    def each(self, change: Callable[[Affine], Affine]) -> "LikelihoodTerms":
        return dataclasses.replace(
            self,
            exposures={name: change(term) for name, term in self.exposures.items()},
            events={name: change(term) for name, term in self.events.items()},
            counted={name: term._replace(nodes=change(term.nodes)) for name, term in self.counted.items()},
            window={name: change(term) for name, term in self.window.items()},
            readings=tuple(dataclasses.replace(term, trajectory=change(term.trajectory)) for term in self.readings),
        )

    def along(self, axes: Axes) -> "LikelihoodTerms":
        return self.each(lambda term: term.along(axes))

    def if_uncured(self) -> "LikelihoodTerms":
        return dataclasses.replace(self, mixture=dataclasses.replace(self.mixture, log_odds=None))

    def if_cured(self) -> "LikelihoodTerms":
        """The terms that the cured have too: their measurements, and drop-out."""
        kept = self.mixture.of_dropouts
        return LikelihoodTerms(kept(self.exposures), kept(self.counts), kept(self.events), readings=self.readings)

    def cured_where_possible(self) -> "LikelihoodTerms":
        """The terms with no risk of the disease for those whose record allows that they are cured."""
        well, kept = self.mixture.never_ill(self.counts), self.mixture.of_dropouts
        spared = {name: term._replace(level=term.level + ABSENT * well) for name, term in self.exposures.items()}
        events = {name: term._replace(slopes=term.slopes * (1 - well)) for name, term in self.events.items()}
        return dataclasses.replace(self, exposures=spared | kept(self.exposures), events=events | kept(self.events))

    def bending(self, values: Values) -> Iterator[Array]:
        """The slopes of the terms that are not linear, in units over which those terms bend."""
        yield from (term.real_slopes for term in (*self.exposures.values(), *self.window.values()))
        yield from (term.trajectory.slopes * term.real / term.response(values).bend for term in self.readings)

    def history(self, points: Array) -> History:
        """The counts and cumulative rates at the points, as (points, subjects) for each process."""
        return History(self.counts, {name: product_sums.exp(term, points) for name, term in self.exposures.items()})

    def window_totals(self, points: Array) -> dict[str, Array]:
        return {name: product_sums.exp(term, points) for name, term in self.window.items()}

    def components(self, points: Array) -> dict[str, Component]:
        log_rates = {name: term.at(points)[:, 0] for name, term in self.events.items()}
        log_rates |= {name: term.log_rates(points) for name, term in self.counted.items()}
        return self.mixture.components(self.history(points), log_rates)

    def log_measured(self, values: Values, points: Array) -> Array | float:
        return sum(r.response(values).log_density(r.y, r.real, r.trajectory, points) for r in self.readings)

    def log_density(self, frailty: Frailty, points: Array, rule: Rule = STANDARD) -> Array:
        """The terms' log density at each point, with the frailty integrated out."""
        xp = namespace(self)
        if window := self.window_totals(points):
            needed = History({}, window).each(xp.ravel).totals
            return frailty.log_at_least_one(needed, self.history(points).each(xp.ravel), rule).reshape(len(points), -1)
        terms = [
            rest + (frailty.log_k(h, rule) if h.totals else 0.0) for h, rest, _ in self.components(points).values()
        ]
        return reduce(xp.logaddexp, terms) + self.log_measured(frailty.values, points) + np.zeros((len(points), 1))
