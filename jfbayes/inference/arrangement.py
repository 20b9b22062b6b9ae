"""How the user's `fixed` and `priors` turn a model's parameters into a `Layout`. `Problem` calls it."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from jfbayes.errors import ModelError, suggestion
from jfbayes.inference import horseshoe
from jfbayes.inference import priors as user_priors
from jfbayes.inference.horseshoe import Horseshoe
from jfbayes.inference.layout import Layout, Tie, natural_range
from jfbayes.inference.programs.outline import KeyOutline
from jfbayes.inference.programs.program import Program
from jfbayes.likelihood import parameters as kinds
from jfbayes.likelihood.correlation import CorrelationRow
from jfbayes.likelihood.parameters import Parameter, Part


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
            vector[where] = _flattened(parameter, given[key])
        except (TypeError, ValueError):
            single = element is not None or len(vector) == 1
            length = "" if single else f", or {len(vector)} for {list(parameter.labels or ())}"
            raise ModelError(f"{what}[{key!r}] must be a number{length}, not {given[key]!r}.") from None
        inside = (lower < vector[where]) & (vector[where] < upper)
        if upper == 1 or parameter.site:
            inside = np.isfinite(vector[where]) & (lower <= vector[where]) & (vector[where] <= upper)
        if not np.all(inside):
            raise ModelError(f"{what}[{key!r}] is {given[key]!r}, but it must lie between {lower:g} and {upper:g}.")
    return vector


def _flattened(parameter: Parameter, given: Any) -> np.ndarray:
    value = np.asarray(given, dtype=float)
    return value.ravel() if parameter.site and value.ndim > 1 and value.shape == parameter.site.shape else value


def arrange(
    parameters: Sequence[Parameter], fixed: Mapping[str, Any], priors: Mapping[str, Any], program: Program | None = None
) -> Layout:
    """The program has applied whatever `fixed` and `priors` say of its sites, and adds the keys that it returns."""
    sites, returned = (program.sites, program.outline.keys) if program else ({}, {})
    fixed, priors = ({key: v for key, v in given.items() if key not in sites} for given in (fixed, priors))
    priors |= {key: program.typical(key) for key in returned} if program else {}
    lkj = {key: prior for key, prior in priors.items() if isinstance(prior, dist.LKJ | dist.LKJCholesky)}
    concentrations, others = _lkj_concentrations(parameters, lkj), [key for key in priors if key not in lkj]
    held, replaced = resolve(parameters, list(fixed), "fixed"), resolve(parameters, others, "priors")
    parts, ties, template = [], [], {}
    for parameter in parameters:
        vector, keys = numbers(parameter, held[parameter.name], fixed, "fixed"), replaced[parameter.name]
        free = np.isnan(vector)
        template[parameter.name] = np.nan_to_num(vector)
        if parameter.site:
            if named := [*keys.values(), *held[parameter.name].values()]:
                raise ModelError(f"{named[0]!r} is one element of a site. Name the whole site, {parameter.name!r}.")
            continue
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
                if isinstance(piece, CorrelationRow) and piece.name in concentrations:
                    piece = piece.with_concentration(concentrations[piece.name])
                if name is None:
                    parts.append(piece)
                elif isinstance(priors[name], Horseshoe):
                    (local,) = (p for p in parameters if p.name == horseshoe.scale_names(parameter.name)[1])
                    parts.append(horseshoe.apply(piece, parameter, local))
                elif program and name in returned and returned[name].is_value:
                    ties.append(_tied(piece, parameter, name, returned[name]))
                elif program and name in returned:
                    parts.append(_as_returned(piece, parameter, name, program))
                else:
                    parts.append(_with_prior(piece, parameter, name, priors[name]))
    scalars = frozenset(p.name for p in parameters if p.labels is None)
    random, signed = frozenset(p.name for p in parameters if p.random), frozenset(p.name for p in parameters if p.needs)
    return Layout(tuple(parts), template, scalars, random, signed, program, tuple(ties))


def horseshoe_scales(parameters: Sequence[Parameter], spec: Any, learn: Callable[..., float]) -> list[Parameter]:
    """The parameters that the horseshoes among a specification's priors need, unless they are there already."""
    if not any(isinstance(prior, Horseshoe) for prior in spec.prior_table.values()):
        return []
    known, found = {key for p in parameters for key in (p.name, *p.row_labels)}, []
    priors = {key: prior for key, prior in spec.prior_table.items() if key in known or isinstance(prior, Horseshoe)}
    replaced = resolve(parameters, list(priors), "priors")
    held = resolve(parameters, [key for key in spec.fixed if key in known], "fixed")
    for p in (p for p in parameters if horseshoe.scale_names(p.name)[0] not in known):
        keys, free = replaced[p.name], np.isnan(numbers(p, held[p.name], spec.fixed, "fixed"))
        given = {i: priors.get(keys.get(i, keys.get(None, ""))) for i in np.flatnonzero(free).tolist()}
        covered = {i: prior for i, prior in given.items() if isinstance(prior, Horseshoe)}
        if len(shared := set(covered.values())) > 1:
            raise ModelError(f"The coefficients of {p.name!r} can share one horseshoe, and not {len(shared)}.")
        found += horseshoe.scales(p, list(covered), shared.pop(), learn) if covered else []
    return found


