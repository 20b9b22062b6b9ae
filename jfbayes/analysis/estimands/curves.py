"""Predicted curves for new covariates: standardised or not, contrasted or not, with intervals."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.analysis import groups, wording
from jfbayes.analysis.draws import Draws, require_cells
from jfbayes.analysis.estimands import shortcuts
from jfbayes.analysis.estimands.base import Estimand, Scope, Side
from jfbayes.analysis.estimands.mean_events import MeanEvents
from jfbayes.analysis.estimands.shortcuts import Cohorts, Shares
from jfbayes.analysis.estimands.survival import Survival
from jfbayes.analysis.estimands.trajectory import Trajectory
from jfbayes.errors import DataError, ModelError, require_choice, warn
from jfbayes.interface.curves import Conditions, Outlook
from jfbayes.interface.spec import require_time
from jfbayes.interface.study import Study
from jfbayes.likelihood.arrays import Quantity
from jfbayes.tables.columns import find_column, fold, numbers
from jfbayes.tables.files import as_frame


def time_vector(times: Any, argument: str = "times") -> np.ndarray:
    try:
        vector = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        vector = np.array([np.nan])
    if vector.ndim != 1 or not len(vector) or not (np.isfinite(vector) & (vector >= 0)).all():
        raise ModelError(f"{argument} must be a number or a list of numbers, none negative or missing, not {times!r}.")
    return vector


def warn_past_data(study: Study, times: np.ndarray) -> None:
    if times.max() > (end := study.data.exit.max()):
        warn(f"The data end at time {end:g}. Predictions up to {times.max():g} extrapolate the model beyond them.")


@dataclass(frozen=True)
class Request:
    """A curve as the user asked for it. `Fit.survival` describes the fields."""

    estimand: Estimand
    newdata: Any = None
    times: Any = None
    alive_at: float | None = None
    average: bool = False
    weights: Any = None
    versus: Any = None
    contrast: str = "difference"
    frailty: Any = None
    net: bool | None = None
    event: str | None = None
    cause: str | None = None
    treatment: str | None = None

    def __post_init__(self) -> None:
        require_choice("contrast", self.contrast, ("difference", "ratio"))
        require_time("alive_at", self.alive_at)


class Curve:
    """A request resolved against a study: its rows, its times, and its value as a function of the parameters."""

    def __init__(self, study: Study, request: Request) -> None:
        self.study, self.request, self.estimand = study, request, request.estimand
        self.scope = Scope(
            study, request.event, request.cause, self.estimand.net if request.net is None else request.net
        )
        self.start = study.origin if request.alive_at is None else float(request.alive_at)
        if self.start < study.origin:
            raise ModelError(f"alive_at={self.start:g} is before the model's origin, {study.origin:g}.")
        self.times = self._times()
        self.average = request.average or request.newdata is None or request.treatment is not None
        self.frame, self.cost = self._frame(request.newdata), 0.0
        self.unseen: tuple[str, ...] = ()
        self.arms = None if request.treatment is None else groups.Arms.of(study, request.treatment, request.versus)
        self.cohorts = self._sides()
        self.quantity = self._quantity([each.side for each in self.cohorts])

    def _quantity(self, sides: list[Side]) -> Quantity:
        if len(sides) == 1:
            return self.estimand.of(self.scope, sides[0], self.times[None])
        combine = np.subtract if self.request.contrast == "difference" else np.divide
        return self.estimand.contrast(self.scope, (sides[0], sides[1]), self.times[None], combine)

    def shortcut(self, draws: Draws) -> Quantity:
        """The quantity; for a standardised curve, from a few rows that stand for them all, if such are found."""
        if not self.average:
            return self.quantity
        return shortcuts.condensed(draws, self.cost, self.cohorts, self._quantity, self.estimand.additive)

    def _sides(self) -> list[Cohorts]:
        weights, versus = self._weights(self.frame), self.request.versus
        if (arms := self.arms) is not None:
            return [self._side(arms.given_to(self.frame, own), weights, len(own)) for own in arms.sides]
        if versus is None:
            return [self._side(self.frame, weights)]
        other = self._frame(versus)
        if not self.average and len(other) not in (1, len(self.frame)):
            raise DataError(
                f"versus has {len(other)} rows, but needs one, or one for each of newdata's {len(self.frame)}."
            )
        own = self._weights(other) if weights is not None and len(other) > 1 else None
        return [self._side(self.frame, weights), self._side(other, own)]

    def _times(self) -> np.ndarray:
        request, end = self.request, self.study.data.exit.max()
        if not self.estimand.timed:
            return np.array([self.start])
        if request.times is None:
            return np.linspace(self.start, max(end, self.start), self.estimand.points)[
                int(not self.estimand.from_start) :
            ]
        times = time_vector(request.times)
        if times.min() < self.start:
            name = "the model's origin" if request.alive_at is None else "alive_at"
            raise ModelError(
                f"times starts at {times.min():g}, before {name}, {self.start:g}. Times are on the data's own clock."
            )
        warn_past_data(self.study, times)
        return times

    def _frame(self, source: Any) -> pd.DataFrame:
        data = self.study.data
        frame = data.frame.iloc[data.first_rows] if source is None else as_frame(source)
        if not len(frame):
            raise DataError("newdata has no rows. Give one row for each curve.")
        return frame.reset_index(drop=True)

    def _weights(self, frame: pd.DataFrame) -> np.ndarray | None:
        """The user's; or those of a weighted fit, for its own subjects and for rows that have its column of weights."""
        given, own = self.request.weights, self.study.data.roles.get("weights")
        if not self.average and given is not None:
            raise ModelError("weights= is for a standardised curve. Add average=True.")
        if given is None and self.average and own in self.frame.columns:
            given = own
        if given is None:
            return None
        sampled = numbers(frame, own, "the weights") if isinstance(given, Mapping) and own in frame.columns else None
        return groups.row_weights(frame, given, sampled)

    def _side(self, frame: pd.DataFrame, weights: np.ndarray | None, cohorts: int = 1) -> Cohorts:
        """The frame holds this many cohorts, one after another, each with these weights."""
        codes = groups.patterns(frame, self._columns(frame))  # Equal rows are predicted once.
        frame = frame.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True)
        totals = [np.bincount(own, weights) for own in np.split(codes, cohorts)]
        # Rows with no share are left out, since their parts may be infinite.
        shares = [(np.flatnonzero(own), own[own > 0] / own.sum()) for own in totals]
        require_cells(
            8 * len(frame) * (len(self.times) + 64),
            "Each draw of this prediction",
            "Use a sample of the rows, or fewer times.",
        )
        outlook, estimand = self._outlook(frame), self.estimand
        self.cost += len(frame) * (len(self.times) + estimand.integrals) * outlook.cost(estimand.counting)
        self.unseen = tuple(dict.fromkeys(self.unseen + outlook.unseen))

        def narrowed(rows: np.ndarray, own: list[Shares]) -> Side:
            return Side(self._outlook(frame.iloc[rows].reset_index(drop=True)), partial(self._pooled, own))

        gather = partial(self._pooled, shares) if self.average else lambda parts: parts[..., codes, :]
        return Cohorts(Side(outlook, gather), shares, narrowed)

    def _outlook(self, frame: pd.DataFrame) -> Outlook:
        request = self.request
        given = None if request.frailty is None else tuple(time_vector(request.frailty, "frailty"))
        return self.study.outlook(frame, Conditions(request.alive_at, self.times.max(), self.scope.net, given))

    def _pooled(self, shares: list[Shares], parts: np.ndarray) -> np.ndarray:
        return np.concatenate([self.estimand.pooled(parts[..., rows, :], own) for rows, own in shares], axis=-2)

    def _columns(self, frame: pd.DataFrame) -> list[str]:
        """The frame's columns that this curve depends on."""
        used, present = self.study.columns(self.scope.net, self.estimand.markers), set(map(fold, frame.columns))
        used |= {column: "the centres" for column in self.study.optional_columns() if fold(column) in present}
        return list(dict.fromkeys(find_column(frame, column, role) for column, role in used.items()))

    def draws(self, draws: Draws, count: int | None) -> Draws:
        """As many as this curve can afford, with what else it needs."""
        return draws.thinned(count, self.cost).with_unseen(self.unseen)

    def label(self) -> str:
        request, estimand, scope = self.request, self.estimand, self.scope
        name = estimand.label(scope) if request.versus is None else estimand.contrast_label(scope, request.contrast)
        return name + ", in a new centre" * bool(self.unseen and self._all_new())

    def _all_new(self) -> bool:
        return not set(map(fold, self.study.optional_columns())) & set(map(fold, self.frame.columns))

    def row_names(self) -> list[str]:
        if self.arms is not None:
            return self.arms.names()
        if self.average:
            return ["standardised"]
        columns = self._columns(self.frame)
        varied = [column for column in columns if self.frame[column].nunique(dropna=False) > 1] or columns
        return [
            ", ".join(f"{c} = {self.frame[c].iloc[i]}" for c in varied) or "all"
            for i in range(min(len(self.frame), 50))
        ]


