"""Draws from the prior, and the log prior of any draws, for prior checks, plots, sensitivity and `idata`."""

import jax
import numpy as np
from numpyro import handlers
from scipy.special import softmax

from jfbayes.errors import ModelError, listing, warn
from jfbayes.forks import claim_compiler
from jfbayes.inference.layout import Layout
from jfbayes.inference.target import sample_parameters
from jfbayes.likelihood.arrays import Array, Values

# Beside the parameters in a draw: a term of its log prior, where only a file or a user's own model could give it.
RECORDED = "[log prior] "
_PROPOSALS, _BATCH, _MOST_BATCHES = 20, 20_000, 50  # The first is how many effective draws are made for each kept.


@jax.jit
def _from_prior(layout: Layout, keys: Array) -> tuple[dict[str, Array], Array]:
    """Draws that take no account of outside evidence, and the log weights that do."""

    def draw(key: Array) -> tuple[dict[str, Array], Array]:
        with handlers.trace() as trace:
            values = handlers.seed(sample_parameters, key)(layout)
        evidence = (site["fn"].log_factor for site in trace.values() if site.get("is_observed"))
        return values, sum(evidence, layout.log_possible(values))

    return jax.vmap(draw)(keys)


def _weighted(layout: Layout, draws: int, rng: np.random.Generator) -> tuple[dict[str, np.ndarray], np.ndarray]:
    try:
        found = _from_prior(layout, jax.random.split(jax.random.key(rng.integers(2**32)), draws))
    except NotImplementedError:
        raise ModelError(
            "One of the priors cannot be drawn from, as an improper one cannot. Give it a proper distribution."
        ) from None
    return jax.tree.map(np.asarray, found)


def draw_prior(layout: Layout, draws: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Outside evidence counts with the prior, by sampling importance resampling."""
    claim_compiler()
    if not (layout.program and layout.program.outline.evidence):
        return _weighted(layout, draws, rng)[0]
    kept, masses, squares = [], [], []
    for _ in range(_MOST_BATCHES):
        values, log_weights = _weighted(layout, _BATCH, rng)
        log_weights = np.nan_to_num(log_weights, nan=-1e300, neginf=-1e300)
        chosen = rng.choice(_BATCH, draws, p=softmax(log_weights))
        kept.append({name: array[chosen] for name, array in values.items()})
        masses.append(np.logaddexp.reduce(log_weights))
        squares.append(np.logaddexp.reduce(2 * log_weights))
        effective = np.exp(2 * np.logaddexp.reduce(masses) - np.logaddexp.reduce(squares))
        if effective >= _PROPOSALS * min(draws, 200):
            break
    if effective < min(draws, 200):
        warn(
            f"The prior has only {effective:.0f} effective draws, because {listing(layout.program.outline.evidence)} "
            "is far narrower than the priors of its sites. Narrow those priors too."
        )
    batch = rng.choice(len(kept), draws, p=softmax(masses))
    return {name: np.stack([each[name] for each in kept])[batch, np.arange(draws)] for name in kept[0]}


@jax.jit
def _log_priors(layout: Layout, draws: Values) -> dict[str, Array]:
    return jax.vmap(layout.log_priors)(draws)


def log_priors(layout: Layout, draws: Values) -> dict[str, Array]:
    if recorded := {name.removeprefix(RECORDED): terms for name, terms in draws.items() if name.startswith(RECORDED)}:
        return recorded
    claim_compiler()
    return _log_priors(layout, draws)
