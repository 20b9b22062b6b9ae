"""What a user should know of a curve besides its numbers. Curves, contrasts and the report all ask `of_curve`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jfbayes.analysis import nonparametric, wording
from jfbayes.analysis.estimands import held_states
from jfbayes.data.withheld import Withheld
from jfbayes.errors import subjects
from jfbayes.interface.study import Study

_FEW = 5  # Fewer at risk are almost nobody, unless the study itself is tiny.
# How long a curve may run with nobody at risk, and with almost nobody, as shares of the time that is well observed.
# A thin start or middle moves all that follows it. A thin end is usual, and moves only itself.
_BEFORE_THE_END, _AT_THE_END = (0.1, 0.25), (0.2, 1.0)
_STEPS = 50  # Of follow-up, in which a fit without its records knows the number at risk.


def of_curve(study: Study, start: float, end: float) -> list[str]:
    """The warnings for a curve that runs from `start` to `end`."""
    return [*_few_at_risk(study, start, end), *of_states(study)]


def of_states(study: Study) -> list[str]:
    """Those that hold for a forecast too."""
    if isinstance(study.data, Withheld):
        return study.data.state_cautions
    held = () if study.terms.graph else study.event_types
    out_of_risk = held_states.time_out_of_risk(study.data, held, study.once)
    return [*out_of_risk, *held_states.changing_with_events(study.data, study.terms.columns())]


def of_first_states(study: Study) -> list[str]:
    """For a curve that is not told in which state to begin."""
    if (graph := study.terms.graph) is None or study.terms.first_states_seen() != "few":
        return []
    return [
        "Few subjects were seen at the origin, so the curve begins there in the states in which they entered later. "
        f"To say where it begins, give initial=, or newdata with a column {graph.column!r}."
    ]


class _RiskSets(NamedTuple):
    """The pieces of time in which the number at risk stays the same."""

    lower: np.ndarray
    upper: np.ndarray
    at_risk: np.ndarray


def _followed(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """Rows before entry tell of recurrences, but not of deaths."""
    data: Any = study.data
    if study.causes or not hasattr(data, "start"):
        return data.entry, data.exit
    first = data.entry.copy()
    np.minimum.at(first, data.subject, data.start)
    return first, data.exit


def _steps(study: Study) -> np.ndarray:
    return np.linspace(study.origin, study.data._last_time, _STEPS + 1)


def numbers_at_risk(study: Study) -> list[int]:
    """In the middle of equal steps of follow-up, so that they give nobody's own times."""
    edges = _steps(study)
    return nonparametric.at_risk(*_followed(study), (edges[:-1] + edges[1:]) / 2).tolist()


def _risk_sets(study: Study, start: float) -> _RiskSets:
    if isinstance(study.data, Withheld):
        edges = _steps(study)
        return _RiskSets(edges[:-1], edges[1:], np.array(study.data.at_risk))
    entry, exit = _followed(study)
    edges = np.unique(np.concatenate([entry, exit, [min(start, entry.min())]]))
    return _RiskSets(edges[:-1], edges[1:], nonparametric.at_risk(entry, exit, edges[1:]))


def median_exit(study: Study) -> float:
    """Without the records, the last time at which half of the most ever at risk still are."""
    if not isinstance(study.data, Withheld):
        return float(np.median(study.data.exit))
    sets = _risk_sets(study, study.origin)
    return float(sets.upper[sets.at_risk >= sets.at_risk.max() / 2][-1])


def _few_at_risk(study: Study, start: float, end: float) -> Iterator[str]:
    sets = _risk_sets(study, start)
    thin = sets.at_risk < np.clip(sets.at_risk.max() // 10, 1, _FEW)
    observed, last = (sets.upper - sets.lower)[~thin].sum(), sets.upper[~thin][-1]
    crossed = np.clip(sets.upper, start, end) - np.clip(sets.lower, start, end)
    for part, scale, (empty, sparse) in (
        (thin & (sets.upper < last), np.clip(end - start, observed / 4, observed), _BEFORE_THE_END),
        (thin & (sets.upper > last), observed, _AT_THE_END),
    ):
        lengths = crossed * part
        if lengths @ (sets.at_risk == 0) > empty * scale or lengths @ (1 / sets.at_risk.clip(1)) > sparse * scale:
            yield _stretch(study, sets, part, lengths, last)


def _followed_in(study: Study, lower: float, upper: float, at_the_end: bool) -> list[str]:
    """Those at the stretch's very edge are only the first or the last of the crowd."""
    entry, exit = _followed(study)
    depth = ((exit - lower) if at_the_end else (upper - entry)) * ((entry < upper) & (exit > lower))
    return list(study.data.ids[np.argsort(-depth, kind="stable")[: np.sum(depth > 0.1 * (upper - lower))]])


def _stretch(study: Study, sets: _RiskSets, thin: np.ndarray, lengths: np.ndarray, last: float) -> str:
    """Of the run of `thin` pieces in which the curve spends longest."""
    runs = np.cumsum(~thin)
    run = thin & (runs == np.bincount(runs, lengths).argmax())
    lower, upper = sets.lower[run][0], sets.upper[run][-1]
    empty = (sets.upper - sets.lower)[run & (sets.at_risk == 0)].sum() / (upper - lower)
    who = [] if isinstance(study.data, Withheld) else _followed_in(study, lower, upper, lower >= last)
    since, until = (wording.when(float(f"{time:.4g}"), study.data.time_unit) for time in (lower, upper))
    text = f"From {since} to {until.removeprefix('time ')}, {'nobody' if empty > 0.995 else 'almost nobody'} is at risk"
    text += f", and for {empty:.0%} of it nobody at all" if 0.005 < empty <= 0.995 else ""
    text += ". Whatever is counted over that stretch rests on the model alone. "
    text += f"Look for a mistyped date or age in {subjects(who)}, followed there. " if len(who) else ""
    if lower >= last:
        return f"{text}To keep to the data, ask for no time past {since.removeprefix('time ')}."
    digit = 10.0 ** (np.floor(np.log10(upper)) - 2)
    return f"{text}To keep to the data, start later, with alive_at={np.ceil(upper / digit - 1e-9) * digit:g}."
