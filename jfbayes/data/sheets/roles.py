"""The first half of reading, shared by every layout: from a source and its columns' roles to a sheet."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.flags import Flag, read_flags, split_flag
from jfbayes.data.sheets.identifiers import read_ids
from jfbayes.data.sheets.sheet import Sheet
from jfbayes.errors import DataError, counted
from jfbayes.tables.cells import distinct, is_blank, label, spread
from jfbayes.tables.columns import find_column, floats, fold, require_finite
from jfbayes.tables.files import FILE_OPTIONS, read_table

_ID_LIKE = re.compile(r"id|u?subj(ect)?|patient|person|(u?subj(ect)?|pat(ient)?|person|p|pt)[ _.]?(id|no|nr|number)")
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?")


def read_sheet(
    arguments: Mapping[str, Any],
    times: Mapping[str, str | None],
    flags: Mapping[str, Flag | None],
    counts: Mapping[str, Any] | None = None,
    given_once: Collection[str] = (),
) -> Sheet:
    """The sheet that a reader's `arguments` describe, with everything but its times, which `read_times` adds.

    The roles in `given_once` belong to the subject, and may be filled in on only one of its rows. Without units,
    `counts` may be missing if they are all 0 or 1.
    """
    option, counts = arguments.get, counts or {}
    labels = {role: option(role) for role in ("id", "unit")}
    amounts = {"weights": option("weights"), "frequency": option("frequency"), **counts}
    split = {role: split_flag(flag, role) for role, flag in flags.items() if flag is not None}
    asked = {role: name for role, name in {**labels, **times, **amounts}.items() if name is not None or role == "stop"}
    asked |= {role: name for role, (name, _) in split.items()}
    expect = [name for name in asked.values() if isinstance(name, str)]
    text = [name for name in [labels["id"]] if isinstance(name, str)]
    file_options = {name: option(name) for name in FILE_OPTIONS}
    frame = read_table(arguments["source"], text=text, expect=expect, **file_options).copy(deep=False)
    roles = {role: find_column(frame, name, role) for role, name in asked.items()}
    if not len(frame):
        raise DataError("The table has a header but no rows.")
    for one, other in (("start", "stop"), ("id", "stop"), *(("stop", role) for role in (*split, *amounts))):
        if one in roles and roles[one] == roles.get(other):
            raise DataError(f"Column {roles[one]!r} is given both as {one} and as {other}. They must differ.")

    sheet = Sheet(frame, roles, *read_ids(frame[roles["id"]], "id")) if "id" in roles else _numbered(frame, roles)
    _notice_totals(sheet)
    if "unit" in roles:
        sheet.values["unit"] = read_ids(frame[roles["unit"]], "unit")[0]
    for role in given_once:
        if role in roles:
            _repeat_lone_values(sheet, role)
    masks, sheet.codes, doubts = read_flags(
        frame, {role: (roles[role], codes) for role, (_, codes) in split.items()}, option("censored"), sheet.ids_of
    )
    sheet.values |= masks
    for role in (role for role in amounts if role in roles):
        values = floats(frame[roles[role]], role, sheet.ids_of)
        binary = role in counts and "unit" not in roles and not (values > 1).any()
        require_finite(values, roles[role], role, sheet.ids_of, allow_missing=binary)
        sheet.values[role] = values
    for doubt in doubts:
        sheet.report(doubt)
    return sheet


def _numbered(frame: pd.DataFrame, roles: dict[str, str]) -> Sheet:
    """Each row as a subject, named by its place in the table."""
    if "unit" in roles:
        raise DataError("unit= tells apart one subject's rows, so it needs id= to say whose they are.")
    rows = np.arange(len(frame))
    sheet = Sheet(frame, roles, rows, (rows + 1).astype(str).astype(object))
    for name in frame.columns:
        if _ID_LIKE.fullmatch(fold(name)) and len(distinct(frame[name])[1]) < frame[name].count():
            sheet.report(
                f"With no id=, each row is a subject of its own, but column {name!r} looks like an id and repeats. "
                f"If rows that share it are one subject's, pass id={name!r}."
            )
    return sheet


def _notice_totals(sheet: Sheet) -> None:
    stop, name = sheet.frame[sheet.roles["stop"]], sheet.ids[sheet.subject[-1]]
    summed = stop.dtype.kind in "iuf" and len(stop) > 10 and stop.notna().all()
    is_sum = summed and stop.iloc[-1] > 0 and np.isclose(stop.iloc[-1], stop.iloc[:-1].sum())
    if is_sum or _TOTAL.fullmatch(fold(name)):
        sheet.report(f"The last row is read as subject {name!r}, but looks like a row of totals. If it is, remove it.")


def _repeat_lone_values(sheet: Sheet, role: str) -> None:
    column = sheet.frame[sheet.roles[role]]
    if column.dtype.kind in "iufbmM":
        blank = column.isna().to_numpy()
    else:
        codes, values = distinct(column)
        blank = spread([is_blank(label(value)) for value in values], codes, True, bool)
    lone = np.bincount(sheet.subject[~blank], minlength=len(sheet.ids)) == 1
    if (filled := blank & lone[sheet.subject]).any():
        rows, source = np.arange(len(column)), np.zeros(len(sheet.ids), dtype=int)
        source[sheet.subject[~blank]] = rows[~blank]
        sheet.frame[column.name] = column.take(np.where(filled, source[sheet.subject], rows)).array
        owners = counted(len(np.unique(sheet.subject[filled])), "subject")
        sheet.notes.append(f"Column {sheet.named(role)} is on only one row for {owners}, and holds for all their rows.")
