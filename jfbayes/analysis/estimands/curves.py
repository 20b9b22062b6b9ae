"""Predicted curves for new covariates: standardised or not, contrasted or not, with intervals.

A fit's curve methods, `contrasts` and the report call it.
"""

from collections.abc import Callable, Mapping
from copy import copy
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.analysis import groups, wording
from jfbayes.analysis.draws import Draws, Prediction, require_cells, tails
from jfbayes.analysis.estimands import adaptive_accuracy, cautions, thresholds
from jfbayes.analysis.estimands.adaptive_accuracy import Watcher, WeightedRows
from jfbayes.analysis.estimands.by_chain import ByChain
from jfbayes.analysis.estimands.quantities.base import Scope, Side
from jfbayes.analysis.estimands.quantities.mean_events import MeanEvents
from jfbayes.analysis.estimands.quantities.survival import Survival
from jfbayes.analysis.estimands.quantities.trajectory import Trajectory
from jfbayes.analysis.estimands.request import Request, curve_times, start_of, time_vector, warn_past_data
from jfbayes.analysis.estimands.settings import CONTROL, SAME, Settings
from jfbayes.data.records import run_starts
from jfbayes.data.withheld import with_records
from jfbayes.errors import DataError, ModelError, warn
from jfbayes.interface.curves import Conditions, Curves
from jfbayes.interface.study import Study
from jfbayes.interface.time_grid import FULL, Resolution
from jfbayes.tables.columns import find_column, fold, numbers

_OUTLINE = 12
_NO_SHARE = 1e-6  # Imputed values that are less likely than this can have rates that no grid holds.


class PlannedPrediction(NamedTuple):
    draws: Draws
    cheap: Prediction
    full: Prediction

    def evaluate(self) -> np.ndarray:
        return self.draws.evaluate(self.cheap)

    def summarise(self, level: float, threshold: Any = None, ratios: Any = False) -> dict[str, np.ndarray]:
        return self.draws.summarise(self.cheap, level, self.full, threshold, ratios)

    def on(self, chosen: ByChain) -> "PlannedPrediction":
        return self._replace(draws=chosen.draws(self.draws.unseen))


Build = Callable[[list[Side]], Curves]


class Group(NamedTuple):
    """One side of a curve."""

    settings: Settings  # Equal people are predicted once.
    codes: np.ndarray  # Everyone's place among them.
    cohorts: list[WeightedRows]


