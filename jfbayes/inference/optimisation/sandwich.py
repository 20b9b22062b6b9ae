"""The spread of a weighted fit. A weighted likelihood's curvature is not the variance of its score."""

import dataclasses

import numpy as np

from jfbayes import limits
from jfbayes.errors import ModelError
from jfbayes.inference.compiling import Objective
from jfbayes.inference.optimisation import modes, optimizer

_STEP = 1e-3  # In standard errors.


def correction(objective: Objective, z: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The symmetric A for which root @ A is a root of the sandwich covariance, if `root` is of the inverse Hessian.

    The prior's curvature joins the scores' variance, so that what only the prior informs keeps the prior's spread.
    """
    target = objective.target
    assert target.weights is not None
    if len(z) * len(target.weights) > limits.CELLS_ON_REQUEST:
        raise ModelError(
            "The weighted fit has too many parameters and subjects for its scores. Use a Spline() baseline."
        )
    scores = np.array([objective.pointwise(z + move) - objective.pointwise(z - move) for move in _STEP * root.T])
    scores *= target.weights / (2 * _STEP)
    meat = scores @ scores.T
    if target.purpose != "mle":
        prior = Objective(dataclasses.replace(target, weights=0 * target.weights))
        meat += root.T @ optimizer.hessian(prior, z) @ root
    variances, directions = np.linalg.eigh(meat)
    return directions * np.sqrt(np.maximum(variances, 1e-12)) @ directions.T


def adjusted(objective: Objective, z: np.ndarray, subjects: int) -> np.ndarray:
    """Draws from a weighted posterior, stretched about its mode to the sandwich covariance.

    The gap from a skewed posterior's mode to its mean grows with its width, so that gap must be rescaled too.
    """
    centre, root, *_ = modes.normal(objective, objective.target.layout, subjects)
    return centre + (z - centre) @ np.linalg.solve(root.T, (root @ correction(objective, centre, root)).T)
