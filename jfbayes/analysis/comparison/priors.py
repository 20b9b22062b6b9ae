"""The same quantities under several priors, side by side. `fit.compare_priors` calls it with its refits."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from jfbayes.analysis.estimands import contrasts, effects
from jfbayes.errors import ModelError, quietly, warn


def effects_of_column(study: Any, column: str) -> list[str]:
    """The labels of the effects whose terms read this column."""
    word = re.compile(rf"(?<![\w.\[]){re.escape(column)}(?![\w.(])", re.IGNORECASE)
    return [label for label in effects.measures_of(study) if word.search(label.partition("[")[2])]


class Question(NamedTuple):
    """What is asked under each prior: a trial's contrasts, if there is one, and each table's thresholds."""

    trial: contrasts.Trial | None
    of_effects: Any
    of_contrasts: Any

    @classmethod
    def of(cls, fit: Any, trial: contrasts.Trial | None, threshold: Any) -> "Question":
        """A mistake is refused here, before any refit."""
        study, of_effects, of_contrasts = fit._study, threshold, threshold
        if trial is not None and isinstance(threshold, Mapping):
            named = {key: contrasts.is_estimand(key[0] if isinstance(key, tuple) else key) for key in threshold}
            of_contrasts = {key: value for key, value in threshold.items() if named[key]}
            of_effects = {key: value for key, value in threshold.items() if not named[key]}
        effects.constant_thresholds(study, of_effects)
        if trial is None:
            return cls(None, of_effects, None)
        trial = contrasts.settled(study, trial)
        with quietly():
            contrasts.table(fit._draws, trial, None, 0.95, 2, threshold=of_contrasts)
        return cls(trial, of_effects, of_contrasts)


def _side_by_side(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """With each quantity's rows together, and `prior` as the last level of the index."""
    first, table = next(iter(tables.values())), pd.concat(tables, names=["prior"])
    quantities = table.index.droplevel("prior")
    table = table.iloc[quantities.unique().get_indexer(quantities).argsort(kind="stable")]
    table = table.reorder_levels([*range(1, table.index.nlevels), 0])
    table.attrs = first.attrs | {"draws": min(each.attrs["draws"] for each in tables.values())}
    return table


def effects_table(fits: Mapping[str, Any], question: Question) -> pd.DataFrame:
    return _side_by_side(
        {name: fit.effects(threshold=question.of_effects).rename_axis("effect") for name, fit in fits.items()}
    )


def contrasts_table(fits: Mapping[str, Any], question: Question) -> pd.DataFrame | None:
    if (trial := question.trial) is None:
        return None
    tables = {}
    with quietly() as notes:
        for name, fit in fits.items():
            try:
                tables[name] = contrasts.table(fit._draws, trial, None, 0.95, None, threshold=question.of_contrasts)
            except ModelError as error:
                raise ModelError(f"Under the prior {name!r}: {error}") from None
    for text in dict.fromkeys(notes):
        warn(text)
    return _side_by_side(tables)


def parameters_table(fits: Mapping[str, Any], ratios: pd.DataFrame) -> pd.DataFrame:
    """Each posterior on its parameter's own scale, with its shift from the first fit's and any effect's probability."""
    tables = {}
    for name, fit in fits.items():
        table = fit.summary()[["mean", "sd", "lower", "upper"]].rename_axis("parameter")
        baseline = [label for label, (parameter, _) in fit._study.rows.items() if parameter.nuisance]
        tables[name] = table.drop(baseline) if len(baseline) < len(table) else table
    original, measures = next(iter(tables.values())), effects.measures_of(next(iter(fits.values()))._study)
    for name, table in tables.items():
        rows = ratios[ratios.index.get_level_values("prior") == name].droplevel("prior")
        tables[name] = table.assign(
            shift=(table["mean"] - original["mean"]) / original["sd"],
            ok=fits[name].diagnose().ok,
            ratio=rows["estimate"].filter([label for label, measure in measures.items() if measure.ratio]),
            threshold=rows["threshold"],
            p_below=rows["p_below"],
        )
    table = pd.concat(tables, names=["prior"]).reset_index()
    order = pd.Index(table["parameter"].unique())
    return table.sort_values("parameter", key=order.get_indexer, kind="stable", ignore_index=True)