class RequestedCurve:
    """A request resolved against a study: its people, its times, and its value as a function of the parameters."""

    def __init__(self, draws: Draws, request: Request) -> None:
        study = draws.study
        self.study, self.request, self.estimand = study, request, request.estimand
        self.scope = Scope(
            study, request.event, request.cause, self.estimand.net if request.net is None else request.net
        )
        self.start = start_of(study, request.alive_at)
        if request.leaving and not study.dropouts:
            raise ModelError(
                "This model has no hazard of drop-out, so it cannot say who leaves. Read the data with dropout=, and "
                "give the model dropout= too."
            )
        self.times = self._times()
        self.average = request.average or request.newdata is None or request.treatment is not None
        people, self._copies = request.newdata, None
        if people is None:
            data, owner, shares = study.copies(with_records(study.data, "A curve with no newdata"))
            people = data.frame.iloc[data.first_rows]
            if (graph := study.terms.graph) and study.terms.first_states_seen() == "enough":
                people = people.drop(columns=graph.column)  # A late entrant's first state is not that at the origin.
            if study.imputed:
                with np.errstate(all="ignore"):
                    typical_shares = shares(draws.typical())
                self._copies = owner, typical_shares * (typical_shares > _NO_SHARE)
        self.settings = Settings.of(people)
        self.frame, self.unseen = self.settings.first, tuple[str, ...]()
        self.arms = None if request.treatment is None else groups.Arms.of(study, request.treatment, request.versus)
        self.groups = self._groups()
        self.cohorts = [shares for group in self.groups for shares in group.cohorts]

    def _curves(self, sides: list[Side]) -> Curves:
        if len(sides) == 1:
            return self.estimand.of(self.scope, sides[0], self.times[None])
        combine = np.subtract if self.request.contrast == "difference" else np.divide
        return self.estimand.contrast(self.scope, (sides[0], sides[1]), self.times[None], combine)

    def prediction(
        self, build: Build | None, cohorts: list[WeightedRows], resolution: Resolution, watcher: Watcher | None = None
    ) -> Prediction:
        """What `build` makes of the sides, by default the estimand, with these rows in each cohort."""
        numbered = enumerate(cohorts)
        sides = [
            self._side(group, dict(islice(numbered, len(group.cohorts))), resolution, watcher) for group in self.groups
        ]
        curves, predictors = (build or self._curves)(sides), [side.predictor for side in sides]
        self.unseen = tuple(dict.fromkeys(name for predictor in predictors for name in predictor.unseen))
        work, error = (
            sum(predictor.work() for predictor in predictors),
            max(predictor.error for predictor in predictors),
        )
        overhead = sum(predictor.overhead() for predictor in predictors)
        return Prediction(curves, work, error, overhead, max(predictor.small_error for predictor in predictors))

    def planned(
        self, draws: Draws, count: int | None, build: Build | None = None, usual: Any = (200, 1000)
    ) -> PlannedPrediction:
        """The cheapest accurate version, with as many draws as it can afford."""
        make = partial(self.prediction, build)
        self._require_room(len(draws.thinned(count, np.inf, usual)))
        full = make(self.cohorts, FULL)
        unseen, wanted = self.unseen, draws.thinned(count, usual=usual)
        trials = adaptive_accuracy.trial_draws(draws, wanted, full).with_unseen(unseen)
        if self.average:
            outline = None if build else partial(self._outline().prediction, None)
            cheap = adaptive_accuracy.standardised(trials, make, self.cohorts, full, outline)
        else:
            cheap = adaptive_accuracy.coarsened(trials, partial(make, self.cohorts), full)
        self.unseen = unseen  # The few rows may all be of known centres.
        require_cells(
            int(cheap.work) // 50, "Each draw of this prediction", "Use a sample of the rows, or fewer times."
        )
        self._require_room(len(used := draws.thinned(count, cheap.cost, usual)))
        return PlannedPrediction(used.with_unseen(unseen), cheap, full)

    def _outline(self) -> "RequestedCurve":
        """The same curve at a dozen of its times, which crowd at the start, where it bends most."""
        outline, times = copy(self), np.unique(self.times)
        if len(times) > _OUTLINE:
            outline.times = times[np.unique(np.ceil((len(times) - 1) * np.linspace(0, 1, _OUTLINE) ** 2).astype(int))]
        return outline

    def _require_room(self, draws: int) -> None:
        curves = len(self.groups[0].cohorts) if self.average else len(self.frame)
        require_cells(draws * curves * len(self.times), "This prediction", "Ask for fewer rows, times or draws.")
        rows = sum(len(rows) for rows, _ in self.cohorts)
        require_cells(
            rows * len(self.times), "Each draw of this prediction", "Use a sample of the rows, or fewer times."
        )

    def cautions(self) -> list[str]:
        end = self.times.max() if self.estimand.timed else cautions.median_exit(self.study)
        beyond = [] if self.request.newdata is None else self.study.terms.beyond(self.settings.frame)
        given = self.request.initial is not None or self._names_first_state()
        unseen_start = [] if given else cautions.of_first_states(self.study)
        return [*cautions.of_curve(self.study, self.start, max(end, self.start)), *unseen_start, *beyond]

    def _names_first_state(self) -> bool:
        graph, columns = self.study.terms.graph, map(fold, self.frame.columns)
        return graph is not None and self.request.newdata is not None and fold(graph.column) in columns

    def _groups(self) -> list[Group]:
        weights, versus = self._weights(self.frame, self._copies), self.request.versus
        if (arms := self.arms) is not None:
            return [self._in_arms(arms, side_arms, weights) for side_arms in arms.sides]
        if versus is None:
            return [self._group(self.settings, weights)]
        other = Settings.of(versus)
        if (count := len(other.first)) not in (1, len(self.frame)) and not self.average:
            raise DataError(f"versus has {count} rows, but needs one, or one for each of newdata's {len(self.frame)}.")
        row_weights = self._weights(other.first) if count > 1 and self._given_weights() is not None else None
        return [
            self._group(self.settings.against(other, self.request.after_dropout), weights),
            self._group(other.against(other, self._for_control), row_weights),
        ]

    @property
    def _for_control(self) -> str | float:
        """Its leavers keep their rates. It follows them all the same, so that both sides have one grid."""
        return 1.0 if self.request.leaving else SAME

    def _in_arms(self, arms: groups.Arms, which: list[int], weights: np.ndarray | None) -> Group:
        request = self.request
        given = request.control if request.versus is None else request.versus
        control = 0 if given is None else groups.place(given, arms.levels, "The control arm")
        after = request.multipliers or (request.after_dropout,)
        cases = [(arm, fate) for arm in which for fate in ((self._for_control,) if arm == control else after)]
        return self._group(self.settings.in_cases(arms, cases, control), weights, len(cases))

    def _times(self) -> np.ndarray:
        request, end = self.request, self.study.data._last_time
        if not self.estimand.timed:
            return np.array([self.start])
        if request.times is None:
            return np.linspace(self.start, max(end, self.start), self.estimand.points)[
                int(not self.estimand.from_start) :
            ]
        times = curve_times(request.times)
        if times.min() < self.start:
            name = "the model's origin" if request.alive_at is None else "alive_at"
            raise ModelError(
                f"times starts at {times.min():g}, before {name}, {self.start:g}. Times are on the data's own clock."
            )
        warn_past_data(self.study, times)
        return times

    def _given_weights(self) -> Any:
        """The user's; or those of a weighted fit, for its own subjects and for rows that have its column of weights."""
        given, weight_column = self.request.weights, self.study.data.roles.get("weights")
        if not self.average and given is not None:
            raise ModelError("weights= is for a standardised curve. Add average=True.")
        return weight_column if given is None and self.average and weight_column in self.frame.columns else given

    def _weights(self, frame: pd.DataFrame, copies: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray | None:
        """If the rows are `copies` of subjects with missing values, each has an owner and a share of its weight."""
        given, weight_column = self._given_weights(), self.study.data.roles.get("weights")
        owner, shares = copies or (np.arange(len(frame)), np.ones(len(frame)))
        if given is None:
            return None if copies is None else shares
        if isinstance(given, Mapping):
            sampled = numbers(frame, weight_column, "the weights") if weight_column in frame.columns else 1.0
            return groups.row_weights(frame, given, sampled * shares)
        return groups.row_weights(frame.iloc[run_starts(owner)], given)[owner] * shares

    def _group(self, settings: Settings, weights: np.ndarray | None, cohorts: int = 1) -> Group:
        """The settings hold this many cohorts, one after another, each with these weights."""
        settings, codes = settings.distinct(self._columns)
        totals = [np.bincount(cohort_codes, weights) for cohort_codes in np.split(codes, cohorts)]
        # Rows with no share are left out, since their parts may be infinite.
        return Group(settings, codes, [(np.flatnonzero(total), total[total > 0] / total.sum()) for total in totals])

    def _side(
        self, group: Group, cohorts: dict[int, WeightedRows], resolution: Resolution, watcher: Watcher | None
    ) -> Side:
        kept = np.unique(np.concatenate([rows for rows, _ in cohorts.values()]))
        settings, request = group.settings.take(kept), self.request
        given = None if request.frailty is None else tuple(time_vector(request.frailty, "frailty"))
        breaks = tuple(time for group in self.groups for time in group.settings.breaks)
        conditions = Conditions(
            request.alive_at,
            self.times.max(),
            self.scope.net,
            given,
            resolution,
            settings.changes,
            breaks,
            settings.leaving,
            request.initial,
        )

        places = {number: _as_slice(np.searchsorted(kept, rows)) for number, (rows, _) in cohorts.items()}

        def pooled(parts: np.ndarray) -> np.ndarray:
            found = []
            for number, (_, shares) in cohorts.items():
                kept_parts = parts[..., places[number], :]
                if watcher is not None:
                    watcher(number, self.estimand.additive(kept_parts))
                found.append(self.estimand.pooled(kept_parts, shares))
            return np.concatenate(found, axis=-2)

        gather = pooled if self.average else lambda parts: parts[..., group.codes, :]
        return Side(self.study.predictor(settings.frame, conditions), gather)

    def _columns(self, frame: pd.DataFrame) -> list[str]:
        """The frame's columns that this curve depends on."""
        used, present = self.study.terms.columns(self.scope.net, self.estimand.markers), set(map(fold, frame.columns))
        used |= self.study.terms.dropout_columns() if self.request.leaving else {}
        used |= {column: "the centres" for column in self.study.terms.optional_columns() if fold(column) in present}
        return list(dict.fromkeys(find_column(frame, column, role) for column, role in used.items()))

    def label(self) -> str:
        request, estimand, scope = self.request, self.estimand, self.scope
        name = estimand.label(scope) if request.versus is None else estimand.contrast_label(scope, request.contrast)
        if (after := request.after_dropout) != SAME:
            name += ", leavers as controls" if after == CONTROL else f", leavers' rates times {after:g}"
        return name + self._of_groups()

    def threshold(self, given: Any) -> float:
        scale, request = self.estimand.scale, self.request
        return (scale if request.versus is None else scale.of_contrast(request.contrast)).checked(given, "this curve")

    def _of_groups(self) -> str:
        """Which groups a curve is for, unless each row names its own."""
        groupings = list(dict.fromkeys(each.column for each in self.study.terms.centres()))
        present = set(map(fold, self.frame.columns))
        new = [name for name in groupings if fold(name.rpartition(":")[2]) not in present] if self.unseen else []
        text = f", in a new {'centre' if len(groupings) == 1 else ' and '.join(new)}" if new else ""
        if self.unseen and groupings and not new:
            text = ", with any unknown group taken as a new one"
        fitted = [name for name in groupings if name not in new] if self.request.newdata is None else []
        return text + (f", over each fitted {' and '.join(fitted)}" if fitted else "")

    def row_names(self) -> list[str]:
        if self.arms is not None:
            return self.arms.names()
        if self.average:
            return ["standardised"]
        if self.settings.names:
            return list(self.settings.names[:50])
        columns = self._columns(self.frame)
        varied = [column for column in columns if self.frame[column].nunique(dropna=False) > 1] or columns
        return [
            ", ".join(f"{c} = {self.frame[c].iloc[i]}" for c in varied) or "all"
            for i in range(min(len(self.frame), 50))
        ]


def _as_slice(places: np.ndarray) -> np.ndarray | slice:
    """A run of places as a slice, which spares a copy."""
    return slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places


def by_chain(draws: Draws, request: Request, count: int | None) -> Any:
    curve, chosen = RequestedCurve(draws, request), ByChain(draws, count)
    results = curve.planned(draws, len(chosen)).on(chosen).evaluate()
    for caution in curve.cautions():
        warn(caution)
    if undefined := int((~np.isfinite(results)).any(axis=0).sum()):
        warn(
            f"{undefined:,} of the values are undefined or infinite in some draws. {request.estimand.infinite}".strip()
        )
    if layers := request.estimand.layers(curve.scope):
        results = np.moveaxis(results, 1, -1)
    axes = {"row": np.arange(results.shape[1]), "time": curve.times, **layers}
    array = chosen.labelled(results, curve.label(), axes, alive_at=curve.start)
    if (arms := curve.arms) is not None:
        name = "group" if arms.column in array.dims else arms.column
        array = array.assign_coords({name: ("row", arms.levels.iloc[arms.sides[0]].tolist())})
    return array if request.estimand.timed else array.isel(time=0, drop=True)


def predict(draws: Draws, request: Request, level: float, count: int | None, threshold: Any = None) -> pd.DataFrame:
    tails(level)
    curve = RequestedCurve(draws, request)
    threshold = None if threshold is None else curve.threshold(threshold)
    is_ratio = request.versus is not None and request.contrast == "ratio"
    summary = (plan := curve.planned(draws, count)).summarise(level, threshold, is_ratio)
    if threshold is not None and count is None and len(plan.draws) < len(draws):
        plan = plan.on(ByChain(draws))  # A decision may rest on a tail, which a few hundred draws cannot tell.
        summary["p_below"] = plan.draws.probability_below(plan.cheap, threshold)
    for caution in curve.cautions():
        warn(caution)
    if request.estimand.infinite and not all(
        np.isfinite(summary[key][:, curve.times > curve.start]).all() for key in ("estimate", "lower", "upper")
    ):
        warn(request.estimand.infinite)
    layers = request.estimand.layers(curve.scope)
    summary = {key: np.moveaxis(each, 0, 1) if layers else each for key, each in summary.items()}
    rows, *layer, times = np.indices(summary["lower"].shape)
    labels = {name: pd.Categorical.from_codes(layer[0].ravel(), pd.Index(names)) for name, names in layers.items()}
    table = pd.DataFrame(
        {"row": rows.ravel(), **labels, "time": curve.times[times.ravel()]} | {k: v.ravel() for k, v in summary.items()}
    )
    if curve.arms is not None:
        groups.label(table, curve.arms.column, curve.arms.levels.iloc[curve.arms.sides[0]])
    table.attrs = {
        "label": curve.label(),
        "time_label": wording.time_label(draws.study.data),
        "rows": curve.row_names(),
        "level": level,
        "alive_at": curve.start,
    }
    if layers:
        table.attrs["living"] = draws.study.terms.graph.living
    if threshold is not None:
        table.attrs |= {"draws": len(plan.draws)} | thresholds.approximation(draws.point)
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
    return found | {
        f"trajectory{f'[{m}]' if several else ''}": {"estimand": Trajectory(marker=m)} for m in study.markers
    }
