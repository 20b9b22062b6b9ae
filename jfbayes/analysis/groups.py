"""Groups of people: a trial's arms, equal rows, and the strata of a standard population.

Fitted curves, observed curves and planned trials share them.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.data.withheld import Withheld, refuse
from jfbayes.errors import DataError, ModelError, listing, suggestion
from jfbayes.interface.study import Study
from jfbayes.tables.cells import code_key
from jfbayes.tables.cells import label as as_text
from jfbayes.tables.columns import find_column, fold, numbers

MOST_GROUPS = 12
SHARED = 5  # A number that so many subjects have is a level, and not one subject's value.


def patterns(frame: pd.DataFrame, columns: list[str]) -> np.ndarray:
    """A number for each row, the same for rows that agree in these columns."""
    if not columns:
        return np.zeros(len(frame), int)
    return frame.groupby(columns, sort=False, dropna=False, observed=True).ngroup().to_numpy()


def split(column: pd.Series, argument: str, most: int = MOST_GROUPS) -> tuple[np.ndarray, pd.Series]:
    """Each row's group, and the levels in order. Missing values are a group of their own."""
    codes, levels = pd.factorize(column, sort=True, use_na_sentinel=False)
    if len(levels) > most:
        raise DataError(
            f"Column {column.name!r} has {len(levels):,} levels, and {argument} takes at most {most}. Group them."
        )
    return codes, column.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True)


def place(level: Any, levels: pd.Series, role: str) -> int:
    """Where a user's level is, however it is spelt: 1, 1.0 and "1" are one."""
    if pd.api.types.is_scalar(level):
        for key in (as_text, code_key):
            if len(found := [i for i, known in enumerate(levels) if key(known) == key(level)]) == 1:
                return found[0]
    shown = level if pd.api.types.is_scalar(level) else type(level).__name__
    raise ModelError(
        f"{role} must be a level of {levels.name!r}, not {shown!r}. {suggestion(shown, map(as_text, levels))}"
    )


def label(table: pd.DataFrame, column: str, levels: pd.Series) -> None:
    """Add each curve's level to a table of curves."""
    table["group" if column in table else column] = levels.array.take(table["row"].to_numpy())


def plain_values(column: pd.Series) -> list[Any]:
    """As JSON holds them. Any other kind of level is matched by its label."""
    return [value if isinstance(value, str | int | float) else as_text(value) for value in column.tolist()]


def possible_arms(study: Study) -> dict[str, list[Any]]:
    """The levels of each covariate that has few, for a fit that is to do without its records."""
    data, found, used = study.data, {}, set(map(fold, study.terms.columns(markers=True)))
    for name, column in data.frame.items():
        if fold(name) in used and column.nunique() <= MOST_GROUPS:
            sharing = pd.Series(data.subject).groupby(column.to_numpy()).nunique()
            if column.dtype.kind not in "iuf" or sharing.min() >= SHARED:
                found[name] = plain_values(split(column.dropna(), "treatment=")[1])
    return found


def _arms(data: Any, column: str) -> pd.Series:
    if not isinstance(data, Withheld):
        return split(data.frame[column].dropna(), "treatment=")[1]
    if column not in data.levels:
        refuse(f"Finding the arms of {column!r}, which has many values or rare ones,")
    return pd.Series(data.levels[column], name=column)


def nested(study: Study) -> dict[str, tuple[str, ...]]:
    """For each column whose names may repeat in other groups, all the columns that name one of its groups."""
    return {each.named_by[-1]: each.named_by for each in study.terms.centres() if each.column in each.named_by}


