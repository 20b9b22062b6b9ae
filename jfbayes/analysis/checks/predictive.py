"""Predictive checks: replicate the study under its own design, and see whether the real one stands out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.analysis import nonparametric
from jfbayes.analysis.checks import statistics
from jfbayes.analysis.checks.statistics import PROPORTIONALITY
from jfbayes.analysis.draws import Draws, tails
from jfbayes.errors import DataError, ModelError, require_count, subjects, warn
from jfbayes.inference.progress import if_slow
from jfbayes.interface.replicator import MOST_EVENTS, Outcome, Replicator
from jfbayes.randomness import generator
from jfbayes.tables.columns import find_column, numbers

OVERALL = "all"
THRESHOLD = 0.01
LEAST_REPLICATES = round(1 / THRESHOLD)  # No tail probability is under 1 / (replicates + 1).
_MOST_GROUPS = 12

Summary = Callable[[Outcome], np.ndarray]


@dataclass(frozen=True)
class CheckResult:
    curves: pd.DataFrame
    table: pd.DataFrame
    labels: dict[str, tuple[str, str]]  # The axes of each statistic.
    replicates: int
    level: float
    kind: str
    remedies: dict[str, str]  # By statistic, for those that have one.


def first_values(data: Any, name: str) -> pd.Series:
    return data.frame[find_column(data.frame, name, "the covariate")].iloc[data.first_rows]


def _groups(data: Any, by: str | None) -> dict[str, np.ndarray]:
    groups = {OVERALL: np.ones(data.n_subjects, bool)}
    if by is None:
        return groups
    column, name = first_values(data, by), by
    if column.nunique() > _MOST_GROUPS:
        if not pd.api.types.is_numeric_dtype(column):
            raise DataError(f"Column {name!r} has {column.nunique():,} levels; by= takes at most {_MOST_GROUPS}.")
        column = pd.qcut(column, 3, duplicates="drop", precision=2)
    codes, levels = pd.factorize(column, sort=True, use_na_sentinel=False)
    return groups | {f"{name} = {level}": codes == code for code, level in enumerate(levels)}


def _censoring(data: Any, cut_short: np.ndarray, stop: str | None) -> Callable[[np.random.Generator], np.ndarray]:
    if stop is None:
        return nonparametric.Censoring(data.entry, data.exit, cut_short).draw
    rows = data.last_rows if hasattr(data, "last_rows") else data.first_rows
    planned = numbers(data.frame.iloc[rows], stop, "stop", lambda rows: data.ids[rows])
    if (early := cut_short & (planned < data.exit)).any():
        raise DataError(f"Column {stop!r} ends follow-up before the death of {subjects(data.ids[early])}. Correct it.")
    return lambda rng: np.where(cut_short, planned, data.exit)


def tail_probability(observed: np.ndarray, replicated: np.ndarray) -> float:
    """The share of curves, the real one included, that lie as far from the mean curve as it does.

    Distance is the mean squared z-score over the grid, so the whole curve is one test.
    """
    everything = np.vstack([observed, replicated])
    known = ~np.isnan(everything)
    weight = np.maximum(known.sum(axis=0), 1)
    gap = np.where(known, everything - np.where(known, everything, 0.0).sum(axis=0) / weight, 0.0)
    distance = (gap**2 / ((gap**2).sum(axis=0) / weight + 1e-24)).mean(axis=1)
    return float(np.mean(distance >= distance[0]))


def _replicate(
    draws: Draws, replicator: Replicator, summaries: list[Summary], stop: str | None, replicates: int, seed: int | None
) -> list[np.ndarray]:
    """For each summary, its value in every replicate."""
    censoring, rng = _censoring(draws.study.data, replicator.cut_short, stop), generator(seed, "check")
    pool, results, capped = list(draws.thinned(replicates)), [], 0
    for i in if_slow(range(replicates), "Replicating the study", replicates):
        try:
            outcome = replicator.run(pool[i % len(pool)], censoring(rng), rng)
        except FloatingPointError:
            continue
        results.append([summary(outcome) for summary in summaries])
        capped += outcome.capped
    if len(results) < replicates / 2:
        raise ModelError("Most parameter draws are too extreme to simulate from. Use tighter priors.")
    if len(results) < replicates:
        warn(f"{replicates - len(results)} of {replicates} draws are left out, as too extreme to simulate.")
    if len(results) < LEAST_REPLICATES:
        warn(f"{len(results)} replicates are too few to flag anything. Use at least {LEAST_REPLICATES}.")
    if capped:
        warn(f"In {capped} of {replicates} replicates, some subjects were held to about {MOST_EVENTS:,} recurrences.")
    return [np.array(column) for column in zip(*results, strict=True)]


def _row(statistic: str, group: str, observed: np.ndarray, replicated: np.ndarray) -> dict[str, Any]:
    p = tail_probability(observed, replicated)
    return {"statistic": statistic, "group": group, "p_value": p, "flagged": p < THRESHOLD}


def check(
    draws: Draws, by: str | None, stop: str | None, replicates: int, level: float, seed: int | None, kind: str
) -> CheckResult:
    study, probabilities = draws.study, tails(level)
    require_count("replicates", replicates, 10, 100_000)
    replicator, bands, rows, remedies = study.replicator(), [], [], {}
    with np.errstate(all="ignore"):
        real, regressors = replicator.real, replicator.regressors(draws.typical())
        groups = _groups(study.data, by).items()
        wanted = [(group, each) for group, own in groups for each in statistics.Group(study, own, real).statistics()]
        summaries = [statistic.compute for _, statistic in wanted]
        summaries += [statistics.drifts(name, own, real, study.data.weights) for name, own in regressors.items()]
        observed = [summary(real) for summary in summaries]
        results = list(zip(observed, _replicate(draws, replicator, summaries, stop, replicates, seed), strict=True))
    for (group, statistic), (seen, replicated) in zip(wanted, results, strict=False):
        rows.append(_row(statistic.name, group, seen, replicated))
        if statistic.grid is not None:
            median, lower, upper = pd.DataFrame(replicated).quantile([0.5, *probabilities]).to_numpy()
            columns = {"statistic": statistic.name, "group": group, "x": statistic.grid, "observed": seen}
            bands.append(pd.DataFrame(columns | {"median": median, "lower": lower, "upper": upper}).dropna(subset="x"))
    for (process, own), (seen, replicated) in zip(regressors.items(), results[len(wanted) :], strict=True):
        for i, (label, term) in enumerate(zip(own.names, own.terms, strict=True)):
            rows.append(
                _row(name := f"{PROPORTIONALITY} of {process}[{label}]", OVERALL, seen[[i]], replicated[:, [i]])
            )
            remedies[name] = (
                f"The effect of {label!r} on the {process} hazard changes with time. Let it, with "
                f"Hazard(..., varying={{{term!r}: jf.Spline()}})."
            )
    labels = {statistic.name: statistic.axes for _, statistic in wanted if statistic.grid is not None}
    return CheckResult(
        pd.concat(bands, ignore_index=True), pd.DataFrame(rows), labels, len(results[0][1]), level, kind, remedies
    )
