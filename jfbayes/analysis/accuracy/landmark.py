"""Forecasts from a landmark, scored against what happened. `fit.accuracy` calls it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.analysis import wording
from jfbayes.analysis.accuracy.scores import Pairs, Scorer, Window
from jfbayes.analysis.draws import Draws, tails
from jfbayes.analysis.estimands import forecasts
from jfbayes.analysis.estimands.request import warn_past_data
from jfbayes.analysis.observed.follow_up import FollowUp, places
from jfbayes.errors import ModelError, counted, listing, subjects
from jfbayes.interface.spec import require_time
from jfbayes.interface.study import Study
from jfbayes.randomness import generator

_RESAMPLES = 400
_BIN_SIZE, _MOST_BINS = 40, 10
_FEW = 10  # Outcomes, or subjects followed to the end.

_BETWEEN_VISITS = (
    "The counts cannot be scored: the landmark or the horizon falls between visits, or someone died after their last. "
    "Put both at visits."
)

Predictions = dict[str, np.ndarray]
Weights = tuple[np.ndarray, np.ndarray]  # Each subject's, without and with the weight for censoring.


class Basis(NamedTuple):
    """How the subjects who are scored stand to those who were fitted."""

    words: str
    optimistic: bool = False


class Period(NamedTuple):
    landmark: float
    horizon: float

    @classmethod
    def of(cls, landmark: Any, horizon: Any) -> "Period":
        for name, time in (("landmark", landmark), ("horizon", horizon)):
            require_time(name, time)
        if landmark is None or not horizon:
            raise ModelError(
                "Give the landmark, a time on the data's clock, and the horizon, a length of time after it."
            )
        return cls(float(landmark), float(horizon))

    @property
    def end(self) -> float:
        return self.landmark + self.horizon

    def splits(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Which intervals have the landmark or the end inside them."""
        ends = np.array([[self.landmark], [self.end]])
        return ((lower < ends * (1 - 1e-12)) & (ends * (1 + 1e-12) < upper)).any(axis=0)

    def holds(self, study: Study, data: Any) -> np.ndarray:
        """Who is under observation at the landmark, and past any window of ascertainment."""
        return (study.observation.selected_at(data) <= self.landmark) & (self.landmark < data.exit)


class Scored(NamedTuple):
    """All that a score is computed from."""

    ids: np.ndarray
    weights: np.ndarray
    window: Window
    pairs: dict[str, Pairs]


@dataclass(frozen=True)
class AccuracyResult:
    table: pd.DataFrame
    calibration: pd.DataFrame
    predictions: pd.DataFrame
    landmark: float
    horizon: float
    level: float
    optimistic: bool
    notes: tuple[str, ...]
    _scored: Scored
    _unit: str | None  # Of time.


def predict(draws: Draws, data: Any, period: Period, count: int | None) -> Predictions:
    """Each subject's mean forecast. All must be under observation at the landmark."""
    return forecasts.means(draws, count, data, *period)


def at_landmark(study: Study, data: Any, period: Period) -> Any:
    """The subjects who can be scored, unless there are too few."""
    if not (held := period.holds(study, data)).any():
        raise ModelError(
            f"Nobody is under observation, and past any selection, at the landmark {period.landmark:g}. Choose another."
        )
    data = data.subset(held)
    _require_status(study, data, period)
    if not _window(study, data, period).known[data.exit == data.exit.max()].all():
        raise ModelError(
            f"Nobody at the landmark is followed to time {period.end:g}, the landmark plus the horizon. Follow-up ends "
            f"at {data.exit.max():g}, so shorten the horizon."
        )
    warn_past_data(study, np.array([period.end]))
    return data


def _require_status(study: Study, data: Any, period: Period) -> None:
    """An interval is no exact time, so a score needs each one to lie wholly on one side of the landmark and the end."""
    if (unsure := period.splits(data._seen_until, data.exit)).any():
        raise ModelError(
            f"The landmark or the horizon falls between the contacts that bound the death of "
            f"{subjects(data.ids[unsure])}, so it is not known on which side they died. Put both at contacts."
        )
    for name, (free, found) in {} if getattr(data, "counted", False) else study.observation.onsets(data).items():
        if (unsure := (free < period.landmark * (1 - 1e-12)) & (found > period.landmark)).any():
            raise ModelError(
                f"Whether {subjects(data.ids[unsure])} had {wording.events(study, name)} by the landmark is unknown, "
                "and Between() keeps only the last visit without it, which gives away what came later. Put the "
                "landmark at a visit that all attended, or read a table of all the visits with count=."
            )


