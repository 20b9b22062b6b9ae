"""Random streams that cannot coincide with the user's own, for simulations, checks and predictions."""

import zlib

import numpy as np

from jfbayes.errors import require_count


def generator(seed: int | None, purpose: str) -> np.random.Generator:
    """A stream for one purpose.

    People draw covariates from `default_rng(1)` and then simulate with `seed=1`. If those were one stream, the
    frailties would be a function of the covariates, and every estimate would be silently biased.
    """
    if seed is not None:
        require_count("seed", seed, 0, 2**64 - 1)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[zlib.crc32(purpose.encode())]))


def normal_above(rng: np.random.Generator, bound: np.ndarray) -> np.ndarray:
    """Standard normals, each given that it is above its bound."""
    from scipy.special import log_ndtr, ndtri_exp

    return -ndtri_exp(log_ndtr(-bound) - rng.exponential(size=bound.shape))


def normal_points(count: int, dimensions: int) -> np.ndarray:
    """Standard normal points that are spread more evenly than random ones, and are the same at every call."""
    from scipy.stats import norm, qmc

    design = qmc.Halton(dimensions, rng=0).random(count)
    return norm.ppf((design.argsort(axis=0).argsort(axis=0) + 0.5) / count)
