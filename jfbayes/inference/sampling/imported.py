"""What `from_numpyro` does: draws that any NumPyro algorithm made from `to_numpyro`, as a `Sample`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer import MCMC

from jfbayes.errors import ModelError, listing, warn
from jfbayes.inference import compiling, diagnostics
from jfbayes.inference.layout import Layout, natural_range
from jfbayes.inference.prior_draws import RECORDED, log_priors
from jfbayes.inference.problem import Problem
from jfbayes.inference.programs import tracing
from jfbayes.inference.sampling import samples
from jfbayes.inference.sampling.imported_priors import recover
from jfbayes.inference.sampling.samples import Sample
from jfbayes.inference.target import sample_parameters
from jfbayes.likelihood.arrays import Array, Values

Arrays = dict[str, np.ndarray]
Shapes = dict[str, tuple[int, ...]]

_STATISTICS = {"diverging": "diverging", "energy": "energy", "num_steps": "n_steps", "accept_prob": "acceptance_rate"}
_REMEDY = "Give the draws of this model's to_numpyro, with the same data."


def from_numpyro(problem: Problem, source: Any) -> Sample:
    compiling.prepare()
    layout = problem.target("marginal").layout
    given, statistics, origin = _unpack(source)
    sites, shapes = _shapes(problem)
    if others := [name for name in given if name not in shapes and not name.startswith(("_", "log_likelihood"))]:
        warn(f"The fit leaves out {listing(others)}: this model has no such parameter.")
    leading, draws = _flattened({name: given[name] for name in shapes if name in given}, shapes)
    values = _values(problem, sites, draws)
    log_likelihood = _log_likelihood(problem, values)
    found = recover(problem, source, values, log_likelihood) if isinstance(source, MCMC) else None
    recorded = {} if found is None else {RECORDED + name: term for name, term in found[1].items()}
    log_density = log_likelihood + sum(log_priors(layout, values | recorded).values())
    if not np.isfinite(log_density).all():
        raise ModelError(f"{np.sum(~np.isfinite(log_density)):,} of the draws are impossible in this model. {_REMEDY}")
    points = [{name: array[i] for name, array in values.items()} for i in samples.draws_to_check(log_density)]
    settings = {
        "algorithm": "numpyro",
        "source": origin,
        "chained": int(len(leading) == 2),  # NetCDF attributes cannot be booleans.
        "quadrature_error": diagnostics.quadrature_error_at(problem, points),
    } | ({} if found is None else found[0].to_settings())

    def by_chain(array: Array) -> np.ndarray:
        return np.array(array).reshape(-1, leading[-1], *array.shape[1:])

    latent = _latent(problem, values, draws)
    return Sample(
        {name: by_chain(array) for name, array in (values | recorded).items()},
        statistics | {"lp": by_chain(log_density)},
        settings,
        None if latent is None else by_chain(latent),
    )


def _unpack(source: Any) -> tuple[Mapping[str, Any], Arrays, str]:
    """The sites, the sampler's statistics under ArviZ's names, and where they are from."""
    if isinstance(source, MCMC):
        if source.last_state is None:
            raise ModelError("This MCMC has no draws yet. Call its run() first.")
        fields = source.get_extra_fields(group_by_chain=True)
        statistics = {ours: np.array(fields[theirs]) for theirs, ours in _STATISTICS.items() if theirs in fields}
        given, origin = source.get_samples(group_by_chain=True), f"NumPyro's {type(source.sampler).__name__}"
    else:
        given, statistics, origin = source, {}, "Draws from NumPyro"
    if not isinstance(given, Mapping):
        raise ModelError(
            f"samples must be an MCMC that has been run, or a dict of draws by site, not {type(given).__name__}. "
            "After SVI, give guide.sample_posterior(key, result.params, sample_shape=(1000,))."
        )
    return {str(name): array for name, array in given.items()}, statistics, origin


def _shapes(problem: Problem) -> tuple[list[str], Shapes]:
    """The parameters' sample sites, and the shape of one draw of everything that the model names."""

    def one_draw(layout: Layout) -> tuple[Values, Values]:
        with handlers.trace() as trace, handlers.seed(rng_seed=0):
            values = sample_parameters(layout)
        return {name: site["value"] for name, site in trace.items() if site["type"] == "sample"}, values

    sites, values = jax.eval_shape(one_draw, problem.layout)
    shapes = {name: array.shape for name, array in (sites | values).items()}
    shapes |= {site.name: site.shape for site in problem.layout.sites}
    if effects := problem.likelihood.latent_dimensions:
        count, name = problem.data.n_subjects, problem.latent_name
        shapes |= {name: (count,) if effects == 1 else (count, effects), f"{name}_standardized": (effects, count)}
    return list(sites), shapes


