"""The same model and data, fitted again under other priors. `fit.compare_priors` calls it."""

import json
from collections.abc import Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import pandas as pd

from jfbayes._version import __version__
from jfbayes.analysis.planning import replicates
from jfbayes.errors import ModelError
from jfbayes.interface.study import Study
from jfbayes.storage import codec

ORIGINAL = "original"


def _rows(fit: Any) -> list[dict[str, Any]]:
    table = fit.summary()[["mean", "sd", "lower", "upper"]]
    baseline = [label for label, (parameter, _) in fit._study.rows.items() if parameter.nuisance]
    table = table.drop(baseline) if len(baseline) < len(table) else table
    return table.assign(ok=fit.diagnose().ok).rename_axis("parameter").reset_index().to_dict("records")


def _refit(model: Any, data: Any, method: str, options: dict[str, Any]) -> list[dict[str, Any]]:
    return _rows(getattr(model, method)(data, **options))


def _parameter_of(study: Study, key: str) -> str:
    """The name of the parameter that a prior's key sets. A label need not start with it, as gamma[dropout] does not."""
    return study.rows[key][0].name if key in study.rows else key.partition("[")[0]


def compare(
    fit: Any,
    priors: Mapping[str, Mapping[str, Any]],
    method: str,
    options: dict[str, Any],
    executor: Executor | None,
    directory: str | Path | None,
) -> pd.DataFrame:
    if (
        not isinstance(priors, Mapping)
        or not priors
        or not all(isinstance(p, Mapping) for p in priors.values())
        or ORIGINAL in priors
    ):
        raise ModelError(
            f'Name each alternative, other than {ORIGINAL!r}: {{"sceptical": {{"gamma": dist.Normal(0, 0.2)}}}}.'
        )
    sets, tasks = fit._study.completed, {}
    data, digest = (
        sets or fit.data,
        directory and "".join(replicates.digest(completed.frame) for completed in sets or [fit.data]),
    )
    for name, changes in priors.items():
        # A prior for a whole parameter also replaces the original's priors for its elements.
        kept = {key: prior for key, prior in fit.model.priors.items() if _parameter_of(fit._study, key) not in changes}
        model = fit.model.replace(priors=kept | dict(changes))
        model._studied(data).target("marginal")  # A misspelt label is refused before any refit starts.
        identity = [
            name,
            __version__,
            digest,
            fit._study.observation.conditioning(),
            options,
            method,
            directory and codec.encode(model),
        ]
        tasks[json.dumps(identity, default=str)] = (_refit, model, data, method, options)
    results = {ORIGINAL: _rows(fit)} | dict(
        zip(priors, replicates.run_tasks(tasks, executor, directory).values(), strict=True)
    )
    for name, rows in results.items():
        if "error" in rows[0]:
            raise ModelError(f"The refit {name!r} failed. {rows[0]['error']}")
    table = pd.DataFrame([{"prior": name} | row for name, rows in results.items() for row in rows])
    original = table[table["prior"] == ORIGINAL].set_index("parameter")
    table.insert(
        6, "shift", (table["mean"] - table["parameter"].map(original["mean"])) / table["parameter"].map(original["sd"])
    )
    return table.sort_values("parameter", key=original.index.get_indexer, kind="stable", ignore_index=True)
