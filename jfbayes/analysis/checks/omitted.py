"""Score tests for terms that a model leaves out: interactions, the data's other columns, groupings and slopes.

`residuals` tallies them for a predictive check.
"""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jfbayes.analysis.checks.tallies import Blocks, Probe, Tally
from jfbayes.interface.replicator import Outcome
from jfbayes.interface.residuals import Regressor
from jfbayes.interface.study import Study
from jfbayes.tables.cells import label
from jfbayes.tables.columns import fold

GROUPINGS, SLOPES = BETWEEN_GROUPS = "groupings", "slopes"
_MOST_REGRESSORS, _MOST_SLOPES, _MOST_COLUMNS, _MOST_GROUPS = 10, 5, 50, 300
_FEW_LEVELS = 5  # A column with more may name groups.
_IS_AN_OUTCOME = 0.8  # The share of an outcome's variance that a column explains, if it only records that outcome.
_KNOWN = "If it was known at entry"

Found = Iterator[tuple[Probe, Tally]]
Sums = Callable[[np.ndarray], Tally]  # Of a process's residuals, each times its subject's value.


def quoted(column: str) -> str:
    return column if column.replace(".", "_").isidentifier() else f"`{column}`"


class Contrast(NamedTuple):
    """A number for each subject, centred: a numeric column's value, or whether they have one level."""

    name: str
    where: str
    x: np.ndarray


class Column(NamedTuple):
    """One that is constant within each subject."""

    name: str
    contrasts: list[Contrast]
    is_factor: bool
    groups: np.ndarray | None  # Each subject's level, if it may name groups.
    bend: np.ndarray | None  # If it is continuous: the square of each subject's normal score, centred.


