"""The multivariate normal prior of a group's effects, as one part for each effect given those before it.

See "Hierarchical terms" in docs/methods.md.
"""

import dataclasses
from itertools import combinations
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist

from jfbayes.likelihood.arrays import Array, Values, namespace, pytree, static
from jfbayes.likelihood.correlation import CorrelationRow
from jfbayes.likelihood.parameters import CORRELATION, Part, Shrunk, part

CONCENTRATION = 2.0  # Of the default LKJ prior, which keeps a little away from correlations of 1.


class Covariance(NamedTuple):
    """Where one term's sds and correlations lie in its hazard's parameters."""

    effects: tuple[str, ...]  # The parameters, each with an element a group.
    sd: tuple[str, int]  # A parameter, and the term's first element in it.
    correlation: tuple[str, int] | None

    def root(self, values: Values) -> list[list[Array]]:
        """The rows of Cholesky's factor. Its entries keep a last axis of length 1, after any of the draws."""
        count, xp = len(self.effects), namespace(values)
        sds = [values[self.sd[0]][..., self.sd[1] + i, None] for i in range(count)]
        if self.correlation is None:
            return [[0 * sd] * i + [sd] for i, sd in enumerate(sds)]
        name, first = self.correlation
        entries = {pair: values[name][..., i, None] for i, pair in enumerate(combinations(range(count), 2), first)}
        rows: list[list[Array]] = []
        for i in range(count):
            row: list[Array] = []
            for j in range(i):
                row.append((entries[j, i] - sum(a * b for a, b in zip(row, rows[j], strict=False))) / rows[j][j])
            rows.append([*row, xp.sqrt(xp.maximum(1.0 - sum(entry**2 for entry in row), 1e-12))])
        return [[sd * entry for entry in row] for sd, row in zip(sds, rows, strict=True)]


@pytree
class GroupEffect(Shrunk):
    """Its coordinates are standard normal under the prior times a rough normal likelihood of each group's effects.

    So they hardly depend on the sds and correlations, whether the prior or the data rule, and there is no funnel.
    """

    covariance: Covariance = static(default=Covariance((), ("", 0), None))
    information: Array | None = None  # (effects, effects, groups)
    score: Array | None = None  # (effects, groups), where the effects are 0.

    @property
    def hyperparameters(self) -> tuple[str, ...]:
        return tuple(name for name, _ in filter(None, self.covariance[1:]))

    @property
    def _place(self) -> int:
        return self.covariance.effects.index(self.name)

    def _widths(self, values: Values) -> Array:
        return self.arguments[2] * self.covariance.root(values)[self._place][-1]

    def _earlier(self, values: Values) -> tuple[list[Array], Array]:
        """The group's earlier effects as independent standard normals, and this one's prior mean given them."""
        standard: list[Array] = []
        for name, row in zip(self.covariance.effects, self.covariance.root(values), strict=True):
            mean = sum((entry * each for entry, each in zip(row, standard, strict=False)), self.offset)
            if name == self.name:
                break
            standard.append((values[name] - mean) / row[-1])
        return standard, mean

    def _rough_posterior(self, values: Values) -> tuple[list[Array], Array]:
        """For those normals, this one's row of the precision and its linear term, with the later ones summed out."""
        assert self.information is not None and self.score is not None
        root, count = self.covariance.root(values), len(self.covariance.effects)
        linear = [sum(root[a][i] * self.score[a] for a in range(i, count)) for i in range(count)]
        precision = [
            [
                sum(
                    (
                        root[a][i] * self.information[a, b] * root[b][j]
                        for a in range(i, count)
                        for b in range(j, count)
                    ),
                    i == j,
                )
                for j in range(i + 1)
            ]
            for i in range(count)
        ]
        for last in range(count - 1, self._place, -1):
            row = precision[last]
            for i in range(last):
                linear[i] = linear[i] - row[i] * linear[last] / row[last]
                precision[i] = [entry - row[i] * row[j] / row[last] for j, entry in enumerate(precision[i])]
        return precision[self._place], linear[self._place]  # type: ignore[return-value]

    def spread(self, values: Values) -> Array:
        return self._widths(values) * self._rough_posterior(values)[0][-1] ** -0.5

    def _pull(self, values: Values) -> Array:
        """How far the data move the effect from its prior mean."""
        (*others, diagonal), linear = self._rough_posterior(values)
        earlier = sum(entry * each for entry, each in zip(others, self._earlier(values)[0], strict=True))
        return self._widths(values) * (linear - earlier) / diagonal

    def shift(self, values: Values) -> Array:
        return self._earlier(values)[1] + self._pull(values)

    def default(self, values: Values) -> dist.Distribution:
        return dist.Normal(-self._pull(values), self._widths(values))

    def log_prior(self, value: Array, values: Values) -> Array:
        return dist.Normal(self._earlier(values)[1], self._widths(values)).log_prob(value).sum()


@pytree
class GroupCorrelations(CorrelationRow):
    """One row of a term's correlations, which start at the element `first` of a parameter that terms share."""

    first: int = static(default=0)

    def interval(self, values: Values) -> tuple[Array | float, Array | float]:
        alone = dataclasses.replace(self, index=tuple(i - self.first for i in self.index or range(self.size)))
        entries = values[self.name][..., self.first : self.first + len(self.pairs[0][1])]
        return CorrelationRow.interval(alone, {self.name: entries})

    def with_concentration(self, concentration: float) -> CorrelationRow:
        return super().with_concentration(concentration - CONCENTRATION + 1)


def correlation_parts(name: str, first: int, count: int) -> tuple[Part, ...]:
    pairs, parts = tuple(combinations(range(count), 2)), []
    for row in range(count - 1):
        index = tuple(first + i for i, pair in enumerate(pairs) if pair[0] == row)
        shapes = np.full(len(index), (count - row) / 2 + CONCENTRATION - 1)
        options = {"kind": GroupCorrelations, "index": index, "pairs": ((name, pairs),), "first": first}
        parts.append(part(name, CORRELATION, "Beta", shapes, shapes, **options))  # type: ignore[arg-type]
    return tuple(parts)
