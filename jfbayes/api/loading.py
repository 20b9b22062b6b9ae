"""`jf.load`, by which users and the command line reopen a saved fit."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jfbayes.api.fits.estimate import Estimate
from jfbayes.api.fits.posterior import Posterior
from jfbayes.api.models.frailty_model import FrailtyModel
from jfbayes.api.models.joint_model import JointModel
from jfbayes.api.models.marker_model import MarkerModel
from jfbayes.inference.sampling.sampler import Sample
from jfbayes.interface.study import Study
from jfbayes.storage import codec, without_records
from jfbayes.storage import fits as storage

_FAMILIES = {kind.family_name: kind for kind in (FrailtyModel, JointModel, MarkerModel)}


def load(path: str | os.PathLike, functions: Mapping[str, Callable[..., Any]] | None = None) -> Posterior | Estimate:
    """Reopen a fit written by `save`. The file holds only data, so opening it runs no code.

    Args:
        path: The netCDF file.
        functions: The model's NumPyro functions: each term's by its name, and the priors' as "priors". One that no
            longer computes what it did is refused. Without them the fit does all that its draws allow.

    Returns:
        The `Posterior` or `Estimate`, with its model, and its data unless it was saved with `records=False`.

    Example:
        >>> jf.load(estimate.save("bladder-mle.nc")).method
        'mle'
    """
    contents = storage.read(path)
    model = codec.decode(_FAMILIES[contents.manifest["family"]], contents.manifest["model"], Path(path).parent)
    model = codec.with_functions(model, {} if functions is None else functions)
    if remains := contents.manifest.get("without_records"):
        study: Study = without_records.from_plain(model, contents.data, contents.design, remains)
    else:
        study = model._studied(contents.data, contents.design)
    result, cautions = storage.rebuild(study, contents), tuple(contents.manifest["cautions"])
    if isinstance(result, Sample):
        return Posterior(study, cautions, result, _saved_by=contents.saved_by)
    return Estimate(study, cautions, result, _saved_by=contents.saved_by)
