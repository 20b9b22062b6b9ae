"""What a `JointModel` adds to a study that is continued: its markers go on being measured."""

from typing import Any

import numpy as np

from jfbayes.families.linked.bound import BoundJoint
from jfbayes.families.linked.markers.reader import Taken
from jfbayes.hazards.simulation.continuation import HazardsContinuation
from jfbayes.interface.continuation import further_visits
from jfbayes.interface.replicator import Measurements
from jfbayes.likelihood.arrays import Values


class LinkedContinuation(HazardsContinuation):
    study: BoundJoint
    past: BoundJoint

    def _measured(
        self, name: str, values: Values, effects: np.ndarray, exit: np.ndarray, rng: np.random.Generator
    ) -> Taken:
        """The measurements so far, and further ones that are each taken like the subject's latest."""
        marker, start = self.past.trajectories[name], self.past.event_table.exit
        subject, time = further_visits(self.study.trajectories[name].seen, marker.seen, start, exit)
        fitted, like = self.study.trajectories[name], self._like(name, subject, time)
        bases = marker.path.value(self.past.records.paths, subject, time)
        m = bases.level(values, name) + np.einsum("ve,ev->v", bases.random, effects[marker.effects, subject])
        value = fitted.draw(values, m, like, rng)
        new = (subject, time, value, fitted.taken.offset[like], value <= fitted.taken.limits()[like])
        columns = [np.append(*pair) for pair in zip((*marker.seen, *marker.taken[1:]), new, strict=True)]
        order = np.lexsort((columns[1], columns[0]))
        return Taken(Measurements(*(c[order] for c in columns[:3])), *(c[order] for c in columns[3:]))

    def _like(self, name: str, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
        return np.maximum(self.study.trajectories[name].taken.latest(self.people[subject], time), 0)

    def likelihood_after(self, values: Values, until: np.ndarray, rng: np.random.Generator) -> Any:
        outcome, effects = self._outcome(values, until, rng)
        study: Any = self._recorded(outcome)
        study.records.measurements = {n: self._measured(n, values, effects, outcome.exit, rng) for n in study.markers}
        return study.likelihood_of(study.records)
