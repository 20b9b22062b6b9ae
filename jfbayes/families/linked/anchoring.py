"""Gaussian approximations with the mean slope and curvature of the true terms, over each subject's effects."""

import jax
import numpy as np

from jfbayes.families.linked.likelihood.affine import bounded_exp
from jfbayes.families.linked.likelihood.approximations import (
    GaussianApproximations,
    ProcessApproximation,
    ReadingsApproximation,
)
from jfbayes.families.linked.likelihood.joint import LinkedLikelihood
from jfbayes.families.linked.posterior import EffectsPosterior, PosteriorInputs
from jfbayes.hazards.likelihood.mixture import DISEASE
from jfbayes.likelihood.arrays import Values

_POINTS, _TINY = 150, 1e-12


def approximations(likelihood: LinkedLikelihood, values: Values) -> GaussianApproximations:
    def joined(*blocks: np.ndarray) -> np.ndarray:
        whole = np.nan_to_num(np.concatenate(blocks, axis=-1), posinf=0.0, neginf=0.0)
        return np.pad(whole, [(0, 0)] * (whole.ndim - 1) + [(0, len(likelihood.real) - whole.shape[-1])])

    with np.errstate(all="ignore"):
        posterior = EffectsPosterior.of(PosteriorInputs.of(likelihood, values), most=_POINTS)
        return jax.tree.map(joined, *(_of(part, values) for _, part in posterior.blocks()))


def _of(posterior: EffectsPosterior, values: Values) -> GaussianApproximations:
    terms, x, at_points = posterior.terms, posterior.points.x, posterior.at_points()
    found, chance, names = GaussianApproximations({}, {}), at_points.weights, list(terms.exposures)

    def mean(each: np.ndarray, weights: np.ndarray = chance) -> np.ndarray:
        return (weights[:, None] * each).sum(axis=0)

    for seen in terms.readings:
        m, response = seen.trajectory.at(x), seen.response(values)
        rise, bend = (mean(np.broadcast_to(each, m.shape)) * seen.real for each in response.shape(seen.y, m))
        found.markers[seen.marker] = ReadingsApproximation(bend * response.unit**2, mean(m) + rise / (bend + _TINY))
    for name, first, second in zip(names, *(at_points.weighted_multipliers(names, p) for p in (1.0, 2.0)), strict=True):
        logs, totals = terms.exposures[name].at(x), at_points.components[DISEASE].history.totals[name]
        rates = mean(bounded_exp(logs), first)
        total, shares = rates.sum(axis=0), rates / (rates.sum(axis=0) + _TINY)
        # A frailty can explain the same events, so less of them bears on the effects.
        spared = (totals**2 * (second - first**2 / (chance + _TINY))).sum(axis=0)
        weight = (total - spared).clip(0.0, total)
        pull = weight * (shares * mean(logs)).sum(axis=0) - total + (terms.counts[name] if name in terms.counted else 0)
        by_disease = at_points.chances[DISEASE].sum(axis=0) if name == terms.mixture.excess else np.ones(len(total))
        found.processes[name] = ProcessApproximation(shares, weight, pull, by_disease)
    return found
