"""One proportional-hazards process: from covariates and times to sums for each subject."""

from typing import Any

import numpy as np

from jfbayes.likelihood.arrays import Array, Values, namespace, pytree, static, sum_by
from jfbayes.likelihood.baselines import Curve


@pytree
class Rows:
    """Intervals (lower, upper], or with no `lower` the instants `upper`, located on a baseline."""

    x: Array  # Centred covariates.
    lower: Any
    upper: Any
    weight: Array  # 0 for padding.
    subject: Array | None  # None when row i is subject i's only one.


@pytree
class Process:
    name: str = static()
    curve: Curve
    centre: Array  # Covariates are centred so that exp(x'beta) cannot overflow against a tiny baseline.

    def baseline(self, values: Values) -> Values:
        """The curve's parameters at the centre of the covariates."""
        prefix = f"{self.name}_"
        p = {name.removeprefix(prefix): value for name, value in values.items() if name.startswith(prefix)}
        return p | {self.curve.level: p[self.curve.level] + self.linear(values, self.centre)}

    def linear(self, values: Values, x: Array) -> Array:
        return x @ values[self.name] if self.name in values else np.zeros(x.shape[:-1])

    def increments(self, values: Values, rows: Rows) -> Array:
        """The cumulative rate over each interval."""
        xp, p = namespace(values), self.baseline(values)
        growth = self.curve.cumulative(p, rows.upper) - self.curve.cumulative(p, rows.lower)
        return xp.exp(self.linear(values, rows.x)) * xp.maximum(growth, 0.0)

    def total(self, values: Values, rows: Rows | None, size: int) -> Array:
        """For each subject, the sum of the intervals' cumulative rates or of the instants' log rates."""
        if rows is None:
            return np.zeros(size)
        if rows.lower is None:
            terms = self.linear(values, rows.x) + self.curve.log_rate(self.baseline(values), rows.upper)
        else:
            terms = self.increments(values, rows)
        return rows.weight * terms if rows.subject is None else sum_by(rows.weight * terms, rows.subject, size)
