"""What the text in a cell means, for every reader and formula: a number, a truth value, a word, or nothing."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.errors import DataError

# "None" is absent on purpose: it is a common level (no treatment), and in a column of counts it may mean 0.
MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "\\N"}
    | {"#N/A", "#NA", "#NV", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"}
)
FEW_LEVELS = 12
# These could be words, so they are missing only among numbers. ".a" to ".z" and "._" are Stata's and SAS's.
_MISSING_NUMBER = re.compile(r"\.[a-z_]?|n\.?/?a\.?|nan|null", re.IGNORECASE)
# Drops invisible characters, and narrows the full-width forms that East Asian keyboards type.
_ORDINARY = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f")) | {code + 0xFEE0: code for code in range(33, 127)}
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_GROUPING = {".": ", '’\u00a0\u202f\u2009", ",": ". '’\u00a0\u202f\u2009"}
_WRITTEN = {
    mark: re.compile(
        rf"[+\-−]?((\d+|[1-9]\d{{0,2}}([{groups}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][+\-−]?\d+)?|[+-]?[iI]nf"
    )
    for mark, groups in _GROUPING.items()
}
_TO_PLAIN = {mark: str.maketrans({**dict.fromkeys(groups), mark: ".", "−": "-"}) for mark, groups in _GROUPING.items()}


def trim(text: str) -> str:
    return (text if text.isascii() else unicodedata.normalize("NFC", text.translate(_ORDINARY))).strip()


def label(value: Any) -> str:
    """A cell as text, such that 3, 3.0 and "3" agree."""
    if isinstance(value, str):
        return trim(value)
    if isinstance(value, bytes):
        return trim(value.decode(errors="backslashreplace"))
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def plain(value: Any) -> Any:
    """A value that JSON can hold. Whatever else it is becomes text."""
    if isinstance(value, Mapping):
        return {label(key): plain(item) for key, item in value.items()}
    if pd.api.types.is_list_like(value):
        return [plain(item) for item in value]
    if isinstance(value, np.number | np.bool_):
        return value.item()
    return value if isinstance(value, str | int | float | None) else str(value)


def plain_number(text: str) -> float | None:
    return float(text) if _PLAIN.fullmatch(text) else None


def code_key(value: Any) -> float | str:
    """What two spellings of one code have in common: 1, "1.0" and True; "Dead" and " dead"."""
    text = label(value).casefold()
    number = plain_number(text)
    return {"true": 1.0, "false": 0.0}.get(text, text) if number is None else number


def is_blank(text: str) -> bool:
    """Whether text stands for a missing value in a column of numbers."""
    return text in MISSING or bool(_MISSING_NUMBER.fullmatch(text))


def is_text(column: pd.Series) -> bool:
    return column.dtype.kind in "OUS" and not isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype)


def distinct(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Codes (-1 where missing) and distinct values, so that slow work is done once a value and not once a row."""
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError):  # Cells that hold lists.
        codes, values = pd.factorize(column.astype(object).map(str, na_action="ignore"))
    return codes, values.tolist()


def spread(values: Any, codes: np.ndarray, missing: Any, dtype: Any) -> np.ndarray:
    """One value a row from one value a code. Code -1 lands on the appended filler."""
    return np.array([*values, missing], dtype=dtype)[codes]


def possible_marks(texts: Collection[str]) -> set[str]:
    """The decimal marks under which every one of these texts is a number."""
    return {mark for mark, pattern in _WRITTEN.items() if all(map(pattern.fullmatch, texts))}


def holds_codes(column: pd.Series) -> bool:
    """Whether a column is text with a few whole numbers, which a formula takes for a factor's levels."""
    if not is_text(column):
        return False
    present = [value for value in distinct(column)[1] if not is_blank(label(value))]
    return 0 < len(present) <= FEW_LEVELS and all(isinstance(value, str) and value.isdigit() for value in present)


