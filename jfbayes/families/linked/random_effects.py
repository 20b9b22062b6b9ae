"""What a linked fit says about each subject, given their measurements and events."""

from collections.abc import Callable

import numpy as np

from jfbayes.data import mortality
from jfbayes.errors import warn
from jfbayes.families.linked import measurements
from jfbayes.families.linked.bound import BoundJoint
from jfbayes.families.linked.effect_nodes import Belief, Known, some
from jfbayes.interface.individuals import Subjects
from jfbayes.interface.replicator import Measurements
from jfbayes.likelihood.arrays import Quantity, Values


class LinkedSubjects(Subjects):
    def __init__(self, study: BoundJoint, data: measurements.Data) -> None:
        self.study, self.cohort = study, study.own if data is study.data else study.cohort(study.events_of(data))
        self.likelihood = study.exact if data is study.data else study.likelihood_of(self.cohort)
        self.data = self.cohort.records.data

    def _belief(self, values: Values) -> Belief:
        return Belief.of(Known.of(self.likelihood, values))

    def effect_means(self, values: Values) -> np.ndarray:
        found = []
        for _, part in self._belief(values).blocks():
            histories, chances = part.routes()
            means = [*(chances.sum(axis=0)[:, None] * part.axes.at(part.points.x)).sum(axis=0)]
            if self.study.frail:
                means.append(part.multiplier(histories, chances, next(iter(self.study.hazards))).sum(axis=0))
            found.append(np.column_stack(means))
        return np.concatenate(found)

    def draw_effects(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        effects, logs = self._belief(values).draw(rng)
        return np.vstack([effects, np.exp(logs)]).T

    def observed(self) -> dict[str, np.ndarray]:
        """Events that the likelihood is conditional on are left out."""
        counts = {p.name: p.events.count - (p.history.count if p.history else 0) for p in self.likelihood.processes}
        return {name: own[: self.data.n_subjects] for name, own in counts.items()}

    def background(self) -> dict[str, Quantity]:
        if self.study.excess is None:
            return {}
        if isinstance(self.study.spec._events.population_rates, str):
            warn(mortality.CONSTANT_RATE)
        return {self.study.excess: self.study.events.population_deaths(self.data)}

    def expected(self, values: Values) -> np.ndarray:
        found, selection = [], some(self.likelihood.selection(values), slice(self.data.n_subjects))
        for rows, part in self._belief(values).blocks():
            histories, chances = part.routes()
            totals, earlier = histories[0].totals, some(selection, rows).along(part.axes).history(part.points.x).totals
            exposures = {name: totals.get(name, 0.0) - earlier.get(name, 0.0) for name in self.study.hazards}
            means = [(own * part.multiplier(histories, chances, name)).sum(axis=0) for name, own in exposures.items()]
            found.append(np.column_stack(means))
        return np.concatenate(found)

    def measurements(self, marker: str) -> Measurements:
        seen, offset, _ = self.cohort.seen[marker]
        return seen._replace(value=self.study.trajectories[marker].reader.response.without_offset(seen.value, offset))

    def trajectory(self, times: np.ndarray, marker: str) -> Callable[[Values, np.ndarray], np.ndarray]:
        own = self.study.trajectories[marker]
        bases = own.path.value(self.cohort.paths, np.arange(len(times)), times)
        return lambda values, effects: own.response(values).mean(
            bases.level(values, marker) + (bases.random * effects[:, None, own.effects]).sum(axis=-1)
        )
