"""Copies of each subject, one for each value of their blanks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.errors import ModelError, subjects
from jfbayes.hazards.unknown_times.completions import Completions
from jfbayes.incomplete import missing_values
from jfbayes.incomplete.chain import CovariateModels
from jfbayes.incomplete.columns import Continuous
from jfbayes.incomplete.densities import Density, NormalDensity
from jfbayes.incomplete.nodes import ImputationRule
from jfbayes.tables.columns import find_column, floats

_ROLE = "imputing the blanks"


class Copier:
    """Some subjects' covariates as the chain's numbers, with a typical one in each blank."""

    def __init__(self, chain: CovariateModels, data: Any) -> None:
        self.chain, self.data = chain, data
        self.names = [find_column(data.frame, covariate.name, "the model") for covariate in chain.covariates]
        self._continuous = {
            i: covariate for i, covariate in enumerate(chain.covariates) if isinstance(covariate, Continuous)
        }
        sources = np.column_stack([missing_values.source_rows(data, name) for name in self.names])
        self.blank, self._numbers, self._seen = sources < 0, np.zeros(sources.shape), np.zeros(sources.shape)
        for i, (covariate, has) in enumerate(zip(chain.covariates, ~self.blank.T, strict=True)):
            seen = data.frame[self.names[i]].take(sources[has, i])
            self._numbers[has, i], self._numbers[~has, i] = covariate.read(seen), covariate.typical
            self._seen[has, i] = floats(seen, _ROLE) if covariate.numeric else 0.0
        self._sizes = np.array(
            [1 if covariate.levels is None else len(covariate.levels) for covariate in chain.covariates]
        )
        patterns, which = np.unique(self.blank, axis=0, return_inverse=True)
        self._patterns = [(pattern, np.flatnonzero(which.ravel() == i)) for i, pattern in enumerate(patterns)]

    def _shape(self, pattern: np.ndarray, rule: ImputationRule) -> tuple[int, list[int], np.ndarray, int]:
        """The combinations of levels, the continuous blanks, their breaks, and the nodes for each combination."""
        count, axes = int(np.prod(self._sizes[pattern], dtype=object)), [i for i in self._continuous if pattern[i]]
        breaks = np.concatenate([[], *(self._continuous[i].breaks for i in axes)])
        return count, axes, breaks, rule.size(len(axes), count, len(breaks))

    @property
    def most_axes(self) -> int:
        return int(self.blank[:, list(self._continuous)].sum(axis=1).max())

    def added_rows(self, rule: ImputationRule) -> int:
        lengths, shapes = (
            np.bincount(self.data.subject),
            ((self._shape(pattern, rule), who) for pattern, who in self._patterns),
        )
        return sum(int(lengths[who].sum()) * (count * size - 1) for (count, *_, size), who in shapes)

    def completions(self, rule: ImputationRule) -> tuple[Completions, np.ndarray]:
        """The subjects' copies, and the numbers in each. The weights leave out the covariates' densities."""
        if (rows := self.added_rows(rule)) > limits.COMPLETED_ROWS:
            worst = self.data.ids[self.blank.sum(axis=1) == self.blank.sum(axis=1).max()]
            raise ModelError(
                f"The blanks would take {rows:,} rows to sum over, past the limit of {limits.COMPLETED_ROWS:,}. The "
                f"most are those of {subjects(worst)}. Use fewer covariates, or give a list of completed data sets."
            )
        rng = np.random.default_rng(0)
        found = (self._copies(pattern, who, rule, rng) for pattern, who in self._patterns)
        owner, numbers, log_weight = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(owner, kind="stable")
        owner, numbers, log_weight = owner[order], numbers[order], log_weight[order]
        for i, covariate in self._continuous.items():
            seen = ~self.blank[owner, i]
            log_weight[seen] += covariate.scale.log_slope(numbers[seen, i])
        copies = missing_values.with_columns(self.data._of_subjects(owner), self._written(owner, numbers))
        return Completions(copies, owner, log_weight), numbers

    def _copies(self, pattern: np.ndarray, who: np.ndarray, rule: ImputationRule, rng: np.random.Generator) -> tuple:
        count, axes, breaks, size = self._shape(pattern, rule)
        owner, discrete = np.repeat(who, count), pattern & (self._sizes > 1)
        numbers = self._numbers[owner]
        if discrete.any():
            numbers[:, discrete] = np.tile(np.indices(self._sizes[discrete]).reshape(-1, count).T, (len(who), 1))
        if not axes:
            return owner, numbers, np.zeros(len(owner))
        mean, root = self._placed(owner, numbers, axes)
        points, volumes = rule.laid(len(axes), size, (breaks - mean[:, :1]) / root[:, :1, 0], rng)
        numbers = np.repeat(numbers, size, axis=0)
        numbers[:, axes] = (mean[:, None] + points @ root.swapaxes(1, 2)).reshape(-1, len(axes))
        return np.repeat(owner, size), numbers, (volumes + np.linalg.slogdet(root)[1][:, None]).ravel()

    def _placed(self, owner: np.ndarray, numbers: np.ndarray, axes: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The mean of these blanks given the other covariates, and a root of their covariance.

        A later regression can say much more of a blank than its own does, so all count, by a step of Gauss-Newton.
        """
        pilot, count = self.chain.pilot, len(axes) + 1
        steps = np.array([1e-3 * pilot[f"{self._continuous[i].key}_sd"] for i in axes])
        moved = np.tile(numbers, (count, 1, 1))
        moved[np.arange(1, count), :, axes] += steps[:, None]
        found = self.densities(np.tile(owner, count), moved.reshape(-1, numbers.shape[1]))
        residuals = np.column_stack(
            [density.residuals(pilot) for density in found if isinstance(density, NormalDensity)]
        )
        here, *there = residuals.reshape(count, len(owner), -1)
        slopes = ((there - here) / steps[:, None, None]).swapaxes(0, 1)
        covariance = np.linalg.inv(slopes @ slopes.swapaxes(1, 2))
        return numbers[:, axes] - (covariance @ slopes @ here[..., None])[..., 0], np.linalg.cholesky(covariance)

    def _written(self, owner: np.ndarray, numbers: np.ndarray) -> dict[str, pd.Series]:
        """What was seen stays as it was, to the last digit."""
        found = {}
        for i, (name, covariate) in enumerate(zip(self.names, self.chain.covariates, strict=True)):
            column = covariate.written(numbers[:, i])
            found[name] = (
                column.astype(float).where(self.blank[owner, i], self._seen[owner, i]) if covariate.numeric else column
            )
        return found

    def densities(self, owner: np.ndarray, numbers: np.ndarray) -> Iterator[Density]:
        data, links = self.data, self.chain.links
        others = {find_column(data.frame, name, _ROLE) for link in links for name in link.design.columns}
        people = data.frame[list(others - set(self.names))].take(data.first_rows[owner]).reset_index(drop=True)
        people = people.assign(**self._written(owner, numbers))
        for link, y in zip(links, numbers.T, strict=True):
            x = link.matrix(people, data.entry[owner], lambda rows: data.ids[owner[rows]])
            yield link.covariate.density(x, np.ascontiguousarray(y))
