"""Parameters as baselines and families declare them: their default priors, and their well-scaled coordinates.

Values are always in the user's units. Coordinates are unconstrained, centred and of order one.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import transforms

from jfbayes.errors import ModelError
from jfbayes.likelihood.arrays import ZERO, Array, Values, namespace, pytree, static

REAL, POSITIVE, SD, VARIANCE, CORRELATION = "real", "positive", "sd", "variance", "correlation"
BELOW, INTERVAL = "below", "interval"  # Supports that only a user's prior brings.
_KNEE = 0.1


def _log_gamma(shape: Array, rate: Array) -> dist.Distribution:
    return dist.TransformedDistribution(dist.Gamma(shape, rate), transforms.ExpTransform().inv)


def log_softplus(z: Array) -> tuple[Array, Array]:
    """The log of a softplus that is 1 at 0, and the log of that log's derivative."""
    xp = namespace(z)
    soft = xp.logaddexp(0.0, z / _KNEE + 1 / _KNEE)
    return xp.log(_KNEE * soft), (z + 1) / _KNEE - soft - xp.log(_KNEE * soft)


@pytree
class Part:
    """Elements of one parameter that share a prior. Every array has one entry an element.

    A real value is shift + basis @ (scale * coordinate), where the shift may lean on parameters declared
    earlier. The default prior, `family(*arguments)`, is for scale * coordinate: so an intercept's prior
    holds at the mean of the covariates. A user's prior, `custom`, is for the value itself.
    """

    name: str = static()
    support: str = static()
    family: str = static()
    arguments: tuple[Array, ...]
    scale: Array
    offset: Array
    links: dict[str, Array]  # Weights on other parameters: one vector for all elements, or a column for each.
    basis: Array | None = None  # Orthonormal.
    index: tuple[int, ...] | None = static(default=None)  # None is the whole parameter.
    custom: dist.Distribution | None = None
    bounds: tuple[Array, Array] | None = None
    key: str | None = static(default=None)  # Under which a priors' function returns `custom` anew at every draw.

    @property
    def size(self) -> int:
        return len(self.scale)

    @property
    def hyperparameters(self) -> tuple[str, ...]:
        """The parameters that set its prior, and are not in the likelihood."""
        return ()

    @property
    def term(self) -> str:
        """The name of its term in the log prior."""
        return self.name

    def shift(self, values: Values) -> Array:
        return self.offset + sum(
            values[name] @ weights.reshape(len(weights), -1) for name, weights in self.links.items()
        )

    def spread(self, values: Values) -> Array:
        return self.scale

    def interval(self, values: Values) -> tuple[Array | float, Array | float]:
        return self.bounds or (-1.0 if self.support == CORRELATION else 0.0, 1.0)

    def default(self, values: Values) -> dist.Distribution:
        return _log_gamma(*self.arguments) if self.family == "LogGamma" else getattr(dist, self.family)(*self.arguments)

    def forward(self, z: Array, values: Values, softplus: bool) -> tuple[Array, Array]:
        """The value at coordinates z, and the log Jacobian of each element.

        A standard deviation is exp(z), or with `softplus` that function of z. Near zero, the likelihood is flat
        in log sd and then falls like exp(-exp(4 z)), a cliff on which NUTS diverges.
        """
        xp = namespace(self, z)
        scale, (lower, upper) = self.spread(values), self.interval(values)
        if self.support == REAL:
            deviation = scale * z if self.basis is None else (scale * z) @ self.basis.T
            return self.shift(values) + deviation, xp.log(scale) + 0 * z
        if self.support in (CORRELATION, INTERVAL):
            log_up, log_down = -xp.logaddexp(0.0, -2 * z), -xp.logaddexp(0.0, 2 * z)
            return lower + (upper - lower) * xp.exp(log_up), xp.log(2 * (upper - lower)) + log_up + log_down
        log_size, log_slope = z, ZERO
        if softplus and self.support in (SD, VARIANCE):
            log_size, log_slope = log_softplus(z)
        if self.support == VARIANCE:
            log_size, log_slope = 2 * log_size, log_slope + np.log(2.0)
        size = scale * xp.exp(log_size)
        return (upper - size if self.support == BELOW else lower + size), xp.log(scale) + log_size + log_slope

    def log_prior(self, value: Array, values: Values) -> Array:
        if self.custom is not None:
            return self.custom.log_prob(value).sum()
        if self.support == REAL:
            value = value - self.shift(values)
            value = value if self.basis is None else value @ self.basis
        return self.default(values).log_prob(value).sum()

    def site(self, values: Values) -> dist.Distribution:
        """The prior to sample: of the coordinates if the support is real, and else of the value."""
        prior = self.default(values) if self.custom is None else self.custom
        prior = prior if prior.event_shape else prior.expand((self.size,)).to_event(1)
        if self.support != REAL:
            return prior
        shift, scale = 0.0 if self.custom is None else self.shift(values), self.spread(values)
        return dist.TransformedDistribution(prior, transforms.AffineTransform(-shift / scale, 1 / scale))

    def subset(self, elements: Sequence[int]) -> "Part":
        """Some of the elements, each with its own marginal prior."""
        if len(elements) == self.size:
            return self
        arguments, scale, chosen = self.arguments, self.scale, list(elements)
        if self.basis is not None:
            arguments = (arguments[0], np.sqrt(self.basis**2 @ arguments[1] ** 2))
        return dataclasses.replace(
            self,
            arguments=tuple(argument[chosen] for argument in arguments),
            scale=scale[chosen],
            offset=self.offset[chosen],
            links={name: weights if weights.ndim == 1 else weights[:, chosen] for name, weights in self.links.items()},
            basis=None,
            index=tuple(chosen if self.index is None else [self.index[i] for i in chosen]),
        )


