"""Hamiltonian Monte Carlo along a fixed path, for a posterior that is nearly normal.

In whitened coordinates a normal posterior's dynamics are a rotation, which is done exactly, so the steps have only
the departure from it to follow (Shahbaba et al., 2014). A quarter turn gives a draw independent of the last in its
square as well as its value, which is what the ends of an interval need. NUTS goes on for half a turn or more.

A path is reversible and keeps volume under any force that depends on the position alone. So it may follow a cheap
`surrogate`, and leave the model only its end to judge (Zhang et al., 2017).
`runner` calls its transitions. See "The sampler" in docs/sampling.md.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfbayes.inference import compiling
from jfbayes.inference.compiling import Objective
from jfbayes.inference.optimisation.optimizer import SMALL
from jfbayes.inference.sampling import surrogates
from jfbayes.inference.sampling.chain import STATISTICS, Metric, Noise, inputs
from jfbayes.inference.target import Target
from jfbayes.likelihood.arrays import Array, namespace

_TURN = 0.6 * np.pi  # Over a quarter, which makes up for rejections and for a metric that is too narrow.
_SURROGATE_STEPS = 5
_DIVERGENT = 1000.0  # The error in the energy at which NumPyro and Stan call a path divergent.


def _rotate(y: Array, momentum: Array, angle: Array | float, surrogate: Array) -> tuple[Array, Array]:
    steps = _SURROGATE_STEPS if surrogate.size else 1
    xp = namespace(y)
    cos, sin = xp.cos(angle / steps / 2), xp.sin(angle / steps / 2)

    def step(_: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
        y, momentum = current
        y, momentum = cos * y + sin * momentum, cos * momentum - sin * y
        if surrogate.size:
            momentum = momentum - angle / steps * surrogates.force(surrogate, y)
        return cos * y + sin * momentum, cos * momentum - sin * y

    return jax.lax.fori_loop(0, steps, step, (y, momentum))


def _batch(structure: Any, arrays: list[Array], metric: Metric, state: Any, noise: Noise, forces: bool = True) -> Any:
    """A batch of transitions, and what the model gave at the last end. A surrogate's paths need no `forces`."""
    steps, (count, momenta, keys) = metric.leapfrog_steps, noise
    angle, target = _TURN / steps, structure.unflatten(arrays)
    kick, depth = jnp.where(metric.surrogate.any(), 0.0, angle / 2), 0.0  # A fixed path grows no tree.

    def leapfrog(_: Array, current: tuple[Array, ...]) -> tuple[Array, ...]:
        y, _, force, momentum, _ = current
        y, momentum = _rotate(y, momentum - kick * (force - y), angle, metric.surrogate)
        if forces:
            (potential, terms), gradient = compiling.traced(structure, arrays, metric.unwhiten(y))
            force = metric.whiten_gradient(gradient)
        else:
            potential, terms = target.potential(metric.unwhiten(y))
        return y, potential, force, momentum - kick * (force - y), terms

    def transition(i: Array, carried: Any) -> Any:
        here, record, last = carried
        start = (*here, momenta[i], last[2])
        y, potential, force, momentum, terms = jax.lax.fori_loop(0, steps, leapfrog, start)
        before, after = here[1] + momenta[i] @ momenta[i] / 2, potential + momentum @ momentum / 2
        error = jnp.where(jnp.isfinite(after + force.sum()), after - before, jnp.inf)
        rate = jnp.exp(-jnp.maximum(error, 0.0))
        moves = (keys[i, 0] + (keys[i, 1] + 0.5) / 2.0**32) / 2.0**32 < rate
        here = tuple(jnp.where(moves, new, old) for new, old in zip((y, potential, force), here, strict=True))
        numbers = [-here[1], jnp.where(moves, after, before), error > _DIVERGENT, depth, steps, rate, angle]
        row = jnp.concatenate([jnp.array(numbers), here[0], here[2]])
        return here, record.at[i].set(row), (potential, force, terms)

    record = jnp.zeros((len(momenta), len(STATISTICS) + 2 * len(state[0])))
    nothing = (state[1], state[2], jnp.zeros(len(target.likelihood.real)))
    return jax.lax.fori_loop(0, count, transition, (state, record, nothing))


_compiled, _unforced = (compiling.compile_for(partial(_batch, forces=forces)) for forces in (True, False))


def _is_large(objective: Objective) -> bool:
    return len(objective.target.likelihood.real) > compiling.LARGE


def transitions(accept: float | None, objective: Objective, metric: Metric, state: Any, noise: Noise) -> Any:
    """A batch of fixed paths. There is no step size to adapt, but warm-up learns from the gradients."""
    compiled = _unforced if _is_large(objective) and accept is None and metric.surrogate.any() else _compiled
    metric = metric._replace(leapfrog_steps=np.asarray(metric.leapfrog_steps, np.int64))
    here, record, _ = compiled(objective.structure, objective.arrays, metric, state[:3], noise)
    return (*here, state[3]), record


class PathObjective(Objective):
    """Evaluates a point as a path that stays there, so that the mode and the draws need one compilation."""

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        zero = np.zeros(size := target.layout.size + target.latent_size)
        momenta, keys = inputs(np.random.default_rng(0), size)
        unit = np.eye(target.layout.size), np.ones(target.latent_size)
        still = Metric(zero, *unit, np.ones((), np.int64), surrogates.blank(size))
        noise = Noise(np.int64(1), 0 * momenta, keys)
        self._still, *self._rest = jax.device_put((still, (zero, np.float64(0), zero), noise))

    def evaluate(self, z: np.ndarray) -> tuple[Array, Array, Array]:
        return _compiled(self.structure, self.arrays, self._still._replace(centre=z), *self._rest)[2]

    def precompile_draws(self) -> None:
        """Compile what a large cohort's draws take, while the search for the mode leaves a core idle."""
        if _is_large(self) and self._still.surrogate.size:
            _unforced(self.structure, self.arrays, self._still, *self._rest)


def path_objective(target: Target) -> Objective:
    """For a target that is likely to be sampled along a fixed path."""
    return (PathObjective if target.layout.size <= SMALL else Objective)(target)
