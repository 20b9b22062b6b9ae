"""The sandwich covariance of weighted estimates and draws. See "Weights" in docs/models/hazards.md."""

import dataclasses

import numpy as np

from jfbayes.inference.compiling import Objective
from jfbayes.inference.optimisation import modes, optimizer

_STEP = 1e-3  # In standard errors.


def correction(objective: Objective, z: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The symmetric A for which root @ A is a root of the sandwich covariance, if `root` is of the inverse Hessian.

    The prior's curvature joins the scores' variance, so that what only the prior informs keeps the prior's spread.
    """
    target = objective.target
    assert target.weights is not None
    scores = np.array([objective.pointwise(z + move) - objective.pointwise(z - move) for move in _STEP * root.T])
    scores *= target.weights / (2 * _STEP)
    meat = scores @ scores.T
    if target.purpose != "mle":
        prior = Objective(dataclasses.replace(target, weights=0 * target.weights))
        meat += root.T @ optimizer.hessian(prior, z) @ root
    variances, directions = np.linalg.eigh(meat)
    return directions * np.sqrt(np.maximum(variances, 1e-12)) @ directions.T


def adjusted(objective: Objective, z: np.ndarray, subjects: int) -> np.ndarray:
    """Draws from a weighted posterior, stretched to the sandwich covariance.

    The sandwich describes the mode. Where the draws are too wide, the gap from there to their mean is an artefact of
    that width, so it fades as they are narrowed, and is gone once their variance is halved.
    """
    mode, root, *_ = modes.normal(objective, objective.target.layout, subjects)
    stretches, directions = np.linalg.eigh(correction(objective, mode, root))
    axes, mean = root @ directions, z.reshape(-1, z.shape[-1]).mean(axis=0)

    def scaled(offsets: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return offsets @ np.linalg.solve(axes.T, (axes * factors).T)

    return mode + scaled(mean - mode, np.clip(2 * stretches**2 - 1, 0.0, stretches)) + scaled(z - mean, stretches)
