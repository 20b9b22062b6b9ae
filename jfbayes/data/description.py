"""A paper's first table, for `describe` and reports: who was studied, for how long, and what happened to them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes import display
from jfbayes.data.labels import Labels
from jfbayes.errors import DataError
from jfbayes.formulas.factors import missing_in
from jfbayes.tables.cells import FEW_LEVELS, distinct, is_text, label, plain_number, spread
from jfbayes.tables.columns import find_column

ALL, MISSING = "All", "missing"
ROW = "_row"  # The column by which any subjects of a fit of completed data sets find their imputed values.
_FEW_NUMBERS = 6  # A column of no more whole numbers than this is taken to hold codes.
_MOST_LEVELS = 30


class DescriptionRow(NamedTuple):
    variable: str
    level: str
    cell: Callable[[np.ndarray], str]  # Of the subjects in a mask.


def _share(which: np.ndarray, chosen: np.ndarray, among: np.ndarray | bool = True) -> str:
    count, total = (which & chosen).sum(), (chosen & among).sum()
    return f"{count:,} ({display.percent(count / total)})" if total else ""


def _total(amounts: np.ndarray, chosen: np.ndarray) -> str:
    return display.number(amounts[chosen].sum())


def _quartiles(values: np.ndarray, chosen: np.ndarray) -> str:
    known = values[chosen & np.isfinite(values)]
    return "{} ({} to {})".format(*map(display.number, np.quantile(known, [0.5, 0.25, 0.75]))) if len(known) else ""


def _moments(values: np.ndarray, chosen: np.ndarray) -> str:
    known = values[chosen & np.isfinite(values)]
    return f"{display.number(known.mean())} ({display.number(known.std(ddof=1))})" if len(known) > 1 else ""


def _levels(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's level, or -1 if it is missing, and the levels in order."""
    codes, values = distinct(column.mask(missing_in(column)))
    if isinstance(column.dtype, pd.CategoricalDtype):
        keys: list[Any] = [column.cat.categories.get_loc(value) for value in values]
    else:
        keys = [(number is None, number or 0, label(v)) for v in values for number in [plain_number(label(v))]]
    order = sorted(range(len(values)), key=keys.__getitem__)
    return spread(np.argsort(order).tolist(), codes, -1, int), [values[i] for i in order]


def _covariate(column: pd.Series, name: str, labels: Labels, factor: bool) -> Iterator[DescriptionRow]:
    seen = ~missing_in(column)
    numeric = column.dtype.kind in "iuf" or (
        is_text(column) and pd.api.types.infer_dtype(column) in ("integer", "floating", "mixed-integer-float")
    )
    values = column.to_numpy(float, na_value=np.nan) if numeric else np.zeros(0)
    count = len(distinct(column[seen])[1])
    if numeric and not factor and count > (_FEW_NUMBERS if (values[seen] == values[seen].round()).all() else 2):
        yield DescriptionRow(name, "median (quartiles)", partial(_quartiles, values))
        yield DescriptionRow(name, "mean (sd)", partial(_moments, values))
    elif count > _MOST_LEVELS:
        codes = distinct(column)[0]
        yield DescriptionRow(name, "different values", lambda chosen: f"{len(np.unique(codes[chosen & seen])):,}")
    else:
        codes, levels = _levels(column)
        for code, level in enumerate(levels):
            yield DescriptionRow(name, labels.level(column.name, level), partial(_share, codes == code, among=seen))
    if not seen.all():
        yield DescriptionRow(name, MISSING, partial(_share, ~seen))


def _covariates(
    data: Any, columns: Any, by: str | None, labels: Labels, factors: Sequence[str]
) -> Iterator[DescriptionRow]:
    """The covariates' rows: by default, those of every column that the reader did not use."""
    used = {by, ROW, *data.roles.values(), *(data.reading or {}).get("columns", {}).values()}
    names = [name for name in data.frame.columns if name not in used]
    if columns is not None:
        columns = [columns] if isinstance(columns, str) else columns
        names = list(dict.fromkeys(find_column(data.frame, name, "columns=") for name in columns))
    first_rows = data.first_rows
    for name in names:
        codes = distinct(data.frame[name])[0]
        changes = ((codes != codes[first_rows][data.subject]) & (codes >= 0)).any()
        title = f"{labels.column(name)} (first record)" if changes else labels.column(name)
        yield from _covariate(data.frame[name].iloc[first_rows], title, labels, name in factors)


