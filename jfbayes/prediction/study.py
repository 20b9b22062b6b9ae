"""A study of hazards that can predict: population curves, and forecasts from each subject's record up to a landmark.

Each family subclasses it, and hands the engine its `Rates`.
"""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data import mortality
from jfbayes.hazards import timelines
from jfbayes.hazards.records import Records
from jfbayes.hazards.study import HazardsStudy
from jfbayes.hazards.unknown_times.completions import complete
from jfbayes.hazards.unknown_times.mixture import Mixture
from jfbayes.interface.curves import Conditions, Predictor
from jfbayes.interface.study import Forecaster, Forecasts
from jfbayes.interface.time_grid import Resolution
from jfbayes.prediction.forecasts import forecasts
from jfbayes.prediction.people import Past, People


class PredictingStudy(HazardsStudy):
    @abstractmethod
    def _predictor(self, people: People) -> Predictor: ...

    def predictor(self, frame: pd.DataFrame, conditions: Conditions) -> Predictor:
        return self._predictor(People.of(self, frame, conditions))

    def forecasts(self, data: Any, landmark: np.ndarray, ahead: np.ndarray, net: bool) -> Forecaster:
        known = timelines.known_at(self.table_of(data), landmark)
        completions = complete(self, known, every_onset=True)  # An onset since the last visit is given a time.
        records = self.read(known if completions is None else completions.data, selected=False)
        table, exact = records.data, self.likelihood_of(records)
        likelihood = exact if completions is None else Mixture.of(exact, completions)
        # The latest row, which ends before the landmark if that falls in a gap in risk.
        latest = np.lexsort((table.stop, table.subject))[np.cumsum(np.bincount(table.subject)) - 1]
        whole = self._going_on(records, exact, latest, latest, ahead.max(), net)
        ends, units = np.flatnonzero(timelines.closes_unit(table)), None
        if self.event_types and len(ends) > len(latest):  # Each unit goes on under its own last covariates and clock.
            units = self._going_on(records, exact, ends, latest, ahead.max(), net)

        def made(resolution: Resolution) -> Forecasts:
            each_unit = units and (self._predictor(units._replace(resolution=resolution)), table.subject[ends])
            return forecasts(self, likelihood, ahead, self._predictor(whole._replace(resolution=resolution)), each_unit)

        return made

    def _going_on(
        self, records: Records, likelihood: Any, rows: np.ndarray, latest: np.ndarray, horizon: float, net: bool
    ) -> People:
        """One person for each of these rows. Unless `net`, the population's mortality counts up to the `horizon`."""
        data, owner = records.data, records.data.subject[rows]
        counts = {name: (timelines.earlier_in_unit(data, tally) + tally)[rows] for name, tally in records.tally.items()}
        timed = (name for name, hazard in self.hazards.items() if hazard.gap)
        zeros = {n: np.where(records.restarts(n), data.stop, records.zeros(n))[rows, None] for n in timed}
        state = None if self.moves is None else data._next_state[rows]
        frame, of_subject = (data.frame.iloc[chosen].reset_index(drop=True) for chosen in (rows, latest[owner]))
        start = data.exit[owner]
        shared = np.ptp(start) == 0  # All can then share a grid.
        people = People(
            frame,
            start[: 1 if shared else None, None],
            past=Past(records, likelihood, owner, of_subject, counts, zeros, state),
            end=start[: 1 if shared else None, None] + horizon,
        )
        if net or (rates := self.spec.population_rates) is None:
            return people
        paths = mortality.for_prediction(rates, of_subject, start, start + horizon)
        return people._replace(paths=paths, factor=self.population_factor(frame))
