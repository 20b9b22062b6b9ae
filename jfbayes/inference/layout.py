"""The free parameters as one vector of coordinates, after the user's `fixed` and `priors`. A `Target` holds one."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jfbayes.errors import ModelError, suggestion
from jfbayes.inference import priors as user_priors
from jfbayes.likelihood import parameters as kinds
from jfbayes.likelihood.arrays import Array, Values, namespace, pytree, static
from jfbayes.likelihood.correlation import CorrelationRow
from jfbayes.likelihood.parameters import Parameter, Part

RANGES = {kinds.REAL: (-np.inf, np.inf), kinds.CORRELATION: (-1.0, 1.0)}  # All others are positive.


def natural_range(parameter: Parameter) -> tuple[float, float]:
    return RANGES.get(parameter.parts[0].support, (0.0, np.inf))


@pytree
class Layout:
    parts: tuple[Part, ...]
    template: dict[str, Array]  # Every parameter as a vector, with its fixed elements filled in.
    scalars: frozenset[str] = static()
    random: frozenset[str] = static()  # The parameters that are effects of groups. Their parts come last.
    signed: frozenset[str] = static()  # Those whose two signs may each have a mode.

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def elements(self) -> list[tuple[str, int]]:
        """The parameter and element behind each coordinate."""
        return [(part.name, i) for part in self.parts for i in part.index or range(part.size)]

    def walk(self, visit: Callable[[Part, Values], Array], batch: tuple[int, ...] = ()) -> dict[str, Array]:
        """Fill in the parts in order, each from `visit`, which sees the values so far as vectors."""
        values = {name: vector + np.zeros((*batch, 1)) if batch else vector for name, vector in self.template.items()}
        for part in self.parts:
            value = visit(part, values)
            values[part.name] = value if part.index is None else _put(values[part.name], part.index, value)
        return {name: value[..., 0] if name in self.scalars else value for name, value in values.items()}

    def forward(self, z: Array, softplus: bool = False) -> tuple[dict[str, Array], Array | float]:
        """Values and the log Jacobian, for one vector of coordinates or for a stack of them."""
        jacobians, used = [], 0

        def visit(part: Part, values: Values) -> Array:
            nonlocal used
            value, jacobian = part.forward(z[..., used : used + part.size], values, softplus)
            jacobians.append(jacobian.sum(axis=-1))
            used += part.size
            return value

        return self.walk(visit, z.shape[:-1]), sum(jacobians)

    def log_priors(self, values: Values) -> dict[str, Array]:
        """The log prior density of each parameter, in the user's units."""
        vectors = _vectors(values)
        totals: dict[str, Array] = {}
        for part in self.parts:
            value = vectors[part.name] if part.index is None else vectors[part.name][np.array(part.index)]
            totals[part.name] = totals.get(part.name, 0.0) + part.log_prior(value, vectors)
        return totals

    def log_random(self, values: Values) -> Array | float:
        """The log density of the group effects' coordinates, which belongs to the likelihood."""
        parts, vectors = [part for part in self.parts if part.name in self.random], _vectors(values)
        xp = namespace(vectors)
        return sum(p.log_prior(vectors[p.name], vectors) + xp.log(p.spread(vectors)).sum() for p in parts)


def _vectors(values: Values) -> dict[str, Array]:
    return jax.tree.map(jnp.atleast_1d, dict(values))


def _put(vector: Array, index: tuple[int, ...], value: Array) -> Array:
    if (xp := namespace(vector, value)) is not np:
        return xp.asarray(vector).at[..., np.array(index)].set(value)
    vector = np.array(vector)
    vector[..., list(index)] = value
    return vector


def resolve(parameters: Sequence[Parameter], keys: Sequence[str], what: str) -> dict[str, dict[int | None, str]]:
    """For each parameter, the key that names each element; None stands for the whole parameter."""
    found: dict[str, dict[int | None, str]] = {parameter.name: {} for parameter in parameters}
    if keys:
        known: dict[str, tuple[str, int | None]]
        known = {label: (p.name, i) for p in parameters for i, label in enumerate(p.row_labels)}
        known |= {p.name: (p.name, None) for p in parameters}
        for key in keys:
            if key not in known:
                raise ModelError(
                    f"{what} names {key!r}, which is not a parameter of this model. {suggestion(key, known)}"
                )
            found[known[key][0]][known[key][1]] = key
    return found


def numbers(parameter: Parameter, keys: Mapping[int | None, str], given: Mapping[str, Any], what: str) -> np.ndarray:
    """The given values of one parameter, with NaN for the rest. An element's own label beats the parameter's name."""
    vector = np.full(len(parameter.row_labels), np.nan)
    lower, upper = natural_range(parameter)
    for element, key in sorted(keys.items(), key=lambda item: item[0] is not None):
        where = slice(None) if element is None else element
        try:
            vector[where] = np.asarray(given[key], dtype=float)
        except (TypeError, ValueError):
            single = element is not None or len(vector) == 1
            length = "" if single else f", or {len(vector)} for {list(parameter.labels or ())}"
            raise ModelError(f"{what}[{key!r}] must be a number{length}, not {given[key]!r}.") from None
        inside = np.abs(vector[where]) <= 1 if upper == 1 else (lower < vector[where]) & (vector[where] < upper)
        if not np.all(inside):
            raise ModelError(f"{what}[{key!r}] is {given[key]!r}, but it must lie between {lower:g} and {upper:g}.")
    return vector


