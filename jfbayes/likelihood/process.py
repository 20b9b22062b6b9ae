"""One process's rates, cumulative rates and sums for each subject, for the likelihoods and the predictions."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jfbayes.likelihood import varying
from jfbayes.likelihood.arrays import (
    BLOCK,
    Array,
    Values,
    constant,
    namespace,
    pad,
    padded_size,
    pytree,
    static,
    sum_by,
    take,
)
from jfbayes.likelihood.baselines import Curve
from jfbayes.likelihood.varying import Varying


class Shift(Protocol):
    """A special term's part of the log rate, from its own column of data."""

    def __call__(self, values: Values, column: Array) -> Array: ...


class Covariates(NamedTuple):
    """Everything that a rate depends on but time, a row each."""

    x: Array  # Centred.
    shifts: tuple[Array, ...] = ()
    varying: Array | None = None
    stratum: Array | None = None
    links: tuple["Covariates", ...] = ()  # What one unit of each link to a marker adds to the rest.

    def take(self, rows: Any) -> "Covariates":
        if isinstance(rows, np.ndarray) and rows.dtype.kind == "i":  # For a matrix, far quicker than indexing.
            return jax.tree.map(lambda column: column.take(rows, axis=0), self)
        return jax.tree.map(itemgetter(rows), self)

    def stacked(self) -> np.ndarray:
        columns = jax.tree.leaves(self)
        return np.column_stack(columns) if len(columns) > 1 else self.x


class Instants(NamedTuple):
    at: Any
    bases: tuple[Array, ...]


class Intervals(NamedTuple):
    """Intervals over which only the baseline changes, so that its own integral serves."""

    lower: Any  # None if they all start at 0.
    upper: Any
    bases: tuple[Array, ...]


class Quadrature(NamedTuple):
    """Intervals as weighted instants, along a last axis."""

    instants: Instants
    log_widths: Array
    which: Array | None  # Each row's interval, where rows share them, as most do between two knots.


class Rows(NamedTuple):
    covariates: Covariates
    times: Instants | Intervals | Quadrature
    weight: Array  # 0 for padding.
    owner: Array | None  # What each row is summed into. None when row i is subject i's only one.


def _leading(rows: Array, like: Array) -> Array:
    return rows.reshape(*rows.shape, *[1] * (np.ndim(like) - 1))


