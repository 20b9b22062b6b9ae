"""Which subjects lack a covariate, and placeholders from which a design can be learned."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.errors import DataError, subjects
from jfbayes.formulas.factors import missing_in
from jfbayes.tables.cells import distinct

_GOLDEN = (np.sqrt(5) - 1) / 2


def with_columns(data: Any, columns: dict[str, Any]) -> Any:
    """The data with these columns, each of which has a value for each subject."""
    rows = {
        name: pd.Series(per_subject).take(data.subject).reset_index(drop=True) for name, per_subject in columns.items()
    }
    return replace(data, frame=data.frame.reset_index(drop=True).assign(**rows))


def source_rows(data: Any, name: str) -> np.ndarray:
    """For each subject, a row that has their one value, or -1."""
    column = data.frame[name]
    rows, source, codes = np.flatnonzero(~missing_in(column)), np.full(data.n_subjects, -1), distinct(column)[0]
    source[data.subject[rows]] = rows
    if (changes := codes[rows] != codes[source[data.subject[rows]]]).any():
        raise DataError(
            f"Column {name!r} cannot be imputed: it changes within {subjects(data.ids[data.subject[rows[changes]]])}, "
            "and only a covariate with one value a subject can be. Use its value at the start, model it as a marker "
            "in a JointModel, or give a list of completed data sets."
        )
    return source


def with_placeholders(data: Any, names: Iterable[str]) -> Any:
    """The blanks take evenly spaced quantiles of what was seen, so that centring, knots and priors follow that."""
    columns = {}
    for number, name in enumerate(names, 1):
        source = source_rows(data, name)
        if (blank := source < 0).all():
            raise DataError(f"Column {name!r} is empty, so there is nothing to impute it from. Leave it out.")
        seen, count = source[~blank], blank.sum()
        seen = seen[np.argsort(pd.factorize(data.frame[name].take(seen), sort=True)[0], kind="stable")]
        shuffled = np.argsort(np.arange(count) * number * _GOLDEN % 1)  # Differently for each column.
        source[blank] = seen[((shuffled + 0.5) * len(seen) / max(count, 1)).astype(int)]
        columns[name] = data.frame[name].take(source).infer_objects()
    return with_columns(data, columns)
