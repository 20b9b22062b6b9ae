"""The priors of the NumPyro model behind an `MCMC`, found by running that model at its draws. `imported` calls it."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.infer import MCMC

from jfbayes.inference import priors
from jfbayes.inference.prior_draws import log_priors
from jfbayes.inference.problem import Problem
from jfbayes.inference.programs import tracing
from jfbayes.inference.programs.code import log_density
from jfbayes.inference.target import sample_parameters
from jfbayes.likelihood.arrays import Array, Values

Arrays = dict[str, np.ndarray]


class ImportedPriors(NamedTuple):
    """As a fit's settings keep them, in JSON."""

    has_ours: bool  # Whether they include the jfbayes model's own, unchanged.
    others: dict[str, str]  # The other sites, in words.

    @classmethod
    def of(cls, settings: dict[str, Any]) -> "ImportedPriors | None":
        return cls(*json.loads(settings["priors"])) if "priors" in settings else None

    def to_settings(self) -> dict[str, str]:
        return {"priors": json.dumps(self)}


def _by_site(model: Callable[[], Any], draws: Values) -> tuple[Arrays, dict[str, str]]:
    """Each sample site's log density at every draw, and its kind."""
    kinds = {}

    def at(draw: Values) -> dict[str, Array]:
        sites = tracing.run(model, lambda site: draw[site["name"]])[1]
        sites = {name: site for name, site in sites.items() if site["type"] == "sample"}
        for name, site in sites.items():
            kind = type(priors.unwrapped(site["fn"])).__name__
            kinds[name] = "a factor" if kind == "Unit" else kind if site.get("latent") else f"observed, as {kind}"
        return {name: log_density(site) for name, site in sites.items()}

    return tracing.evaluated(jax.jit(partial(jax.lax.map, at)), draws), kinds


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    """Up to a constant."""
    return bool(np.ptp(one - other) < 1e-6 * (1 + np.ptp(other)))


def recover(
    problem: Problem, mcmc: MCMC, values: Values, log_likelihood: np.ndarray
) -> tuple[ImportedPriors, Arrays] | None:
    """The priors, and the terms of their log density. None if no site is this model's likelihood as it stands."""
    draws = dict(mcmc.get_samples())
    try:
        terms, kinds = _by_site(partial(mcmc.sampler.model, *mcmc._args, **mcmc._kwargs), draws)
    except (AttributeError, KeyError, TypeError, ValueError):  # A bare potential, or sites that were summed out.
        return None
    if (noise := f"{problem.latent_name}_standardized") in terms and "log_likelihood" in terms:
        likelihood = [noise, "log_likelihood"]
    else:
        likelihood = [name for name, term in terms.items() if _agree(term, log_likelihood)][:1]
    if not likelihood:
        return None
    terms = {name: term for name, term in terms.items() if name not in likelihood}
    try:
        ours = _by_site(partial(sample_parameters, problem.layout), draws)[0]
    except KeyError:
        ours = {}
    has_ours = bool(ours) and all(name in terms and _agree(terms[name], term) for name, term in ours.items())
    others = {name: term for name, term in terms.items() if not (has_ours and name in ours)}
    recorded = jax.tree.map(np.asarray, log_priors(problem.layout, values)) if has_ours else {}
    return ImportedPriors(has_ours, {name: kinds[name] for name in others}), recorded | others
