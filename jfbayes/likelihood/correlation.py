"""A correlation that keeps its matrix positive definite, under its share of an LKJ prior."""

import dataclasses

import numpyro.distributions as dist

from jfbayes.likelihood.arrays import Values, pytree
from jfbayes.likelihood.parameters import Part


@pytree
class BoundedCorrelation(Part):
    """A symmetric beta prior over `interval`, the range that the correlations before it leave open."""

    def default(self, values: Values) -> dist.Distribution:
        lower, upper = self.interval(values)
        stretch = dist.transforms.AffineTransform(lower, upper - lower, domain=dist.constraints.unit_interval)
        return dist.TransformedDistribution(dist.Beta(*self.arguments), stretch, validate_args=False)

    def with_concentration(self, change: float) -> "BoundedCorrelation":
        return dataclasses.replace(self, arguments=tuple(argument + change for argument in self.arguments))
