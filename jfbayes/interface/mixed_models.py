"""The scales of a marker's fixed and random effects, which their default priors use."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jfbayes.interface.binding import moments
from jfbayes.likelihood.parameters import REAL, Parameter, coefficients, part


def regression(name: str, labels: Sequence[str], x: np.ndarray, level: float, spread: float, width: float) -> Parameter:
    """The coefficients of an outcome with this mean and sd, under priors that are `width` such sds wide."""
    constant = int(labels[0] == "Intercept")
    mean, sd, prior_sd = moments(x[:, constant:], np.ones(len(x)))
    if not constant:  # The columns must then carry the outcome's level too.
        size = float(np.hypot(spread, level))
        return coefficients(name, labels, 2 * width * size / np.hypot(mean, sd), size / np.hypot(mean, sd))
    options: dict[str, Any] = {"scale": spread, "offset": level, "links": {name: np.append(0.0, -mean)}}
    intercept = part(name, REAL, "Normal", 0.0, 2 * width * spread, **options)
    return coefficients(name, labels, width * spread / prior_sd, spread / sd, intercept)


def reach_of(z: np.ndarray, spread: float) -> np.ndarray:
    """The random effects' sds if each, once made orthogonal to the others, moved the marker by `spread`."""
    reach = spread * np.sqrt(np.diag(np.linalg.pinv(z.T @ z / len(z))))
    return np.where(reach > 0, reach, spread)
