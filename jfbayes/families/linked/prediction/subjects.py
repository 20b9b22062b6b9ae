"""Each subject's measurements and fitted trajectory, for `fit.trajectory(ids=)` and its plot."""

from collections.abc import Callable

import numpy as np

from jfbayes.families.linked.bound import BoundJoint
from jfbayes.families.linked.bound_hazard import LinkedRecords
from jfbayes.hazards.effects.subjects import HazardsSubjects
from jfbayes.interface.replicator import Measurements
from jfbayes.likelihood.arrays import Values


class LinkedSubjects(HazardsSubjects):
    study: BoundJoint
    records: LinkedRecords

    def measurements(self, marker: str) -> Measurements:
        seen, offset, _ = self.records.measurements[marker]
        return seen._replace(value=self.study.trajectories[marker].reader.response.without_offset(seen.value, offset))

    def trajectory(self, times: np.ndarray, marker: str) -> Callable[[Values, np.ndarray], np.ndarray]:
        bound = self.study.trajectories[marker]
        bases = bound.path.value(self.records.paths, np.arange(len(times)), times)
        return lambda values, effects: bound.response(values).mean(
            bases.level(values, marker) + (bases.random * effects[:, None, bound.effects]).sum(axis=-1)
        )
