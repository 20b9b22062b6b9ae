"""NumPyro's No-U-Turn transition on whitened coordinates, for `runner`. See "The sampler" in docs/sampling.md."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc_util import IntegratorState, build_tree, dual_averaging, euclidean_kinetic_energy

from jfbayes.inference import compiling
from jfbayes.inference.compiling import Objective
from jfbayes.inference.diagnostics import MAX_DEPTH
from jfbayes.inference.sampling.chain import BATCH, STATISTICS, Metric, Noise, inputs
from jfbayes.likelihood.arrays import Array, namespace


def _batch(structure: Any, arrays: list[Array], metric: Metric, state: Any, noise: Noise, accept: Array) -> Any:
    """The chain's state after a batch of transitions, and their record."""

    rotates = structure.unflatten(arrays).anchored or len(metric.slots) > 0

    def leapfrog(step_size: Array, _: Array, current: tuple[Array, ...]) -> IntegratorState:
        """One step. If it `rotates`, a standard normal's motion is exact, so many effects need no smaller one."""

        def kicked(momentum: Array, position: Array, gradient: Array) -> Array:
            return momentum - step_size / 2 * (gradient - position if rotates else gradient)

        position, momentum, _, gradient = current
        momentum = kicked(momentum, position, gradient)
        if rotates:
            cos, sin = namespace(step_size).cos(step_size), namespace(step_size).sin(step_size)
            position, momentum = cos * position + sin * momentum, cos * momentum - sin * position
        else:
            position = position + step_size * momentum
        (potential, _), gradient = compiling.traced(structure, arrays, metric.unwhiten(position), compiling.ALWAYS)
        gradient = metric.whiten_gradient(gradient)
        return IntegratorState(position, kicked(momentum, position, gradient), potential, gradient)

    def transition(i: Array, carried: Any) -> Any:
        (position, potential, gradient, tuning), record = carried
        step_size, key = jnp.exp(tuning[0]), jax.random.wrap_key_data(noise.keys[i], impl="philox4x32")
        start = IntegratorState(position, noise.momenta[i], potential, gradient)
        unit = jnp.ones_like(position)
        tree = build_tree(leapfrog, euclidean_kinetic_energy, start, unit, step_size, key, max_tree_depth=MAX_DEPTH)
        rate = tree.sum_accept_probs / tree.num_proposals
        tuned = jnp.stack(dual_averaging()[1](accept - rate, tuple(tuning)))
        position, potential, gradient = tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad
        numbers = [-potential, tree.z_proposal_energy, tree.diverging, tree.depth, tree.num_proposals, rate, step_size]
        row = jnp.concatenate([jnp.array(numbers), position, gradient])
        return (position, potential, gradient, jnp.where(accept > 0, tuned, tuning)), record.at[i].set(row)

    record = jnp.zeros((BATCH, len(STATISTICS) + 2 * len(state[0])))
    return jax.lax.fori_loop(0, noise.used, transition, (state, record))


_compiled = compiling.compile_for(_batch)


def transitions(accept: float | None, objective: Objective, metric: Metric, state: Any, noise: Noise) -> Any:
    """A chain's state after a batch of steps, and their rows. If `accept` is a target, the step size adapts."""
    metric = metric.without_path()  # What only a fixed path uses would cause a compilation.
    return _compiled(objective.structure, objective.arrays, metric, state, noise, np.float64(accept or 0.0))


def precompile(objective: Objective) -> None:
    """Compile ahead, so that it can overlap with the search for the mode."""
    dense, latent = objective.target.layout.size, objective.target.latent_size
    zero = objective.origin
    metric, state = Metric(zero, np.eye(dense), np.ones(latent)), (zero, np.float64(0), zero, np.zeros(5))
    transitions(None, objective, metric, state, Noise(np.int64(0), *inputs(np.random.default_rng(0), len(zero))))
