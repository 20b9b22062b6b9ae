"""A study's own design: when each subject would have been followed, had no outcome cut it short."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jfbayes.data.spans import Spans
from jfbayes.hazards import timelines
from jfbayes.hazards.bound import BoundHazards
from jfbayes.interface.replicator import Outcome
from jfbayes.likelihood.arrays import Values

T = TypeVar("T")


class PlannedFollowUp:
    def __init__(self, study: BoundHazards) -> None:
        self.study, self.records, self.data = study, study.records, study.records.data
        self.paths = None if study.excess is None else study.population_paths(self.data)
        self._factor = study.population_factor(self.data.frame.iloc[self.data.first_rows])
        data = self.data
        spent = sum((self.records.tally[name] for name in study.once), np.zeros(len(data.stop))) > 0
        # The rows that would have gone on, but for the outcome that ends them.
        open_ended = timelines.closes_unit(data) & (spent | (data.stop == data.exit[data.subject]))
        self.ends, self.cut_short = study.spec.endings, (self.records.cause >= 0) | (self.records.reason >= 0)
        self.cut_short[data.subject[open_ended & spent & (data.stop == data.exit[data.subject])]] = True

        self._prepared: dict[str, tuple[np.ndarray, Any]] = {}

        # The real events' times are no part of the design, so rows that differ in nothing else are joined.
        # Nor are the states that they lead to.
        moves, exposed = self.records.followed, list(self.records.exposed.values())
        frame = data.frame if moves is None else data.frame.assign(**{moves.graph.column: 0})
        rows, alike = timelines.rows(data), study.patterns(frame, study.hazards)
        self._rows = rows._replace(upper=np.where(open_ended, np.inf, rows.upper))
        if not data.counted:
            self._rows = self._rows.merged(np.column_stack([alike, data.unit, *(() if moves else exposed)]))
        if self.ends:
            lives = timelines.lifetime(data, study.origin).merged(alike)
            self._lives = lives._replace(upper=np.where(np.diff(lives.subject, append=-1), np.inf, lives.upper))

    def rows(self, censoring: np.ndarray) -> Spans:
        """The table's rows, with those that an outcome cut short carried on."""
        rows = self._rows
        return rows._replace(upper=np.where(np.isinf(rows.upper), censoring[rows.subject], rows.upper))

    def lifetimes(self, censoring: np.ndarray) -> Spans:
        """The spans from entry to `censoring`, for the hazards of death and drop-out."""
        return self._lives.within(self.data.entry, censoring)

    def prepared(self, key: str, censoring: np.ndarray, make: Callable[[np.ndarray], T]) -> T:
        """`make` for ends of follow-up that are no earlier than these, and the same in every replicate.

        What needs no parameters is then worked out once. The caller leaves out whatever comes after `censoring`.
        """
        horizon = np.where(self.cut_short, max(censoring.max(), self.data.exit.max()), censoring)
        if (found := self._prepared.get(key)) is None or not np.array_equal(found[0], horizon):
            found = self._prepared[key] = (horizon, make(horizon))
        return found[1]

    def _ratio(self, values: Values) -> np.ndarray | float:
        return 1.0 if self._factor is None else self._factor(values)

    def log_spared(self, values: Values) -> np.ndarray | float:
        """The log chance of surviving the population's mortality until entry."""
        if (paths := self.paths) is None:
            return 0.0
        entry = self.data.entry
        return self._ratio(values) * (paths.cumulative(0 * entry + self.study.origin) - paths.cumulative(entry))

    def population_deaths(self, values: Values, censoring: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """When each of `ends` would strike if only the population's rate acted. A last row stands for none at all."""
        study, paths, entry = self.study, self.paths, self.data.entry
        deaths = np.full((len(self.ends) + 1, len(entry)), np.inf)
        if paths is not None and study.excess is not None:
            first, last = self.prepared("population", censoring, lambda end: [*map(paths.cumulative, (entry, end))])
            waits = first + rng.exponential(size=len(entry)) / self._ratio(values)
            times = paths.inverse(np.where(waits <= last, waits, 0.0))
            deaths[study.causes.index(study.excess)] = np.where(waits <= last, times, np.inf)
        return deaths

    def with_ends(self, outcome: Outcome) -> Outcome:
        """The outcome, whose `cause` is among all the `ends`, with their spans and with drop-out as no death."""
        if not self.ends:
            return outcome
        followed = self.lifetimes(outcome.exit)
        last = followed.select(followed.upper == outcome.exit[followed.subject])
        ended = {name: last.select(outcome.cause[last.subject] == i) for i, name in enumerate(self.ends)}
        return outcome._replace(
            cause=np.where(outcome.cause < len(self.study.causes), outcome.cause, -1),
            at_risk={**outcome.at_risk, **dict.fromkeys(ended, followed)},
            events={**outcome.events, **ended},
        )