@pytree
class Process:
    """Times are on the process's own clock. They lead with one entry a row of covariates, or with one for all."""

    name: str = static()
    keys: tuple[str, ...] = static()  # The baseline's parameters, without the process's prefix.
    curve: Curve
    # Covariates are centred, by these weights on the coefficients, so that exp(x'beta) cannot overflow.
    centre: dict[str, Array]
    shifts: tuple[Shift, ...] = ()
    varying: tuple[Varying, ...] = ()
    cuts: Array | None = None  # Where an interval must be cut before it is integrated.

    def baseline(self, values: Values) -> Values:
        """The curve's parameters at the centre of the covariates."""
        p = {key: values[f"{self.name}_{key}"] for key in self.keys}
        level = sum((values[name] @ weights for name, weights in self.centre.items()), p[self.curve.level])
        return p | {self.curve.level: level}

    def linear(self, values: Values, rows: Covariates) -> Array:
        """The part of the log rate that is constant in time, relative to `baseline`."""
        total = rows.x @ values[self.name] if self.name in self.centre else np.zeros(len(rows.x))
        for shift, column in zip(self.shifts, rows.shifts, strict=True):
            total = total + shift(values, column)
        name = f"{self.name}_varying"
        return total - values[name] @ self.centre[name] if self.varying else total

    def _relative(
        self, values: Values, rows: Covariates, bases: tuple[Array, ...], like: Array, which: Array | None = None
    ) -> Array:
        constant = _leading(self.linear(values, rows), like)
        if not self.varying:
            return constant
        return constant + varying.log_rate(self.varying, values[f"{self.name}_varying"], rows.varying, bases, which)

    def log_rate(self, values: Values, rows: Covariates, times: Instants) -> Array:
        baseline = self.curve.log_rate(self.baseline(values), times.at)
        return self._relative(values, rows, times.bases, baseline) + baseline

    def at_nodes(self, values: Values, rows: Covariates, times: Quadrature) -> Array:
        """Each node's part of its interval's cumulative rate."""
        (at, bases), log_widths, which = times
        baseline = self.curve.log_rate(self.baseline(values), at) + log_widths
        baseline = baseline if which is None else take(baseline, which)
        return namespace(values).exp(self._relative(values, rows, bases, baseline, which) + baseline)

    def increments(self, values: Values, rows: Covariates, times: Intervals | Quadrature) -> Array:
        """The cumulative rate over each interval."""
        xp = namespace(values)
        if isinstance(times, Quadrature):
            terms = self.at_nodes(values, rows, times)
            return terms @ np.ones(terms.shape[-1])  # Quicker than a sum along so short an axis.
        if times.lower is None:
            growth = self.curve.cumulative(self.baseline(values), times.upper)
        else:
            growth = self.curve.between(self.baseline(values), times.lower, times.upper)
            growth = growth - xp.minimum(constant(growth), 0.0)  # Only rounding takes it below 0.
        return xp.exp(self._relative(values, rows, times.bases, growth)) * growth

    def total(self, values: Values, rows: Rows | None, size: int) -> Array:
        """For each owner, the sum of the intervals' cumulative rates or of the instants' log rates."""
        if rows is None:
            return np.zeros(size)
        if isinstance(rows.times, Instants):
            terms = rows.weight * self.log_rate(values, rows.covariates, rows.times)
        else:
            terms = rows.weight * self.increments(values, rows.covariates, rows.times)
        return terms if rows.owner is None else sum_by(terms, rows.owner, size)

    # What follows runs before the parameters are known, or outside compiled code.

    @property
    def integrated(self) -> bool:
        """Whether a cumulative rate takes quadrature."""
        return not self.curve.discrete and not all(term.steps for term in self.varying)

    @property
    def is_linear(self) -> bool:
        """Whether the mean of some rows' log rates is the log rate at their mean."""
        return self.curve.affine and not (self.varying or self.shifts)

    @property
    def _singular_until(self) -> float:
        return self.cuts[0] if self.cuts is not None and self.curve.singular_at_zero else 0.0

    def breaks(self) -> np.ndarray:
        """Times at which the rate is not continuous."""
        return np.unique(np.concatenate([self.curve.breaks(), *(term.curve.breaks() for term in self.varying)]))

    def _located(self, rows: Covariates, times: np.ndarray, rate: bool) -> Any:
        return self.curve.located(times, None if rows.stratum is None else _leading(rows.stratum, times), rate)

    def _bases(self, times: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(term.curve.basis(times) for term in self.varying)

    def instants(self, rows: Covariates, times: np.ndarray) -> Instants:
        return Instants(self._located(rows, times, True), self._bases(times))

    def intervals(self, rows: Covariates, lower: np.ndarray, upper: np.ndarray) -> Intervals | Quadrature:
        """The times that `increments` takes, for intervals that hold none of the `cuts`."""
        if not self.integrated:
            return Intervals(self._located(rows, lower, False), self._located(rows, upper, False), self._bases(upper))
        which = None
        if np.ndim(lower) == 1 and len(lower) > BLOCK and rows.stratum is None:
            distinct, which = np.unique(lower + 1j * upper, return_inverse=True)
            lower, upper = pad((distinct.real, distinct.imag), padded_size(len(distinct)))
            which = which.astype(np.int32)
        times, widths = varying.nodes(lower, upper, self._singular_until)
        with np.errstate(divide="ignore"):
            return Quadrature(self.instants(rows, times), np.log(widths), which)

    def growth(self, rows: Covariates, start: np.ndarray, times: np.ndarray) -> Callable[[Values], np.ndarray]:
        """The cumulative rate from a column of starts to a matrix of times, as a function of the parameters."""
        if self.cuts is None:
            whole = self.intervals(rows, start, times)
            return lambda values: self.increments(values, rows, whole)
        start = np.broadcast_to(start, (max(len(start), len(times)), 1))
        times = np.maximum(times, start)
        cuts = self.cuts[(self.cuts > start.min()) & (self.cuts < times.max())]
        points = np.concatenate([start, times, np.clip(cuts, start, times.max(axis=1, keepdims=True))], axis=1)
        order = np.argsort(points, axis=1, kind="stable")
        edges, wanted = np.take_along_axis(points, order, axis=1), np.argsort(order, axis=1)[:, 1 : 1 + times.shape[1]]
        pieces = self.intervals(rows, edges[:, :-1], edges[:, 1:])
        return lambda values: np.take_along_axis(self.increments(values, rows, pieces).cumsum(axis=1), wanted - 1, 1)

    def with_inverse(
        self, values: Values, rows: Covariates, times: Intervals
    ) -> tuple[np.ndarray, Callable[[np.ndarray, np.ndarray], np.ndarray]]:
        """The `increments`; and for some of the intervals, when each has run through a share of its own."""
        p = self.baseline(values)
        first, last = (self.curve.cumulative(p, end) for end in (times.lower, times.upper))
        growth = np.maximum(last - first, 0.0)

        def inverse(chosen: np.ndarray, share: np.ndarray) -> np.ndarray:
            strata = None if rows.stratum is None else rows.stratum[chosen]
            return self.curve.reached(p, first[chosen] + share * growth[chosen], strata)

        return np.exp(self._relative(values, rows, times.bases, growth)) * growth, inverse

    def time_among_nodes(
        self, terms: np.ndarray, lower: np.ndarray, upper: np.ndarray, share: np.ndarray
    ) -> np.ndarray:
        """When each interval has run through this share of its cumulative rate, from its rates `at_nodes`."""
        position = varying.position(np.minimum(terms, 1e100), share)[:, None]
        return np.clip(
            np.nan_to_num(varying.within(lower, upper, self._singular_until, position)[0][:, 0]), lower, upper
        )
