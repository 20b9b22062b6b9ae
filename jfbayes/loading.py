import os
from pathlib import Path

from jfbayes.fits import Estimate, Posterior
from jfbayes.inference.sampler import Sample
from jfbayes.model import codec
from jfbayes.models import FrailtyModel, MarkerModel
from jfbayes.output import storage


def load(path: str | os.PathLike) -> Posterior | Estimate:
    """Reopen a fit written by `save`. The file holds only data, so opening it runs no code."""
    contents = storage.read(path)
    kind = MarkerModel if contents.manifest["model_kind"] == "marker" else FrailtyModel
    study = codec.decode(kind, contents.manifest["model"], Path(path).parent)._bind(contents.data)
    result, cautions = storage.rebuild(study, contents), tuple(contents.manifest["cautions"])
    return Posterior(study, cautions, result) if isinstance(result, Sample) else Estimate(study, cautions, result)
