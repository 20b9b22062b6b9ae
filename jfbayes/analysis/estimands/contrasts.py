"""A trial's estimands side by side: each arm against the control, with everyone given each arm in turn.

`fit.contrasts`, the tipping point, `model.power` and the report call it.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.analysis import groups, nonparametric, wording
from jfbayes.analysis.draws import Draws, tails
from jfbayes.analysis.estimands import curves, thresholds
from jfbayes.analysis.estimands.by_chain import ByChain
from jfbayes.analysis.estimands.quantities.base import Estimand, Scope, Side
from jfbayes.analysis.estimands.quantities.mean_events import MeanEvents, MeanEventsArea
from jfbayes.analysis.estimands.quantities.occupancy import TimeInState
from jfbayes.analysis.estimands.quantities.survival import RestrictedMean, Survival
from jfbayes.analysis.estimands.quantities.while_alive import ByExposure, ByPatient
from jfbayes.analysis.estimands.quantities.win_ratio import WinRatio
from jfbayes.analysis.estimands.request import Request, start_of
from jfbayes.analysis.estimands.settings import CONTROL, SAME
from jfbayes.errors import ModelError, listing, quietly, warn
from jfbayes.interface.curves import Batch, Curves
from jfbayes.interface.spec import require_time
from jfbayes.interface.study import Study
from jfbayes.interface.time_grid import FULL
from jfbayes.tables.cells import plain

_USUAL_DRAWS = (1000, 4000)  # All of a default posterior's, so that no further draws could move an interval.
_UNDEFINED = "It is undefined in some draws, whose parameters are extreme."


class NoEstimandError(ModelError):
    """The request is sound, but the model gives none of the estimands."""


class Trial(NamedTuple):
    treatment: str
    control: Any = None
    horizon: float | None = None
    alive_at: float | None = None


class Line(NamedTuple):
    estimand: Estimand
    contrast: str
    applies: Callable[[Study], Any]
    meaning: str
    event: str | None = None

    @property
    def scale(self) -> thresholds.Scale:
        return self.estimand.scale.of_contrast(self.contrast)

    @property
    def higher_is_better(self) -> bool:
        return self.contrast == "difference" or isinstance(self.estimand, WinRatio)


def _both(study: Study) -> bool:
    return bool(study.causes and study.event_types)


LINES = {
    "survival": Line(
        Survival(),
        "difference",
        lambda study: study.causes,
        "The chance of being alive at the horizon. Higher is better.",
    ),
    "restricted_mean": Line(
        RestrictedMean(),
        "difference",
        lambda study: study.causes,
        "The mean time alive up to the horizon. Higher is better.",
    ),
    "mean_events": Line(
        MeanEvents(),
        "ratio",
        lambda study: study.event_types,
        "The mean number of events by the horizon. The dead have no more, so it is also lower where more die.",
    ),
    "mean_events_area": Line(
        MeanEventsArea(),
        "ratio",
        lambda study: study.event_types,
        "The time from each event to the horizon, added up, so that early events weigh more. Lower is better.",
    ),
    "while_alive": Line(
        ByExposure(),
        "ratio",
        lambda study: study.event_types,
        "All events divided by all time alive, so that an early death earns no credit. Lower is better.",
    ),
    "while_alive_patient": Line(
        ByPatient(),
        "ratio",
        _both,
        "Each patient's events divided by their own time alive, averaged. Early deaths weigh heavily. Lower is better.",
    ),
    "win_ratio": Line(
        WinRatio(),
        "ratio",
        lambda study: True,
        "Among pairs of a patient from each group, how often the first does better, divided by how often the second "
        "does: by living longer, then by fewer events, then by a later last event. Above 1 favours the first group.",
    ),
}


ALIVE_OUT_OF, _OF_MOVES = "alive_out_of", ("mean_events", "while_alive")


def lines_of(study: Study) -> dict[str, Line]:
    """The estimands that suit a study. With states, there is one for each living state, and two for each move."""
    lines = {name: line for name, line in LINES.items() if line.applies(study)}
    if (graph := study.terms.graph) is None or not study.event_types:
        return lines
    found, living = {name: line for name, line in lines.items() if line.contrast == "difference"}, graph.living
    for place, state in enumerate(graph.states[:living]):
        meaning = f"The mean time alive and not in {state!r}, up to the horizon."
        others = TimeInState(graph.states[:place] + graph.states[place + 1 : living])
        found[f"{ALIVE_OUT_OF}[{state}]"] = Line(others, "difference", bool, meaning)
    if graph.episode_end is not None:
        return found | {name: lines[name] for name in ("mean_events", "mean_events_area", "while_alive")}
    for move in study.event_types:  # A total of moves in both directions would mean nothing.
        meanings = (
            f"The mean number of {move!r} moves by the horizon.",
            f"All {move!r} moves divided by all time alive.",
        )
        for name, meaning in zip(_OF_MOVES, meanings, strict=True):
            found[f"{name}[{move}]"] = lines[name]._replace(meaning=meaning, event=move)
    return found


def is_estimand(name: Any) -> bool:
    """Whether a name is one that `lines_of` may give, and so no coefficient's."""
    return name in LINES or str(name).partition("[")[0] in (ALIVE_OUT_OF, *_OF_MOVES)


