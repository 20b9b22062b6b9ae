"""The likelihood of markers and events that share random effects."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import numpy as np

from jfbayes.families.linked.likelihood import correlations, product_sums, rules
from jfbayes.families.linked.likelihood.affine import Affine, Axes
from jfbayes.families.linked.likelihood.algebra import congruent, contract, inverse_root, log_determinant
from jfbayes.families.linked.likelihood.correlations import CORRELATIONS
from jfbayes.families.linked.likelihood.marker_designs import Bases, Products
from jfbayes.families.linked.likelihood.placement import Placement, place
from jfbayes.families.linked.likelihood.rates import Rates
from jfbayes.families.linked.likelihood.record_terms import Evidence, Readings
from jfbayes.families.linked.likelihood.responses import Normal, Response, Unclosed
from jfbayes.families.linked.likelihood.stand_ins import ForReadings, Quadratic, StandIns, summed
from jfbayes.likelihood.arrays import Array, Values, constant, namespace, pytree, static, sum_by
from jfbayes.likelihood.frailties import Frailty, Loading
from jfbayes.likelihood.population import Background
from jfbayes.likelihood.quadrature import STANDARD, Rule

BLOCK = 32  # The subjects are padded to a multiple of this.
FINER = 1.6
_CELLS = 1_000_000  # Subjects times nodes that are held at once.


@pytree
class Visited:
    """Measurements one by one, as (visits, subjects)."""

    family: type[Unclosed] = static()
    y: Array
    real: Array
    offset: Array
    bases: Bases


@pytree
class Measured:
    """What the data hold of one marker.

    If it is normal, the products hold all that was detected, and `visited` the rest. Otherwise `visited` holds
    everything, and the products are of its working measurements.
    """

    name: str = static()
    family: type[Response] = static()
    first: int = static()
    products: Products
    visited: Visited | None

    def quadratic(self, values: Values) -> Quadratic:
        """The normal log density of the products."""
        xp, own, unit = namespace(values), self.products, self.family(values, self.name).unit
        change = values[self.name] - own.anchor
        squares = own.yy + change @ (xp.tensordot(change, own.xx, 1) - 2 * own.xy)
        pull = own.zy - xp.tensordot(change, own.xz, 1)
        if (totals := own.totals) is not None:
            shift = totals.centre.at(values)
            squares = squares + shift * (shift * totals.weight - 2 * (totals.y - change @ totals.x))
            pull = pull - shift * totals.z
        level = -own.visits * xp.log(np.sqrt(2 * np.pi) * unit) - squares / unit**2 / 2
        return Quadratic(self.first, level, pull / unit**2, own.zz / unit**2)

    def stand_in(self, values: Values, own: ForReadings, level: Array) -> Quadratic:
        assert self.visited is not None
        unit = self.family(values, self.name).unit
        return own.quadratic(self.first, self.visited.bases.random.swapaxes(1, 2), level, unit)

    def readings(self, values: Values, effects: int) -> Readings:
        assert self.visited is not None
        own, random = self.visited, self.visited.bases.random
        after = effects - self.first - random.shape[-1]
        slopes = namespace(random).pad(random.transpose(2, 0, 1), ((self.first, after), (0, 0), (0, 0)))
        level = own.bases.level(values, self.name) + own.offset
        return Readings(own.family, self.name, own.y, own.real, Affine(level, slopes))


@pytree
class Events:
    count: Array  # Of each subject.
    rates: Rates | None
    owner: Array  # Of each event. Padding has one past the last subject.

    def log_rates(self, values: Values) -> Affine:
        """Summed for each subject."""
        assert self.rates is not None
        (level, slopes), size = self.rates.affine(values), len(self.count)
        sums = namespace(values).stack([sum_by(own[:, 0], self.owner, size + 1)[:size] for own in (level, *slopes)])
        return Affine(sums[:1], sums[1:, None])


@pytree
class Followed:
    """What the data hold of one process."""

    name: str = static()
    events: Events
    at_risk: Rates | None
    before_entry: Rates | None  # The time that every subject is known to have come through.
    history: Events | None  # The events in that time, if the likelihood is conditional on them.


class Conditional(NamedTuple):
    """The effects given some normal terms: `root @ inverse.T @ (solved + x)`, for a standard normal x."""

    root: Array
    inverse: Array
    solved: Array
    log_density: Array  # Of those terms.

    def at(self, x: Array) -> Array:
        return self.root @ contract((self.solved + x)[:, None], self.inverse)

    @property
    def axes(self) -> Axes:
        return Axes(self.at(0.0), self.root @ self.inverse)


@pytree
class LinkedLikelihood:
    family: type[Frailty] = static()
    loadings: tuple[Loading, ...] = static()
    ranks: tuple[int, int] = static()  # How many axes the numerator bends along, and how many the denominator.
    fineness: float = static()
    real: Array
    markers: tuple[Measured, ...]
    processes: tuple[Followed, ...]
    excess: str | None = static(default=None)
    background: Background | None = None
    stand_ins: StandIns | None = None  # Without them, the markers' working measurements place the noise.

    @property
    def effects(self) -> int:
        return sum(len(marker.products.zy) for marker in self.markers)

    @property
    def normal(self) -> list[Measured]:
        return [marker for marker in self.markers if marker.family is Normal]

    def frailty(self, values: Values) -> Frailty:
        return self.family(values, self.loadings)

    def root(self, values: Values) -> Array:
        """The lower Cholesky factor of the effects' covariance."""
        sd = namespace(values).concatenate([values[f"{marker.name}_sd"] for marker in self.markers])[:, None]
        return sd * correlations.root(values[CORRELATIONS]) if len(sd) > 1 else sd

    def prior(self, values: Values, size: int) -> Axes:
        steps = self.root(values).T[..., None]
        return Axes(np.zeros((len(steps), size)), steps + np.zeros(size))

    def conditional(self, values: Values, others: Sequence[Quadratic] = ()) -> Conditional:
        """Given the normal markers, and any other terms."""
        root, size = self.root(values), len(self.real)
        if not (terms := [*(marker.quadratic(values) for marker in self.normal), *others]):
            identity = np.eye(len(root))[..., None] + np.zeros(size)
            return Conditional(root, identity, np.zeros((len(root), size)), np.zeros(size))
        level, pull, precision = summed(terms, len(root))
        pull, precision = root.T @ pull, congruent(precision, root)
        inverse = inverse_root(np.eye(len(root))[..., None] + precision)
        solved = contract(inverse.swapaxes(0, 1), pull)
        return Conditional(root, inverse, solved, level + contract(solved, solved) / 2 + log_determinant(inverse))

    def evidence(self, values: Values) -> Evidence:
        size = len(self.real)
        return Evidence(
            {own.name: own.at_risk.by_subject(values, size) for own in self.processes if own.at_risk},
            {own.name: own.events.count for own in self.processes},
            {own.name: own.events.log_rates(values) for own in self.processes if own.events.rates},
            tuple(marker.readings(values, self.effects) for marker in self.markers if marker.visited),
            self.excess,
            self.background and self.background.log_rate(values),
        )

    def selection(self, values: Values) -> Evidence:
        size, given = len(self.real), {own.name: own.history for own in self.processes if own.history}
        return Evidence(
            {own.name: own.before_entry.by_subject(values, size) for own in self.processes if own.before_entry},
            {name: own.count for name, own in given.items()},
            {name: own.log_rates(values) for name, own in given.items() if own.rates},
        )

    def _log_mean(self, values: Values, evidence: Evidence, kind: str, rank: int, rule: Rule) -> Array:
        """The log of the evidence's mean over standard normal effects."""
        points = rules.fixed(kind, rank, self.fineness * (1.0 if rule == STANDARD else FINER))
        placed = place(evidence, self.frailty(values), (self.effects, len(self.real)), rank)

        def block(part: tuple[Evidence, Placement]) -> Array:
            xp, (own, where) = namespace(values), part
            terms = own.log_density(self.frailty(values), points.x, rule) + where.log_weights(points)
            peak = constant(terms).max(axis=0)
            return peak + xp.log(np.ones(len(terms)) @ xp.exp(terms - peak))

        cost = product_sums.cost(points.x)
        cells = len(points.x) + cost * sum(len(own.level) for own in evidence.exposures.values())
        cells += sum(len(own.y) * (cost if own.family.factorised else len(points.x)) for own in evidence.readings)
        return _in_blocks(block, (evidence.along(placed.axes), placed), len(self.real), cells)

    def log_selected(self, values: Values, rule: Rule = STANDARD) -> Array:
        """The log chance of being alive at entry, with any history that is given, over the prior of the effects."""
        if not (selection := self.selection(values)).exposures:
            return np.zeros(len(self.real))
        standard = selection.along(self.prior(values, len(self.real)))
        return self._log_mean(values, standard, "entry", self.ranks[1], rule)

    def _outside(self, values: Values, rule: Rule = STANDARD) -> Array:
        """The terms that stand outside the integral over a subject's effects."""
        selected = self.log_selected(values, rule)
        return -selected if self.background is None else self.background.log_survival(values) - selected

    def pointwise(self, values: Values, rule: Rule = STANDARD) -> Array:
        """Each subject's log-likelihood, with the effects and the frailty integrated out."""
        given, kind = self.conditional(values), "normal" if self.closed else "other"
        kind = "limited" if any(marker.visited for marker in self.normal) else kind
        rest = self._log_mean(values, self.evidence(values).along(given.axes), kind, self.ranks[0], rule)
        return namespace(values).where(self.real, given.log_density + rest + self._outside(values, rule), 0.0)

    @property
    def closed(self) -> bool:
        return not any(marker.visited for marker in self.markers)

    @property
    def latent_dimensions(self) -> int:
        return self.effects + self.family.dimensions

    def _guesses(self, values: Values, evidence: Evidence) -> list[Quadratic]:
        if (near := self.stand_ins) is None:
            return [own.quadratic(values) for own in self.markers if own.family is not Normal]
        levels, events = {own.marker: own.trajectory.level for own in evidence.readings}, evidence.events
        found = [own.stand_in(values, near.markers[own.name], levels[own.name]) for own in self.markers if own.visited]
        return found + [near.processes[n].quadratic(own, events.get(n)) for n, own in evidence.exposures.items()]

    def latent(self, values: Values, noise: Array, like: Array | None = None) -> tuple[Array, Array]:
        """Each subject's log density jointly with `noise`, and the effects, then the frailty, that it stands for.

        Placed by the record, the noise is nearly independent of the parameters. The denominator stays marginal.
        `like` says for each subject whose history places their frailty's noise, if not their own.
        """
        xp, frailty, standard = namespace(values), self.frailty(values), noise[: self.effects]
        evidence, point = self.evidence(values), np.zeros((1, 0))
        given = self.conditional(values, guesses := self._guesses(values, evidence))
        effects = given.at(standard)
        total = given.log_density - (contract(standard, standard) + self.effects * np.log(2 * np.pi)) / 2
        total = total - sum(own.of(effects) for own in guesses)
        evidence = evidence.each(lambda own: Affine(own.of(effects), own.slopes[:0]))
        history = evidence.history(point)
        logs, log_density = noise[:0], 0.0
        if frailty.dimensions:
            logs, log_density = frailty.latent(noise[self.effects :], history.each(xp.ravel).of(like))
        powers = {own.name: frailty.log_multiplier(own.name, logs) for own in self.processes}
        routes = [
            r + sum(n * powers[name] for name, n in own.counts.items()) for own, r in evidence.routes(history, point)
        ]
        events = reduce(xp.logaddexp, routes) - sum(own * xp.exp(powers[name]) for name, own in history.totals.items())
        total = total + (events + evidence.log_measured(values, point))[0] + log_density
        return xp.where(self.real, total + self._outside(values), 0.0), xp.concatenate([effects, xp.exp(logs)])


def _in_blocks(function: Array, tree: Array, size: int, cells: int) -> Array:
    """A function of subjects, a block at a time. Its gradient computes each block again, so memory stays flat."""
    width = max(w for w in range(BLOCK, size + 1, BLOCK) if size % w == 0 and (w == BLOCK or w * cells <= _CELLS))
    if width == size:
        return function(tree)
    if namespace(tree) is np:
        parts = (jax.tree.map(lambda x, i=i: x[..., i : i + width], tree) for i in range(0, size, width))
        return np.concatenate([function(part) for part in parts])
    blocks = jax.tree.map(lambda x: jax.numpy.moveaxis(x.reshape(*x.shape[:-1], -1, width), -2, 0), tree)
    return jax.lax.map(jax.checkpoint(function), blocks).ravel()
