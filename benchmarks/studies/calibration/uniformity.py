"""A test that ranks are uniform, by the largest departure of their empirical distribution function."""

import numpy as np
from scipy.stats import binom

SIMULATIONS = 20_000


def p_value(ranks, draws):
    """Ranks run from 0 to `draws`.

    The statistic is the smallest binomial tail probability of the cumulative counts. Its null law is simulated.
    """
    total, steps = len(ranks), np.arange(draws)
    possible, share = np.arange(total + 1)[:, None], (steps + 1) / (draws + 1)
    tail = np.minimum(binom.cdf(possible, total, share), binom.sf(possible - 1, total, share))

    def statistic(counts):
        return tail[counts.cumsum(axis=-1)[..., :-1], steps].min(axis=-1)

    null = np.random.default_rng(0).multinomial(total, np.full(draws + 1, 1 / (draws + 1)), SIMULATIONS)
    return (1 + (statistic(null) <= statistic(np.bincount(ranks, minlength=draws + 1))).sum()) / (1 + SIMULATIONS)