def usual_horizon(data: Any, start: float = -np.inf) -> float:
    """The last time at which a quarter of the most ever at risk still are, rounded down to two digits."""
    times = np.unique(data.exit[data.exit > start] if start < data.exit.max() else data.exit)
    exposed = nonparametric.at_risk(data.entry, data.exit, times)
    last = times[exposed >= exposed.max() / 4][-1]
    digit = 10.0 ** (np.floor(np.log10(last)) - 1)
    rounded = float(f"{np.floor(last / digit + 1e-9) * digit:.2g}")
    return min(rounded, last) if rounded > max(data.entry.min(), start) else last


def settled(study: Study, trial: Trial) -> Trial:
    """With the defaults filled in, and refused if it does not suit the study."""
    require_time("horizon", trial.horizon)
    arms, start = groups.Arms.of(study, trial.treatment, trial.control), start_of(study, trial.alive_at)
    horizon = usual_horizon(study.data, start) if trial.horizon is None else float(trial.horizon)
    if horizon <= start:
        name = "the model's origin" if trial.alive_at is None else "alive_at"
        raise ModelError(f"horizon={horizon:g} must be after {name}, {start:g}.")
    control = arms.levels.tolist()[0 if trial.control is None else arms.sides[1][0]]
    return Trial(arms.column, control, float(horizon), start)


class Comparison:
    """Estimands of one cohort under each arm, all from the same passes."""

    def __init__(
        self, draws: Draws, trial: Trial, newdata: Any = None, after_dropout: Any = SAME, weights: Any = None
    ) -> None:
        """With a tuple of multipliers, each arm but the control comes once for each."""
        self.arms, several = (
            groups.Arms.of(draws.study, trial.treatment, trial.control),
            isinstance(after_dropout, tuple),
        )
        options = {"treatment": trial.treatment, "control": trial.control, "alive_at": trial.alive_at}
        options["weights"] = weights
        options["multipliers" if several else "after_dropout"] = after_dropout
        self.curve = curves.RequestedCurve(draws, Request(Survival(), newdata, trial.horizon, **options))
        self.index = pd.Index(self.arms.levels[self.arms.sides[0]], name="arm").to_frame(index=False)
        if several:
            self.index = self.index.merge(pd.DataFrame({"multiplier": after_dropout}), "cross")
        self._control = self.arms.sides[1][0] * (len(after_dropout) if several else 1)

    def _line(self, line: Line, side: Side, scope: Scope) -> Curves:
        """For each arm but the control: the arm's value, the control's, and their contrast."""
        times, control = self.curve.times[None], [self._control]
        others = [cohort for cohort in range(len(self.curve.cohorts)) if cohort != self._control]
        combine = np.subtract if line.contrast == "difference" else np.divide

        def some(arms: list[int]) -> Side:
            return side._replace(gather=lambda parts: side.gather(parts)[..., arms, :])

        if isinstance(line.estimand, WinRatio):  # An arm has no value of its own.
            paired = line.estimand.contrast(scope, (some(others), some(control)), times, combine)
            return lambda batch: np.pad(paired(batch)[None], ((2, 0), (0, 0), (0, 0), (0, 0)))
        by_arm = line.estimand.of(scope, side, times)

        def compared(batch: Batch) -> np.ndarray:
            values = by_arm(batch)
            treated, reference = np.broadcast_arrays(values[:, others], values[:, control])
            return np.stack([treated, reference, combine(treated, reference)])

        return compared

    def _build(self, lines: list[Line], sides: list[Side]) -> Curves:
        scope = replace(self.curve.scope, shared=len(lines) > 1)
        each = [self._line(line, sides[0], replace(scope, event=line.event)) for line in lines]
        return lambda batch: np.stack([curve(batch) for curve in each])

    def require(self, line: Line) -> None:
        """Refuse an estimand that the model does not give."""
        one_each = [(rows[:1], np.ones(1)) for rows, _ in self.curve.cohorts]
        with quietly():
            self.curve.prediction(partial(self._build, [line]), one_each, FULL)

    def planned(self, lines: list[Line], draws: Draws, count: int | None) -> curves.PlannedPrediction:
        """Each draw gives (lines, 3, arms, 1)."""
        return self.curve.planned(draws, count, partial(self._build, lines), _USUAL_DRAWS)


