"""Forecasts for subjects of a centre that the fit did not see."""

import numpy as np
from scipy.special import softmax

from jfbayes.inference.target import Likelihood
from jfbayes.likelihood.arrays import Quantity, Values
from jfbayes.randomness import normal_points

NEW_CENTRE_POINTS = 32


def over_new_centres(quantity: Quantity, likelihood: Likelihood, unseen: tuple[str, ...]) -> Quantity:
    """A subject's own record says something of their centre, so its effects are weighted by that."""
    if len(unseen) <= 2:
        nodes, weights = np.polynomial.hermite_e.hermegauss(9 if len(unseen) == 1 else 6)
        index = np.indices([len(nodes)] * len(unseen)).reshape(len(unseen), -1).T
        points, log_weights = nodes[index], np.log(weights[index]).sum(axis=1)
    else:
        points, log_weights = normal_points(NEW_CENTRE_POINTS, len(unseen)), np.zeros(NEW_CENTRE_POINTS)

    def averaged(values: Values) -> np.ndarray:
        settings = [{**values, **dict(zip(unseen, point, strict=True))} for point in points]
        results = np.array([quantity(setting) for setting in settings])
        support = np.array([likelihood.pointwise(setting)[: results.shape[1]] for setting in settings])
        return (softmax(support + log_weights[:, None], axis=0)[..., None] * results).sum(axis=0)

    return averaged
