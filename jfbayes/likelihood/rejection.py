"""A frailty's exact draws, by rejection from its log-concave density. See "The integral" in docs/methods.md."""

from operator import itemgetter

import numpy as np

from jfbayes.likelihood.integrand import Integrand, NoiseTable

_LEAST_SHAPE, _TRIES = 0.1, 3  # A gamma variate of a smaller shape could underflow.


def draw(rng: np.random.Generator, f: Integrand, table: NoiseTable | None) -> np.ndarray:
    """Rejection under a flat top and two tangents, which accepts about four draws in five."""
    f = f.broadcast(np)
    mode = f.mode(table)
    peak = f.terms(mode, table)[0] + 1e-3  # The mode is approximate.
    touch = f.below_peak(mode, np.array([-1.0, 1.0]), table)
    height, slope, _ = f.derivatives(touch, table)
    corner = touch + (peak - height) / slope
    result, waiting = np.full(len(mode), np.nan), np.flatnonzero(np.isfinite(corner).all(axis=0))
    for _ in range(200):
        if not len(waiting):
            break
        (left, right), (rise, fall) = corner[:, waiting], slope[:, waiting]
        position = rng.uniform(left - 1 / rise, right - 1 / fall)
        depth = rng.exponential(size=len(waiting)) * ((position < left) | (position > right))
        w = np.clip(position, left, right) - depth / np.where(position < left, rise, fall)
        value = f.each(itemgetter(waiting)).terms(w, table)[0]
        accepted = peak[waiting] - depth - value < rng.exponential(size=len(waiting))
        result[waiting[accepted]] = w[accepted]
        waiting = waiting[~accepted]
    if np.isnan(result).any():
        raise FloatingPointError("Frailties cannot be drawn at these parameter values, which are too extreme.")
    return result


def draw_from_gamma(rng: np.random.Generator, f: Integrand) -> np.ndarray:
    """For a gamma density times a chance of survival, which is often so high that a plain variate will do."""
    f = f.broadcast(np)
    if not np.all(f.linear > _LEAST_SHAPE):
        return draw(rng, f, None)
    result, waiting = np.empty(np.shape(f.linear)), np.arange(np.size(f.linear))
    for _ in range(_TRIES):
        result[waiting] = w = np.log(rng.standard_gamma(f.linear) / f.rate)
        hazard = -sum(term[0] for term in f.terms(w, None)[2])
        refused = np.flatnonzero(~(np.isfinite(w) & (hazard < rng.exponential(size=len(w)))))
        f, waiting = f.each(itemgetter(refused)), waiting[refused]
        if not len(waiting):
            return result
    result[waiting] = draw(rng, f, None)
    return result
