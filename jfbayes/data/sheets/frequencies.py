"""Subjects who stand for several identical people, as the readers' `frequency=` says.

They are repeated as they are read, so every later step sees the table that has a subject for each person.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.data.records import SubjectData
from jfbayes.data.sheets.sheet import Sheet
from jfbayes.data.spans import repeats
from jfbayes.errors import DataError, counted, listing, warn

Data = TypeVar("Data", bound=SubjectData)
_MARK = "#"  # Between a subject's id and the number of its copy.


def by_id(table: Sheet) -> pd.Series | None:
    """Each subject's checked frequency, if the table has them."""
    if "frequency" not in table.roles:
        return None
    values, name = table.values["frequency"], table.named("frequency")
    if list(table.roles.values()).count(table.roles["frequency"]) > 1:
        raise DataError(f"Column {name} is given for another argument too. Give it as only one of them.")
    table.refuse(
        (values < 0) | (values != np.floor(values)),
        f"Column {name} is not a number of people",
        "Give a whole number of 0 or more. For sampling or inverse-probability weights, use weights=.",
    )
    if values.sum() > limits.ROWS:
        raise DataError(f"Column {name} makes {values.sum():,.0f} rows, and the limit is {limits.ROWS:,}.")
    copies = table.by_subject(values, name, "A frequency is for a whole subject: repeat it on every row.")
    return pd.Series(copies.astype(np.int64), pd.Index(table.ids, dtype=object))


def repeated(data: Data, frequencies: pd.Series | None) -> Data:
    """The data with a subject for each person. Their column of frequencies is 1, so it cannot be applied twice."""
    if frequencies is None:
        return data
    copies, column = frequencies.loc[data.ids].to_numpy(), data.roles["frequency"]
    if not copies.any():
        raise DataError(f"Column {column!r} (frequency) is 0 for everyone. Check that it is the right column.")
    if (copies == 1).all():
        return data
    people, number = repeats(copies)
    ids, several = data.ids[people], copies[people] > 1
    ids[several] = [f"{name}{_MARK}{copy}" for name, copy in zip(ids[several], number[several] + 1, strict=True)]
    if taken := set(data.ids).intersection(ids[several]):
        raise DataError(f"The ids {listing(sorted(taken))} are those of another subject's copies. Rename them.")
    whole = data._of_subjects(people)
    names = {data.roles["id"]: ids[whole.subject]} if "id" in data.roles else {}
    note = f"By column {column!r} (frequency), {counted(data.n_subjects, 'subject')} became {len(people):,}."
    return replace(whole, ids=ids, frame=whole.frame.assign(**{column: 1}, **names), notes=(*data.notes, note))


def with_hint(data: Data) -> Data:
    """The data, with a warning if their weights look like counts of people."""
    weights = data.weights
    if weights is None or "frequency" in data.roles or weights.max() <= 1 or (weights != np.floor(weights)).any():
        return data
    column = data.roles["weights"]
    note = (
        f"Column {column!r} (weights) holds only whole numbers, and is read as sampling weights, which add no "
        f"precision. If it counts identical people, read it with frequency={column!r} instead."
    )
    warn(note)
    return replace(data, notes=(*data.notes, note))


def originals(data: SubjectData) -> np.ndarray:
    """Each subject's id as the table had it, before any were repeated."""
    if "frequency" not in data.roles:
        return data.ids
    parts = (name.rpartition(_MARK) for name in data.ids)
    return np.array([stem if stem and copy.isdigit() else stem + mark + copy for stem, mark, copy in parts], object)
