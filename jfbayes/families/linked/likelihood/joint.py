"""A `JointModel`'s likelihood, by adaptive Gauss-Hermite quadrature. See "Methods" in docs/models/linked-markers.md."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import jax
import numpy as np

from jfbayes.families.linked.likelihood import correlations, product_sums, rules
from jfbayes.families.linked.likelihood.affine import Affine, Axes
from jfbayes.families.linked.likelihood.algebra import congruent, contract, inverse_root, log_determinant
from jfbayes.families.linked.likelihood.approximations import GaussianApproximations, Quadratic, summed
from jfbayes.families.linked.likelihood.correlations import CORRELATIONS
from jfbayes.families.linked.likelihood.marker_designs import Bases, Products
from jfbayes.families.linked.likelihood.placement import Placement, place
from jfbayes.families.linked.likelihood.rates import Factors, LogRates, SubjectRates
from jfbayes.families.linked.likelihood.record_terms import IntervalCounts, LikelihoodTerms, Readings
from jfbayes.families.linked.likelihood.responses import NonConjugate, Normal, Response
from jfbayes.hazards.likelihood.base import EventLikelihood
from jfbayes.hazards.likelihood.mixture import CURED, DISEASE
from jfbayes.likelihood.arrays import ZERO, Array, T, Values, constant, namespace, pytree, static, sum_by
from jfbayes.likelihood.quadrature import STANDARD, Rule

BLOCK = 32  # The subjects are padded to a multiple of this.
FINER = 1.6
_CELLS = 1_000_000  # Subjects times nodes that are held at once.


@pytree
class Visited:
    """Measurements one by one, as (visits, subjects)."""

    family: type[NonConjugate] = static()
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
        xp, sums, unit = namespace(values), self.products, self.family(values, self.name).unit
        change = values[self.name] - sums.anchor
        squares = sums.yy + change @ (xp.tensordot(change, sums.xx, 1) - 2 * sums.xy)
        pull = sums.zy - xp.tensordot(change, sums.xz, 1)
        if (totals := sums.totals) is not None:
            shift = totals.centre.at(values)
            squares = squares + shift * (shift * totals.weight - 2 * (totals.y - change @ totals.x))
            pull = pull - shift * totals.z
        level = -sums.visits * xp.log(np.sqrt(2 * np.pi) * unit) - squares / unit**2 / 2
        return Quadratic(self.first, level, pull / unit**2, sums.zz / unit**2)

    def approximation(self, values: Values, near: GaussianApproximations, level: Array) -> Quadratic:
        assert self.visited is not None
        unit = self.family(values, self.name).unit
        return near.markers[self.name].quadratic(self.first, self.visited.bases.random.swapaxes(1, 2), level, unit)

    def readings(self, values: Values, effects: int) -> Readings:
        assert self.visited is not None
        visited, random = self.visited, self.visited.bases.random
        after = effects - self.first - random.shape[-1]
        slopes = namespace(random).pad(random.transpose(2, 0, 1), ((self.first, after), (0, 0), (0, 0)))
        level = visited.bases.level(values, self.name) + visited.offset
        return Readings(visited.family, self.name, visited.y, visited.real, Affine(level, slopes))


@pytree
class EventRates:
    rates: LogRates
    owner: Array  # Of each event. Padding has one past the last subject.
    subjects: int = static()

    def affine(self, values: Values) -> Affine:
        """The sum of the log rates at each subject's events."""
        (level, slopes), size = self.rates.affine(values), self.subjects
        sums = namespace(values).stack([sum_by(each[:, 0], self.owner, size + 1)[:size] for each in (level, *slopes)])
        return Affine(sums[:1], sums[1:, None])


@pytree
class ProcessRates:
    """One process's `RiskSet` as arrays. A term that the model lacks is None."""

    name: str = static()
    at_risk: SubjectRates | None
    events: EventRates | None
    counted: tuple[Array, SubjectRates] | None  # The events in each interval between visits, and the rates over those.
    given: SubjectRates | None
    earlier: EventRates | None
    window: SubjectRates | None


class Conditional(NamedTuple):
    """The effects given some normal terms: `root @ inverse.T @ (solved + x)`, for a standard normal x."""

    root: Array
    inverse: Array
    solved: Array
    log_density: Array  # Of those terms.

    def at(self, x: Array | float) -> Array:
        return self.root @ contract((self.solved + x)[:, None], self.inverse)

    @property
    def axes(self) -> Axes:
        return Axes(self.at(0.0), self.root @ self.inverse)