def _tied(part: Part, parameter: Parameter, key: str, value: KeyOutline) -> Tie:
    size = len(parameter.row_labels) if key == parameter.name else 1
    if value.shape not in ((), (1,), (size,)):
        labels = f": {', '.join(parameter.row_labels[:12])}" if size > 1 else ""
        raise ModelError(f"The value for {key!r} has shape {value.shape}, but {key!r} has {size} element(s){labels}.")
    least, most = natural_range(parameter)
    if value.least < least or value.most > most or value.most == least == 0:
        raise ModelError(
            f"The value for {key!r} can be {value.most if value.most > most else value.least:.3g}, which is outside "
            f"the parameter's range, {least:g} to {most:g}. Make it from sites that keep to that range."
        )
    elements = tuple(part.index or range(part.size))
    sources = elements if size > 1 and value.shape == (size,) else (0,) * len(elements)
    return Tie(key, parameter.name, elements, sources, (least, most))


def _as_returned(part: Part, parameter: Parameter, key: str, program: Program) -> Part:
    """The part, marked to take its prior and its bounds from the program at every draw."""
    if not program.is_whole:  # Nothing will evaluate this prior, which only marks the part as the user's.
        return dataclasses.replace(part, custom=dist.Normal(), key=key)
    (lower, upper), (least, most) = program.code.probes.bounds[key], natural_range(parameter)
    part = _with_prior(part, parameter, key, prior := program.typical(key))
    if prior.shape() not in ((), (1,), (size := len(parameter.row_labels) if key == parameter.name else 1,)):
        raise ModelError(f"The prior for {key!r} has shape {prior.shape()}, but {key!r} has {size} element(s).")
    if (lower < least).any() or (upper > most).any():
        raise ModelError(
            f"At some values of the sites, the prior for {key!r} reaches outside the parameter's range, {least:g} to "
            f"{most:g}. Bound it by sites that keep to that range."
        )
    return dataclasses.replace(part, key=key)


def _lkj_concentrations(parameters: Sequence[Parameter], priors: Mapping[str, Any]) -> dict[str, float]:
    """By parameter, the concentration of the user's LKJ prior, which covers the whole of a correlation matrix."""
    rows = {p.name: p.parts[0] for p in parameters if isinstance(p.parts[0], CorrelationRow)}
    found: dict[str, float] = {}
    for key, prior in priors.items():
        if not rows:
            raise ModelError(f"The prior for {key!r} is an LKJ, but this model has no matrix of correlations.")
        row = rows.get(key, list(rows.values())[-1])
        if row.name != key or row.dimension != prior.dimension or key in found:
            raise ModelError(
                "One LKJ prior covers all random effects, and in a MarkerModel survival too. This model has "
                f"{row.dimension} of these, so give priors={{{row.name!r}: dist.LKJ({row.dimension}, ...)}}."
            )
        found |= {name: float(prior.concentration) for name, _ in row.pairs}
    return found


def _with_prior(part: Part, parameter: Parameter, key: str, prior: dist.Distribution) -> Part:
    """The part under a user's prior, with coordinates that keep to that prior's support."""
    prior = user_priors.unwrapped(prior)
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
