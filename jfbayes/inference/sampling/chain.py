"""A Markov chain that `runner` can stop at any step and go on with elsewhere, whichever transition moves it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jfbayes.inference.compiling import Objective
from jfbayes.inference.optimisation.sparse_hessian import times
from jfbayes.inference.sampling.surrogates import MOST_COORDINATES
from jfbayes.likelihood.arrays import Array, namespace

STATISTICS = ("lp", "energy", "diverging", "tree_depth", "n_steps", "acceptance_rate", "step_size")
BATCH = 100
# A `Metric`'s fields, as saved fits name them.
METRIC_KEYS = ("centre", "root", "scales", "leaps", "guide", "coupling", "blocks", "places", "slots")


class Metric(NamedTuple):
    """z = centre + (root @ the first coordinates, then scales * the rest).

    The rest are latent effects. Before those come the effects of groups, if there are many: these also follow the first
    coordinates through `coupling`, and are mixed by a block-diagonal matrix, as in `sparse_hessian.times`.
    """

    centre: Array
    root: Array
    scales: Array
    leapfrog_steps: Array | int = 0  # In a draw's fixed path. With none, NUTS chooses the path.
    surrogate: Array = np.zeros((0, 0, 0))  # Of the gradient, along a fixed path.
    coupling: Array = np.zeros((0, 0))
    blocks: Array = np.zeros((0, 0, 0))
    places: Array = np.zeros((0, 0), int)
    slots: Array = np.zeros(0, int)

    def without_path(self) -> "Metric":
        return self._replace(leapfrog_steps=0, surrogate=np.zeros((0, 0, 0)))

    def parameters(self, y: Array) -> Array:
        """The first coordinates of `unwhiten`."""
        return self.centre[: len(self.root)] + np.inner(y[..., : len(self.root)], self.root)

    def unwhiten(self, y: Array) -> Array:
        size, effects = len(self.root), len(self.slots)
        xp, first, rest = namespace(y), y[..., :size], y[..., size:] * self.scales
        if effects:
            mixed = times(self.blocks, self.places, self.slots, rest[..., :effects])
            rest = xp.concatenate([xp.inner(first, self.coupling) + mixed, rest[..., effects:]], axis=-1)
        return self.centre + xp.concatenate([xp.inner(first, self.root), rest], axis=-1)

    def whiten_gradient(self, gradient: Array) -> Array:
        size, effects = len(self.root), len(self.slots)
        join = namespace(gradient).concatenate
        first, rest = gradient[..., :size] @ self.root, gradient[..., size:]
        if effects:
            first = first + rest[..., :effects] @ self.coupling
            mixed = times(self.blocks.swapaxes(1, 2), self.places, self.slots, rest[..., :effects])
            rest = join([mixed, rest[..., effects:]], axis=-1)
        return join([first, rest * self.scales], axis=-1)


class Chain(NamedTuple):
    """All that a chain's next step depends on, as arrays, so that it can go on in another process."""

    position: np.ndarray  # Whitened, as is the gradient.
    potential: np.ndarray
    gradient: np.ndarray
    tuning: np.ndarray  # Dual averaging's state, which starts with the log step size and its running mean.
    stream: np.ndarray  # The random generator, before the numbers of the current batch.
    done: np.ndarray  # Steps taken in this stage.


class Noise(NamedTuple):
    """The random numbers of a batch of transitions. They come from the host, which spares compiling a generator."""

    used: np.int64  # The number of transitions, which take the first rows.
    momenta: Array
    keys: Array
    spares: Array  # Second momenta, for a path that may have a surrogate.