class Arms(NamedTuple):
    column: str
    levels: pd.Series
    sides: list[list[int]]  # All the arms; or the others, and then the control.

    @classmethod
    def of(cls, study: Study, treatment: str, control: Any = None) -> "Arms":
        table = study.data.empty if isinstance(study.data, Withheld) else study.data
        column = find_column(table.frame, treatment, "the treatment")
        if fold(column) not in map(fold, study.terms.columns(markers=True)):
            if use := study.terms.columns(net=False).get(column):
                raise ModelError(
                    f"The treatment {column!r} is only in {use}, and so stands for who the subjects are, not for "
                    "what is done to them. To compare arms, add it to the formula of an outcome's hazard."
                )
            if (graph := study.terms.graph) and fold(column) == fold(graph.column):
                raise ModelError(
                    f"{column!r} is an outcome, and cannot be assigned as a treatment. To compare those who begin in "
                    "each state, give a curve initial=."
                )
            raise ModelError(f"No formula has the treatment {column!r} for an outcome, so arms cannot differ. Add it.")
        levels = _arms(study.data, column)
        if len(levels) < 2:
            raise DataError(f"Column {column!r} has only one arm, so there is nothing to compare.")
        arms = list(range(len(levels)))
        if control is None:
            return cls(column, levels, [arms])
        reference = arms.pop(place(control, levels, "The control arm"))
        return cls(column, levels, [arms, [reference]])

    def given_to(self, frame: pd.DataFrame, arms: Sequence[int]) -> pd.DataFrame:
        """The frame once for each of these arms, with everyone in that arm."""
        rest = frame[[name for name in frame.columns if fold(name) != fold(self.column)]]
        copies = rest.iloc[np.tile(np.arange(len(frame)), len(arms))].reset_index(drop=True)
        copies[self.column] = self.levels.array.take(np.repeat(arms, len(frame)))
        return copies

    def names(self) -> list[str]:
        against = "".join(f" against {as_text(self.levels[arm])}" for (arm,) in self.sides[1:])
        return [f"{self.column} = {as_text(self.levels[arm])}{against}" for arm in self.sides[0]]


def row_weights(frame: pd.DataFrame, given: Any, sampled: np.ndarray | None = None) -> np.ndarray:
    """From numbers, their column, or a standard's shares. Within a stratum, rows keep their `sampled` proportions."""
    if isinstance(given, Mapping):
        return _to_standard(frame, given, np.ones(len(frame)) if sampled is None else sampled)
    table, name = (frame, given) if isinstance(given, str) else (pd.DataFrame({"weights": np.ravel(given)}), "weights")
    weights = numbers(table, name, "the weights")
    if len(weights) != len(frame) or (weights < 0).any() or not weights.any():
        raise DataError(f"weights must be {len(frame):,} numbers, one a row, with none negative and some above 0.")
    return weights


def _to_standard(frame: pd.DataFrame, standard: Mapping, sampled: np.ndarray) -> np.ndarray:
    if len(standard) != 1 or not hasattr(shares := next(iter(standard.values())), "keys"):
        raise ModelError(
            'Give a standard population as {column: {level: share}}, such as {"age": {"young": 0.3, ...}}.'
        )
    column = find_column(frame, next(iter(standard)), "the standard population")
    codes, levels = split(frame[column], "a standard population", 200)
    amounts = row_weights(pd.DataFrame(index=range(len(shares))), list(dict(shares).values()))
    wanted = {code_key(str(level)): amount for level, amount in zip(dict(shares), amounts, strict=True)}
    keys, totals = [code_key(str(level)) for level in levels], np.bincount(codes, sampled)
    if absent := [str(level) for level, key in zip(levels, keys, strict=True) if key not in wanted]:
        raise DataError(f"The standard population has no share for {listing(absent)} of {column!r}. Give one, even 0.")
    present = {key for key, total in zip(keys, totals, strict=True) if total > 0}
    if empty := [key for key, amount in wanted.items() if amount and key not in present]:
        raise DataError(f"Nobody has {column!r} of {listing(empty)}, which the standard needs. Merge it with another.")
    return sampled * (np.array([wanted[key] for key in keys]) / np.maximum(totals, 1e-300))[codes]
