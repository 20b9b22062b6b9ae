"""Whose future is wanted: settings of the covariates, or subjects with a record up to a landmark."""

import numpy as np
import pandas as pd

from jfbayes.data import mortality
from jfbayes.data.records import RECURRENT, TERMINAL
from jfbayes.errors import ModelError
from jfbayes.families.linked import measurements
from jfbayes.families.linked.bound import BoundJoint
from jfbayes.families.linked.likelihood.record_terms import Evidence
from jfbayes.families.linked.prediction.effect_nodes import Known
from jfbayes.families.linked.prediction.outlook import LinkedOutlook, People, cells
from jfbayes.interface.curves import POPULATION, Conditions
from jfbayes.interface.study import Forecasts
from jfbayes.interface.time_grid import TimeGrid
from jfbayes.likelihood.arrays import Values
from jfbayes.likelihood.frailties import FAMILIES
from jfbayes.prediction.new_centres import over_new_centres


def population(study: BoundJoint, frame: pd.DataFrame, conditions: Conditions) -> LinkedOutlook:
    given, count = conditions.frailty, len(frame)
    if given is not None and not study.frail and given != (1.0,):
        raise ModelError("This model has no frailty. Leave out frailty=.")
    if given is not None and (len(given) > 1 or given[0] <= 0):
        raise ModelError("frailty must be one positive multiplier, such as 1.")
    start = np.array([[study.origin if conditions.alive_at is None else conditions.alive_at]])
    rates = None if conditions.net else study.spec._events._rates

    def known(values: Values) -> Known:
        frailty = study.likelihood.frailty(values) if given is None else FAMILIES[None](values, ())
        evidence = Evidence({name: term(values) for name, term in lived.items()})
        return Known(study.likelihood.prior(values, count), evidence, frailty)

    tables = {name: hazard.table(frame, frame) for name, hazard in study.hazards.items()}
    paths = mortality.for_prediction(rates, frame, start[0], conditions.end)
    people, lived = People(tables, start, known, paths, given[0] if given else 1.0), {}
    if study.spec.delayed_entry == "adjust" and start > study.origin:
        for name in (*study.causes, *sorted(study.once)):
            edges = TimeGrid(np.array([[study.origin]]), start, study.hazards[name].cuts).times[:, ::2]
            lived[name] = cells(study, name, people, np.repeat(edges, count, axis=0))
    return LinkedOutlook(study, people)


def forecasts(
    study: BoundJoint, data: measurements.Data, landmark: np.ndarray, ahead: np.ndarray, net: bool
) -> Forecasts:
    cohort = study.cohort(measurements.known_at(study.events_of(data), landmark))
    likelihood, past, times = study.likelihood_of(cohort), cohort.records.data, landmark[:, None] + ahead
    last = np.cumsum(np.bincount(past.subject)) - 1  # Each subject goes on under their latest covariates.
    rates = None if net else study.spec._events._rates
    people = People(
        {name: table.take(last) for name, table in cohort.tables.items()},
        landmark[:, None],
        lambda values: Known.of(likelihood, values),
        mortality.for_prediction(rates, past.frame.iloc[last], landmark, times.max(axis=1)),
        spent={name: np.bincount(past.subject, cohort.records.tally[name]) > 0 for name in study.once},
    )
    outlook, quantities = LinkedOutlook(study, people), {}
    if study.causes:
        quantities["death"] = outlook.incidence(times, [*study.causes, POPULATION])
    for name in study.causes if study.causes != (TERMINAL,) else ():
        quantities[f"death[{name}]"] = outlook.incidence(times, [name, *[POPULATION] * (name == study.excess)])
    if by_type := {name: outlook.mean_events(times, name) for name in study.event_types}:
        quantities["recurrences"] = lambda values: np.sum([each(values) for each in by_type.values()], axis=0)
        quantities |= {f"recurrences[{name}]": each for name, each in by_type.items() if name != RECURRENT}
    if outlook.unseen:
        quantities = {name: over_new_centres(each, likelihood, outlook.unseen) for name, each in quantities.items()}
    return Forecasts(quantities, 70 * outlook.cost(counting=True) * (10 if outlook.unseen else 1))