def inputs(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    momenta, keys = rng.standard_normal((BATCH, size)), rng.integers(2**32, size=(BATCH, 2), dtype=np.uint32)
    # The spares take nothing from the chain's stream, so that a saved run of NUTS goes on as it would have.
    spares = np.random.default_rng(keys[:2].ravel()).standard_normal((BATCH, size * (size <= MOST_COORDINATES)))
    return momenta, keys, spares


def stream_of(rng: np.random.Generator) -> np.ndarray:
    """A PCG64 generator's state, in 32-bit words that any file format holds."""
    state = rng.bit_generator.state
    numbers = (state["state"]["state"], state["state"]["inc"], state["has_uint32"], state["uinteger"])
    return np.array([np.frombuffer(number.to_bytes(16, "little"), "<u4") for number in numbers], np.int64)


def generator(stream: np.ndarray) -> np.random.Generator:
    state, increment, has_spare, spare = (int.from_bytes(row.astype("<u4").tobytes(), "little") for row in stream)
    bits = np.random.PCG64(0)
    bits.state = {
        "bit_generator": "PCG64",
        "state": {"state": state, "inc": increment},
        "has_uint32": has_spare,
        "uinteger": spare,
    }
    return np.random.Generator(bits)


def unused_stream(chain: Chain) -> np.ndarray:
    """The generator past every number that this chain has seen."""
    rng = generator(chain.stream)
    if chain.done % BATCH:
        inputs(rng, len(chain.position))
    return stream_of(rng)


def begin(objective: Objective, metric: Metric, position: np.ndarray, step_size: float, stream: np.ndarray) -> Chain:
    potential, gradient = objective(metric.unwhiten(position))
    log_step = np.log(step_size)
    tuning = np.array([log_step, log_step, 0, 0, log_step])
    return Chain(position, np.array(potential), metric.whiten_gradient(gradient), tuning, stream, np.array(0))


def same_coordinates(objective: Objective, metric: Metric, chains: list[Chain]) -> bool:
    """Other coordinates change the potential by whole units, and another release's quadrature by far less."""
    return len(metric.centre) == len(objective.origin) and all(
        np.isclose(objective(metric.unwhiten(chain.position))[0], chain.potential, rtol=1e-6, atol=1e-3)
        for chain in chains
    )


def advance(take: Callable[..., Any], warming: bool, chain: Chain, steps: int) -> tuple[Chain, np.ndarray]:
    """The chain after some steps, and a row for each. Where a stage is cut into calls does not change the draws.

    `take` makes a batch of transitions. A row holds the statistics, the position, and while `warming` the gradient.
    """
    size, rng, rows = len(chain.position), generator(chain.stream), []
    width = len(STATISTICS) + size * (2 if warming else 1)
    state, stream, done, end = tuple(chain[:4]), chain.stream, int(chain.done), int(chain.done) + steps
    while done < end:
        count = min(end - done, BATCH - done % BATCH)
        unused = [np.roll(array, -(done % BATCH), axis=0) for array in inputs(rng, size)]
        state, record = take(state, Noise(np.int64(count), *unused))
        rows.append(np.asarray(record)[:count, :width])
        done += count
        stream = stream if done % BATCH else stream_of(rng)
    return Chain._make(map(np.array, (*state, stream, done))), np.concatenate(rows)


class Run(NamedTuple):
    """One stage of every chain. Arrays lead with (chains, steps)."""

    positions: np.ndarray
    gradients: np.ndarray  # Only warm-up keeps them.
    statistics: dict[str, np.ndarray]
    chains: list[Chain]  # Where each ended.

    @classmethod
    def from_rows(cls, rows: np.ndarray, chains: list[Chain]) -> "Run":
        numbers, positions, gradients = np.split(rows, len(STATISTICS) + np.array([0, len(chains[0].position)]), -1)
        kinds = {"diverging": bool, "tree_depth": int, "n_steps": int}
        statistics: dict[str, np.ndarray] = {
            name: np.array(numbers[..., i], kinds.get(name, float)) for i, name in enumerate(STATISTICS)
        }
        return cls(positions, gradients, statistics, chains)

    @property
    def step_size(self) -> float:
        """Where adaptation settled, pooled over the chains."""
        return float(np.exp(np.mean([chain.tuning[1] for chain in self.chains])))
