"""A target with its group effects integrated out by Laplace's approximation, from its gradient alone.

`estimation` maximises it where there are groups. See "Fitting" in docs/methods.md.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jfbayes import limits
from jfbayes.errors import ModelError
from jfbayes.inference.compiling import Objective
from jfbayes.inference.optimisation.sparse_hessian import Pattern

_THIRD = 0.015  # The step of the differences that give third derivatives, in standard errors.


class _Peak(NamedTuple):
    z: np.ndarray  # All the coordinates, which end with the effects'.
    potential: float
    gradient: np.ndarray
    roots: np.ndarray  # Of the inverse of the effects' Hessian.
    log_volume: float


class Integrated:
    def __init__(self, objective: Objective, memberships: Mapping[str, np.ndarray]) -> None:
        layout = objective.target.layout
        self._pattern = Pattern(layout, memberships, limits.LINKED_EFFECTS)
        if not self._pattern.is_whole:
            raise ModelError(
                f"The groupings tie over {limits.LINKED_EFFECTS:,} effects together, which is the limit for optimize. "
                "Use sample, or leave out a grouping."
            )
        self._objective, self.size = objective, layout.size - self._pattern.size
        self._last = np.zeros(self._pattern.size)

    def _moved(self, z: np.ndarray, move: np.ndarray) -> np.ndarray:
        return z + np.pad(move, (self.size, 0))

    def _peak(self, others: np.ndarray) -> _Peak | None:
        """Newton's method, from where the last call ended."""
        z, pattern = np.append(others, self._last), self._pattern
        potential, gradient = self._objective(z)
        for _ in range(50):
            if not np.isfinite(potential):
                return None
            roots, log_volume = pattern.roots(self._objective, z)
            step = -pattern.solve(roots, gradient[self.size :])
            longest = np.abs(step)[pattern.places].max(axis=1)[pattern.slots // pattern.width]
            settled, step = np.abs(step).max() < 1e-6, step / np.maximum(longest / 3, 1)
            while (trial := self._objective(self._moved(z, step)))[0] > potential + 1e-6 and np.abs(step).max() > 1e-9:
                step = step / 2
            z, (potential, gradient) = self._moved(z, step), trial
            if settled:
                self._last = z[self.size :]
                return _Peak(z, potential, gradient, roots, log_volume + pattern.size * np.log(2 * np.pi) / 2)
        return None

    def _bend(self, peak: _Peak) -> np.ndarray:
        """The gradient of half the log determinant: each entry's derivative, weighted by the inverse's entry."""
        pattern, inverse = self._pattern, peak.roots @ peak.roots.swapaxes(1, 2)
        errors = np.sqrt(np.diagonal(inverse, axis1=1, axis2=2).ravel()[pattern.slots])
        bend = np.zeros(len(peak.z))
        for probe in pattern.probes:
            one, other = np.zeros((2, pattern.size))
            one[probe.columns] = errors[probe.columns]
            other[probe.rows] = inverse[pattern.entries(probe)] / errors[probe.columns]
            for sign in (1, -1):
                move = _THIRD * (one + sign * other)
                ends = (self._objective(self._moved(peak.z, each))[1] for each in (move, -move))
                total = sum(ends) if np.abs(move).max() > 1e-12 else 2 * peak.gradient
                bend += sign * (2 if probe.mirrored else 1) * total
        return bend / (8 * _THIRD**2)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        if (peak := self._peak(z)) is None:
            return np.inf, np.zeros(len(z))
        bend = self._bend(peak)
        # The determinant also changes because the peak moves.
        pull = self._pattern.along(self._objective, peak.z, self._pattern.solve(peak.roots, bend[self.size :]))
        return peak.potential - peak.log_volume, (peak.gradient + bend - pull)[: self.size]

    def complete(
        self, z: np.ndarray, others: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """All coordinates at z, draws of them at `others` near z, and what the integral adds to the subjects' terms."""
        peak, pattern, target = self._peak(z), self._pattern, self._objective.target
        assert peak is not None
        # A row for each level and a column for each effect, in which order the seeded draws were released.
        noise = rng.standard_normal((len(others), *pattern.places.shape)).reshape(len(others), -1)[:, pattern.slots]
        drawn = (others - z) @ pattern.coupling(self._objective, peak.z, peak.roots) + pattern.times(peak.roots, noise)
        added = float(target.layout.log_random(target.forward(peak.z)[0])) + peak.log_volume
        return peak.z, np.hstack([others, peak.z[self.size :] + drawn]), added
