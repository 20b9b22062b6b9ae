"""A target with its group effects integrated out by Laplace's approximation, from its gradient alone.

Subjects are nested in groups, so the effects' Hessian has a small block a group, and moving every group at once
gives a column of all the blocks.
`estimation` maximises it where there are centres. See "Fitting" in docs/methods.md.
"""

from typing import NamedTuple

import numpy as np

from jfbayes.inference.compiling import Objective

_SECOND, _THIRD = 1e-3, 0.03  # Steps of the differences that give second and third derivatives.


class _Peak(NamedTuple):
    effects: np.ndarray  # Coordinates, as (groups, effects a group).
    potential: float
    gradient: np.ndarray
    roots: np.ndarray  # Of each block's inverse.

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.roots)[1].sum() + self.effects.size * np.log(2 * np.pi) / 2)


class Integrated:
    def __init__(self, objective: Objective) -> None:
        layout = objective.target.layout
        sizes = [part.size for part in layout.parts if part.name in layout.random]
        self._objective, self.size, self._last = objective, layout.size - sum(sizes), np.zeros((sizes[0], len(sizes)))

    def _joint(self, z: np.ndarray, effects: np.ndarray) -> tuple[float, np.ndarray]:
        return self._objective(np.append(z, effects.T))

    def _of_effects(self, gradient: np.ndarray) -> np.ndarray:
        return gradient[self.size :].reshape(self._last.shape[::-1]).T

    def _hessian_times(self, z: np.ndarray, effects: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The gradient's derivative along a direction of the effects."""
        step = _SECOND / max(np.abs(direction).max(), 1e-100)
        ahead, behind = (self._joint(z, effects + sign * step * direction)[1] for sign in (1, -1))
        return (ahead - behind) / (2 * step)

    def _roots(self, z: np.ndarray, effects: np.ndarray) -> np.ndarray:
        columns = [self._of_effects(self._hessian_times(z, effects, unit)) for unit in np.eye(effects.shape[1])]
        blocks = np.stack(columns, axis=-1)
        curvatures, directions = np.linalg.eigh((blocks + blocks.swapaxes(1, 2)) / 2)
        return directions / np.sqrt(np.maximum(np.abs(curvatures), 1e-6))[:, None]

    def _peak(self, z: np.ndarray) -> _Peak | None:
        """Newton's method, from where the last call ended."""
        effects = self._last
        potential, gradient = self._joint(z, effects)
        for _ in range(50):
            if not np.isfinite(potential):
                return None
            roots = self._roots(z, effects)
            step = -_times(roots, _times(roots.swapaxes(1, 2), self._of_effects(gradient)))
            settled, step = np.abs(step).max() < 1e-6, step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / 3, 1)
            while (trial := self._joint(z, effects + step))[0] > potential + 1e-6 and np.abs(step).max() > 1e-9:
                step = step / 2
            effects, (potential, gradient) = effects + step, trial
            if settled:
                self._last = effects
                return _Peak(effects, potential, gradient, roots)
        return None

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        if (peak := self._peak(z)) is None:
            return np.inf, np.zeros(len(z))
        # Half the log determinant changes as half the sum of the second derivatives along the roots' columns.
        bend = np.zeros(len(peak.gradient))
        for column in _THIRD * np.moveaxis(peak.roots, -1, 0):
            ahead, behind = (self._joint(z, peak.effects + move)[1] for move in (column, -column))
            bend += ahead + behind - 2 * peak.gradient
        bend /= 2 * _THIRD**2
        # It also changes because the peak moves.
        pull = _times(peak.roots, _times(peak.roots.swapaxes(1, 2), self._of_effects(bend)))
        gradient = peak.gradient + bend - self._hessian_times(z, peak.effects, pull)
        return peak.potential - peak.log_volume, gradient[: self.size]

    def complete(
        self, z: np.ndarray, others: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """All coordinates at z, draws of them at `others` near z, and what the integral adds to the subjects' terms."""
        peak = self._peak(z)
        assert peak is not None
        moves = _SECOND * np.eye(len(z))
        forces = np.array(
            [self._of_effects(self._joint(z - m, peak.effects)[1] - self._joint(z + m, peak.effects)[1]) for m in moves]
        )
        shifts = np.tensordot(others - z, _times(peak.roots.swapaxes(1, 2), forces) / (2 * _SECOND), 1)
        drawn = peak.effects + _times(peak.roots, shifts + rng.standard_normal(shifts.shape))
        whole, target = np.append(z, peak.effects.T), self._objective.target
        added = float(target.layout.log_random(target.forward(whole)[0])) + peak.log_volume
        return whole, np.hstack([others, drawn.swapaxes(1, 2).reshape(len(others), -1)]), added


def _times(blocks: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (blocks @ vectors[..., None])[..., 0]
