"""The same model and data, fitted again under other priors. `fit.compare_priors` calls it."""

import hashlib
import json
import os
from collections.abc import Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from jfbayes._version import __version__
from jfbayes.analysis.planning import replicates
from jfbayes.errors import ModelError
from jfbayes.forks import ForkError, unforked
from jfbayes.inference.programs.overlaid import Overlaid
from jfbayes.interface.spec import Priors
from jfbayes.storage import codec
from jfbayes.storage import fits as storage
from jfbayes.tables.paths import located

ORIGINAL = "original"


def _refit(name: str, model: Any, data: Any, method: str, options: dict[str, Any]) -> tuple:
    """The parts of a fit that its model and data do not give, which are all that another process need send back."""
    try:
        fit = getattr(model, method)(data, **options)
    except ForkError:
        raise
    except (ValueError, ArithmeticError) as error:
        raise ModelError(f"The refit {name!r} failed. {type(error).__name__}: {error}") from None
    return fit._study.design, fit._design_cautions, fit._sample


def _models(fit: Any, priors: Mapping[str, Priors]) -> dict[str, Any]:
    if (
        not isinstance(priors, Mapping)
        or not priors
        or not all(isinstance(p, Mapping) or callable(p) for p in priors.values())
        or ORIGINAL in priors
    ):
        raise ModelError(
            f'Name each alternative, other than {ORIGINAL!r}: {{"sceptical": {{"gamma": dist.Normal(0, 0.2)}}}}.'
        )
    models, parameter_of = {}, {label: p.name for p in fit._study.parameters for label in p.row_labels}
    for name, changes in priors.items():
        overlaid = Overlaid(fit.model.priors, changes, parameter_of)
        models[name] = fit.model.replace(priors=overlaid.simplified(fit._study.program))
    return models


def _file(fit: Any, name: str, model: Any, directory: str | Path) -> Path:
    """Its name stands for all that the refit depends on."""
    digests = [replicates.digest(data.frame) for data in fit._study.completed or [fit.data]]
    identity = [name, __version__, digests, fit._study.observation.conditioning(), fit._refit(), codec.identity(model)]
    return located(directory) / f"{hashlib.sha256(json.dumps(identity, default=str).encode()).hexdigest()[:24]}.nc"


def under_priors(
    fit: Any, priors: Mapping[str, Priors], executor: Executor | None, directory: str | Path | None
) -> dict[str, Any]:
    """The fits by name, the original first."""
    fit._require_records("A refit")
    (method, options), models, data = fit._refit(), _models(fit, priors), fit._study.completed or fit.data
    for model in models.values():
        model._studied(data).target("marginal")  # A misspelt label is refused before any refit starts.
    files = {} if directory is None else {name: _file(fit, name, model, directory) for name, model in models.items()}
    fits = {}

    def finish(name: str, parts: tuple) -> None:
        design, cautions, sample = parts
        fits[name] = type(fit)(models[name]._studied(data, design), cautions, sample)
        if files:
            files[name].parent.mkdir(parents=True, exist_ok=True)
            fits[name].save(files[name])

    for name in (name for name, path in files.items() if path.exists()):
        contents = storage.read(files[name])
        study = models[name]._studied(data, contents.design)
        fits[name] = type(fit)(study, tuple(contents.manifest["cautions"]), storage.rebuild(study, contents))
    tasks = {
        name: (unforked, os.getpid(), _refit, name, model, data, method, options)
        for name, model in models.items()
        if name not in fits
    }
    replicates.run_each(tasks, executor, finish)
    return {ORIGINAL: fit} | {name: fits[name] for name in models}
