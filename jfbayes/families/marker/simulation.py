"""Measurements and deaths for a marker study's own subjects, given that each was alive at entry."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from jfbayes.data.records import TERMINAL, in_copies
from jfbayes.data.spans import Spans, repeats
from jfbayes.families.marker.bound import BoundMarkerModel
from jfbayes.families.marker.continuation import MarkerContinuation
from jfbayes.families.marker.likelihood import loadings
from jfbayes.families.marker.residuals import MarkerResiduals
from jfbayes.interface.continuation import Followed
from jfbayes.interface.replicator import Measurements, Outcome, Replicator
from jfbayes.likelihood.arrays import Values
from jfbayes.randomness import normal_above


class PlannedVisits(NamedTuple):
    subject: np.ndarray
    row: np.ndarray  # Of the table, with the covariates.
    time: np.ndarray
    fixed: np.ndarray
    random: np.ndarray


class MarkerOutcome(NamedTuple):
    exit: np.ndarray
    died: np.ndarray
    attended: np.ndarray  # Which visits took place.
    y: np.ndarray  # At every visit, attended or not.


def planned_visits(study: BoundMarkerModel) -> PlannedVisits:
    """The real visits, and for those who died, further ones at their usual spacing until the study's end."""
    data, rows = study.data, study.measured
    subject, time = data.subject[rows], data.time[rows]
    gaps = np.diff(time)[np.diff(subject) == 0]
    last = np.flatnonzero(np.append(np.diff(subject) != 0, True))
    first = np.append(0, last[:-1] + 1)
    if not (gaps > 0).any() or not data.died[subject].any():
        return PlannedVisits(subject, rows, time, study.x["marker"], study.x["random"])
    typical = np.median(gaps[gaps > 0])
    spacing = np.where(
        last - first >= 2, np.maximum((time[last] - time[first]) / np.maximum(last - first, 1), typical / 4), typical
    )
    missed = (data.exit[subject[last]] - time[last]) // spacing
    counts = np.clip((data.exit.max() - time[last]) // spacing - missed, 0, 500).astype(int) * data.died[subject[last]]
    owner, number = repeats(counts)
    later = time[last][owner] + (missed[owner] + number + 1) * spacing[owner]
    x = study.matrices_at(data.frame.iloc[rows[last][owner]], later)
    real = (subject, rows, time, study.x["marker"], study.x["random"])
    further = (subject[last][owner], rows[last][owner], later, x["marker"], x["random"])
    order = np.argsort(np.append(subject, further[0]), kind="stable")
    return PlannedVisits(*(np.concatenate(both)[order] for both in zip(real, further, strict=True)))


def _entry_score(study: BoundMarkerModel, values: Values) -> np.ndarray:
    return (study.spec.scale.forward(study.data.entry) - study.x["survival"] @ values["survival"]) / values[
        "sigma_survival"
    ]


def selection_probability(study: BoundMarkerModel, values: Values) -> np.ndarray:
    return np.exp(log_ndtr(-_entry_score(study, values)))


def run(
    study: BoundMarkerModel, visits: PlannedVisits, values: Values, censoring: np.ndarray, rng: np.random.Generator
) -> MarkerOutcome:
    data, load = study.data, loadings(values)
    mean = study.x["survival"] @ values["survival"]
    # Whatever the likelihood assumes, nobody who died before entry can be in a table.
    score = normal_above(rng, _entry_score(study, values))
    death = np.maximum(
        study.spec.scale.inverse(mean + values["sigma_survival"] * score), np.nextafter(data.entry, np.inf)
    )
    effects = np.column_stack([rng.standard_normal((data.n_subjects, len(load))), score]) @ load.T
    y = visits.fixed @ values["marker"] + (visits.random * effects[visits.subject]).sum(axis=1)
    exit = np.minimum(death, censoring)
    return MarkerOutcome(
        exit, death <= censoring, visits.time <= exit[visits.subject], rng.normal(y, values["sigma_marker"])
    )


class MarkerReplicator(Replicator):
    def __init__(self, study: BoundMarkerModel) -> None:
        self.study, self.visits, data = study, planned_visits(study), study.data
        seen = Measurements(data.subject[study.measured], data.time[study.measured], study.y)
        self.real, self.cut_short = self._outcome(data.exit, data.died, seen), data.died

    def _outcome(self, exit: np.ndarray, died: np.ndarray, seen: Measurements) -> Outcome:
        everyone = np.arange(len(exit))
        lives = Spans(everyone, everyone, self.study.data.entry, exit, np.zeros(len(exit)))
        deaths = {TERMINAL: lives.select(died)}
        return Outcome(exit, died - 1, {TERMINAL: lives}, deaths, {self.study.spec.response: seen})

    def continued(self, followed: Followed) -> MarkerContinuation:
        return MarkerContinuation(self.study, followed)

    def residuals(self, values: Values) -> MarkerResiduals:
        return MarkerResiduals(self.study, values)

    def repeated(self, copies: int) -> "MarkerReplicator":
        study, data = self.study, self.study.data
        x = {role: np.tile(matrix, (copies, 1)) for role, matrix in study.x.items()}
        measured = in_copies(study.measured, len(data.time), copies)
        return MarkerReplicator(study.over(data._repeated(copies), np.tile(study.y, copies), measured, x))

    def recorded(self, outcome: Outcome) -> BoundMarkerModel:
        """A subject's first row is not a visit, so that those with no measurement are still there."""
        study, data, visits = self.study, self.study.data, self.visits
        attended = visits.time <= outcome.exit[visits.subject]
        subject = np.append(np.arange(data.n_subjects), visits.subject[attended])
        order = np.argsort(subject, kind="stable")
        table = dataclasses.replace(
            data,
            frame=data.frame.take(np.append(data.first_rows, visits.row[attended])[order]).reset_index(drop=True),
            subject=subject[order],
            time=np.append(np.full(data.n_subjects, np.nan), visits.time[attended])[order],
            exit=outcome.exit,
            cause=outcome.cause,
        )
        x = study.x | {"marker": visits.fixed[attended], "random": visits.random[attended]}
        y = outcome.measurements[study.spec.response].value
        return study.over(table, y, np.flatnonzero(order >= data.n_subjects), x)

    def run(self, values: Values, censoring: np.ndarray, rng: np.random.Generator) -> Outcome:
        exit, died, attended, y = run(self.study, self.visits, values, censoring, rng)
        seen = Measurements(self.visits.subject[attended], self.visits.time[attended], y[attended])
        return self._outcome(exit, died, seen)
