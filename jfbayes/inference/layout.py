"""The free parameters as one vector of coordinates. `arrangement` makes a `Layout`, and a `Target` holds one."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jfbayes.inference import priors as user_priors
from jfbayes.inference.programs.code import Densities
from jfbayes.inference.programs.outline import SiteOutline
from jfbayes.inference.programs.program import Program
from jfbayes.likelihood import parameters as kinds
from jfbayes.likelihood.arrays import ZERO, Array, Values, namespace, pytree, static
from jfbayes.likelihood.parameters import Parameter, Part

RANGES = {kinds.REAL: (-np.inf, np.inf), kinds.CORRELATION: (-1.0, 1.0)}  # All others are positive.


def natural_range(parameter: Parameter) -> tuple[float, float]:
    return parameter.site.bounds if parameter.site else RANGES.get(parameter.parts[0].support, (0.0, np.inf))


class Tie(NamedTuple):
    """Elements of a parameter whose values a priors' function returns."""

    key: str
    name: str
    elements: tuple[int, ...]
    sources: tuple[int, ...]  # Each one's place in the returned value.
    limits: tuple[float, float]


@pytree
class Layout:
    parts: tuple[Part, ...]
    template: dict[str, Array]  # Every parameter as a vector, with its fixed elements filled in.
    scalars: frozenset[str] = static()
    random: frozenset[str] = static()  # The parameters that are effects of groups. Their parts come last.
    signed: frozenset[str] = static()  # Those whose two signs may each have a mode.
    program: Program | None = static(default=None)  # The user's functions, whose sites' coordinates come first.
    ties: tuple[Tie, ...] = static(default=())

    @property
    def size(self) -> int:
        return self.site_size + sum(part.size for part in self.parts)

    @property
    def site_size(self) -> int:
        return self.program.size if self.program else 0

    @property
    def sites(self) -> tuple[SiteOutline, ...]:
        return self.program.outline.sites if self.program else ()

    @property
    def names(self) -> list[str]:
        """The model's own parameters that are not wholly fixed."""
        return list(dict.fromkeys([*(tie.name for tie in self.ties), *(part.name for part in self.parts)]))

    def elements(self) -> list[tuple[str, int]]:
        """The parameter and element behind each coordinate."""
        of_sites = [(site.name, i) for site in self.sites for i in range(site.coordinates)]
        return of_sites + [(part.name, i) for part in self.parts for i in part.index or range(part.size)]

    def supports(self) -> np.ndarray:
        """The kind of each coordinate, up to the effects of groups."""
        found = [site.support for site in self.sites for _ in range(site.coordinates)]
        return np.array(found + [p.support for p in self.parts if p.name not in self.random for _ in range(p.size)])

    def varying(self) -> set[tuple[str, int]]:
        """The elements that can differ between draws."""
        found = {(part.name, i) for part in self.parts for i in part.index or range(part.size)}
        found |= {(s.name, i) for s in self.sites for i in set(range(len(self.template[s.name]))) - set(s.constant)}
        for tie in self.ties if self.program else ():
            constant = self.program.outline.keys[tie.key].constant  # type: ignore[union-attr]
            found |= {
                (tie.name, i) for i, source in zip(tie.elements, tie.sources, strict=True) if source not in constant
            }
        return found

    def walk(
        self, visit: Callable[[Part, Values], Array], batch: tuple[int, ...] = (), ran: Any = None
    ) -> dict[str, Array]:
        """Fill in the parts in order, each from `visit`, which sees the values so far as vectors.

        `ran` has the `values` of the program's sites, and what it `returned`.
        """
        values = {name: vector + np.zeros((*batch, 1)) if batch else vector for name, vector in self.template.items()}
        if ran is not None:
            values |= {name: value.reshape((*batch, -1)) for name, value in ran.values.items()}
            for tie in self.ties:
                given = ran.returned[tie.key].reshape((*batch, -1))[..., np.array(tie.sources)]
                values[tie.name] = _put(values[tie.name], tie.elements, given)
        for part in self.parts:
            value = visit(part, values)
            values[part.name] = value if part.index is None else _put(values[part.name], part.index, value)
        return {name: value[..., 0] if name in self.scalars else value for name, value in values.items()}

    def forward(self, z: Array, softplus: bool = False) -> tuple[dict[str, Array], Array | float]:
        """Values and the log Jacobian, for one vector of coordinates or for a stack of them."""
        used, batch = self.site_size, z.shape[:-1]
        ran = self.program.constrain(z[..., :used], softplus) if self.program else None
        jacobians = [] if ran is None else [ran.log_jacobian]

        def visit(part: Part, values: Values) -> Array:
            nonlocal used
            if ran is not None and part.key is not None:
                part = _within(part, [end.reshape((*batch, -1)) for end in ran.bounds[part.key]])
            value, jacobian = part.forward(z[..., used : used + part.size], values, softplus)
            jacobians.append(jacobian.sum(axis=-1))
            used += part.size
            return value

        return self.walk(visit, batch, ran), sum(jacobians)

    def log_priors(self, values: Values) -> dict[str, Array]:
        """The log prior density of each parameter, in the user's units, and of the program's outside evidence."""
        vectors, ran = _vectors(values), self.program.at(values) if self.program else None
        totals: dict[str, Array] = self.program.log_densities(ran) if self.program and ran else {}
        for part in self.parts:
            value = vectors[part.name] if part.index is None else vectors[part.name][np.array(part.index)]
            totals[part.term] = totals.get(part.term, 0.0) + as_returned(part, ran).log_prior(value, vectors)
        return totals

    def log_possible(self, values: Values) -> Array:
        """Minus infinity if a value that the program returned is outside its parameter's range, and otherwise 0."""
        vectors, total = _vectors(values), ZERO
        for tie in (tie for tie in self.ties if np.isfinite(tie.limits).any()):
            value = vectors[tie.name][np.array(tie.elements)]
            total = total + jnp.where(((value >= tie.limits[0]) & (value <= tie.limits[1])).all(), 0.0, -jnp.inf)
        return total

    def log_random(self, values: Values) -> Array | float:
        """The log density of the group effects' coordinates, which belongs to the likelihood."""
        parts, vectors = [part for part in self.parts if part.name in self.random], _vectors(values)
        xp = namespace(vectors)
        return sum(p.log_prior(vectors[p.name], vectors) + xp.log(p.spread(vectors)).sum() for p in parts)


def _within(part: Part, ends: Sequence[Array]) -> Part:
    if part.bounds is None:
        return part
    lower, upper = (namespace(end).nan_to_num(end) for end in ends)
    return dataclasses.replace(part, bounds=(lower, upper))


def as_returned(part: Part, ran: Densities | None) -> Part:
    """The part under the prior that the program returned for it at one draw, if it did."""
    if ran is None or part.key is None:
        return part
    prior = user_priors.unwrapped(ran.returned[part.key])
    return _within(dataclasses.replace(part, custom=prior), user_priors.bounds(prior, jnp))


def _vectors(values: Values) -> dict[str, Array]:
    return jax.tree.map(jnp.atleast_1d, dict(values))


def _put(vector: Array, index: tuple[int, ...], value: Array) -> Array:
    if (xp := namespace(vector, value)) is not np:
        return xp.asarray(vector).at[..., np.array(index)].set(value)
    vector = np.array(vector)
    vector[..., list(index)] = value
    return vector
