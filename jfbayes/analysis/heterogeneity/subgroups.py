"""A trial's contrasts within subgroups, each standardised over its own subjects. `fit.subgroups` calls it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.analysis import groups
from jfbayes.analysis.draws import Draws
from jfbayes.analysis.estimands import contrasts
from jfbayes.analysis.estimands.contrasts import Trial
from jfbayes.errors import DataError, ModelError, listing, quietly
from jfbayes.interface.study import Study
from jfbayes.tables.cells import label
from jfbayes.tables.columns import find_column, fold

EVERYONE = "all"
_MOST_LEVELS, _MOST_VALUES = 60, 10


def _levels(column: pd.Series, is_grouping: bool) -> Iterator[tuple[str, np.ndarray]]:
    """Each level, and its subjects. A number with many values is cut in thirds."""
    if column.dtype.kind in "iuf" and column.nunique() > _MOST_VALUES and not is_grouping:
        column = _in_thirds(column)
    codes, levels = groups.split(column, "by=", _MOST_LEVELS)
    for code, level in enumerate(levels):
        yield "missing" if pd.isna(level) else label(level), codes == code


def _in_thirds(column: pd.Series) -> pd.Series:
    thirds = pd.qcut(column, 3, labels=False, duplicates="drop")
    names = [f"{part.min():.4g} to {part.max():.4g}" for _, part in column.groupby(thirds)]
    return pd.Series(pd.Categorical.from_codes(thirds.fillna(-1).astype(int), names), name=column.name)


def _without_interaction(study: Study, treatment: str, columns: Sequence[str]) -> list[str]:
    """The columns by which the model does not let the treatment's effect differ."""
    shapes = study.terms.shapes()
    free = {
        fold(other)
        for each in shapes
        for name, others in each.partners.items()
        if fold(name) == fold(treatment)
        for other in others
    }
    free |= {fold(each.column) for each in study.terms.centres() if fold(treatment) in map(fold, each.slope_columns)}
    return [column for column in columns if fold(column) not in free] if shapes else []


def table(
    draws: Draws, trial: Trial, by: str | Sequence[str], level: float, count: int | None, threshold: Any
) -> pd.DataFrame:
    study, trial = draws.study, contrasts.settled(draws.study, trial)
    people, names = study.data.frame.iloc[study.data.first_rows], [by] if isinstance(by, str) else by
    if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
        raise ModelError(f'by must be a column or a list of columns, such as ["sex", "region"], not {by!r}.')
    columns = list(dict.fromkeys(find_column(people, name, "by=") for name in names))
    if trial.treatment in columns:
        raise DataError(f"{trial.treatment!r} is the treatment, so it cannot make the subgroups. Give other columns.")
    members = {(EVERYONE, EVERYONE): np.ones(len(people), bool)}
    nested = groups.nested(study)
    for column in columns:
        values = people[column].reset_index(drop=True)
        if named_by := nested.get(column):
            values = pd.Series(
                ["/".join(map(label, row)) for row in people[list(named_by)].to_numpy(object)], name=column
            )
        levels = _levels(values, column in study.terms.optional_columns())
        members |= {(column, name): mask for name, mask in levels}
    weights = 1.0 if study.data.weights is None else study.data.weights

    def of(mask: np.ndarray) -> pd.DataFrame:
        found = contrasts.table(draws, trial, None, level, count, threshold=threshold, weights=weights * mask)
        found.insert(0, "subjects", int(mask.sum()))
        return found

    overall = of(members.pop((EVERYONE, EVERYONE)))
    with quietly():  # Their warnings are the same.
        parts = {(EVERYONE, EVERYONE): overall} | {key: of(mask) for key, mask in members.items()}
    about, notes = overall.attrs, list(overall.attrs["notes"])
    if alike := _without_interaction(study, trial.treatment, columns):
        notes.append(
            f"The model has no interaction of {trial.treatment!r} with {listing(alike)}, so those subgroups differ "
            f"only through their subjects' risks. To let the effect differ, add {trial.treatment}:{alike[0]}."
        )
    for part in parts.values():
        part.attrs = {}
    result = pd.concat(parts, names=["by", "level"]).reorder_levels(["estimand", "by", "level", "arm"])
    result = result.iloc[np.argsort(pd.factorize(result.index.get_level_values("estimand"))[0], kind="stable")]
    result.attrs = about | {"notes": notes}
    return result
