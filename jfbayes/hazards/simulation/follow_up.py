"""A study's own design: when each subject would have been followed, had no outcome cut it short."""

import numpy as np

from jfbayes.data.spans import Spans
from jfbayes.hazards import timelines
from jfbayes.hazards.bound import BoundHazards


class PlannedFollowUp:
    def __init__(self, study: BoundHazards) -> None:
        self.study, self.records, self.data = study, study.own, study.own.data
        self.paths = None if study.excess is None else study.population_paths(self.data)
        data, spent = (
            self.data,
            sum((self.records.tally[name] for name in study.once), np.zeros(len(self.data.stop))) > 0,
        )
        # The rows that would have gone on, but for the outcome that ends them.
        self.open_ended = timelines.closes_unit(data) & (spent | (data.stop == data.exit[data.subject]))
        self.cut_short = self.records.cause >= 0
        self.cut_short[data.subject[self.open_ended & spent & (data.stop == data.exit[data.subject])]] = True

    def rows(self, censoring: np.ndarray) -> Spans:
        """The table's rows, with those that an outcome cut short carried on."""
        rows = timelines.rows(self.data)
        return rows._replace(upper=np.where(self.open_ended, censoring[rows.subject], rows.upper))

    def lifetimes(self, censoring: np.ndarray) -> Spans:
        """From entry to `censoring`, for the hazards of death."""
        spans = self.records.at_risk[self.study.causes[0]]
        last = np.append(np.diff(spans.subject) != 0, True)
        return spans._replace(upper=np.where(last, censoring[spans.subject], spans.upper)).within(
            self.data.entry, censoring
        )
