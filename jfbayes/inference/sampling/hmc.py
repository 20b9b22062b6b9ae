"""Hamiltonian Monte Carlo along a fixed path, for a posterior that is nearly normal.

In whitened coordinates a normal posterior's dynamics are a rotation, which is done exactly, so the steps have only
the departure from it to follow (Shahbaba et al., 2014). A quarter turn gives a draw independent of the last in its
square as well as its value, which is what the ends of an interval need. NUTS goes on for half a turn or more.

A path is reversible and keeps volume under any force that depends on the position alone. So it may follow a cheap
`surrogate`, and leave the model only its end to judge (Zhang et al., 2017).
There is then time for two quarter turns, with new momentum between, so that a wide tail is left as soon as any place.
`runner` calls its transitions. See "The sampler" in docs/sampling.md.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from jfbayes.inference import compiling
from jfbayes.inference.compiling import Objective
from jfbayes.inference.optimisation.optimizer import SMALL
from jfbayes.inference.sampling import surrogates
from jfbayes.inference.sampling.chain import BATCH, Metric, Noise, inputs
from jfbayes.inference.sampling.surrogates import Surrogate
from jfbayes.inference.target import Target
from jfbayes.likelihood.arrays import Array, take

_TURN = 0.6 * np.pi  # Over a quarter, which makes up for rejections and for a metric that is too narrow.
_TURN_IF_LATENT = 0.68 * np.pi  # The noise holds back the parameters that set its shape.
_LEG, _PUSHES = 0.56 * np.pi, 4  # Each of a guided path's two turns, and the surrogate's pushes in it.
_KEPT = 0.3  # Of the momentum between them, which leaves the draws a little antithetic.
MOST_STEPS = 10  # NUTS takes 15 or more where so many are needed.
_DIVERGENT = 1000.0  # The error in the energy at which NumPyro and Stan call a path divergent.


class _Path(NamedTuple):
    """What a batch of paths takes. The host works out all that it can, since each operation costs a compilation."""

    metric: Metric
    surrogate: Surrogate | None
    # Each row has a rotation's cosine and sine, the weight of the surrogate's force after it, and then the cosine and
    # sine by which the momentum is mixed with the spare one.
    turns: Array
    turns_a_step: Array
    kicks: Array  # The weight of the model's force before and after each step.
    wants_gradients: Array
    used: np.int64
    momenta: Array
    spares: Array
    allowances: Array  # The kinetic energy at each start, plus the rise in energy that is then accepted.

    @classmethod
    def of(cls, metric: Metric, noise: Noise, warming: bool) -> "_Path":
        steps, guided = int(metric.leapfrog_steps), bool(metric.surrogate.any())
        uniform = (noise.keys[:, 0] + (noise.keys[:, 1] + 0.5) / 2.0**32) / 2.0**32
        surrogate = Surrogate.of(metric.surrogate) if metric.surrogate.size else None
        metric = metric.without_path()._replace(leapfrog_steps=np.array(steps, np.int64))
        spares = noise.spares * guided if surrogate else noise.spares[:, :0]
        rule = _guided_steps() if guided else _steps(_turn(metric), steps)
        allowances = _kinetic(noise.momenta) + _kinetic(spares) - np.log(uniform)
        return cls(metric, surrogate, *rule, np.array(warming or not guided), *noise[:2], spares, allowances)

    def rotate(self, step: Array, y: Array, momentum: Array, spare: Array) -> tuple[Array, Array, Array]:
        def turn(i: Array, current: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (y, momentum, spare), (cos, sin, push, kept, taken) = current, take(self.turns, step + i)
            y, momentum = cos * y + sin * momentum, cos * momentum - sin * y
            if not self.surrogate:
                return y, momentum, spare
            momentum = momentum - push * self.surrogate.force(y)
            return y, kept * momentum + taken * spare, taken * momentum - kept * spare

        return jax.lax.fori_loop(0, self.turns_a_step if self.surrogate else 1, turn, (y, momentum, spare))


def _turn(metric: Metric) -> float:
    if metric.surrogate.any():
        return 2 * _LEG
    return _TURN_IF_LATENT if len(metric.scales) > len(metric.slots) else _TURN


def _table(turn: float, nodes: np.ndarray, pushes: np.ndarray) -> np.ndarray:
    """A `_Path`'s turns from node to node of a rule on (-1, 1), with the momentum kept."""
    angles, ones = np.diff(nodes) * turn / 2, np.ones(len(pushes))
    return np.column_stack([np.cos(angles), np.sin(angles), pushes * turn / 2, ones, 0 * ones])


def _padded(rows: np.ndarray) -> np.ndarray:
    return np.pad(rows, ((0, MOST_STEPS - len(rows)), (0, 0)))


@cache
def _guided_steps() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A weak force acts through its integral along the rotation, so it is best taken at the nodes of a Gauss rule.

    See Laskar and Robutel (2001).
    """
    nodes, weights = legendre.leggauss(_PUSHES)
    turns = np.tile(_table(_LEG, np.r_[-1.0, nodes, 1.0], np.append(weights, 0.0)), (2, 1))
    turns[_PUSHES, 3:] = _KEPT, np.sqrt(1 - _KEPT**2)
    return _padded(turns), np.array(len(turns)), np.zeros((MOST_STEPS, 2))


@cache
def _steps(turn: float, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The model's own force may be strong, which calls for equal steps. So its rule is only halfway to Lobatto's."""
    polynomial = legendre.Legendre.basis(count)
    nodes = np.r_[-1.0, np.sort(polynomial.deriv().roots().real), 1.0]
    weights = (2 / ((count + 1) * polynomial(nodes) ** 2) + np.r_[1, np.full(count - 1, 2), 1]) / (2 * count)
    turns = _table(turn, (nodes + np.linspace(-1, 1, count + 1)) / 2, np.zeros(count))
    kicks = np.column_stack([np.eye(count)[0] * weights[0], weights[1:]])
    return _padded(turns), np.array(1), _padded(kicks * turn / 2)


