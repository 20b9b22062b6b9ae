"""The unconstrained coordinates of a user's sample sites, centred and scaled by their priors. `program` uses them."""

from contextlib import suppress
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to

from jfbayes.inference.priors import unwrapped
from jfbayes.inference.programs.functions import shape_of
from jfbayes.inference.programs.tracing import Site
from jfbayes.likelihood.parameters import log_softplus

_ONE_SD = (0.1587, 0.5, 0.8413)
_LIKE_AN_SD = (dist.HalfNormal, dist.Exponential)  # Densest at 0, with a light tail.


class Placement(NamedTuple):
    """One site's unconstrained value is centre + scale * coordinate."""

    centre: Any
    scale: Any
    width: Any  # The prior's, in coordinates.


def is_like_an_sd(site: Site) -> bool:
    return isinstance(unwrapped(site["fn"]), _LIKE_AN_SD)


def _quantiles(prior: dist.Distribution) -> list[Any] | None:
    # Not every distribution has quantiles, and some take them from a package that we do not need.
    with suppress(NotImplementedError, ImportError, AttributeError):
        return [prior.icdf(jnp.asarray(share)) for share in _ONE_SD]
    with suppress(NotImplementedError, AttributeError):
        return [prior.mean + step * jnp.sqrt(prior.variance) for step in (-1, 0, 1)]
    return None


def place(site: Site) -> Placement:
    """The prior's median and spread. A vague prior says nothing of the scale, which is then that of the median."""
    transform = biject_to(site["fn"].support)
    zero = jnp.zeros(transform.inverse_shape(shape_of(site)))
    if zero.shape != shape_of(site) or (found := _quantiles(unwrapped(site["fn"]))) is None:
        return Placement(zero, zero + 1, zero + 1)
    low, middle, high = (transform.inv(zero + each) for each in found)
    centre, spread = jnp.where(jnp.isfinite(middle), middle, 0.0), jnp.fmin(high - middle, middle - low)
    spread = jnp.where(jnp.isfinite(spread) & (spread > 0), spread, 1.0)
    if is_like_an_sd(site):
        return Placement(jnp.minimum(centre, 0.0), zero + 1, zero + 1)
    scale = jnp.minimum(spread, jnp.where(transform(centre) == centre, jnp.maximum(1.0, jnp.abs(centre)), 1.0))
    return Placement(centre, scale, spread / scale)


def constrain(site: Site, placement: Placement, z: Any, softplus: Any) -> tuple[Any, Any]:
    """The site's value at these coordinates, and the log Jacobian. `softplus` is as for `Part.forward`."""
    transform, z, log_slope = biject_to(site["fn"].support), z.reshape(placement.centre.shape), jnp.zeros(())
    if is_like_an_sd(site):
        z, log_slope = (jnp.where(softplus, soft, plain) for soft, plain in zip(log_softplus(z), (z, 0.0), strict=True))
    value = transform(free := placement.centre + placement.scale * z)
    return value, jnp.sum(transform.log_abs_det_jacobian(free, value)) + jnp.sum(jnp.log(placement.scale) + log_slope)
