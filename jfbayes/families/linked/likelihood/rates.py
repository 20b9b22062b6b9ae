"""A hazard's log rate at nodes in time, as a linear function of the random effects, for `LinkedLikelihood`."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jfbayes.families.linked.likelihood.affine import Affine
from jfbayes.families.linked.likelihood.algebra import contract, product
from jfbayes.families.linked.likelihood.marker_designs import Bases
from jfbayes.likelihood import varying
from jfbayes.likelihood.arrays import ZERO, Array, Values, namespace, pytree, static
from jfbayes.likelihood.process import Covariates, Instants, Process


@pytree
class LinkTerm:
    marker: str = static()
    first: int = static()  # Of the marker's random effects.
    unit: Covariates  # What one unit of the link adds to the hazard's covariates.
    bases: Bases


@pytree
class LogRates:
    """Rows of covariates, each at a few times."""

    process: Process
    effects: int = static()
    rows: Covariates  # With every link at 0.
    times: Instants
    log_widths: Array | float
    links: tuple[LinkTerm, ...]

    def _coefficient(self, values: Values, unit: Covariates) -> Array:
        process, name = self.process, self.process.name
        steady = (unit.x @ values[name])[:, None] if name in process.centre else ZERO
        if not process.varying:
            return steady
        return steady + varying.log_rate(process.varying, values[f"{name}_varying"], unit.varying, self.times.bases)

    def _level(self, values: Values) -> Array:
        return self.process.log_rate(values, self.rows, self.times) + self.log_widths

    def affine(self, values: Values) -> Affine:
        """The log of rate times width, as (rows, times)."""
        level, links = self._level(values), []
        for link in self.links:
            coefficient = self._coefficient(values, link.unit)
            level = level + product(coefficient, link.bases.level(values, link.marker))
            links.append((link.first, coefficient, _columns_first(link.bases.random)))
        return Factors(level, links, self.effects).affine()

    def by_subject(self, size: int) -> "SubjectRates":
        """The same rates, for rows that run through `size` subjects again and again."""

        def arranged(bases: Bases) -> Bases:
            fixed, random, centre = jax.tree.map(partial(_subjects_last, size=size), bases)
            return jax.tree.map(np.ascontiguousarray, Bases(_columns_first(fixed), _columns_first(random), centre))

        links = tuple(replace(link, bases=arranged(link.bases)) for link in self.links)
        return SubjectRates(replace(self, links=links), size)


@pytree
class SubjectRates:
    """Log rates with the subjects last, as the likelihood sums them."""

    rates: LogRates  # Its links' bases are laid out already, with their columns first.
    size: int = static()

    def factors(self, values: Values) -> "Factors":
        """The rates as (a subject's rows, times, subjects)."""
        level, links = _subjects_last(self.rates._level(values), self.size), []
        for link in self.rates.links:
            fixed, random, centre = link.bases
            coefficient = _subjects_last(self.rates._coefficient(values, link.unit), self.size)
            marker = _combined(values[link.marker][:, None], fixed) + (centre.at(values) if centre else 0.0)
            level = level + product(coefficient, marker)
            links.append((link.first, coefficient, random))
        return Factors(level, links, self.rates.effects)

    def affine(self, values: Values) -> Affine:
        """The log of rate times width, as (times, subjects)."""
        level, slopes = self.factors(values).affine()
        return Affine(level.reshape(-1, self.size), slopes.reshape(len(slopes), -1, self.size))


class Factors(NamedTuple):
    """An `Affine` whose slopes are left as products. Its value at one point then costs far less than they would."""

    level: Array
    links: list[tuple[int, Array, Array]]  # Each one's first random effect, its coefficient, and the effects' columns.
    effects: int

    def affine(self) -> Affine:
        slopes = [np.zeros(self.level.shape)] * self.effects
        for first, coefficient, columns in self.links:
            for i, column in enumerate(columns, first):
                slopes[i] = slopes[i] + product(coefficient, column)
        return Affine(self.level, namespace(self.level).stack(slopes))

    # What follows is for subjects last.

    def at(self, effects: Array) -> Array:
        """The value at each subject's own effects, as (times, subjects)."""
        total = self.level
        for first, coefficient, columns in self.links:
            total = total + product(coefficient, _combined(effects[first : first + len(columns)], columns))
        return total.reshape(-1, total.shape[-1])

    def mean(self, shares: Array) -> tuple[Array, Array]:
        """The level and the slopes, averaged over each subject's times."""
        by_row, slopes = shares.reshape(self.level.shape), [np.zeros(shares.shape[-1])] * self.effects
        for first, coefficient, columns in self.links:
            weighted = by_row * columns
            if coefficient.shape[1] == 1:  # This sum is of data alone, so the sampler's loop takes it only once.
                weighted = weighted.sum(axis=2, keepdims=True)
            for i, column in enumerate(weighted, first):
                slopes[i] = slopes[i] + contract(*(x.reshape(-1, x.shape[-1]) for x in (coefficient, column)))
        return contract(shares, self.level.reshape(shares.shape)), namespace(self.level).stack(slopes)


def _combined(weights: Array, columns: Array) -> Array:
    """The sum of columns that have the subjects last, with weights for each subject or for all."""
    return contract(weights[:, None], columns.reshape(len(columns), -1, columns.shape[-1])).reshape(columns.shape[1:])


def _columns_first(basis: Array) -> Array:
    return namespace(basis).moveaxis(basis, -1, 0)


def _subjects_last(by_row: Array, size: int) -> Array:
    """From (rows, times, ...) to (a subject's rows, times, subjects, ...)."""
    return by_row.reshape(-1, size, *by_row.shape[1:]).swapaxes(1, 2)