def _available(study: Study, comparison: Comparison) -> tuple[dict[str, Line], dict[str, str]]:
    """The estimands that the model gives, and why it does not give others that would suit it."""
    lines, reasons = lines_of(study), {}
    for name, line in lines.items():
        try:
            comparison.require(line)
        except ModelError as error:
            reasons[name] = str(error)
    if len(reasons) == len(lines):
        raise NoEstimandError(" ".join(dict.fromkeys(reasons.values())))
    return {name: line for name, line in lines.items() if name not in reasons}, reasons


def _planned_together(study: Study, names: list[str]) -> list[list[str]]:
    """The estimands in groups that share their nodes, cells and draws.

    Over markers' random effects the joint law of counts and death is costly, and must not take draws from the rest.
    """
    costly = ("while_alive_patient", "win_ratio") if study.markers and study.event_types else ()
    parts = [name for name in names if name not in costly], [name for name in names if name in costly]
    return [part for part in parts if part]


def remarks(study: Study, about: Mapping[Any, Any], fixed: str) -> Iterator[str]:
    """Sentences on how to read a table, from its `attrs`. `fixed` lists `about["fixed"]` in the caller's words."""
    if about["alive_at"]:
        yield f"These count from {wording.when(about['alive_at'], study.data.time_unit)}, among those alive then."
    if about["fixed"]:
        yield f"The model fixes the contrast of {fixed}, so the data have no say in it."
    if (end := study.data._last_time) < about["horizon"]:
        yield f"The data end at {wording.when(end, study.data.time_unit)}, so these extrapolate the model."
    if study.excess is not None:
        yield "These are net quantities: the population's mortality is left out."
    if study.dropouts and (after := about["after_dropout"]) is not None:
        words = {SAME: "go on as they would have, had they stayed", CONTROL: "take the control's rates from then on"}
        fate = words.get(after) or f"have their rates multiplied by {after:g} from then on, unless they are controls"
        yield f"Those who drop out are taken to {fate}. The data cannot test that."


def _left_out(reasons: Mapping[str, str]) -> list[str]:
    """A note for each estimand. A reason that several share is given once."""
    first = {reason: name for name, reason in reversed(list(reasons.items()))}
    return [
        f"{name} is left out. {reason}" if first[reason] == name else f"{name} is left out, as {first[reason]} is."
        for name, reason in reasons.items()
    ]


def by_chain(draws: Draws, trial: Trial, newdata: Any, count: int | None, after_dropout: Any = SAME) -> Any:
    """The contrasts' draws, by estimand and arm."""
    study, trial, chosen = draws.study, settled(draws.study, trial), ByChain(draws, count)
    comparison, found = Comparison(draws, trial, newdata, after_dropout), dict[str, np.ndarray]()
    lines, reasons = _available(study, comparison)
    for names in _planned_together(study, list(lines)):
        results = comparison.planned([lines[name] for name in names], draws, len(chosen)).on(chosen).evaluate()
        found |= {name: results[:, i, 2, :, 0] for i, name in enumerate(names)}
    reasons |= {
        name: line.estimand.infinite or _UNDEFINED for name, line in lines.items() if not np.isfinite(found[name]).all()
    }
    if not (kept := [name for name in lines if name not in reasons]):
        raise ModelError(" ".join(_left_out(reasons)))
    for text in (*_left_out(reasons), *comparison.curve.cautions()):
        warn(text)
    axes = {"estimand": kept, "arm": comparison.index["arm"].tolist()}
    results = np.stack([found[name] for name in kept], axis=1)
    array = chosen.labelled(results, "contrasts", axes, horizon=trial.horizon, alive_at=trial.alive_at)
    return array.assign_coords(contrast=("estimand", [lines[name].contrast for name in kept]))


