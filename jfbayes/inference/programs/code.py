"""A model's functions as numerical code: from coordinates to values, and from values to log densities."""

from collections import OrderedDict
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to

from jfbayes.inference import priors
from jfbayes.inference.programs import coordinates, tracing
from jfbayes.inference.programs.coordinates import Placement
from jfbayes.inference.programs.source import Source
from jfbayes.inference.programs.tracing import Site, Traced
from jfbayes.likelihood.arrays import Array

_KEPT = 32
_known: OrderedDict[str, "Code"] = OrderedDict()  # By digest, so that a simulation study traces and compiles once.


class Densities(NamedTuple):
    """The functions at some values of their latent sites."""

    log_densities: dict[str, Array]  # Of every sample site, observed or not.
    priors: dict[str, dist.Distribution]  # Of the latent sites.
    values: dict[str, Any]  # Of the latent and deterministic sites.
    returned: dict[str, Any]


class Constrained(NamedTuple):
    """The functions at some coordinates."""

    values: dict[str, Array]
    returned: dict[str, Array]  # The values that the priors' function returns.
    bounds: dict[str, tuple[Array, Array]]  # Of the latent sites' priors, and of the returned ones.
    log_jacobian: Array
    checksums: dict[str, Array]  # Of those priors' arguments. One that changes shows that its prior is conditional.


def log_density(site: Site) -> Any:
    terms = site["fn"].log_prob(site["value"])
    return jnp.sum(terms if site.get("scale") is None else terms * site["scale"])


def _is_void(prior: dist.Distribution) -> bool:
    """Whether an observed site is masked out whole, as the one that `reparam` leaves behind is."""
    prior = priors.unwrapped(prior)
    return isinstance(prior, dist.MaskedDistribution) and prior._mask is False


def _densities(returned: dict[str, Any], sites: Mapping[str, Site]) -> Densities:
    return Densities(
        {name: log_density(site) for name, site in sites.items() if site["type"] == "sample"},
        {name: site["fn"] for name, site in sites.items() if site.get("latent")},
        {
            name: jnp.asarray(site["value"], float)
            for name, site in sites.items()
            if site.get("latent") or site["type"] == "deterministic"
        },
        returned,
    )


class Code:
    """`Code.of` traces the functions. The rest is done only for a computation that has not been seen before."""

    def __init__(self, source: Source) -> None:
        self.sd_like: set[str] = set()
        self.placed: dict[str, tuple[int, ...]] = {}  # The shape of each latent site's coordinates, in their order.
        self.order: list[str] = []
        self.in_likelihood: list[str] = []
        self.observed: dict[str, str] = {}  # The kind of each observed site's distribution.
        self._typical = Traced(partial(self._at_medians, source))
        examples = {name: np.zeros(self._typical.shapes[1].values[name].shape) for name in self.placed}

        def at(values: Mapping[str, Array]) -> Densities:
            (returned, _), sites = tracing.run(source.run, lambda site: values[site["name"]])
            return _densities(returned, sites)

        self.densities = Traced(at, examples)
        self.digest = Traced(self._everything, examples, np.zeros(())).digest(self.order, self.in_likelihood)

    @classmethod
    def of(cls, source: Source) -> "Code":
        fresh = cls(source)
        if fresh.digest not in _known:
            fresh._finish(source)
            _known[fresh.digest] = fresh
            if len(_known) > _KEPT:
                _known.popitem(last=False)
        return _known.get(fresh.digest, fresh)

    def _everything(self, values: Mapping[str, Array], x: Array) -> Any:
        """All that the functions compute. A distribution stands as its density: its arrays have no stable order."""
        found = self.densities(values)
        given = {key: item for key, item in found.returned.items() if isinstance(item, dist.Distribution)}
        densities = {key: prior.log_prob(jnp.full(prior.shape(), x)) for key, prior in given.items()}
        bounds = {key: priors.bounds(prior, jnp) for key, prior in (given | found.priors).items()}
        return found._replace(priors={}, returned=found.returned | densities), dict.fromkeys(given, x), bounds

    @staticmethod
    def known(digest: str) -> "Code | None":
        return _known.get(digest)

    def _at_medians(self, source: Source) -> tuple[dict[str, Placement], Densities]:
        placements: dict[str, Placement] = {}

        def choose(site: Site) -> Array:
            placements[name := site["name"]] = coordinates.place(site)
            self.placed[name] = placements[name].centre.shape
            self.sd_like |= {name} if coordinates.is_like_an_sd(site) else set()
            return biject_to(site["fn"].support)(placements[name].centre)

        with tracing.blamed_on("The model's NumPyro code"):
            (returned, self.in_likelihood), sites = tracing.run(source.run, choose)
            self.order = list(sites)
            self.observed = {
                name: type(priors.unwrapped(site["fn"])).__name__
                for name, site in sites.items()
                if site["type"] == "sample" and not site.get("latent") and not _is_void(site["fn"])
            }
            return placements, _densities(returned, sites)

    def _finish(self, source: Source) -> None:
        self.placements, self.typical = tracing.evaluated(jax.jit(self._typical))
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self.placed.values())])
        self.size, spans = int(ends[-1]), dict(zip(self.placed, map(slice, ends[:-1], ends[1:]), strict=True))

        def constrain(z: Array, softplus: Array) -> Constrained:
            jacobians = [jnp.zeros(())]

            def choose(site: Site) -> Array:
                name = site["name"]
                value, jacobian = coordinates.constrain(site, self.placements[name], z[spans[name]], softplus)
                jacobians.append(jacobian)
                return value

            (returned, _), sites = tracing.run(source.run, choose)
            found = _densities(returned, sites)
            given = found.priors | {key: item for key, item in returned.items() if isinstance(item, dist.Distribution)}
            return Constrained(
                found.values,
                {key: item for key, item in returned.items() if key not in given},
                {key: priors.bounds(prior, jnp) for key, prior in given.items()},
                sum(jacobians),  # type: ignore[arg-type]
                {key: _checksum(prior) for key, prior in given.items()},
            )

        self.constrain = Traced(constrain, np.zeros(self.size), np.array(True))
        self._mapped = jax.jit(jax.vmap(self.constrain, (0, None)))

    def constrain_stack(self, z: np.ndarray, softplus: bool) -> Constrained:
        """For NumPy coordinates with any leading axes."""
        rows = z.reshape(int(np.prod(z.shape[:-1])), self.size)
        found = tracing.in_blocks(lambda block: self._mapped(block, np.array(softplus)), rows)
        return jax.tree.map(lambda array: array.reshape((*z.shape[:-1], *array.shape[1:])), found)

    @cached_property
    def widths(self) -> np.ndarray:
        """The priors' standard deviations, roughly, in coordinates."""
        return np.concatenate([np.zeros(0), *(self.placements[name].width.ravel() for name in self.placed)])

    @cached_property
    def probes(self) -> Constrained:
        """The functions at the priors' medians, and then at points that lie ever further from them."""
        reach = np.linspace(0.0, 1.5, tracing.BLOCK)[:, None]
        return self.constrain_stack(reach * np.random.default_rng(0).normal(size=(len(reach), self.size)), False)


def _checksum(prior: dist.Distribution) -> Any:
    leaves = [
        jnp.ravel(jnp.nan_to_num(jnp.asarray(leaf, float), posinf=0, neginf=0)) for leaf in jax.tree.leaves(prior)
    ]
    flat = jnp.concatenate([jnp.zeros(0), *leaves])
    return flat @ np.cos(np.arange(len(flat)))