def _kinetic(momenta: Array) -> Array:
    return (momenta**2).sum(axis=-1) / 2


def _batch(structure: Any, arrays: list[Array], path: _Path, start: Array, backward: bool = True) -> Any:
    """A row for each transition, and what the model gave at the last end. Without `backward`, no gradient is compiled.

    A row has the energy at the path's end and the spare momentum's, and then the chain's potential, position and
    gradient. So has `start`.
    """
    metric, target, size = path.metric, structure.unflatten(arrays), path.momenta.shape[1]
    wanted = compiling.ALWAYS if _is_large(target) else path.wants_gradients  # Its draws have code of their own.

    def leapfrog(step: Array, current: tuple[Array, ...]) -> tuple[Array, ...]:
        _, y, force, momentum, spare, _ = current
        before, after = take(path.kicks, step)
        y, momentum, spare = path.rotate(step, y, momentum - before * (force - y), spare)
        if backward:
            (potential, terms), gradient = compiling.traced(structure, arrays, metric.unwhiten(y), wanted)
            force = metric.whiten_gradient(gradient)
        else:
            potential, terms = target.potential(metric.unwhiten(y))
        return potential, y, force, momentum - after * (force - y), spare, terms

    def transition(i: Array, carried: Any) -> Any:
        here, record, last = carried
        first = (here[2], here[3:-size], here[-size:], take(path.momenta, i), take(path.spares, i), last[2])
        potential, y, force, momentum, spare, terms = jax.lax.fori_loop(0, metric.leapfrog_steps, leapfrog, first)
        energy = potential + _kinetic(momentum)  # A gradient that is not finite spoils the momentum, and so this.
        moves = jnp.isfinite(energy) & (energy + (spared := _kinetic(spare)) < here[2] + take(path.allowances, i))
        end = jnp.concatenate([energy[None], spared[None], potential[None], y, force])
        here = jnp.where(moves | (np.arange(len(end)) < 2), end, here)
        return here, jax.lax.dynamic_update_index_in_dim(record, here, i, 0), (potential, force, terms)

    nothing = (start[2], start[-size:], jnp.zeros(len(target.likelihood.real)))
    return jax.lax.fori_loop(0, path.used, transition, (start, jnp.zeros((BATCH, len(start))), nothing))[1:]


_compiled, _forward = (compiling.compile_for(partial(_batch, backward=backward)) for backward in (True, False))


def _is_large(target: Target) -> bool:
    return len(target.likelihood.real) > compiling.LARGE


def transitions(accept: float | None, objective: Objective, metric: Metric, state: Any, noise: Noise) -> Any:
    """A batch of fixed paths. There is no step size to adapt, but warm-up learns from the gradients."""
    position, potential, gradient, tuning = state
    path, start = _Path.of(metric, noise, accept is not None), np.hstack([0.0, 0.0, potential, position, gradient])
    if _is_large(objective.target) and not path.wants_gradients:
        record = np.asarray(_forward(*objective.totalled, path, start)[0])[: noise.used]
    else:
        record = np.asarray(_compiled(objective.structure, objective.arrays, path, start)[0])[: noise.used]
    (after, spared, potentials), points = record[:, :3].T, record[:, 3:]
    earlier = np.vstack([start, record[:-1]])
    before, moved = earlier[:, 2] + _kinetic(noise.momenta[: noise.used]), (record != earlier)[:, 2:].any(axis=1)
    error = after - before + spared - _kinetic(path.spares[: noise.used])
    error, steps = np.where(np.isfinite(error), error, np.inf), metric.leapfrog_steps
    rate, depth = np.exp(-np.maximum(error, 0.0)), 0  # A fixed path grows no tree.
    energy = np.where(moved, after, before)
    numbers = [-potentials, energy, error > _DIVERGENT, depth, steps, rate, _turn(metric) / steps]
    position, gradient = np.split(points[-1], 2)
    return (position, potentials[-1], gradient, tuning), np.column_stack([*np.broadcast_arrays(*numbers), points])


class PathObjective(Objective):
    """Evaluates a point as a path that stays there, so that the mode and the draws need one compilation."""

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        size = len(self.origin)
        momenta, *rest = inputs(np.random.default_rng(0), size)
        still = Metric(self.origin, np.eye(target.layout.size), np.ones(target.latent_size), 1, surrogates.blank(size))
        path = _Path.of(still, Noise(np.int64(1), 0 * momenta, *rest), True)
        self._path, self._start = jax.device_put((path, np.zeros(3 + 2 * size)))

    def evaluate(self, z: np.ndarray) -> tuple[Array, Array, Array]:
        path = self._path._replace(metric=self._path.metric._replace(centre=z))
        return _compiled(self.structure, self.arrays, path, self._start)[1]

    def precompile_draws(self) -> None:
        """Compile what a large cohort's draws take."""
        if _is_large(self.target) and self._path.surrogate:
            _forward(*self.totalled, self._path, self._start)


def path_objective(target: Target) -> Objective:
    """For a target that is likely to be sampled along a fixed path."""
    return (PathObjective if target.layout.size <= SMALL else Objective)(target)