@pytree
class LinkedLikelihood(EventLikelihood):
    ranks: tuple[int, int] = static()  # How many axes the numerator bends along, and how many the denominator.
    refinement: float = static()  # A factor on the nodes of the rules over the random effects.
    markers: tuple[Measured, ...]
    processes: tuple[ProcessRates, ...]
    # Without approximations, the markers' working measurements place the noise.
    approximations: GaussianApproximations | None = None

    @property
    def effects(self) -> int:
        return sum(len(marker.products.zy) for marker in self.markers)

    @property
    def normal(self) -> list[Measured]:
        return [marker for marker in self.markers if marker.family is Normal]

    def root(self, values: Values) -> Array:
        """The lower Cholesky factor of the effects' covariance."""
        sd = namespace(values).concatenate([values[f"{marker.name}_sd"] for marker in self.markers])[:, None]
        return sd * correlations.root(values[CORRELATIONS]) if len(sd) > 1 else sd

    def prior(self, values: Values, size: int) -> Axes:
        steps = self.root(values).T[..., None]
        return Axes(np.zeros((len(steps), size)), steps + np.zeros(size))

    def conditional(self, values: Values, others: Sequence[Quadratic] = ()) -> Conditional:
        """The effects' distribution given the normal markers, and any other terms."""
        root, size = self.root(values), len(self.real)
        if not (terms := [*(marker.quadratic(values) for marker in self.normal), *others]):
            identity = np.eye(len(root))[..., None] + np.zeros(size)
            return Conditional(root, identity, np.zeros((len(root), size)), np.zeros(size))
        level, pull, precision = summed(terms, len(root))
        pull, precision = root.T @ pull, congruent(precision, root)
        inverse = inverse_root(np.eye(len(root))[..., None] + precision)
        solved = contract(inverse.swapaxes(0, 1), pull)
        return Conditional(root, inverse, solved, level + contract(solved, solved) / 2 + log_determinant(inverse))

    def _by_process(self, values: Values, field: str) -> dict[str, Affine]:
        wanted = {process.name: getattr(process, field) for process in self.processes}
        return {name: rates.affine(values) for name, rates in wanted.items() if rates}

    def terms(self, values: Values) -> LikelihoodTerms:
        return replace(self._terms_but_exposures(values), exposures=self._by_process(values, "at_risk"))

    def _terms_but_exposures(self, values: Values) -> LikelihoodTerms:
        def interval_counts(events: Array, rates: SubjectRates) -> IntervalCounts:
            (level, slopes), size = rates.affine(values), len(self.real)
            return IntervalCounts(events, Affine(level.reshape(-1, size), slopes.reshape(len(slopes), -1, size)))

        return LikelihoodTerms(
            {},
            self.counts,
            self._by_process(values, "events"),
            {process.name: interval_counts(*process.counted) for process in self.processes if process.counted},
            readings=tuple(marker.readings(values, self.effects) for marker in self.markers if marker.visited),
            mixture=self.mixture(values),
        )

    def selection(self, values: Values) -> LikelihoodTerms:
        given, earlier, window = (self._by_process(values, field) for field in ("given", "earlier", "window"))
        return LikelihoodTerms(given, self.earlier, earlier, window=window)

    def _log_mean(self, values: Values, name: str, terms: LikelihoodTerms, kind: str, rule: Rule) -> Array:
        """The log of the terms' mean over standard normal effects."""
        rank = self.ranks[kind == "entry"]
        points = rules.fixed(kind, rank, self.refinement * (1.0 if rule.is_standard else FINER))
        placing = partial(place, terms, self.frailty(values), (self.effects, len(self.real)), rank)
        placed = rule.nearby.kept(name, placing) if rule.nearby else placing()
        rule = rule._replace(nearby=None)  # A frailty's integrals at every point would be too many to keep.

        def block(part: tuple[LikelihoodTerms, Placement]) -> Array:
            xp, (local, where) = namespace(values), part
            logs = local.log_density(self.frailty(values), points.x, rule) + where.log_weights(points)
            peak = constant(logs).max(axis=0)
            return peak + xp.log(np.ones(len(logs)) @ xp.exp(logs - peak))

        cost = product_sums.cost(points.x)
        cells = len(points.x) + cost * sum(len(term.level) for term in terms.exposures.values())
        cells += len(points.x) * sum(len(counted.nodes.level) for counted in terms.counted.values())
        cells += len(points.x) * 4 * rule.nodes * len(terms.window)
        cells += sum(len(seen.y) * (cost if seen.family.factorised else len(points.x)) for seen in terms.readings)
        return _in_blocks(block, (terms.along(placed.axes), placed), len(self.real), cells)

    def log_selected_if_uncured(self, values: Values, rule: Rule = STANDARD) -> Array:
        """The log chance of being alive at entry and selected, with any history that is given, over the prior."""
        selection = self.selection(values)
        if not (selection.exposures or selection.window):
            return np.zeros(len(self.real))
        return self._log_mean(values, "selected", selection.along(self.prior(values, len(self.real))), "entry", rule)

    def log_selected(self, values: Values, rule: Rule = STANDARD) -> Array:
        return self.mixture(values).log_selected(self.log_selected_if_uncured(values, rule), self.earlier)

    def pointwise(self, values: Values, rule: Rule = STANDARD) -> Array:
        given, kind = self.conditional(values), "normal" if self.closed else "other"
        kind = "limited" if any(marker.visited for marker in self.normal) else kind
        terms = self.terms(values).along(given.axes)
        record = self._log_mean(values, DISEASE, terms.if_uncured(), kind, rule)
        if self.cure is not None:  # The effects of the cured lie elsewhere, so their integral has its own placement.
            cured, rest = terms.mixture.log_cured(self.counts), terms.if_cured()
            if rest.exposures or rest.readings:
                cured = cured + self._log_mean(values, CURED, rest, kind, rule)
            record = namespace(values).logaddexp(record, cured)
        return self.log_ratio(values, given.log_density + record, self.log_selected(values, rule))

    @property
    def closed(self) -> bool:
        return not any(marker.visited for marker in self.markers)

    @property
    def latent_dimensions(self) -> int:
        return self.effects + self.family.dimensions

    def _normal_approximations(
        self, values: Values, terms: LikelihoodTerms, at_risk: dict[str, Factors]
    ) -> list[Quadratic]:
        if (near := self.approximations) is None:
            return [marker.quadratic(values) for marker in self.markers if marker.family is not Normal]
        levels, events = {seen.marker: seen.trajectory.level for seen in terms.readings}, terms.events
        found = [marker.approximation(values, near, levels[marker.name]) for marker in self.markers if marker.visited]
        return found + [near.processes[n].quadratic(term, events.get(n)) for n, term in at_risk.items()]

    def latent(self, values: Values, noise: Array, like: Array | None = None) -> tuple[Array, Array]:
        """The markers' effects come first. Placed by the record, the noise is nearly independent of the parameters."""
        xp, frailty, standard = namespace(values), self.frailty(values), noise[: self.effects]
        terms, point = self._terms_but_exposures(values), np.zeros((1, 0))
        at_risk = {process.name: process.at_risk.factors(values) for process in self.processes if process.at_risk}
        given = self.conditional(values, normals := self._normal_approximations(values, terms, at_risk))
        effects = given.at(standard)
        total = given.log_density - (contract(standard, standard) + self.effects * np.log(2 * np.pi)) / 2
        total = total - sum(normal.of(effects) for normal in normals)
        exposures = {name: Affine.fixed(rates.at(effects)) for name, rates in at_risk.items()}
        terms = replace(terms.each(lambda term: Affine.fixed(term.of(effects))), exposures=exposures)
        components, logs, log_density = terms.components(point), noise[:0], ZERO
        if frailty.dimensions:
            history = components[DISEASE].history.each(xp.ravel)
            logs, log_density = frailty.latent(noise[self.effects :], history.of(like))
        powers = {name: frailty.log_multiplier(name, logs) for name in self.counts}
        events = reduce(xp.logaddexp, [component.log_given(powers) for component in components.values()])
        total = total + xp.ravel(events + terms.log_measured(values, point)) + log_density
        return self.log_ratio(values, total, self.log_selected(values)), xp.concatenate([effects, xp.exp(logs)])


def _in_blocks(function: Callable[[T], Array], tree: T, size: int, cells: int) -> Array:
    """A function of subjects, a block at a time. Its gradient computes each block again, so memory stays flat."""
    width = max(w for w in range(BLOCK, size + 1, BLOCK) if size % w == 0 and (w == BLOCK or w * cells <= _CELLS))
    if width == size:
        return function(tree)
    if namespace(tree) is np:
        parts = (jax.tree.map(lambda x, i=i: x[..., i : i + width], tree) for i in range(0, size, width))
        return np.concatenate([function(part) for part in parts])
    blocks = jax.tree.map(lambda x: jax.numpy.moveaxis(x.reshape(*x.shape[:-1], -1, width), -2, 0), tree)
    return jax.lax.map(jax.checkpoint(function), blocks).ravel()
