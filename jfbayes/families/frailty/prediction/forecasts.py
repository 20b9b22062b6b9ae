"""Each subject's future under a frailty model, given their record up to a landmark."""

from collections.abc import Callable

import numpy as np

from jfbayes.data import mortality
from jfbayes.data.events import EventData
from jfbayes.families.frailty.bound import BoundFrailty
from jfbayes.families.frailty.prediction.outlook import FrailtyOutlook
from jfbayes.families.frailty.prediction.rates import FrailtyRates
from jfbayes.hazards import timelines
from jfbayes.interface.study import Forecaster, Forecasts
from jfbayes.interface.time_grid import Fineness
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.frailties import History
from jfbayes.prediction import forecasts
from jfbayes.prediction.people import People


def forecaster(study: BoundFrailty, data: EventData, landmark: np.ndarray, ahead: np.ndarray, net: bool) -> Forecaster:
    known, of_subjects = forecasts.completed(study, timelines.known_at(data, landmark))
    records, landmark = study.records(known), known.exit
    data, likelihood, rates = records.data, study.likelihood_of(records, selected=False), study.spec.population_rates
    # The latest row, which ends before the landmark if that falls in a gap in risk.
    last = np.lexsort((data.stop, data.subject))[np.cumsum(np.bincount(data.subject)) - 1]

    def outlook(rows: np.ndarray) -> Callable[[Fineness], FrailtyOutlook]:
        """One person for each of `rows`, with that row's recurrent covariates and clocks. Death has the latest's."""
        owner = data.subject[rows]
        latest, start = last[owner], landmark[owner]
        counts = {n: (timelines.earlier_in_unit(data, tally) + tally)[rows] for n, tally in records.tally.items()}
        zeros = {n: np.where(own > 0, data.stop, records.rows(n).zero)[rows, None] for n, own in records.tally.items()}
        paths = mortality.for_prediction(None if net else rates, data.frame.iloc[latest], start, start + ahead.max())
        frame = data.frame.iloc[rows].reset_index(drop=True)
        factor = None if paths is None else study.population_factor(frame)
        people = People(frame, forecasts.landmarks(start), paths, None, counts, zeros, factor=factor)
        covariates = {name: own.take(rows if name in counts else latest) for name, own in records.covariates.items()}
        cure = None if records.cure is None else records.cure[latest]

        def history(values: Values) -> History:
            return likelihood.history(values).each(lambda column: column[owner])

        return lambda fineness: FrailtyOutlook(
            study, FrailtyRates(study, people._replace(fineness=fineness), covariates, cure, history)
        )

    ends = np.flatnonzero(timelines.closes_unit(data))  # Each unit goes on under its own last covariates and clock.
    whole, units = outlook(last), outlook(ends) if study.event_types and len(ends) > len(last) else None

    def made(fineness: Fineness) -> Forecasts:
        each_unit = None if units is None else (units(fineness), data.subject[ends])
        return forecasts.forecasts(study, of_subjects(likelihood), ahead, whole(fineness), each_unit)

    return made