def _died_of(data: Any, causes: Any) -> np.ndarray:
    return np.isin(data.cause, places(causes, data.causes))


def _window(study: Study, data: Any, period: Period) -> Window:
    return Window(data.exit, _died_of(data, study.causes), period.end)


def _counts(data: Any, kinds: list[int], period: Period) -> np.ndarray:
    inside = (data.stop > period.landmark) & (data.stop <= period.end * (1 + 1e-12))
    return np.bincount(data.subject, data.tally[:, kinds].sum(axis=1) * inside, data.n_subjects)


def _unknown_counts(study: Study, data: Any, period: Period) -> list[str]:
    """The types of event whose number in the period is unknown for someone who was followed through it or died."""
    if not study.event_types:
        return []
    known, until = _window(study, data, period).known, np.minimum(data.exit, period.end) * (1 - 1e-12)
    split, onsets = data.counted and period.splits(data.start, data.stop).any(), study.observation.onsets(data)

    def unknown(name: str) -> bool:
        if name in onsets:
            free, found = onsets[name]
            return bool((known & np.where(np.isinf(found), free < until, period.splits(free, found))).any())
        last = np.inf if data.last_free is None else data.last_free[:, places([name], data.types)[0]]
        return bool(split or (known & (np.fmin(last, data._seen_until) < until)).any())

    return [name for name in study.event_types if unknown(name)]


def _outcomes(study: Study, data: Any, period: Period, window: Window) -> Iterator[tuple[str, np.ndarray, bool]]:
    """What happened, by the names that forecasts have."""
    if study.causes:
        yield "death", window.died * 1.0, True
    for name in study.causes if len(study.causes) > 1 else ():
        yield f"death[{name}]", 1.0 * (window.died & _died_of(data, [name])), True
    unknown = _unknown_counts(study, data, period)
    if study.event_types and not unknown:
        ending = (graph := study.terms.graph) and graph.episode_end
        kinds = places([name for name in study.event_types if name != ending], data.types)
        yield "recurrences", _counts(data, kinds, period), False
    for name in study.event_types if len(study.event_types) > 1 else ():
        if name not in unknown:
            yield f"recurrences[{name}]", _counts(data, places([name], data.types), period), False


def _share_out_of_risk(study: Study, data: Any, period: Period) -> float:
    """Of the time for which a forecast takes each unit to be at risk of events that recur."""
    if not (recurring := [name for name in study.event_types if name not in study.once]):
        return 0.0
    seen, end = FollowUp(data, period.landmark), np.full(data.n_subjects, period.end)
    owners = data.subject[np.unique(seen.units(), return_index=True)[1]]
    spans = [seen.at_risk(kind).within(upper=end) for kind in places(recurring, data.types)]
    whole = (np.minimum(data.exit, end) - period.landmark)[owners].sum()
    return 1 - np.mean([(span.upper - span.lower).sum() for span in spans]) / whole


def _notes(study: Study, data: Any, period: Period, window: Window, pairs: dict[str, Pairs]) -> Iterator[str]:
    lasting = int((window.known & ~window.died).sum())
    yield (
        f"{counted(data.n_subjects, 'subject')} under observation at the landmark: {window.died.sum():,} died by the "
        f"horizon, {lasting:,} were followed to it, and {(~window.known).sum():,} were censored before it."
    )
    few = [name for name, pair in pairs.items() if min(lasting, (pair.outcome[window.known] > 0).sum()) < _FEW]
    if few:
        yield f"The scores of {listing(few)} are fragile: under {_FEW} had it, or were followed to the horizon."
    if _unknown_counts(study, data, period):
        yield _BETWEEN_VISITS
    elif (share := _share_out_of_risk(study, data, period)) > 0.005:
        yield f"{share:.1%} of the time was out of risk of events. A forecast does not foresee that, and so runs high."


