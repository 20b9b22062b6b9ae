"""Before a fit: designs that cannot be fitted, and what else the user should know first."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from jfbayes.data import expected
from jfbayes.errors import DataError, counted, listing, subjects
from jfbayes.formulas import design as formulas
from jfbayes.formulas.links import LINKS
from jfbayes.hazards import timelines
from jfbayes.hazards.bound import BoundHazards
from jfbayes.hazards.bound_hazard import BoundHazard
from jfbayes.hazards.records import Records
from jfbayes.interface.spec import short_call
from jfbayes.likelihood.baselines import Piecewise

_FEW_EVENTS = 10


def before_fit(study: BoundHazards) -> list[str]:
    records, found = study.records, []
    if study.cure is not None:
        study.cure.require_rank()
    for hazard in {id(hazard.design): hazard for hazard in reversed([*study.hazards.values()])}.values():
        formulas.check_rank(hazard.design, hazard.matrix, hazard.design.role, with_constant=True)
    for name, hazard in study.hazards.items():
        if not len(records.occurrences(name).row):
            remedy = f"set {name}=None" if getattr(study.spec, name, None) is hazard.spec else "leave that hazard out"
            raise DataError(
                f"Column {records.column(name)} has no {records.noun(name)} at all. Check its codes, or {remedy}."
            )
        if hazard.process.curve.discrete:
            _require_risk_sets(hazard, records)
        for screen in (_empty_levels, _strata, _empty_intervals, _uncentred, _partial_history, _never_again):
            found += screen(hazard, records)
    for of_study in (_population_mismatch, _thin_frailty, _left_out, _idle_dropout, _unseen_windows):
        found += of_study(study)
    return found


def _empty_levels(hazard: BoundHazard, records: Records) -> list[str]:
    found, design, rows = [], hazard.design, records.occurrences(hazard.name).row
    for column in design.columns:
        series = records.frame_of(hazard.name, records.frame)[column]
        declared = any(re.search(rf"C\(`?{re.escape(column)}\W", label) for label in design.names)
        codes, levels = pd.factorize(series, sort=declared)
        if declared or len(levels) == 2 or not pd.api.types.is_numeric_dtype(series):
            empty = levels[np.bincount(codes[rows], minlength=len(levels)) == 0]
            if len(empty):
                found.append(
                    f"Column {column!r} has no {records.noun(hazard.name)} at level {listing(empty)}. Its hazard ratio "
                    "has no maximum likelihood estimate, and its posterior rests on the prior. Merge it with another "
                    "level."
                )
    return found


def _strata(hazard: BoundHazard, records: Records) -> list[str]:
    stratum = records.covariates[hazard.name].stratum
    if hazard.strata is None or stratum is None:
        return []
    first = hazard.matrix[np.unique(stratum, return_index=True)[1]]
    if (absorbed := (hazard.matrix == first[stratum]).all(axis=0)).any():
        raise DataError(
            f"In the {hazard.name} formula, {listing(np.array(hazard.design.names)[absorbed])} is constant within each "
            "stratum, so the strata's baselines take up its effect. Remove it, or the strata."
        )
    formulas.check_rank(hazard.design, hazard.matrix - first[stratum], f"stratified {hazard.name}", with_constant=False)
    labels = np.array(hazard.strata.labels)
    empty = labels[np.bincount(stratum[records.occurrences(hazard.name).row], minlength=len(labels)) == 0]
    text = f"There are no {records.noun(hazard.name)} in the stratum {listing(empty)}, so the data put its rate at 0."
    return [f"{text} Merge it with another."] if len(empty) else []


def _empty_intervals(hazard: BoundHazard, records: Records) -> list[str]:
    if not isinstance(hazard.spec.baseline, Piecewise):
        return []
    events, breaks = records.events(hazard.name), hazard.process.curve.breaks()
    stratum, labels = records.covariates[hazard.name].stratum, hazard.strata.labels if hazard.strata else ("",)
    counts = np.zeros((len(labels), len(breaks) + 1))
    np.add.at(
        counts,
        (0 * events.row if stratum is None else stratum[events.row], np.searchsorted(breaks, events.clock[1])),
        1,
    )
    ends = list(pairwise(["the start", *(f"{knot:g}" for knot in breaks), "the end"]))
    empty = [" to ".join(ends[i]) + (f" in {labels[s]}" if labels[s] else "") for s, i in np.argwhere(counts == 0)]
    text = f"There are no {records.noun(hazard.name)} from {listing(empty)}, so the data put that rate at 0."
    return [f"{text} Remove a knot."] if empty else []


def _uncentred(hazard: BoundHazard, records: Records) -> list[str]:
    """A varying effect bends the rate of everyone who is not at 0, so where 0 lies is part of the model."""
    columns = hazard.matrix[:, hazard.moving]
    far = (np.abs(columns.mean(axis=0)) > 2 * columns.std(axis=0)) & (columns != 0).all(axis=0)
    return [
        f"The effect of {name!r} on the {hazard.name} hazard varies with time, but its values lie far from 0, where "
        "the baseline holds. Its curve will also soak up any misfit of the baseline. Centre it, as in center(age)."
        for name in np.array(hazard.names(hazard.moving), dtype=object)[far]
    ]


def _partial_history(hazard: BoundHazard, records: Records) -> list[str]:
    data = records.data
    partial = timelines.opens_unit(data) & (data.start > records.origin)
    if (moves := records.moves) is not None:
        partial &= (moves.graph.entered & moves.open[hazard.name])[data.state]
        partial &= data.start < data.entry[data.subject]  # The others are refused.
    if not hazard.gap or not partial.any():
        return []
    if moves is not None:
        who = subjects(data.ids[data.subject[partial]])
        return [f"The gap clock of {hazard.name!r} takes the first row of {who} to start when that stay began."]
    return [
        f"History starts after the origin for {subjects(data.ids[data.subject[partial]])}. The gap clock takes "
        "each first row to start at a recurrence, and what that recurrence says about frailty is not used."
    ]


def _never_again(hazard: BoundHazard, records: Records) -> list[str]:
    if hazard.final or hazard.once or records.data.counted or records.moves is not None:
        return []
    data, tally = records.data, records.tally[hazard.name]
    after = timelines.earlier_in_unit(data, tally) > 0
    if not (after & (data.stop > data.start)).any():
        seen = "No unit is followed past its first event"
    elif tally.sum() >= 5 * _FEW_EVENTS and not tally[after].any():
        seen = "No unit has a second event"
    else:
        return []
    return [
        f"{seen} in column {records.column(hazard.name)}, but the model lets it recur, so expected counts can pass 1. "
        "If it can happen only once, use Hazard(..., once=True)."
    ]


def _require_risk_sets(hazard: BoundHazard, records: Records) -> None:
    name, curve, stratum = hazard.name, hazard.process.curve, records.covariates[hazard.name].stratum
    spans, events = records.observed(name), records.occurrences(name)

    def located(times: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return curve.located(times, None if stratum is None else stratum[rows], False)

    lower, upper = (np.sort(located(end, spans.row)[1]) for end in spans.clock)
    jump = located(events.clock[1], events.row)[0]
    alone = np.searchsorted(lower, jump, side="right") == np.searchsorted(upper, jump, side="right")
    if alone.any():
        raise DataError(
            f"Nobody is at risk at the time of the {records.noun(name)} of "
            f"{subjects(records.data.ids[events.subject[alone]])}, so a Breslow jump there is infinite. Start those "
            "rows a little earlier, or use another baseline."
        )


def _population_mismatch(study: BoundHazards) -> list[str]:
    population, data = study.spec.population_rates, study.event_table
    if population is None or study.excess is None:
        return []
    if study.ratio is not None:
        study.ratio.require_rank()
    died = study.records.ended_by(study.excess)
    return expected.cautions(population, study.population_paths(data), data, died, corrected=study.ratio is not None)


def _thin_frailty(study: BoundHazards) -> list[str]:
    records, count = study.records, study.event_table.n_subjects
    if "theta" not in study.rows:
        return []
    events = {name: records.occurrences(name).per_subject(count) for name in study.hazards}
    single = len(study.once) == len(study.hazards) - len(study.dropouts) == 1 and not study.event_table.unit.any()
    if not study.event_types or single:
        powers = " and the powers in gamma rest" if len(study.hazards) > 1 else " rests"
        return [
            f"With {'one event a subject' if single else 'deaths alone'}, a frailty is identified only by the "
            f"baseline's shape and by proportional hazards, so theta{powers} on those assumptions. Use frailty=None "
            "for an ordinary survival model."
        ]
    return [
        f"With only {counted(int(observed.sum()), 'event')}, the data can hardly tell how frailty acts on {name!r}. "
        f"Fix that power, as in fixed={{'gamma[{name}]': 1}}, or merge the type with another."
        for name, observed in events.items()
        if f"gamma[{name}]" in study.rows and observed.sum() < _FEW_EVENTS
    ]


def _idle_dropout(study: BoundHazards) -> list[str]:
    linked = {f for name in study.dropouts for f, _ in study.hazards[name].spec.parsed.derived.values()} & set(LINKS)
    # Leaving also says something of an onset that it depends on, if no visit saw when that happened.
    counted_types = {name for types in study.spec.previous_counts(study.dropouts).values() for name in types}
    if not study.dropouts or study.frail or linked or counted_types & study.records.last_free.keys():
        return []
    return [
        "Drop-out shares neither a frailty nor a link to a marker with the outcomes, so its hazard corrects nothing: "
        "it is still taken to be at random."
    ]


def _unseen_windows(study: BoundHazards) -> list[str]:
    if (window := study.records.window) is None:
        return []
    data = study.event_table
    unseen = (data.start[data.first_rows] >= window.stop) & (window.stop > study.origin)
    if not unseen.any() or study.once.issuperset(window.types):
        return []
    return [
        f"No row covers the window of {short_call(window.rule)} for {subjects(data.ids[unseen])}, so "
        "their selection is not corrected for. Start their rows at the beginning of the time that is known to be free "
        "of events."
    ]


def _left_out(study: BoundHazards) -> list[str]:
    data = study.event_table
    absent = [data.causes[cause] for cause in np.unique(data.cause[data.died & (study.records.cause < 0)])]
    if not (absent and study.causes):
        return []
    return [
        f"The model has no hazard for {listing(absent)}, so those exits count as censoring, independent of frailty. "
        "Its curves are for a world without them. Add them to terminal= for real-world risks."
    ]
