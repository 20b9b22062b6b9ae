"""A marker's mean over time, which `fit.trajectory` and the report ask for."""

from dataclasses import dataclass

import numpy as np

from jfbayes.analysis.estimands.quantities.base import AmongTheLiving, Scope
from jfbayes.analysis.estimands.thresholds import ANY
from jfbayes.errors import ModelError, require_choice, suggestion
from jfbayes.interface.curves import Curves, Predictor
from jfbayes.interface.study import Study


def marker_named(study: Study, marker: str | None) -> str:
    if not study.markers:
        raise ModelError("This model has no marker, and so no trajectory. Use survival() or mean_events().")
    if marker is None and len(study.markers) == 1:
        return study.markers[0]
    if marker is None or marker not in study.markers:
        raise ModelError(f"Say which marker, with marker=. {suggestion(marker or '', study.markers)}")
    return marker


@dataclass(frozen=True)
class Trajectory(AmongTheLiving):
    """A marker's mean: in the population as if nobody died, or among those alive at each time."""

    scale = ANY

    among: str = "population"
    marker: str | None = None
    markers = True

    def parts(self, scope: Scope, predictor: Predictor, times: np.ndarray) -> Curves:
        require_choice("among", self.among, ("population", "survivors"))
        return predictor.trajectory(times, marker_named(scope.study, self.marker), self.among == "survivors")

    def label(self, scope: Scope) -> str:
        return f"Mean {scope.study.terms.marker_label(marker_named(scope.study, self.marker))} ({self.among})"
