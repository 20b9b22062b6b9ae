"""The law of a covariate given its predictors, as a function of arrays with a row for each copy of a subject."""

import numpy as np

from jfbayes.likelihood.arrays import Array, Values, constant, namespace, pytree, special, static


@pytree
class NormalDensity:
    name: str = static()
    x: Array  # With a 1 first.
    y: Array
    censored: Array | None = None  # 1 where the value is known only to be under y, and -1 where over.

    def residuals(self, values: Values) -> Array:
        return (self.y - self.x @ values[self.name]) / values[f"{self.name}_sd"]

    def log(self, values: Values) -> Array:
        xp, scores = namespace(values), self.residuals(values)
        exact = -(scores**2) / 2 - xp.log(np.sqrt(2 * np.pi) * values[f"{self.name}_sd"])
        if self.censored is None:
            return exact
        return xp.where(self.censored == 0, exact, special(values).log_ndtr(self.censored * scores))


@pytree
class Nominal:
    """Each level but the first has its own regression, for its log odds against the first."""

    names: tuple[str, ...] = static()
    x: Array
    y: Array

    def log(self, values: Values) -> Array:
        return _chosen([self.x @ values[name] for name in self.names], self.y)


@pytree
class OrdinalDensity:
    """The log odds of each level against the one below share their slopes, so that a rare level needs only a mean."""

    name: str = static()
    levels: int = static()
    x: Array  # Centred.
    y: Array

    def log(self, values: Values) -> Array:
        step = self.x @ values[self.name] if self.x.shape[1] else np.zeros(len(self.y))
        return _chosen([values[f"{self.name}_level"][k - 1] + k * step for k in range(1, self.levels)], self.y)


Density = NormalDensity | Nominal | OrdinalDensity


def _chosen(odds: list[Array], level: Array) -> Array:
    xp = namespace(odds)
    peak = constant(xp.maximum(xp.stack(odds).max(axis=0), 0.0))
    total = sum((xp.exp(log_odds - peak) for log_odds in odds), xp.exp(-peak))
    return sum((xp.where(level == k, log_odds, 0.0) for k, log_odds in enumerate(odds, 1)), -peak - xp.log(total))