def predict(draws: Draws, request: Request, level: float, count: int | None) -> pd.DataFrame:
    curve = Curve(draws.study, request)
    chosen = curve.draws(draws, count)
    summary = chosen.summarise(curve.quantity, level, curve.shortcut(chosen))
    if request.estimand.infinite and not all(
        np.isfinite(each[:, curve.times > curve.start]).all() for each in summary.values()
    ):
        warn(request.estimand.infinite)
    rows, times = np.indices(summary["lower"].shape)
    table = pd.DataFrame(
        {"row": rows.ravel(), "time": curve.times[times.ravel()]} | {k: v.ravel() for k, v in summary.items()}
    )
    if curve.arms is not None:
        groups.label(table, curve.arms.column, curve.arms.levels.iloc[curve.arms.sides[0]])
    table.attrs = {
        "label": curve.label(),
        "time_label": wording.time_label(draws.study.data),
        "rows": curve.row_names(),
        "level": level,
    }
    return table if request.estimand.timed else table.drop(columns="time")


def summing_up(study: Study) -> dict[str, dict[str, Any]]:
    """The curves that sum up a model: by name, the fields of each one's request."""
    found: dict[str, dict[str, Any]] = {"survival": {"estimand": Survival()}} if study.causes else {}
    found |= {
        wording.tagged("mean_events", name): {
            "estimand": MeanEvents(),
            "event": name if len(study.event_types) > 1 else None,
        }
        for name in study.event_types
    }
    several = len(study.markers) > 1
    return found | {f"trajectory{f'[{m}]' * several}": {"estimand": Trajectory(marker=m)} for m in study.markers}