def arrange(parameters: Sequence[Parameter], fixed: Mapping[str, Any], priors: Mapping[str, Any]) -> Layout:
    lkj = {key: prior for key, prior in priors.items() if isinstance(prior, dist.LKJ | dist.LKJCholesky)}
    concentration, others = _lkj_concentration(parameters, lkj), [key for key in priors if key not in lkj]
    held, replaced = resolve(parameters, list(fixed), "fixed"), resolve(parameters, others, "priors")
    parts, template = [], {}
    for parameter in parameters:
        vector, keys = numbers(parameter, held[parameter.name], fixed, "fixed"), replaced[parameter.name]
        free = np.isnan(vector)
        template[parameter.name] = np.nan_to_num(vector)
        for element, key in keys.items():
            if not np.any(free if element is None else free[element]):
                raise ModelError(f"{key!r} is fixed and also has a prior. Remove one of the two.")
        for part in parameter.parts:
            groups: dict[str | None, list[int]] = {}
            for position, element in enumerate(part.index or range(part.size)):
                if free[element]:
                    groups.setdefault(keys.get(element, keys.get(None)), []).append(position)
            for name, positions in groups.items():
                piece = part.subset(positions)
                if isinstance(piece, CorrelationRow):
                    piece = piece.with_concentration(concentration)
                parts.append(piece if name is None else _with_prior(piece, parameter, name, priors[name]))
    scalars = frozenset(p.name for p in parameters if p.labels is None)
    random, signed = frozenset(p.name for p in parameters if p.random), frozenset(p.name for p in parameters if p.needs)
    return Layout(tuple(parts), template, scalars, random, signed)


def _lkj_concentration(parameters: Sequence[Parameter], priors: Mapping[str, Any]) -> float:
    """The concentration of the user's LKJ prior, which covers the whole correlation matrix. The default is 1."""
    if not priors:
        return 1.0
    sizes = {p.name: p.parts[0].dimension for p in parameters if isinstance(p.parts[0], CorrelationRow)}
    (key, prior), *others = priors.items()
    if not sizes:
        raise ModelError(f"The prior for {key!r} is an LKJ, but this model has no matrix of correlations.")
    if others or sizes.get(key) != prior.dimension:
        name, size = sizes.popitem()
        raise ModelError(
            f"One LKJ prior covers all random effects, and in a MarkerModel survival too. This model has {size} of "
            f"these, so give priors={{{name!r}: dist.LKJ({size}, ...)}}."
        )
    return float(prior.concentration)


def _with_prior(part: Part, parameter: Parameter, key: str, prior: dist.Distribution) -> Part:
    """The part under a user's prior, with coordinates that keep to that prior's support."""
    while isinstance(prior, dist.ExpandedDistribution | dist.Independent):
        prior = prior.base_dist
    size = len(parameter.row_labels) if key == parameter.name else 1
    if prior.shape() not in ((), (1,), (size,)):
        raise ModelError(f"The prior for {key!r} has shape {prior.shape()}, but {key!r} has {size} element(s).")
    if prior.shape() == (size,) and size != part.size:
        raise ModelError(
            f"One vector-valued prior cannot cover {key!r}, whose elements are not all alike (an intercept, or one "
            "fixed or with its own prior). Give a scalar prior, or one for each label."
        )
    lower, upper = (np.broadcast_to(bound, part.size) for bound in user_priors.bounds(prior))
    least, most = natural_range(parameter)
    if (lower < least).any() or (upper > most).any():
        raise ModelError(
            f"The prior for {key!r} reaches outside the parameter's range, {least:g} to {most:g}. "
            "Use one that keeps to it, such as HalfNormal, Gamma, Uniform or TruncatedNormal(low=..., high=...)."
        )
    part = dataclasses.replace(part, custom=jax.tree.map(lambda leaf: np.asarray(leaf, float), prior), basis=None)
    if (lower == least).all() and (upper == most).all():
        return part
    below, above = np.isfinite(lower).all(), np.isfinite(upper).all()
    if below != np.isfinite(lower).any() or above != np.isfinite(upper).any():
        raise ModelError(f"The prior for {key!r} bounds some elements and not others. Give one for each label.")
    support = kinds.INTERVAL if below and above else kinds.POSITIVE if below else kinds.BELOW
    return dataclasses.replace(part, support=support, bounds=(np.nan_to_num(lower), np.nan_to_num(upper)))
