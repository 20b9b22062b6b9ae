"""Each subject's future under a frailty model, given their record up to a landmark."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jfbayes.data import mortality
from jfbayes.data.events import EventData
from jfbayes.data.records import RECURRENT, TERMINAL
from jfbayes.families.frailty.bound import BoundFrailty
from jfbayes.families.frailty.likelihood import JointLikelihood
from jfbayes.families.frailty.prediction.people import Past, People
from jfbayes.hazards import timelines
from jfbayes.hazards.records import Records
from jfbayes.interface.curves import POPULATION, Outlook
from jfbayes.interface.study import Forecasts
from jfbayes.likelihood.arrays import Quantity
from jfbayes.prediction.new_centres import NEW_CENTRE_POINTS, over_new_centres


def _people(
    records: Records, likelihood: JointLikelihood, rows: np.ndarray, latest: np.ndarray, paths: object
) -> People:
    """One person for each of `rows`, with that row's recurrent covariates and clocks. Death has `latest`'s."""
    data, owner = records.data, records.data.subject[rows]
    counts = {name: (timelines.earlier_in_unit(data, tally) + tally)[rows] for name, tally in records.tally.items()}
    zeros = {
        name: np.where(tally > 0, data.stop, records.rows(name).zero)[rows, None]
        for name, tally in records.tally.items()
    }
    past = Past(lambda values: likelihood.history(values).each(lambda column: column[owner, None]), counts, zeros)
    covariates = {name: own.take(rows if name in counts else latest) for name, own in records.covariates.items()}
    cure = None if records.cure is None else records.cure[latest]
    return People(
        data.frame.iloc[rows].reset_index(drop=True), covariates, cure, data.exit[owner, None], paths, past=past
    )


def forecasts(
    study: BoundFrailty,
    outlook: Callable[[People], Outlook],
    data: EventData,
    landmark: np.ndarray,
    ahead: np.ndarray,
    net: bool,
) -> Forecasts:
    records = study.records(timelines.known_at(data, landmark))
    data, likelihood, times = records.data, study.likelihood_of(records, selected=False), landmark[:, None] + ahead
    # The latest row, which ends before the landmark if that falls in a gap in risk.
    last = np.lexsort((data.stop, data.subject))[np.cumsum(np.bincount(data.subject)) - 1]
    rates = None if net else study.spec._rates
    paths = mortality.for_prediction(rates, data.frame.iloc[last], landmark, times.max(axis=1))
    ends = np.flatnonzero(timelines.closes_unit(data))  # Each unit goes on under its own last covariates and clock.
    owner, people = data.subject[ends], _people(records, likelihood, last, last, paths)
    units = None
    if study.event_types and len(ends) > len(last):
        paths = paths and mortality.paths(rates, data.frame.iloc[last[owner]])  # type: ignore[arg-type]
        units = _people(records, likelihood, ends, last[owner], paths)
    whole = outlook(people)

    def quantities(cells: int | None) -> dict[str, Quantity]:
        everyone = whole if cells is None else outlook(people._replace(cells=cells))
        each_unit = everyone if units is None else outlook(units._replace(cells=cells))
        found = _quantities(study, everyone, each_unit, times, owner)
        return {n: over_new_centres(q, likelihood, whole.unseen) for n, q in found.items()} if whole.unseen else found

    cost = 70 * whole.cost(counting=True) * (NEW_CENTRE_POINTS if whole.unseen else 1)
    return Forecasts(quantities(None), cost, [partial(quantities, cells) for cells in (3, 6, 12)])


def _quantities(
    study: BoundFrailty, whole: Outlook, units: Outlook, times: np.ndarray, owner: np.ndarray
) -> dict[str, Quantity]:
    quantities = {}
    if study.causes:
        quantities["death"] = whole.incidence(times, [*study.causes, POPULATION])
    for name in study.causes if study.causes != (TERMINAL,) else ():
        quantities[f"death[{name}]"] = whole.incidence(times, [name, *[POPULATION] * (name == study.excess)])
    if study.event_types:
        first = np.searchsorted(owner, np.arange(len(times)))
        by_type = {name: _summed([units.mean_events(times[owner], name)], first) for name in study.event_types}
        quantities["recurrences"] = _summed(list(by_type.values()), np.arange(len(times)))
        quantities |= {f"recurrences[{name}]": each for name, each in by_type.items() if name != RECURRENT}
    return quantities


def _summed(quantities: list[Quantity], first: np.ndarray) -> Quantity:
    return lambda values: np.add.reduceat(np.sum([quantity(values) for quantity in quantities], axis=0), first)