def _bins(predicted: np.ndarray) -> np.ndarray:
    """Groups of about equal size by prediction. Equal predictions stay together."""
    count = int(np.clip(len(predicted) // _BIN_SIZE, 2, _MOST_BINS))
    _, which, sizes = np.unique(predicted.round(12), return_inverse=True, return_counts=True)
    return np.unique((count * (np.cumsum(sizes) - sizes / 2) / len(which)).astype(int), return_inverse=True)[1][which]


def with_intervals(replicated: list[Any], level: float) -> dict[str, np.ndarray]:
    """The first is of the real subjects, and the rest of resamples."""
    values = pd.DataFrame(replicated).replace([np.inf, -np.inf], np.nan)
    lower, upper = values[1:].quantile(list(tails(level))).to_numpy()
    return {"estimate": values.iloc[0].to_numpy(), "lower": lower, "upper": upper}


def resampled(scored: Scored, seed: int | None) -> Iterator[Weights]:
    """The subjects as they are, and then in each bootstrap sample."""
    size, given, window, rng = len(scored.ids), scored.weights, scored.window, generator(seed, "accuracy")
    for i in range(_RESAMPLES + 1):
        multiplicities = given * np.bincount(rng.integers(size, size=size), minlength=size) if i else given
        yield multiplicities, window.weights(multiplicities)


def _measures(pairs: dict[str, Pairs], samples: Iterator[Weights], level: float) -> pd.DataFrame:
    scorers = {name: Scorer(pair) for name, pair in pairs.items()}
    scores = [{(n, key): x for n, scorer in scorers.items() for key, x in scorer(*each).items()} for each in samples]
    index = pd.MultiIndex.from_tuples(scores[0], names=["quantity", "measure"])
    return pd.DataFrame(with_intervals([list(each.values()) for each in scores], level), index)


def _calibration(name: str, pairs: Pairs, samples: Iterator[Weights], level: float) -> pd.DataFrame:
    bins, real = _bins(pairs.predicted), next(samples)

    def means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.bincount(bins, weights * values) / np.bincount(bins, weights)

    columns = {"quantity": name, "subjects": np.bincount(bins), "predicted": means(pairs.predicted, real[0])}
    seen = with_intervals([means(pairs.outcome, weights) for _, weights in chain([real], samples)], level)
    return pd.DataFrame(columns | seen).rename(columns={"estimate": "observed"})


def score(
    study: Study, data: Any, period: Period, predictions: Predictions, level: float, seed: int | None, basis: Basis
) -> AccuracyResult:
    window = _window(study, data, period)
    pairs = {n: Pairs(predictions[n], seen, binary) for n, seen, binary in _outcomes(study, data, period, window)}
    if not pairs:
        raise ModelError(_BETWEEN_VISITS)
    scored = Scored(data.ids, np.ones(data.n_subjects) if data.weights is None else data.weights, window, pairs)
    samples = partial(resampled, scored, seed)
    with np.errstate(all="ignore"):
        table = _measures(pairs, samples(), level)
        bins = pd.concat(
            [_calibration(name, pair, samples(), level) for name, pair in pairs.items()], ignore_index=True
        )
    people = [
        pd.DataFrame({"id": data.ids, "quantity": name, "predicted": pair.predicted}).assign(
            outcome=np.where(window.known, pair.outcome, np.nan), weight=next(samples())[1]
        )
        for name, pair in pairs.items()
    ]
    notes = (basis.words, *_notes(study, data, period, window, pairs))
    return AccuracyResult(
        table,
        bins,
        pd.concat(people, ignore_index=True),
        *period,
        level,
        basis.optimistic,
        notes,
        scored,
        data.time_unit,
    )


def already_fitted(study: Study, data: Any) -> int:
    """How many of these subjects the fit has seen. New data may reuse its ids, but not each with the same follow-up."""
    fitted = study.data
    where = pd.Index(fitted.ids).get_indexer(data.ids)
    shared, where = where >= 0, where[where >= 0]
    same = np.isclose(data.entry[shared], fitted.entry[where]) & np.isclose(data.exit[shared], fitted.exit[where])
    same &= np.bincount(data.subject)[shared] == np.bincount(fitted.subject)[where]
    return int(shared.sum()) if same.all() else 0