def thresholds_of(comparison: Comparison, lines: Mapping[str, Line], given: Any) -> dict[str, np.ndarray]:
    """For each estimand, each arm's threshold."""
    rows = list(comparison.index.itertuples(index=False, name=None))
    scales = {(name, *row): line.scale for name, line in lines.items() for row in rows}
    return dict(zip(lines, thresholds.by_row(given, scales).reshape(len(lines), -1), strict=True))


def table(
    draws: Draws,
    trial: Trial,
    newdata: Any,
    level: float,
    count: int | None,
    after_dropout: Any = SAME,
    threshold: Any = None,
    weights: Any = None,
) -> pd.DataFrame:
    tails(level)
    study, trial = draws.study, settled(draws.study, trial)
    comparison, parts = Comparison(draws, trial, newdata, after_dropout, weights), {}
    lines, reasons = _available(study, comparison)
    cuts = thresholds_of(comparison, lines, threshold) if draws.point is None or threshold is not None else None
    summaries: dict[str, dict[str, np.ndarray]] = {}
    used = []
    for names in _planned_together(study, list(lines)):
        plan = comparison.planned([lines[name] for name in names], draws, count)
        ratios = np.outer([lines[name].contrast == "ratio" for name in names], [False, False, True])[..., None, None]
        cut = cuts and np.array([cuts[name] for name in names])[:, None, :, None]
        with quietly():  # Of values that are not finite, which are explained below.
            summary = plan.summarise(level, cut, ratios)
        summaries |= {name: {key: x[i, ..., 0] for key, x in summary.items()} for i, name in enumerate(names)}
        used.append(len(plan.draws))
    for name, line in lines.items():
        statistics = summaries[name]
        if not np.isfinite([statistics[key] for key in ("estimate", "lower", "upper")]).all():
            reasons[name] = line.estimand.infinite or _UNDEFINED
            continue
        arms = {"treated": statistics["estimate"][0], "control": statistics["estimate"][1]}
        columns = dict.fromkeys(arms, np.nan) if isinstance(line.estimand, WinRatio) else arms
        columns |= {"contrast": line.contrast} | {key: column[2] for key, column in statistics.items()}
        if "p_below" in columns and study.terms.graph is not None:
            columns["p_gain"] = 1 - columns["p_below"] if line.contrast == "difference" else np.nan
        parts[name] = pd.DataFrame(columns, comparison.index.set_index(list(comparison.index)).index)
    notes = _left_out(reasons)
    if not parts:
        raise ModelError(" ".join(notes))
    for note in notes if not isinstance(after_dropout, tuple) else ():  # A tipping point prints its notes.
        warn(note)
    for caution in (cautions := comparison.curve.cautions()):
        warn(caution)
    result, meanings = pd.concat(parts, names=["estimand"]), {name: lines[name].meaning for name in parts}
    fixed = [name for name, part in parts.items() if np.allclose(part["lower"], part["upper"], 1e-9, 1e-12)]
    fate = {"after_dropout": None if isinstance(after_dropout, tuple) else after_dropout}
    about = plain(trial._asdict() | fate) | {
        "draws": min(used),
        "level": level,
        "time_unit": study.data.time_unit,
        "meanings": meanings,
        "cautions": cautions,
        "left_out": reasons,
        "fixed": fixed,
    }
    approximate = thresholds.approximation(draws.point) if cuts else {}
    notes += [*remarks(study, about, listing(fixed)), *approximate.values()]
    result.attrs = about | approximate | {"notes": [*cautions, *notes]}
    return result