def _flattened(given: Mapping[str, Any], shapes: Shapes) -> tuple[tuple[int, ...], Arrays]:
    """The leading axes, (draws,) or (chains, draws), and the arrays with those merged."""
    if not given:
        raise ModelError(f"samples has none of this model's sites, which are {listing(shapes, 25)}. {_REMEDY}")
    leading, draws = None, {}
    for name, item in given.items():
        try:
            array, shape = np.asarray(item, float), shapes[name]
        except (TypeError, ValueError):
            raise ModelError(f"samples[{name!r}] must be an array of numbers.") from None
        leading = array.shape[: max(array.ndim - len(shape), 0)] if leading is None else leading
        if array.shape != leading + shape or len(leading) not in (1, 2) or 0 in leading:
            raise ModelError(
                f"samples[{name!r}] has shape {array.shape}, but one draw of it has shape {shape}, and every site "
                f"must lead with the same (draws,) or (chains, draws). {_REMEDY}"
            )
        if not np.isfinite(array).all():
            raise ModelError(
                f"samples[{name!r}] has values that are not finite, so the algorithm failed. Run it again."
            )
        draws[name] = array.reshape(int(np.prod(leading)), *shape)
    return leading or (), draws


@jax.jit
def _from_sites(layout: Layout, sites: Values) -> dict[str, Array]:
    return jax.vmap(lambda draw: handlers.substitute(sample_parameters, draw)(layout))(sites)


@jax.jit
def _ran(layout: Layout, sites: Values) -> Any:
    return jax.vmap(layout.program.at)(sites) if layout.program else None


def _values(problem: Problem, sites: list[str], draws: Arrays) -> Arrays:
    """Every parameter, from the sample sites or else from its own name. Where both are given they must agree."""
    layout, count = problem.layout, len(next(iter(draws.values())))
    latent_sites = [site.name for site in layout.sites if site.coordinates]
    if all(name in draws for name in sites):
        values = jax.tree.map(np.asarray, _from_sites(layout, {name: draws[name] for name in sites}))
    elif absent := [name for name in (*latent_sites, *(part.name for part in layout.parts)) if name not in draws]:
        lacking = [name for name in dict.fromkeys(absent) if any(s.startswith(name) and s not in draws for s in sites)]
        raise ModelError(f"samples has no draws of {listing(lacking or absent, 25)}. {_REMEDY}")
    else:
        ran = layout.program and tracing.evaluated(_ran, layout, {name: draws[name] for name in latent_sites})
        values = layout.walk(
            lambda part, _: draws[part.name].reshape(count, -1)[:, list(part.index or range(part.size))], (count,), ran
        )
    for parameter in problem.parameters:
        found, (lower, upper) = values[parameter.name], natural_range(parameter)
        given = draws.get(parameter.name, found).reshape(found.shape)
        if not np.allclose(given, found, rtol=1e-4, atol=1e-4 * found.std()):
            raise ModelError(f"The draws of {parameter.name!r} were made for other data or another model. {_REMEDY}")
        if (found < lower).any() or (found > upper).any():
            raise ModelError(f"Draws of {parameter.name!r} lie outside its range, {lower:g} to {upper:g}. {_REMEDY}")
    return values


@compiling.compile_for
def _totals(structure: Any, arrays: list[Array], values: Values) -> Array:
    return jax.lax.map(lambda draw: structure.unflatten(arrays).pointwise(draw).sum(), values)


def _log_likelihood(problem: Problem, values: Arrays) -> np.ndarray:
    arrays, structure = jax.tree.flatten(problem.likelihood)
    return np.asarray(_totals(structure, arrays, values))


@jax.jit
def _from_noise(likelihood: Any, values: Values, noise: Array) -> Array:
    return jax.lax.map(lambda draw: likelihood.latent(*draw)[1].T, (values, noise))


def _latent(problem: Problem, values: Arrays, draws: Arrays) -> np.ndarray | None:
    """The latent effects, as (draws, subjects, effects), if sampled. A guide gives only the standardized noise."""
    name, count = problem.latent_name, problem.data.n_subjects
    if name in draws:
        return draws[name].reshape(len(draws[name]), count, -1)
    if (noise := draws.get(f"{name}_standardized")) is None:
        return None
    padded = np.pad(noise, ((0, 0), (0, 0), (0, len(problem.likelihood.real) - count)))
    return np.asarray(_from_noise(problem.likelihood, values, padded))[:, :count]
