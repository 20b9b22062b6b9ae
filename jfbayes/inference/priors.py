"""Users' NumPyro distributions: their supports for `layout`, and their names and form in specs and saved fits."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from jfbayes.errors import ModelError, suggestion
from jfbayes.inference.borrowed import Borrowed
from jfbayes.inference.horseshoe import Horseshoe

_TRUNCATED = (dist.LeftTruncatedDistribution, dist.RightTruncatedDistribution, dist.TwoSidedTruncatedDistribution)
_MIXTURES = (dist.MixtureSameFamily, dist.MixtureGeneral)
# Only these can be named in a file, so a file cannot reach any other code.
_KINDS: dict[str, Any] = {
    name: getattr(module, name)
    for module, names in {
        dist: "AsymmetricLaplace Beta Cauchy Chi2 Exponential Gamma Gumbel HalfCauchy HalfNormal InverseGamma "
        "Kumaraswamy LKJ LKJCholesky Laplace LogNormal LogUniform Logistic MultivariateNormal MultivariateStudentT "
        "Normal Pareto SoftLaplace StudentT TruncatedCauchy TruncatedNormal Uniform Weibull TruncatedDistribution "
        "FoldedDistribution TransformedDistribution MixtureSameFamily MixtureGeneral Categorical Independent "
        "ExpandedDistribution",
        transforms: "AffineTransform ExpTransform PowerTransform SigmoidTransform SoftplusTransform",
    }.items()
    for name in names.split()
} | {"Borrowed": Borrowed, "Horseshoe": Horseshoe}
_SKIPPED = {"self", "validate_args", "domain", "covariance_matrix", "precision_matrix", "sample_method"}
_MONOTONE: dict[type, Callable[[Any, Any, Any], Any]] = {
    transforms.AffineTransform: lambda xp, step, x: xp.asarray(step.loc, float) + xp.asarray(step.scale, float) * x,
    transforms.PowerTransform: lambda xp, step, x: xp.maximum(x, 0) ** xp.asarray(step.exponent, float),
    transforms.ExpTransform: lambda xp, _, x: xp.exp(x),
    transforms.SigmoidTransform: lambda xp, _, x: 1 / (1 + xp.exp(-x)),
    transforms.SoftplusTransform: lambda xp, _, x: xp.logaddexp(0, x),
}
# Their log densities are concave in our coordinates, so they give a posterior no mode of their own.
_LOG_CONCAVE = (dist.Normal, dist.HalfNormal, dist.LogNormal, dist.Gamma, dist.Exponential, dist.Uniform, dist.Beta)
_LOG_CONCAVE += (dist.MultivariateNormal, dist.Laplace, dist.Logistic, dist.Weibull, dist.InverseGamma)  # type: ignore[assignment]


def unwrapped(prior: dist.Distribution) -> dist.Distribution:
    """The distribution without the wrappers that only change its shape."""
    while isinstance(prior, dist.ExpandedDistribution | dist.Independent):
        prior = prior.base_dist
    return prior


def is_log_concave(prior: dist.Distribution) -> bool:
    prior = unwrapped(prior)
    return type(prior.base_dist if isinstance(prior, _TRUNCATED) else prior) in _LOG_CONCAVE


def bounds(prior: dist.Distribution, xp: Any = np) -> tuple[np.ndarray, np.ndarray]:
    """The ends of a prior's support. `xp` is jax.numpy for a prior that is being traced."""
    prior = unwrapped(prior)
    if isinstance(prior, dist.MixtureGeneral) and prior._support is None:
        return bounds(prior.component_distributions[0], xp)
    # NumPyro takes the support from the last transform's `domain`, which is optional, and which files do not keep.
    if type(prior) is dist.TransformedDistribution and all(type(step) in _MONOTONE for step in prior.transforms):
        one, other = bounds(prior.base_dist, xp)
        with np.errstate(all="ignore"):
            for step in prior.transforms:
                one, other = (_MONOTONE[type(step)](xp, step, end) for end in (one, other))
        return xp.minimum(one, other), xp.maximum(one, other)
    return _ends(prior.support, xp)


def _ends(support: Any, xp: Any = np) -> tuple[np.ndarray, np.ndarray]:
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    lower, upper = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return xp.asarray(lower, float), xp.asarray(upper, float)