def _follow_up(data: Any, labels: Labels) -> Iterator[DescriptionRow]:
    unit, time = f" ({labels.unit})" if labels.unit else "", data.exit - data.entry
    if np.ptp(data.entry) > 0:
        yield DescriptionRow(f"Time of entry{unit}", "median (quartiles)", partial(_quartiles, data.entry))
    yield DescriptionRow(f"Follow-up{unit}", "median (quartiles)", partial(_quartiles, time))
    yield DescriptionRow(f"Follow-up{unit}", "total", partial(_total, time))
    if (visits := data if hasattr(data, "time") else data.visits) is not None:
        each = np.bincount(visits.subject[np.isfinite(visits.time)], minlength=data.n_subjects)
        yield DescriptionRow("Visits", "median (quartiles)", partial(_quartiles, each))
        yield DescriptionRow("Visits", "total", partial(_total, each))


def _outcomes(data: Any, labels: Labels) -> Iterator[DescriptionRow]:
    for kind, name in enumerate(getattr(data, "types", ())):
        each = np.bincount(data.subject, data.tally[:, kind], data.n_subjects)
        title = labels.given(name) or ("Recurrences" if name == "recurrent" else f"Events: {name}")
        yield DescriptionRow(title, "number", partial(_total, each))
        yield DescriptionRow(title, "subjects with any", partial(_share, each > 0))
    for title, unnamed, names, codes in (
        ("Deaths", "terminal", data.causes, data.cause),
        ("Drop-outs", "dropout", data.reasons, data.reason),
    ):
        title = labels.given(unnamed) or title
        if names:
            yield DescriptionRow(title, "" if names == (unnamed,) else "all", partial(_share, codes >= 0))
        for code, name in enumerate(() if names == (unnamed,) else names):
            yield DescriptionRow(title, labels.process(name), partial(_share, codes == code))
        if unnamed == "terminal" and data.last_alive is not None:
            yield DescriptionRow(title, "between two contacts", partial(_share, data.last_alive < data.exit))


def _groups(data: Any, by: str, labels: Labels) -> list[tuple[str, np.ndarray]]:
    codes, levels = _levels(data.frame[by].iloc[data.first_rows])
    if len(levels) > FEW_LEVELS:
        raise DataError(f"Column {by!r} has {len(levels):,} levels, and by= takes at most {FEW_LEVELS}. Group them.")
    groups = [(labels.level(by, level), codes == code) for code, level in enumerate(levels)]
    return [*groups, (MISSING, codes < 0)] if (codes < 0).any() else groups


def table(data: Any, by: str | None, columns: Any, labels: Labels, factors: Sequence[str] = ()) -> pd.DataFrame:
    """`factors` are columns whose numbers are known to be codes."""
    by = None if by is None else find_column(data.frame, by, "by=")
    groups = [(ALL, np.ones(data.n_subjects, bool)), *([] if by is None else _groups(data, by, labels))]
    rows = [DescriptionRow("Subjects", "", partial(_total, np.ones(data.n_subjects)))]
    rows += [] if data.weights is None else [DescriptionRow("Sum of weights", "", partial(_total, data.weights))]
    rows += [*_covariates(data, columns, by, labels, factors), *_follow_up(data, labels), *_outcomes(data, labels)]
    return pd.DataFrame(
        [[row.cell(chosen) for _, chosen in groups] for row in rows],
        pd.MultiIndex.from_tuples([row[:2] for row in rows], names=["variable", "level"]),
        pd.Index([name for name, _ in groups], name=by and labels.column(by)),
    )
