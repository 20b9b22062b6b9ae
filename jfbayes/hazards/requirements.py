"""Data for which the likelihood of events is not defined. `BoundHazards` refuses them before it builds one."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.events import EventData
from jfbayes.data.records import RECURRENT, TERMINAL
from jfbayes.errors import DataError, ModelError, listing, subjects
from jfbayes.hazards import timelines
from jfbayes.hazards.bound_hazard import BoundHazard
from jfbayes.hazards.multistate.requirements import require_known_past
from jfbayes.hazards.records import Records, places
from jfbayes.hazards.spec import HazardsSpec
from jfbayes.interface.binding import by_subject
from jfbayes.interface.spec import short_call
from jfbayes.likelihood.baselines import Breslow
from jfbayes.tables.columns import find_column


def _refusals(spec: HazardsSpec, data: EventData) -> Iterator[tuple[Any, str]]:
    recurrent = [spec.hazards[name] for name in spec.event_types]
    for refused, piece in (
        (any(hazard.clock == "gap" for hazard in recurrent), "The gap clock"),
        (any(isinstance(hazard.baseline, Breslow) for hazard in recurrent), "A Breslow baseline"),
        (any(map(spec.recurs, spec.counted_types)), "previous() of an event that recurs"),
    ):
        yield data.counted and refused, f"{piece} is not supported with count=: it needs the time of each event."
    yield from _onset_refusals(spec, data)
    if data.last_alive is not None and spec.causes:
        yield from _death_refusals(spec, data)
    yield (
        spec.previous_counts() and data.unit.any(),
        (
            "previous() is not supported with unit=: an event in one unit would change the rates in the others in the "
            "middle of their rows. Make each kind of unit a type of event instead."
        ),
    )
    yield (
        data.weights is not None and spec.centre_columns,
        (
            "Centre effects are not supported with weights: the integral over a centre depends on the weights' scale, "
            "and would need the chance of sampling the centre itself. Make the centre a covariate or strata()."
        ),
    )


def _jumping(spec: HazardsSpec, names: Iterable[str], what: str) -> tuple[Any, str]:
    return (
        any(isinstance(spec.hazards[name].baseline, Breslow) for name in names),
        f"A Breslow baseline is not supported for {what}: it jumps at exact times. Use Piecewise() or Spline().",
    )


def _onset_refusals(spec: HazardsSpec, data: EventData) -> Iterator[tuple[Any, str]]:
    for name in spec.event_types:
        hazard, kinds = spec.hazards[name], places(name, data.types, RECURRENT)
        if not (any(map(data._between, kinds)) or (data.counted and hazard.once)):
            continue
        yield len(kinds) > 1, "An onset between visits cannot be pooled with other types. Give each type a hazard."
        yield not hazard.once, f"Between() is for a once-only event. Give the {name} hazard as Hazard(..., once=True)."
        yield hazard.clock == "gap", "The gap clock is not supported for an onset between visits. Leave it out."
        yield (
            data.unit.any(),
            "unit= is not supported for an onset between visits: the integral would be over all units' times at once.",
        )
        yield _jumping(spec, [name, *spec.affected_by(name)], "an onset between visits, or a hazard that it changes")


def _death_refusals(spec: HazardsSpec, data: EventData) -> Iterator[tuple[Any, str]]:
    onsets = [name for name in spec.counted_types if spec.hazards[name].once]
    yield _jumping(spec, [*spec.causes, *onsets], "deaths between contacts")
    yield (
        any(spec.recurs(name) for types in spec.previous_counts((*spec.causes, *onsets)).values() for name in types),
        (
            "previous() of an event that recurs is not supported in the hazard of deaths between contacts: nobody saw "
            "the recurrences after the last contact. It may count once-only events."
        ),
    )
    modelled = [kind for name in spec.causes for kind in places(name, data.causes, TERMINAL)]
    absent = [data.causes[kind] for kind in np.setdiff1d(data.cause[data._seen_until < data.exit], modelled)]
    yield (
        absent,
        (
            f"Deaths of {listing(absent)} lie between contacts, so they cannot count as censoring at a known time. "
            "Give terminal= a hazard for each cause."
        ),
    )


def require_suited(spec: HazardsSpec, data: Any) -> None:
    if not isinstance(data, EventData):
        raise DataError(f"A FrailtyModel takes the result of jf.read_events(...), not a {type(data).__name__}.")
    for refused, reason in _refusals(spec, data):
        if refused:
            raise ModelError(reason)


def require_after_origin(data: EventData, origin: float) -> None:
    early = data.entry < origin
    early[data.subject[data.start < origin]] = True
    if early.any():
        raise DataError(
            f"Follow-up starts before the origin, {origin:g}, for {subjects(data.ids[early])}. "
            f"Set origin= to {min(data.entry.min(), data.start.min()):g} or less."
        )


def require_possible(hazards: Mapping[str, BoundHazard], records: Records) -> None:
    data = records.data
    require_after_origin(data, records.origin)
    for name, hazard in hazards.items():
        events = records.occurrences(name)
        if hazard.process.curve.singular_at_zero and (instant := events.upper == events.zero).any():
            how = ", as read_states does with instant_stay=" if "to" in data.roles else ""
            raise DataError(
                f"Column {data.roles['stop']!r} has {records.noun(name)} at time 0 of the {hazard.spec.clock} clock "
                f"for {subjects(data.ids[events.subject[instant]])}, where a Weibull rate is 0 or infinite. Use "
                "another baseline, such as Spline() or Piecewise(), or move those events later by half the unit of "
                f"recording{how}."
            )
        if hazard.final and data.unit.any():
            _require_units_agree(hazard, records)
    _require_history(hazards, records)
    for name in getattr(records.spec.population_rates, "columns", ()):
        codes = pd.factorize(data.frame[find_column(data.frame, name, "the life table")])[0]
        by_subject(data, codes[:, None], [name], "a life table, which follows age and year on from time 0,")


def require_selected(records: Records, events: bool) -> None:
    """The rows must agree with any ascertainment rule. Without `events`, a simulation has yet to fill them in."""
    if (window := records.window) is None:
        return
    data = records.data
    some, covered, unclear = np.zeros((3, data.n_subjects), bool)
    for name in window.types:
        found = records.occurrences(name)
        some[found.subject[window.holds(found)]] = True
        covered[records.at_risk[name].within(window.start, window.stop).subject] = True
        for edge in (window.start, window.stop) if data.counted else ():
            unclear[found.subject[(found.lower < edge[found.subject]) & (edge[found.subject] < found.upper)]] = True
    column = " or ".join(dict.fromkeys(map(records.column, window.types)))
    if unclear.any():
        wrong, problem = unclear, f"column {column} counts events in a row that is only partly inside the window"
    elif not window.rule.needs_event:
        wrong, problem = some, f"column {column} has an event inside the window"
    elif not covered.all():
        wrong, problem = ~covered, "no row is at risk inside the window"
    else:
        wrong, problem = ~some & events, f"column {column} has no event inside the window (start, stop]"
    if wrong.any():
        raise DataError(
            f"The data contradict {short_call(window.rule)} for {subjects(data.ids[wrong])}: {problem}. "
            "Correct the window or the rows, or remove subjects who were not selected by this rule."
        )


def _require_history(hazards: Mapping[str, BoundHazard], records: Records) -> None:
    data = records.data
    late = timelines.opens_unit(data) & (data.start > records.origin)

    def refuse(rows: np.ndarray, need: str, remedy: str) -> None:
        if rows.any():
            raise DataError(
                f"{need} before delayed entry, but column {data.roles.get('start', data.roles.get('entry'))!r} starts "
                f"after the origin ({records.origin:g}) for {subjects(data.ids[data.subject[rows]])}. Add their "
                f"history as rows before entry=, back to the origin{remedy}."
            )

    if records.moves is not None:
        require_known_past(records.spec, records.moves, data, records.origin)
    elif any(hazard.gap for hazard in hazards.values()):
        unknown = late & (data.start >= data.entry[data.subject])
        refuse(
            unknown,
            "The gap clock needs the time of the last recurrence",
            ' or at least to that recurrence, or use clock="calendar"',
        )
    for column, types in records.spec.previous_counts().items():
        if not all(hazards[name].once for name in types):  # Whoever is at risk of those has had none.
            refuse(late, f"{column} needs the number of events", "")


def _require_units_agree(hazard: BoundHazard, records: Records) -> None:
    data, covariates = records.data, records.covariates[hazard.name]
    rows = np.lexsort((data.stop, data.start, data.subject))
    reach = pd.Series(data.stop[rows]).groupby(data.subject[rows]).cummax().to_numpy()
    overlaps = (np.diff(data.subject[rows]) == 0) & (data.start[rows][1:] < reach[:-1])
    parsed = hazard.spec.parsed
    names = [
        *hazard.names(hazard.steady),
        *(
            _named(term)
            for (_, term), shift in zip(parsed.terms, covariates.shifts, strict=True)
            for _ in shift[0].flat
        ),
        *hazard.names(hazard.moving),
        *parsed.strata[:1],
        *(label for _ in parsed.links for label in hazard.names([*hazard.steady, *hazard.moving])),
    ]
    for name, column in zip(names, covariates.stacked()[rows].T, strict=True):
        if (differs := overlaps & (np.diff(column) != 0)).any():
            raise DataError(
                f"{'Terminal' if hazard.terminal else 'Drop-out'} covariate {name!r} differs between units at the same "
                "time for "
                f"{subjects(data.ids[data.subject[rows][1:][differs]])}, but a subject has one such hazard. "
                "Keep covariates of a unit in the recurrent formula, and split all units' rows where one changes."
            )


def _named(argument: Any) -> str:
    """A special term's argument, as the formula has it."""
    return argument if isinstance(argument, str) else argument[0]