def to_dict(prior: Any, shaped: bool = False) -> Any:
    """A prior as plain values. Its shape matters only within a mixture, where it is kept if `shaped`."""
    if isinstance(prior, list | tuple):
        return [to_dict(item, shaped) for item in prior]
    if not isinstance(prior, dist.Distribution | transforms.Transform | Horseshoe):
        return np.asarray(prior).tolist()
    if isinstance(prior, dist.ExpandedDistribution | dist.Independent) and not shaped:
        return to_dict(prior.base_dist)
    if isinstance(prior, dist.CategoricalProbs | dist.CategoricalLogits):
        name = "probs" if isinstance(prior, dist.CategoricalProbs) else "logits"
        return {"kind": "Categorical", name: to_dict(getattr(prior, name))}
    kind = "TruncatedDistribution" if isinstance(prior, _TRUNCATED) else type(prior).__name__
    if kind not in _KINDS or (not isinstance(prior, _TRUNCATED) and type(prior) is not _KINDS[kind]):
        raise ModelError(f"A {kind} prior cannot be written to a file. {suggestion(kind, _KINDS)}")
    names = [name for name in inspect.signature(type(prior).__init__).parameters if name not in _SKIPPED]
    # NumPyro stores two arguments under other names.
    renamed = {"base_distribution": "base_dist"} if kind == "TransformedDistribution" else {}
    found = {name: getattr(prior, renamed.get(name, name), None) for name in names}
    if isinstance(prior, dist.MixtureGeneral):
        found["support"] = None if prior._support is None else _ends(prior.support)
    shaped = shaped or isinstance(prior, _MIXTURES)
    return {"kind": kind} | {name: to_dict(value, shaped) for name, value in found.items() if value is not None}


def from_dict(table: Any, where: str) -> Any:
    if not isinstance(table, Mapping):
        raise ModelError(f'{where} must be a table such as {{ kind = "Normal", loc = 0, scale = 1 }}, not {table!r}.')
    arguments = dict(table)
    kind = arguments.pop("kind", None)
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ModelError(f"{where} has the unknown kind {kind!r}. {suggestion(kind, _KINDS)}")
    known = [name for name in inspect.signature(_KINDS[kind]).parameters if name not in ("validate_args", "domain")]
    try:
        for name, value in arguments.items():
            if name not in known:
                raise ModelError(f"{kind} has no argument {name!r}. {suggestion(name, known)}")
            if name in ("transforms", "component_distributions"):
                arguments[name] = [from_dict(item, where) for item in value]
            elif name == "support":
                arguments[name] = _constraint(*(np.asarray(end, float)[()] for end in value))
            elif name not in ("dimension", "batch_shape", "reinterpreted_batch_ndims"):
                nested = isinstance(value, Mapping)
                arguments[name] = from_dict(value, where) if nested else np.asarray(value, float)[()]
        return _KINDS[kind](**arguments)
    except (TypeError, ValueError, AssertionError) as error:
        raise ModelError(f"{where} is not a valid {kind}: {error}") from None


def _constraint(lower: np.ndarray, upper: np.ndarray) -> Any:
    if np.isinf(lower).all():
        return constraints.real if np.isinf(upper).all() else constraints.less_than(upper)
    return constraints.greater_than(lower) if np.isinf(upper).all() else constraints.interval(lower, upper)


def describe(prior: dist.Distribution) -> str:
    def text(item: Any) -> str:
        if isinstance(item, dict):
            return f"{item['kind']}({', '.join(f'{k}={text(v)}' for k, v in item.items() if k != 'kind')})"
        return f"[{', '.join(map(text, item))}]" if isinstance(item, list) else f"{item:.4g}"

    try:
        return text(to_dict(prior))
    except ModelError:
        return type(prior).__name__


def check(label: str, prior: Any) -> None:
    if not isinstance(prior, dist.Distribution):
        raise ModelError(
            f"The prior for {label!r} must be a NumPyro distribution, such as dist.Normal(0, 1), not {prior!r}. "
            "To hold a parameter at a value, use fixed=."
        )
    if prior.support.is_discrete:
        raise ModelError(f"The prior for {label!r} is discrete, but the parameter is continuous.")
    if isinstance(prior, dist.MixtureGeneral) and prior._support is None:
        for component in prior.component_distributions:
            if not all(np.all(one == other) for one, other in zip(bounds(component), bounds(prior), strict=True)):
                raise ModelError(
                    f"The components of the prior for {label!r} have different ranges, and NumPyro would take that of "
                    "the first. Give the mixture a support= that covers them all."
                )
    for name, constraint in prior.arg_constraints.items():
        if name in vars(prior) and not constraints.is_dependent(constraint):
            value = np.asarray(getattr(prior, name))
            if not np.all(constraint(value)):
                raise ModelError(f"The prior for {label!r} has {name}={value.tolist()}, which it does not allow.")
