"""A trial's estimands side by side: each arm against the control, with everyone given each arm in turn."""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from jfbayes.analysis import groups, nonparametric
from jfbayes.analysis.draws import Draws, stacked
from jfbayes.analysis.estimands import curves, shortcuts
from jfbayes.analysis.estimands.base import Estimand, Side
from jfbayes.analysis.estimands.mean_events import MeanEvents, MeanEventsArea
from jfbayes.analysis.estimands.survival import RestrictedMean, Survival
from jfbayes.analysis.estimands.while_alive import ByExposure, ByPatient
from jfbayes.analysis.estimands.win_ratio import WinRatio
from jfbayes.errors import ModelError, listing, quietly, warn
from jfbayes.interface.curves import Outlook
from jfbayes.interface.spec import require_time
from jfbayes.interface.study import Study
from jfbayes.likelihood.arrays import Quantity, Values
from jfbayes.prediction.sharing import SharedOutlook

_USUAL_DRAWS = 400  # A mean's Monte Carlo error is then a twentieth of its sd.


class Trial(NamedTuple):
    treatment: str
    control: Any = None
    horizon: float | None = None


class Line(NamedTuple):
    estimand: Estimand
    contrast: str
    applies: Callable[[Study], Any]
    meaning: str


def _both(study: Study) -> bool:
    return bool(study.causes and study.event_types)


LINES = {
    "survival": Line(
        Survival(),
        "difference",
        lambda study: study.causes,
        "The chance of being alive at the horizon. A difference above 0 favours the arm.",
    ),
    "restricted_mean": Line(
        RestrictedMean(),
        "difference",
        lambda study: study.causes,
        "The mean time alive up to the horizon. The difference is the time that the arm gains.",
    ),
    "mean_events": Line(
        MeanEvents(),
        "ratio",
        lambda study: study.event_types,
        "The mean number of events by the horizon. The dead have no more, so a deadly arm can look good on this.",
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
        "How much more often a patient on the arm does better than a control than worse: by living longer, then by "
        "fewer events, then by a later last event. Above 1 favours the arm.",
    ),
}


def usual_horizon(data: Any) -> float:
    """The last time at which a quarter of the most ever at risk still are, rounded down to two digits."""
    times = np.unique(data.exit)
    exposed = nonparametric.at_risk(data.entry, data.exit, times)
    last = times[exposed >= exposed.max() / 4][-1]
    digit = 10.0 ** (np.floor(np.log10(last)) - 1)
    rounded = float(f"{np.floor(last / digit + 1e-9) * digit:.2g}")
    return min(rounded, last) if rounded > data.entry.min() else last


def settled(study: Study, trial: Trial) -> Trial:
    """With the defaults filled in, and refused if it does not suit the study."""
    require_time("horizon", trial.horizon)
    arms = groups.Arms.of(study, trial.treatment, trial.control)
    horizon = usual_horizon(study.data) if trial.horizon is None else float(trial.horizon)
    if horizon <= study.origin:
        raise ModelError(f"horizon={horizon:g} must be after the model's origin, {study.origin:g}.")
    return Trial(arms.column, arms.levels[0 if trial.control is None else arms.sides[1][0]], horizon)


def _sharing(side: Side) -> Side:
    return side._replace(outlook=cast(Outlook, SharedOutlook(side.outlook)))


