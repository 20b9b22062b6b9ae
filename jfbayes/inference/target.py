"""The posterior as a function of one vector, for our algorithms, and as a NumPyro model, for `to_numpyro`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from jfbayes.inference import normal_parts
from jfbayes.inference.layout import Layout, as_returned
from jfbayes.inference.normal_parts import NormalParts
from jfbayes.likelihood.arrays import ZERO, Array, Values, namespace, pytree, static
from jfbayes.likelihood.parameters import REAL, Part
from jfbayes.likelihood.quadrature import STANDARD, Rule

Purpose = Literal["mle", "map", "marginal", "latent"]


class Likelihood(Protocol):
    @property
    def real(self) -> Array: ...

    @property
    def latent_dimensions(self) -> int: ...

    def pointwise(self, values: Values, rule: Rule = STANDARD) -> Array: ...

    def latent(self, values: Values, noise: Array) -> tuple[Array, Array]: ...


@runtime_checkable
class Totalling(Protocol):
    def totalled(self) -> Likelihood:
        """A quicker likelihood whose terms have the same sum, but are no longer each subject's own."""


@pytree
class Target:
    layout: Layout
    likelihood: Likelihood
    purpose: Purpose = static()
    weights: Array | None = None  # Of the subjects' terms in the potential.
    anchored: bool = static(default=False)  # Whether the latent noise is placed so well as to be nearly normal.
    normal_parts: NormalParts | None = None

    def compact(self) -> "Target":
        """The same potential, in fewer operations to compile."""
        return replace(self, normal_parts=normal_parts.of(self.layout))

    def totalled(self) -> "Target":
        """The same potential, for a caller that has no use for the subjects' terms."""
        if self.weights is None and isinstance(self.likelihood, Totalling):
            return replace(self, likelihood=self.likelihood.totalled())
        return self

    @property
    def latent_size(self) -> int:
        return self.likelihood.latent_dimensions * len(self.likelihood.real) if self.purpose == "latent" else 0

    @property
    def softplus(self) -> bool:
        return self.purpose in ("marginal", "latent")

    def forward(self, z: Array) -> tuple[dict[str, Array], Array | float]:
        return self.layout.forward(z[..., : self.layout.size], self.softplus)

    def noise(self, z: Array) -> Array:
        return z[self.layout.size :].reshape(self.likelihood.latent_dimensions, -1)

    def potential(self, z: Array) -> tuple[Array, Array]:
        """Minus the log density of the coordinates (for "mle", minus the log-likelihood), and the unweighted terms."""
        layout, coordinates, log_normal = self.layout, z[: self.layout.size], ZERO
        if self.normal_parts is not None:
            layout, coordinates, log_normal = self.normal_parts.split(coordinates)
        values, log_jacobian = layout.forward(coordinates, self.softplus)
        if self.purpose == "latent":
            noise = self.noise(z)
            pointwise = self.likelihood.latent(values, noise)[0]
            log_jacobian -= namespace(z).where(self.likelihood.real, 0.0, noise**2).sum() / 2  # Padding is proper too.
        else:
            pointwise = self.likelihood.pointwise(values)
        total = pointwise.sum() if self.weights is None else pointwise @ self.weights
        if self.purpose == "mle":
            return -total - layout.log_random(values), pointwise
        log_prior = sum(layout.log_priors(values).values(), layout.log_possible(values) + log_normal)
        return -(total + log_prior + log_jacobian), pointwise


def sample_parameters(layout: Layout) -> dict[str, Array]:
    """NumPyro sites for the parameters. Each is in the trace under its own name, in the user's units."""
    direct, ran = set(), layout.program.sample() if layout.program else None

    def visit(part: Part, values: Values) -> Array:
        part = as_returned(part, ran)
        name, prior = part.name if part.index is None else f"{part.name}_{part.index[0]}", part.site(values)
        if part.support == REAL:  # Any NumPyro algorithm starts well, and mixes, on the standardized scale.
            return part.forward(numpyro.sample(f"{name}_standardized", prior), values, softplus=False)[0]
        direct.add(name)
        value = numpyro.sample(name, _scalar(part, values) if part.name in layout.scalars else prior)
        return namespace(value).atleast_1d(value)

    values = layout.walk(visit, ran=ran)
    for name in (name for name in layout.names if name not in direct):
        numpyro.deterministic(name, values[name])
    return values


def _scalar(part: Part, values: Values) -> dist.Distribution:
    if part.custom is not None:
        return part.custom
    return getattr(dist, part.family)(*(argument[0] for argument in part.arguments))


def numpyro_model(layout: Layout, likelihood: Likelihood, latent_name: str | None) -> Callable[[], dict[str, Array]]:
    real = np.asarray(likelihood.real)
    count = int(real.sum())

    def model() -> dict[str, Array]:
        values = sample_parameters(layout)
        traced = jax.tree.map(jnp.asarray, values)
        if latent_name is None:
            numpyro.factor("log_likelihood", likelihood.pointwise(traced)[:count])
            return values
        standard = dist.Normal(0.0, 1.0).expand((likelihood.latent_dimensions, count))
        noise = numpyro.sample(f"{latent_name}_standardized", standard.to_event(2))
        log_density, latent = likelihood.latent(traced, namespace(traced).pad(noise, ((0, 0), (0, len(real) - count))))
        numpyro.deterministic(latent_name, latent[:, :count].T.squeeze(-1) if len(latent) == 1 else latent[:, :count].T)
        # The joint density already holds the noise's own, so the site's placeholder is taken out again.
        numpyro.factor("log_likelihood", log_density[:count] - standard.log_prob(noise).sum(axis=0))
        return values

    return model
