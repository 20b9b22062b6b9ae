"""Each subject's marginal log-likelihood under each draw. `Posterior` and `loo` call it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfbayes.analysis.draws import Draws, require_cells
from jfbayes.inference import compiling
from jfbayes.inference.progress import if_slow
from jfbayes.inference.sampling import datatree
from jfbayes.inference.sampling.samples import Sample
from jfbayes.likelihood.arrays import Array, Values, pad

_BATCH = 20  # Draws a call. On a small study, a call costs more than a draw does.


def _batch(structure: Any, arrays: list[Array], stack: Values, count: Array) -> Array:
    likelihood = structure.unflatten(arrays)

    def score(i: jax.Array, rows: jax.Array) -> jax.Array:
        return rows.at[i].set(likelihood.pointwise({name: array[i] for name, array in stack.items()}))

    return jax.lax.fori_loop(0, count, score, jnp.zeros((_BATCH, len(likelihood.real))))


_compiled = compiling.compile_for(_batch)


def _each(draws: Draws, data: Any, keep: Callable[[np.ndarray], Array], likelihood: Any = None) -> np.ndarray:
    study = draws.study
    compiling.prepare()
    likelihood = likelihood or (study.likelihood if data is study.data else study.likelihood_for(data))
    arrays, structure = jax.tree.flatten(likelihood)
    arrays = jax.device_put(arrays)

    def some(first: int) -> Array:
        stack, count = {name: a[first : first + _BATCH] for name, a in draws.stack.items()}, len(draws) - first
        rows = np.asarray(_compiled(structure, arrays, pad(stack, _BATCH), np.int64(min(count, _BATCH))))
        return keep(rows[:count, : data.n_subjects])

    def fill(first: int) -> None:
        results[first : first + _BATCH] = some(first)

    opening, firsts = some(0), range(_BATCH, len(draws), _BATCH)
    results = np.empty((len(draws), *opening.shape[1:]), order="F")  # A subject's draws lie together.
    results[:_BATCH] = opening
    with ThreadPoolExecutor(compiling.cores()) as pool:
        list(if_slow(pool.map(fill, firsts), "Scoring the draws", len(firsts)))
    return results


def matrix(draws: Draws, data: Any) -> np.ndarray:
    require_cells(
        len(draws) * data.n_subjects, "The pointwise log-likelihood", "loo() and sensitivity() do without it."
    )
    return _each(draws, data, np.asarray)


def of_covariates(draws: Draws, data: Any) -> np.ndarray | None:
    """The part of the `matrix` that is the density of imputed covariates, where they were seen."""
    likelihood = draws.study.of_covariates(data)
    return likelihood and _each(draws, data, np.asarray, likelihood)


def totals(draws: Draws) -> np.ndarray:
    """The log-likelihood of each draw, as it stands in the posterior."""
    weights = draws.study.weights
    return _each(draws, draws.study.data, lambda rows: (rows if weights is None else rows * weights).sum(axis=1))


def recorded_totals(study: Any, sample: Sample) -> np.ndarray | None:
    """The same from the density that the sampler recorded, if it kept its coordinates and has no frailties in it."""
    if sample.latent is not None or "coordinates" not in (state := sample.state or {}):
        return None
    if study.program and not study.program.is_whole:
        return None
    values, log_jacobian = study.layout.forward(state["coordinates"], softplus=True)
    return sample.statistics["lp"] - log_jacobian - sum(datatree.log_prior(study, values).values())