def tidy_columns(
    frame: pd.DataFrame, *, typed: bool, decimal: str | None = None, text: Collection[str] = (), doubt: str = ""
) -> pd.DataFrame:
    """Trim text, mark what is missing, and turn text columns that hold only numbers into numbers.

    `typed` sources tell text from numbers themselves, so their "NA" and "3" stay text.
    `doubt` says when 1.234 might be 1234: "always", "mixed" (only beside whole numbers) or never.
    """
    columns, numeric = {}, {}
    for name in frame.columns:
        if not is_text(frame[name]):
            continue
        codes, values = distinct(frame[name])
        kind = pd.api.types.infer_dtype(values)
        if kind in ("date", "datetime", "time"):
            continue
        if kind == "timedelta":
            columns[name] = pd.to_timedelta(frame[name]).to_numpy()
            continue
        texts = [label(value) for value in values]
        absent = {""} if typed else MISSING
        if name not in text:
            present = [item for item in texts if not is_blank(item)]
            stated = typed and kind == "string" and len(present) == len(texts) and decimal is None
            if all(item.casefold() in ("true", "false") for item in present) and present:
                truth = spread([np.nan if is_blank(t) else t.casefold() == "true" for t in texts], codes, np.nan, float)
                columns[name] = truth if np.isnan(truth).any() else truth.astype(bool)
                continue
            # Cells that a spreadsheet stores as numbers are numbers whatever the decimal mark.
            written = [t for t, v in zip(texts, values, strict=True) if isinstance(v, str) and not is_blank(t)]
            if not stated and possible_marks(present[:1]) and (marks := possible_marks(written)):
                stored = [t for t, v in zip(texts, values, strict=True) if not isinstance(v, str)]
                if all(plain_number(item) is not None for item in stored):
                    numeric[name] = codes, values, written, marks
            elif not present and not typed:
                columns[name] = np.full(len(frame), np.nan)
                continue
        if texts != values or not absent.isdisjoint(texts):
            columns[name] = spread([None if item in absent else item for item in texts], codes, None, object)

    proven = {decimal} if decimal else {mark for *_, marks in numeric.values() if len(marks) == 1 for mark in marks}
    if numeric and not decimal and not doubt and any(dtype.kind == "f" for dtype in frame.dtypes):
        floats = frame.select_dtypes("float").to_numpy(float, na_value=np.nan)
        if not typed and (np.modf(floats[np.isfinite(floats)])[0] != 0).any():
            proven.add(".")
    for name, (codes, values, written, marks) in numeric.items():
        if mark := _decimal_mark(name, written, marks, proven, doubt):
            parsed = spread([_number(value, mark) for value in values], codes, np.nan, float)
            whole = (np.abs(parsed) < 2**53).all() and (parsed == np.floor(parsed)).all()
            columns[name] = parsed.astype(np.int64) if whole else parsed
    if columns:
        frame = frame.copy(deep=False)
        for name, column in columns.items():
            frame[name] = column
    return frame


def _number(value: Any, mark: str) -> float:
    if not isinstance(value, str):
        return float(value)
    text = trim(value)
    return np.nan if is_blank(text) else float(text.translate(_TO_PLAIN[mark]))


def _decimal_mark(name: str, texts: list[str], marks: set[str], proven: set[str], doubt: str) -> str | None:
    """The column's decimal mark, or None to leave it as text, which is refused only if the column is used."""
    if len(proven) == 1 and proven <= marks:
        return next(iter(proven))
    if any("," in item for item in texts):
        return None
    dotted = [item for item in texts if "." in item]
    if dotted and len(marks) == 2 and (doubt == "always" or (doubt == "mixed" and len(dotted) < len(texts))):
        raise DataError(
            f"In column {name!r}, {dotted[0]!r} could have a decimal point or a thousands separator. "
            'Pass decimal="." or decimal="," to say which mark is the decimal one.'
        )
    return "."
