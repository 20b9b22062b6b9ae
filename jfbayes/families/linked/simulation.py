"""What a `JointModel` adds to the shared simulator: its markers' measurements, given the random effects."""

from functools import partial
from typing import Any, Self

import numpy as np

from jfbayes.data.spans import repeats
from jfbayes.families.linked.bound import BoundJoint
from jfbayes.families.linked.prediction.continuation import LinkedContinuation
from jfbayes.families.linked.residuals import LinkedResiduals
from jfbayes.hazards.simulation.replicator import HazardsReplicator
from jfbayes.hazards.simulation.simulator import Simulator
from jfbayes.interface.continuation import Followed
from jfbayes.interface.replicator import Measurements, Outcome
from jfbayes.likelihood.arrays import Values

_USUAL_CUTS = 15


class LinkedSimulator(Simulator):
    study: BoundJoint

    def _visits(self, name: str, exit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The real visits up to the exit. Those who outlive their real follow-up go on at the usual spacing."""
        subject, time, _ = self.study.trajectories[name].seen
        gaps = np.diff(time)[(np.diff(subject) == 0) & (np.diff(time) > 0)]
        if len(gaps):
            last, gap = np.flatnonzero(np.diff(subject, append=-1)), np.median(gaps)
            owner, number = repeats(((exit[subject[last]] - time[last]) / gap).clip(0, 1000).astype(int))
            who, later = subject[last][owner], time[last][owner] + gap * (number + 1)
            unseen = later > self.data.exit[who]
            order = np.argsort(subject := np.append(subject, who[unseen]), kind="stable")
            subject, time = subject[order], np.append(time, later[unseen])[order]
        return subject[time <= exit[subject]], time[time <= exit[subject]]

    def _planned(self, name: str, until: np.ndarray) -> tuple[Any, ...]:
        marker, visits = self.study.trajectories[name], self._visits(name, until)
        return *visits, marker.taken.latest(*visits), marker.path.value(self.study.records.paths, *visits)

    def measure(
        self, values: Values, effects: np.ndarray, exit: np.ndarray, censoring: np.ndarray, rng: np.random.Generator
    ) -> dict[str, Measurements]:
        found = {}
        for name, marker in self.study.trajectories.items():
            subject, time, like, bases = self.prepared(name, censoring, partial(self._planned, name))
            m = bases.level(values, name) + np.einsum("ve,ev->v", bases.random, effects[marker.effects, subject])
            seen = time <= exit[subject]
            found[name] = Measurements(subject[seen], time[seen], marker.draw(values, m[seen], like[seen], rng))
        return found


class LinkedReplicator(HazardsReplicator):
    affordable = 9000
    study: BoundJoint

    def __init__(self, study: BoundJoint) -> None:
        super().__init__(study, LinkedSimulator)
        self.real = self.real._replace(measurements={name: marker.seen for name, marker in study.trajectories.items()})
        # A change of a marker's covariate cuts the time at risk once for each delay, and every link needs each piece.
        cuts = sum(len(h.links) * len(h.delays) for h in study.hazards.values()) * len(study.records.paths.changes)
        self.burden = max(cuts / study.event_table.n_subjects / _USUAL_CUTS, 1.0)

    def repeated(self, copies: int) -> Self:
        source = np.tile(np.arange(self.study.event_table.n_subjects), copies)
        taken = {name: marker.taken.of_subjects(source) for name, marker in self.study.trajectories.items()}
        return type(self)(self.study.over(self.study.event_table._repeated(copies), taken))

    def recorded(self, outcome: Outcome) -> BoundJoint:
        taken = {name: m.taken.replicated(outcome.measurements[name]) for name, m in self.study.trajectories.items()}
        return self.study.over(self.table(outcome), taken)

    def continued(self, followed: Followed) -> LinkedContinuation:
        return LinkedContinuation(self.study, followed, self.cuts)

    def residuals(self, values: Values) -> LinkedResiduals:
        return LinkedResiduals(self.study, values, self.real)
