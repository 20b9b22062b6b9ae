"""A hazard's log rate at nodes in time, as a linear function of the random effects, for `LinkedLikelihood`."""

import numpy as np

from jfbayes.families.linked.likelihood.affine import Affine
from jfbayes.families.linked.likelihood.algebra import product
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

    def affine(self, values: Values) -> Affine:
        """The log of rate times width, as (rows, times)."""
        level = self.process.log_rate(values, self.rows, self.times) + self.log_widths
        slopes = [np.zeros(level.shape)] * self.effects
        for link in self.links:
            coefficient, random = self._coefficient(values, link.unit), link.bases.random
            level = level + product(coefficient, link.bases.level(values, link.marker))
            for i in range(random.shape[-1]):
                slopes[link.first + i] = slopes[link.first + i] + product(coefficient, random[..., i])
        return Affine(level, namespace(values).stack(slopes))

    def by_subject(self, values: Values, size: int) -> Affine:
        """`affine` as (times, subjects), for rows that run through `size` subjects again and again."""

        def arranged(array: Array) -> Array:
            lead = array.shape[:-2]
            return array.reshape(*lead, -1, size, array.shape[-1]).swapaxes(-1, -2).reshape(*lead, -1, size)

        return Affine(*map(arranged, self.affine(values)))
