"""Metropolis-Hastings jumps between the modes of a posterior, which give each its right share of the draws.

A jump carries a point from one mode's normal approximation to the same place in another's. Poor approximations cost
rejections and never accuracy. `runner` proposes one before each transition. See "The sampler" in docs/sampling.md.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from jfbayes.inference.compiling import Objective
from jfbayes.inference.sampling.chain import Metric, Noise

_KEYS = ("mode_centres", "mode_roots", "mode_shares")  # As saved fits name them.


class Jumps:
    def __init__(self, centres: np.ndarray, roots: np.ndarray, shares: np.ndarray) -> None:
        self.centres, self.roots, self.shares = centres, roots, shares

    @classmethod
    def from_state(cls, state: Mapping[str, np.ndarray]) -> "Jumps | None":
        return cls(*(state[key] for key in _KEYS)) if _KEYS[0] in state else None

    def to_state(self) -> dict[str, np.ndarray]:
        return dict(zip(_KEYS, (self.centres, self.roots, self.shares), strict=True))

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cholesky's, so that a jump keeps each coordinate's side of its mode; their inverses and log determinants."""
        factors = np.linalg.cholesky(self.roots @ self.roots.swapaxes(1, 2))
        return factors, np.linalg.inv(factors), np.linalg.slogdet(factors)[1]

    def _memberships(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A point's place in each approximation, and the log chance that it belongs to each."""
        _, inverses, log_volumes = self._factors
        places = np.einsum("kij,...kj->...ki", inverses, z[..., None, : self.centres.shape[1]] - self.centres)
        logs = np.log(self.shares) - log_volumes - (places**2).sum(axis=-1) / 2
        return places, logs - np.logaddexp.reduce(logs, axis=-1, keepdims=True)

    def nearest(self, z: np.ndarray) -> np.ndarray:
        """The centre of each point's mode."""
        return self.centres[self._memberships(z)[1].argmax(axis=-1)]

    def _jumped(self, objective: Objective, metric: Metric, state: Any, rng: np.random.Generator) -> Any:
        position, potential = np.asarray(state[0]), float(state[1])
        factors, _, log_volumes = self._factors
        z, size = metric.unwhiten(position), self.centres.shape[1]
        places, log_chances = self._memberships(z)
        here, there = np.argmax(log_chances + rng.gumbel(size=len(factors))), rng.integers(len(factors))
        if here == there:  # Which keeps two equal modes from taking strict turns.
            return state
        z = self.centres[there] + factors[there] @ places[here]
        moved = np.append(np.linalg.solve(metric.root, z - metric.centre[:size]), position[size:])
        proposed, gradient = objective(metric.unwhiten(moved))
        log_ratio = potential - proposed + log_volumes[there] - log_volumes[here]
        if not -rng.exponential() < log_ratio + self._memberships(z)[1][there] - log_chances[here]:
            return state
        return moved, np.array(proposed), metric.whiten_gradient(gradient), state[3]

    def before_each(self, take: Callable[..., Any], objective: Objective, metric: Metric) -> Callable[..., Any]:
        """`take`, which makes a batch of transitions, with a jump proposed before each."""

        def with_jumps(state: Any, noise: Noise) -> tuple[Any, np.ndarray]:
            rows = []
            for i in range(noise.used):
                state = self._jumped(objective, metric, state, np.random.default_rng(noise.keys[i]))
                state, record = take(state, Noise(np.int64(1), *(np.roll(array, -i, axis=0) for array in noise[1:])))
                rows.append(np.asarray(record)[0])
            return state, np.array(rows)

        return with_jumps