def _column(name: str, values: pd.Series) -> Column:
    codes, levels = pd.factorize(values, sort=True)
    numeric, contrasts = values.dtype.kind in "iuf" and len(levels) > 2, []
    if numeric:
        x = values.to_numpy(float, na_value=np.nan)
        x = np.nan_to_num((x - np.nanmean(x)) / np.nanstd(x)).clip(-4, 4)
        contrasts.append(Contrast(name, f"at higher {name}", x - x.mean()))
    elif len(levels) <= _FEW_LEVELS:
        for code, level in list(enumerate(levels))[len(levels) == 2 :]:
            words = f"{name} = {label(level)}"
            contrasts.append(Contrast(words, f"where {words}", (codes == code) - np.mean(codes == code)))
    coded = not numeric or (np.asarray(levels, float) % 1 == 0).all()
    may_group = coded and _FEW_LEVELS < len(levels) <= min(_MOST_GROUPS, len(values) // 3)
    bend = None
    if numeric and len(levels) > _FEW_LEVELS:
        squares = ndtri((values.rank().to_numpy(float, na_value=np.nan) - 0.5) / values.count()) ** 2
        bend = np.nan_to_num(squares - np.nanmean(squares))
    return Column(name, contrasts, not numeric, codes if may_group else None, bend)


def _records_an_outcome(values: pd.Series, outcomes: pd.DataFrame) -> bool:
    """Such as a total of events, a time of death or its cause."""
    codes = pd.factorize(values, use_na_sentinel=False)[0]
    if codes.max() >= len(values) // 10:
        if values.dtype.kind in "iuf" and (outcomes.corrwith(values.astype(float).rank()) ** 2 > _IS_AN_OUTCOME).any():
            return True
        codes = values.isna().to_numpy()
    return bool((outcomes.groupby(codes).transform("mean").var() > _IS_AN_OUTCOME * outcomes.var()).any())


def columns_of(study: Study, real: Outcome) -> list[Column]:
    """The data's columns that could be covariates."""
    data: Any = study.data
    roles = {*data.roles.values(), *(data.reading or {}).get("columns", {}).values()}
    roles |= study.terms.columns(net=False).keys() - study.terms.columns().keys()
    tallies = [np.bincount(events.subject, minlength=data.n_subjects) for events in real.events.values()]
    outcomes = [data.exit, data.exit - data.entry, *tallies, *(each > 0 for each in tallies)]
    ranks, found = pd.DataFrame(np.column_stack(outcomes)).rank(), list[Column]()
    for name in (name for name in data.frame if name not in roles and data.frame[name].dtype.kind in "iufbO"):
        codes, values = pd.factorize(data.frame[name])[0], data.frame[name].iloc[data.first_rows].reset_index(drop=True)
        varies = (codes != codes[data.first_rows][data.subject]).any()
        if not varies and values.nunique() > 1 and not _records_an_outcome(values, ranks):
            found.append(_column(str(name), values if values.dtype.kind != "O" else values.astype("string")))
        if len(found) == _MOST_COLUMNS:
            break
    return found


def used_by(study: Study, process: str) -> set[str]:
    """The columns that a process's formula reads, folded."""
    shapes = [each.partners for each in study.terms.shapes() if each.process == process]
    groupings = [each.column for each in study.terms.centres() if each.process == process and not each.slope]
    return set(map(fold, [*(shapes[0] if shapes else study.terms.columns()), *groupings]))


def of_process(
    study: Study, process: str, noun: str, columns: list[Column], sums: Sums, by_group: Callable[[np.ndarray], Tally]
) -> Found:
    used = used_by(study, process)
    for column in (column for column in columns if fold(column.name) not in used):
        remedy = f"{_KNOWN}, add {quoted(column.name)} to the {process} formula."
        for name, where, x in column.contrasts:
            seen = f"{noun} are {{}} common than expected {where}"
            yield Probe(f"{process} by {name}, which is left out", "columns", seen, remedy, level=True), sums(x)
        if column.bend is not None and study.terms.shapes():
            seen = f"{noun} are {{}} common than expected at both ends of {column.name}"
            remedy = f"{_KNOWN}, add s({quoted(column.name)}) to the {process} formula."
            name = f"{process} by a curve in {column.name}, which is left out"
            yield Probe(name, "curved columns", seen, remedy, level=True), sums(column.bend)
        if column.groups is not None:
            remedy = f"If it names groups, add (1 | {quoted(column.name)}) to the {process} formula."
            remedy = remedy if study.terms.shapes() else "This model has no such term. A JointModel has."
            seen = f"{noun} differ between the levels of {column.name} by more than chance"
            probe = Probe(f"{process} between levels of {column.name}", GROUPINGS, seen, remedy)
            yield probe._replace(axis=f"The levels of {column.name}, in order"), by_group(column.groups)


def interactions(process: str, noun: str, regressors: list[Regressor]) -> Iterator[tuple[Probe, Regressor, Regressor]]:
    """Of the first few plain columns. The fit leaves nothing to examine of one that the model has already."""
    plain = [each for each in regressors if ":" not in each.term][:_MOST_REGRESSORS]
    for one, other in combinations(plain, 2):
        if one.term != other.term:
            seen = f"{noun} are {{}} common than expected where {one.label} and {other.label} are both high"
            remedy = f"Add the interaction {one.term}:{other.term} to the {process} formula."
            name = f"interaction {process}[{one.label}:{other.label}]"
            yield Probe(name, "interactions", seen, remedy, level=True), one, other


def slopes(
    study: Study, process: str, columns: list[Column], regressors: list[Regressor]
) -> Iterator[tuple[Probe, np.ndarray, Regressor]]:
    """Effects that the process takes to be the same in all of its groups, each with the subjects' groups."""
    terms = [each for each in study.terms.centres() if each.process == process]
    plain = [each for each in regressors if ":" not in each.term][:_MOST_SLOPES]
    for column in columns:
        effects = [each.slope for each in terms if each.column == column.name and not each.named_by]
        if column.groups is None or not effects:
            continue
        for regressor in (each for each in plain if each.label not in effects):
            seen = f"the ratio of {process}[{regressor.label}] differs between the levels of {column.name}"
            remedy = f"Give it a slope there, as in (1 + {regressor.term} | {quoted(column.name)})."
            probe = Probe(f"{process}[{regressor.label}] between levels of {column.name}", SLOPES, seen, remedy)
            yield probe._replace(axis=f"The levels of {column.name}, in order"), column.groups, regressor


def of_spread(study: Study, columns: list[Column], scores: np.ndarray, blocks: Blocks) -> Found:
    """`scores` has each subject's for the frailty's variance."""
    used = set(map(fold, study.terms.columns()))
    for column in (column for column in columns if column.is_factor and fold(column.name) in used):
        remedy = (
            f"The model has no term for that: it has one theta. Fit each level of {column.name} apart, and compare."
        )
        for name, where, x in column.contrasts:
            seen = f"the numbers of events vary {{}} between subjects than expected {where}"
            probe = Probe(f"spread of counts by {name}", "dispersion", seen, remedy, level=True)
            yield probe, Tally(blocks.totals(scores * np.resize(x, len(scores))))
