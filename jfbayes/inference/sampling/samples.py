"""Posterior draws in the user's units, as a fit holds them, and every sampler's way to them from coordinates."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jfbayes.errors import counted
from jfbayes.inference import diagnostics
from jfbayes.inference.compiling import Objective, compile_for, cores
from jfbayes.inference.optimisation import sandwich
from jfbayes.inference.problem import Problem
from jfbayes.inference.sampling.chain import Metric
from jfbayes.likelihood.arrays import Array

_BATCH = 50  # Draws whose latent effects one call gives.


class Sample(NamedTuple):
    """Arrays lead with (chains, draws), except those of `state`."""

    values: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    settings: dict[str, Any]
    latent: np.ndarray | None = None  # (chains, draws, subjects, effects)
    state: dict[str, np.ndarray] | None = None  # What NUTS needs to go on: plain arrays, to be saved as they are.
    unadjusted: dict[str, np.ndarray] | None = None  # With weights: the draws before the sandwich stretched them.
    pointwise: np.ndarray | None = None  # The log-likelihood from a file, in a fit that lacks a term's function.


def from_coordinates(
    problem: Problem,
    marginal: Objective,
    z: np.ndarray,
    statistics: dict[str, np.ndarray],
    settings: dict[str, Any],
    latent: np.ndarray | None = None,
    state: dict[str, np.ndarray] | None = None,
) -> Sample:
    """`z` holds the parameters' unconstrained coordinates in every draw: (chains, draws, coordinates)."""
    points = z.reshape(-1, z.shape[-1])[draws_to_check(statistics["lp"])]
    error = diagnostics.quadrature_error(problem, marginal, points, latent is not None)
    sample = Sample(marginal.target.forward(z)[0], statistics, settings | {"quadrature_error": error}, latent, state)
    if problem.weights is None:
        return sample
    stretched = sandwich.adjusted(marginal, z, problem.data.n_subjects)
    return sample._replace(values=marginal.target.forward(stretched)[0], unadjusted=sample.values)


def draws_to_check(log_density: np.ndarray) -> np.ndarray:
    """The flat indices of the draws at which the quadrature is checked: the two lowest, the median and the highest."""
    return np.argsort(log_density.ravel())[[0, min(1, log_density.size - 1), log_density.size // 2, -1]]


@compile_for
def _latent_at(structure: Any, arrays: list[Array], points: Array) -> Array:
    target = structure.unflatten(arrays)
    return jax.lax.map(lambda z: target.likelihood.latent(target.forward(z)[0], target.noise(z))[1].T, points)


def precompile_latent(objective: Objective) -> None:
    """While the search for the mode leaves a core idle."""
    _latent_at(objective.structure, objective.arrays, np.tile(objective.origin, (_BATCH, 1)))


def latent_values(problem: Problem, objective: Objective, metric: Metric, y: np.ndarray) -> np.ndarray | None:
    """The latent effects at whitened positions."""
    if not objective.target.latent_size:
        return None
    points = y.reshape(-1, y.shape[-1])

    def batch(first: int) -> np.ndarray:
        chosen = metric.unwhiten(points.take(np.arange(first, first + _BATCH), axis=0, mode="clip"))
        return np.asarray(_latent_at(objective.structure, objective.arrays, chosen))[:, : problem.data.n_subjects]

    found = [batch(0)]  # Compiled once, before the threads.
    with ThreadPoolExecutor(cores()) as pool:
        found += pool.map(batch, range(_BATCH, len(points), _BATCH))
    return np.concatenate(found)[: len(points)].reshape(*y.shape[:2], *found[0].shape[1:])


def describe(sample: Sample) -> str:
    """How the draws were made, in words."""
    settings, (chains, draws) = sample.settings, sample.statistics["lp"].shape
    if settings["algorithm"] == "laplace":
        return f"Laplace approximation with importance sampling; {draws:,} draws; seed {settings['seed']}"
    form, size = "marginal" if sample.latent is None else "latent", f"{counted(chains, 'chain')} of {draws:,}"
    if settings["algorithm"] == "numpyro":
        return f"{settings['source']}, {form} form; {size if settings['chained'] else counted(draws, 'draw')}"
    sampler = "NUTS"
    if steps := settings.get("fixed_steps"):
        path = ", guided by an approximate gradient" if settings.get("guided") else f" of {counted(steps, 'step')}"
        sampler = f"Hamiltonian Monte Carlo (HMC) along a fixed path{path}"
    text = f"{sampler}, {form} form; {size} after {settings['warmup']} of warm-up; seed {settings['seed']}"
    if settings.get("modes", 1) > 1:
        text += f"; jumps between {settings['modes']} modes"
    if count := settings.get("imputations"):
        text += f"; {counted(chains // count, 'chain')} for each of {count} completed data sets"
        if 0 < settings["fixed_paths"] < count:
            text += f", {settings['fixed_paths']} of them along a fixed path"
    if discarded := settings["discarded_divergences"]:
        text += f"; rerun at target_accept {settings['target_accept']} after {counted(discarded, 'divergence')}"
    return text
