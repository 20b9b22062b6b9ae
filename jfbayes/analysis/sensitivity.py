"""How far each conclusion moves when the prior or the likelihood is raised to a power near 1."""

from typing import Any

import numpy as np
import pandas as pd

from jfbayes.inference import datatree

THRESHOLD = 0.05


def power_scale(
    study: Any, values: dict[str, np.ndarray], log_likelihood: np.ndarray, quantities: dict[str, np.ndarray]
) -> pd.DataFrame:
    """ArviZ's power-scaling sensitivity. Every array leads with (chains, draws)."""
    import arviz_stats
    import xarray as xr

    # A random walk is part of the model, given its roughness: scaling it would swamp the priors that were chosen.
    walks = {p.name.replace("roughness", "log_rate") for p in study.parameters if p.name.endswith("_roughness")}
    priors = [term for name, term in datatree.log_prior(study, values).items() if name not in walks]
    varying = [label for label, draws in quantities.items() if np.ptp(draws) > 0]
    stacked = np.stack([quantities[label] for label in varying], axis=-1)
    stacked = (stacked - stacked.mean(axis=(0, 1))) / stacked.std(axis=(0, 1))
    groups = {
        "posterior": datatree.dataset({"value": stacked}, {"value": {"quantity": varying}}),
        "log_prior": datatree.dataset({"total": sum(priors)}),
        "log_likelihood": datatree.dataset({"total": log_likelihood}),
    }
    tree = xr.DataTree.from_dict(groups)
    with np.errstate(all="ignore"):
        columns = {
            group: np.asarray(arviz_stats.psense(tree, group=group)["value"]) for group in ("prior", "likelihood")
        }
    table = pd.DataFrame(columns, index=varying).reindex(list(quantities), fill_value=0.0)
    leans, informed = table["prior"] > THRESHOLD, table["likelihood"] > THRESHOLD
    return table.assign(
        diagnosis=np.select([leans & informed, leans], ["prior-data conflict", "strong prior, weak data"], "ok")
    )