class Comparison:
    """Estimands of one cohort under each arm, which share what they have in common."""

    def __init__(self, study: Study, trial: Trial, newdata: Any = None) -> None:
        self.arms = groups.Arms.of(study, trial.treatment, trial.control)
        self.curve = curves.Curve(study, curves.Request(Survival(), newdata, trial.horizon, treatment=trial.treatment))
        self.side = _sharing(self.curve.cohorts[0].side)

    def together(self, lines: list[Line], sides: list[Side]) -> Quantity:
        """These lines' quantities, stacked, for another version of the cohort."""
        other = copy(self)
        other.side = _sharing(sides[0])
        return stacked(map(other.quantity, lines))

    def _arms(self, which: list[int]) -> Side:
        return self.side._replace(gather=lambda parts: self.side.gather(parts)[..., which, :])

    def quantity(self, line: Line) -> Quantity:
        """For each arm but the control, a column: the arm's value, the control's, and their contrast."""
        scope, times, (others, control) = self.curve.scope, self.curve.times[None], self.arms.sides
        combine = np.subtract if line.contrast == "difference" else np.divide
        if isinstance(line.estimand, WinRatio):  # An arm has no value of its own.
            paired = line.estimand.contrast(scope, (self._arms(others), self._arms(control)), times, combine)
            return lambda values: np.vstack([np.zeros((2, len(others))), paired(values).T])
        by_arm = line.estimand.of(scope, self.side, times)

        def quantity(values: Values) -> np.ndarray:
            own = by_arm(values)[:, 0]
            return np.stack([own[others], own[control * len(others)], combine(own[others], own[control])])

        return quantity

    def cost(self, lines: Iterable[Line]) -> float:
        return self.curve.cost * sum(line.estimand.integrals for line in lines) / 4  # Much of it is shared.

    def draws(self, draws: Draws, count: int | None, cost: float) -> Draws:
        usual = draws.thinned(_USUAL_DRAWS) if count is None else draws
        return usual.thinned(count, cost).with_unseen(self.curve.unseen)


def _available(study: Study, comparison: Comparison) -> tuple[dict[str, Quantity], dict[str, str]]:
    """The estimands that the model gives, and why it does not give others that would suit it."""
    quantities: dict[str, Quantity] = {}
    reasons = {}
    for name, line in LINES.items():
        try:
            quantities |= {name: comparison.quantity(line)} if line.applies(study) else {}
        except ModelError as error:
            reasons[name] = str(error)
    return quantities, reasons


def _notes(study: Study, trial: Trial, parts: dict[str, pd.DataFrame]) -> Iterator[str]:
    if held := [name for name, part in parts.items() if np.allclose(part["lower"], part["upper"], 1e-9, 1e-12)]:
        yield f"The model fixes the contrast of {listing(held)}, so the data have no say in it."
    if (end := study.data.exit.max()) < trial.horizon:
        yield f"The data end at time {end:g}, so these extrapolate the model."
    if study.excess is not None:
        yield "These are net quantities: the population's mortality is left out."


def table(draws: Draws, trial: Trial, newdata: Any, level: float, count: int | None) -> pd.DataFrame:
    study, trial = draws.study, settled(draws.study, trial)
    comparison, parts = Comparison(study, trial, newdata), {}
    quantities, reasons = _available(study, comparison)
    with quietly():  # Of values that are not finite, which are explained below.
        lines = [LINES[name] for name in quantities]
        chosen = comparison.draws(draws, count, cost := comparison.cost(lines))
        shortcut = shortcuts.condensed(chosen, cost, comparison.curve.cohorts, partial(comparison.together, lines))
        summary = chosen.summarise(stacked(quantities.values()), level, shortcut)
    for i, name in enumerate(quantities):
        line, own = LINES[name], {key: column[i] for key, column in summary.items()}
        if not np.isfinite(list(own.values())).all():
            reasons[name] = line.estimand.infinite or "It is undefined in some draws, whose parameters are extreme."
            continue
        arms = {"treated": own["estimate"][0], "control": own["estimate"][1]}
        columns = dict.fromkeys(arms, np.nan) if isinstance(line.estimand, WinRatio) else arms
        columns |= {"contrast": line.contrast} | {key: column[2] for key, column in own.items()}
        parts[name] = pd.DataFrame(columns, comparison.arms.levels[comparison.arms.sides[0]])
    notes = [f"{name} is left out. {reason}" for name, reason in reasons.items()]
    if not parts:
        raise ModelError(" ".join(notes))
    for note in notes:
        warn(note)
    result, meanings = pd.concat(parts, names=["estimand", "arm"]), {name: LINES[name].meaning for name in parts}
    result.attrs = trial._asdict() | {
        "draws": len(chosen),
        "meanings": meanings,
        "notes": [*notes, *_notes(study, trial, parts)],
    }
    return result
