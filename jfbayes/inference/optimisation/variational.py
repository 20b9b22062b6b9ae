"""A start for the chains of a latent form whose noise can be placed, without the marginal likelihood.

Well placed, the noise is nearly standard normal whatever the parameters are. The potential's mean over such noise is
then a variational bound on the marginal potential. Its minimum and the placement are found in turn, as in the EM
algorithm. `sampler` calls it. See "Latent form" under "Methods" in docs/models/linked-markers.md.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from jfbayes.inference.compiling import Objective
from jfbayes.inference.optimisation import optimizer
from jfbayes.inference.optimisation.modes import NormalApproximation

_ROUNDS = 12
_SETTLED = 1.0  # What a round may still gain, in log density.


def _bound(objective: Objective, noise: np.ndarray, z: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean over one fixed draw of the noise and its mirror image. Among many subjects the errors average out."""
    values, gradients = zip(*(objective(np.append(z, sign * noise)) for sign in (1, -1)), strict=True)
    return sum(values) / 2, np.mean(gradients, axis=0)[: len(z)]


def normal(placed_for: Callable[[np.ndarray], Objective], size: int, subjects: int) -> NormalApproximation:
    """It is narrower than the posterior, as such bounds are, which the warm-up mends."""
    z = np.zeros(size)
    for _ in range(_ROUNDS):
        objective = placed_for(z)
        bound = partial(_bound, objective, np.random.default_rng(0).standard_normal(objective.target.latent_size))
        before, z = bound(z)[0], optimizer.started(optimizer.quasi_newton(bound, z, subjects))
        after, gradient = bound(z)
        if before - after < _SETTLED:
            break
    return NormalApproximation(z, optimizer.inverse_root(optimizer.hessian(bound, z, gradient), 0.1), z, np.zeros(()))
