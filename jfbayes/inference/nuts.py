"""NumPyro's No-U-Turn transition on whitened coordinates, compiled once and run in parallel threads."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc_util import IntegratorState, build_tree, dual_averaging, euclidean_kinetic_energy

from jfbayes.inference import compiling
from jfbayes.inference.compiling import Objective
from jfbayes.likelihood.arrays import Array

MAX_DEPTH = 10
STATISTICS = ("lp", "energy", "diverging", "tree_depth", "n_steps", "acceptance_rate", "step_size")
_BATCH = 100


class Metric(NamedTuple):
    """z = centre + (root @ the first coordinates, then scales * the latent ones)."""

    centre: Array
    root: Array
    scales: Array

    def colour(self, y: Array) -> Array:
        size = len(self.root)
        join = jnp.concatenate if isinstance(y, jax.Array) else np.concatenate
        return self.centre + join([y[..., :size] @ self.root.T, y[..., size:] * self.scales], axis=-1)

    def pull_back(self, gradient: Array) -> Array:
        size = len(self.root)
        join = jnp.concatenate if isinstance(gradient, jax.Array) else np.concatenate
        return join([gradient[..., :size] @ self.root, gradient[..., size:] * self.scales], axis=-1)


class Stage(NamedTuple):
    """A stretch of iterations under one metric. The step size adapts if `accept` is a target."""

    steps: int
    step_size: float
    accept: float | None


class Run(NamedTuple):
    positions: np.ndarray  # (chains, steps, coordinates), whitened, as are the gradients.
    gradients: np.ndarray
    statistics: dict[str, np.ndarray]
    step_size: float  # Where adaptation settled, pooled over the chains.


def _batch(
    structure: Any,
    arrays: list[Array],
    metric: Metric,
    state: Any,
    count: Array,
    momenta: Array,
    keys: Array,
    accept: Array,
) -> Any:
    """`count` transitions. Random numbers come from the host, which spares compiling their generators."""

    def leapfrog(step_size: Array, _: Array, current: tuple[Array, ...]) -> IntegratorState:
        position, momentum, _, gradient = current
        momentum = momentum - step_size / 2 * gradient
        position = position + step_size * momentum
        (potential, _), gradient = compiling.traced(structure, arrays, metric.colour(position))
        gradient = metric.pull_back(gradient)
        return IntegratorState(position, momentum - step_size / 2 * gradient, potential, gradient)

    def transition(i: Array, carried: Any) -> Any:
        (position, potential, gradient, tuning), record = carried
        step_size, key = jnp.exp(tuning[0]), jax.random.wrap_key_data(keys[i], impl="philox4x32")
        start = IntegratorState(position, momenta[i], potential, gradient)
        unit = jnp.ones_like(position)
        tree = build_tree(leapfrog, euclidean_kinetic_energy, start, unit, step_size, key, max_tree_depth=MAX_DEPTH)
        rate = tree.sum_accept_probs / tree.num_proposals
        tuned = jnp.stack(dual_averaging()[1](accept - rate, tuple(tuning)))
        numbers = [
            -tree.z_proposal_pe,
            tree.z_proposal_energy,
            tree.diverging,
            tree.depth,
            tree.num_proposals,
            rate,
            step_size,
        ]
        row = jnp.concatenate([jnp.array(numbers), tree.z_proposal, tree.z_proposal_grad])
        moved = (tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad, jnp.where(accept > 0, tuned, tuning))
        return moved, record.at[i].set(row)

    return jax.lax.fori_loop(0, count, transition, (state, jnp.zeros((_BATCH, len(STATISTICS) + 2 * len(state[0])))))


_compiled = compiling.compile_for(_batch)


def _inputs(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
    return rng.standard_normal((_BATCH, size)), rng.integers(2**32, size=(_BATCH, 2), dtype=np.uint32)


def precompile(objective: Objective) -> None:
    """Compile ahead, so that it can overlap with the search for the mode."""
    dense, latent = objective.target.layout.size, objective.target.latent_size
    zero = np.zeros(dense + latent)
    metric, state = Metric(zero, np.eye(dense), np.ones(latent)), (zero, np.float64(0), zero, np.zeros(5))
    inputs = _inputs(np.random.default_rng(0), len(zero))
    _compiled(objective.structure, objective.arrays, metric, state, np.int64(0), *inputs, np.float64(0))


def run(
    objective: Objective,
    metric: Metric,
    starts: np.ndarray,
    stage: Stage,
    generators: list[np.random.Generator],
    advance: Callable[[int], None],
) -> Run:
    """One stage for every chain. Compiled code releases the GIL, so threads use every core."""
    stopped, size = threading.Event(), starts.shape[1]
    keep = len(STATISTICS) + size * (1 if stage.accept is None else 2)  # Only warm-up needs the gradients.
    on_device, accept = jax.device_put(metric), np.float64(stage.accept or 0.0)

    def chain(start: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        potential, gradient = objective(metric.colour(start))
        log_step = np.log(stage.step_size)
        state = (
            start,
            np.float64(potential),
            metric.pull_back(gradient),
            np.array([log_step, log_step, 0, 0, log_step]),
        )
        rows, done, count = np.empty((stage.steps, keep)), 0, 2
        while done < stage.steps and not stopped.is_set():
            if done % _BATCH == 0:
                inputs = _inputs(rng, size)
            # Calls stay short, so that Ctrl-C is prompt. Where they are cut does not change the draws.
            count = min(count, stage.steps - done, _BATCH - done % _BATCH)
            began, shifted = time.perf_counter(), [np.roll(array, -(done % _BATCH), axis=0) for array in inputs]
            state, record = _compiled(
                objective.structure, objective.arrays, on_device, state, np.int64(count), *shifted, accept
            )
            rows[done : done + count] = np.asarray(record)[:count, :keep]
            advance(count)
            done, count = done + count, max(1, int(0.3 * count / (time.perf_counter() - began)))
        return rows, float(np.asarray(state[3])[1])

    with ThreadPoolExecutor(min(len(starts), compiling.cores())) as pool:
        try:
            records, log_steps = zip(*pool.map(chain, starts, generators), strict=True)
        finally:
            stopped.set()
    numbers, positions, gradients = np.split(np.stack(records), [len(STATISTICS), len(STATISTICS) + size], axis=-1)
    statistics = dict(zip(STATISTICS, np.moveaxis(numbers, -1, 0).copy(), strict=True))
    statistics |= {
        name: statistics[name].astype(kind)
        for name, kind in [("diverging", bool), ("tree_depth", int), ("n_steps", int)]
    }
    return Run(positions, gradients, statistics, float(np.exp(np.mean(log_steps))))