@pytree
class Shrunk(Part):
    """Normal, with the widths `arguments[1] + arguments[2] * sd`, where sd is an element of another parameter.

    `scale` is roughly the standard error that the data alone would give.
    """

    sd: tuple[str, int] = static(default=("", 0))

    @property
    def hyperparameters(self) -> tuple[str, ...]:
        return self.sd[:1]

    def _widths(self, values: Values) -> Array:
        (_, steady, wiggly), (name, element) = self.arguments, self.sd
        return steady + wiggly * values[name][..., element : element + 1]

    def default(self, values: Values) -> dist.Distribution:
        return dist.Normal(0.0, self._widths(values))

    def spread(self, values: Values) -> Array:
        # Non-centred where the prior rules and centred where the data do, so that neither makes a funnel.
        return (self._widths(values) ** -2 + self.scale**-2) ** -0.5

    def subset(self, elements: Sequence[int]) -> Part:
        if len(elements) < self.size:
            raise ModelError(
                f"One prior ties the elements of {self.name} together. For a baseline, use Spline(smooth=False)."
            )
        return self


class Measure(NamedTuple):
    """What a regression coefficient is reported as."""

    name: str
    ratio: bool  # Whether it is reported as its exponential.
    intercept: bool = False  # Whether its intercept is reported too.


class Parameter(NamedTuple):
    """A named scalar (`labels` is None) or vector, in parts, with its default prior in words."""

    name: str
    labels: tuple[str, ...] | None
    parts: tuple[Part, ...]
    default: tuple[str, ...]  # One text for the whole parameter, or one an element.
    nuisance: bool = False  # Baselines come last in a summary, and have no Wald test.
    measure: Measure | None = None  # Set for the coefficients that a report leads with.
    smoothing: bool = False  # It sets the width of another's prior, and is not in the likelihood.
    random: bool = False  # One effect a group of subjects. These come last, and have no row in a summary.
    needs: str | None = None  # A variance without which it means nothing.
    of_covariate: bool = False  # It belongs to the model of a covariate with blanks.
    label: str | None = None  # What its rows in a summary start with, if that is not its name.
    listed: bool = True  # Whether it has rows in a summary. The effects of groups never do.
    of_smooth: bool = False
    standard_error: float | None = None  # For a hazard's coefficients: roughly that of one, on a standardised column.
    site: Any = None  # The `SiteOutline`, if it is a site of a user's function. Its part then only gives its size.

    @property
    def row_labels(self) -> list[str]:
        start = self.label or self.name
        return [start] if self.labels is None else [f"{start}[{label}]" for label in self.labels]


def part(name: str, support: str, family: str, *arguments: Any, kind: type[Part] = Part, **options: Any) -> Part:
    """A `Part` whose numbers are broadcast to a common length."""
    numbers = np.broadcast_arrays(
        *map(np.atleast_1d, (options.pop("scale", 1.0), options.pop("offset", 0.0), *arguments))
    )
    scale, offset, *rest = (np.array(number, dtype=float) for number in numbers)
    return kind(name, support, family, tuple(rest), scale, offset, options.pop("links", {}), **options)


def joined(parameters: Sequence[Parameter]) -> list[Parameter]:
    """Parameters of one name as one, in the place of the first. Their parts have their places in it already."""
    found: dict[str, Parameter] = {}
    for p in parameters:
        if (before := found.get(p.name)) is not None and p.parts[0].index and before.labels and p.labels:
            p = p._replace(
                labels=before.labels + p.labels, parts=before.parts + p.parts, default=before.default + p.default
            )
        elif before is not None:
            raise ModelError(f"Two terms would each have a parameter named {p.name!r}. Keep one, or rename a column.")
        found[p.name] = p
    return list(found.values())


def scalar(
    name: str, support: str, family: str, *arguments: float, nuisance: bool = False, **options: Any
) -> Parameter:
    text = f"{family}({', '.join(f'{argument:.3g}' for argument in arguments)})"
    return Parameter(name, None, (part(name, support, family, *arguments, **options),), (text,), nuisance)


def coefficients(
    name: str, labels: Sequence[str], widths: np.ndarray, scales: np.ndarray, intercept: Part | None = None
) -> Parameter:
    """Regression coefficients with normal priors of these widths. An intercept is the first label."""
    texts = [f"Normal(0, {width:.3g})" for width in widths]
    index = None if intercept is None else tuple(range(1, len(labels)))
    parts = [part(name, REAL, "Normal", 0.0, widths, scale=scales, index=index)] if len(widths) else []
    if intercept is not None:
        parts.append(dataclasses.replace(intercept, index=(0,)))
        texts.insert(0, f"Normal({intercept.offset[0]:.3g}, {intercept.arguments[1][0]:.3g}) at the mean covariates")
    return Parameter(name, tuple(labels), tuple(parts), tuple(texts))
