"""Draws as ArviZ's labelled datasets, for `fit.idata` and saved fits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jfbayes._version import __version__
from jfbayes.data.withheld import Withheld
from jfbayes.inference.prior_draws import log_priors
from jfbayes.inference.problem import Problem
from jfbayes.inference.sampling.sampler import Sample

if TYPE_CHECKING:
    import xarray as xr


def flatten(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Merge chains and draws."""
    return {name: array.reshape(-1, *array.shape[2:]) for name, array in values.items()}


def dataset(
    arrays: Mapping[str, Any], axes: Mapping[str, Mapping[str, Any]] | None = None, copy: bool = True
) -> xr.Dataset:
    """Arrays that lead with (chain, draw). `axes` gives the names and labels of any further dimensions."""
    import xarray as xr

    chains, draws = next(iter(arrays.values())).shape[:2]
    variables, coordinates = {}, {"chain": np.arange(chains), "draw": np.arange(draws)}
    for name, array in arrays.items():
        further = (axes or {}).get(name, {})
        variables[name] = (("chain", "draw", *further), np.array(array) if copy else array)
        coordinates |= {dimension: np.array(list(labels), dtype=str) for dimension, labels in further.items()}
    made_by = {"inference_library": "jfbayes", "inference_library_version": __version__}
    return xr.Dataset(variables, coordinates, made_by)


def parameter_axes(problem: Problem) -> dict[str, dict[str, Any]]:
    axes: dict[str, dict[str, Any]] = {}
    for p in problem.parameters:
        if p.site and len(p.site.shape) > 1:
            axes[p.name] = {f"{p.name}_dim_{axis}": range(size) for axis, size in enumerate(p.site.shape)}
        elif p.labels is not None:
            axes[p.name] = {f"{p.name}_dim": p.labels}
    return axes


def free_values(problem: Problem, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Arrays that lead with (chain, draw). A user's site has the shape that it has in their function."""
    found = {parameter.name: values[parameter.name] for parameter in problem.free}
    sites = problem.layout.sites
    return found | {site.name: found[site.name].reshape(found[site.name].shape[:2] + site.shape) for site in sites}


def one_chain(problem: Problem, values: Mapping[str, np.ndarray]) -> xr.Dataset:
    """The free parameters, from independent draws that lead with (draw,)."""
    chain = {name: array[None] for name, array in values.items()}
    return dataset(free_values(problem, chain), parameter_axes(problem))


def log_prior(problem: Problem, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    shape = next(iter(values.values())).shape[:2]
    flat = log_priors(problem.layout, flatten(values))
    return {name: np.asarray(terms).reshape(shape) for name, terms in flat.items()}


def _on_fixed_path(sample: Sample) -> np.ndarray:
    """Whether each chain took a fixed path. Each completed data set's run took its own course."""
    chains, state = len(sample.statistics["lp"]), sample.state or {}
    if count := sample.settings.get("imputations"):
        return np.repeat([bool(state.get(f"{number}_leaps", 0)) for number in range(count)], chains // count)
    return np.full(chains, bool(sample.settings.get("fixed_steps")))


def _sampler_and_statistics(sample: Sample) -> tuple[str, dict[str, np.ndarray]]:
    """The sampler, and its statistics. The setting `algorithm` is "nuts" for whatever `model.sample` ran."""
    fixed, statistics = _on_fixed_path(sample), dict(sample.statistics)
    if not fixed.any():
        return sample.settings["algorithm"], statistics
    depth = statistics.pop("tree_depth", np.nan)
    if fixed.all():
        return "fixed_path_hmc", statistics
    return "nuts and fixed_path_hmc", statistics | {"tree_depth": np.where(fixed[:, None], np.nan, depth)}


def groups(problem: Problem, sample: Sample, pointwise: np.ndarray | None) -> dict[str, xr.Dataset]:
    import xarray as xr

    data, posterior, axes = problem.data, free_values(problem, sample.values), parameter_axes(problem)
    if sample.latent is not None:
        single = sample.latent.shape[-1] == 1 and problem.scalar_latent
        posterior[problem.latent_name] = sample.latent[..., 0] if single else sample.latent
        axes[problem.latent_name] = {"subject": data.ids} | ({} if single else {"effect": problem.latent_labels()})
    sampler, statistics = _sampler_and_statistics(sample)
    found = {
        "posterior": dataset(posterior, axes).assign_attrs(sample.settings, sampler=sampler),
        "sample_stats": dataset(statistics),
        "log_prior": dataset(log_prior(problem, sample.values)),
    }
    if not isinstance(data, Withheld):
        observed = {name: ("subject", np.array(getattr(data, name))) for name in ("entry", "exit", "died")}
        found["observed_data"] = xr.Dataset(observed, {"subject": np.array(data.ids, dtype=str)})
    if pointwise is not None:
        found["log_likelihood"] = dataset({"outcome": pointwise}, {"outcome": {"subject": data.ids}})
    return found
