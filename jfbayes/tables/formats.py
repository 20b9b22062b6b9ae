"""The readers of statistical packages' files, which `files.read_table` chooses by suffix."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.tables import r_files
from jfbayes.tables.binary import library, with_labels
from jfbayes.tables.cells import is_text
from jfbayes.tables.decoding import decode
from jfbayes.tables.dtypes import from_arrow_table

# The display formats that mark a number as a date or a duration, with its unit in seconds and its origin.
# Pyreadstat knows few of them, and takes DTDATE, which counts seconds, for DATE, which counts days.
_SAS_TIMES: list[tuple[str, int, Any]] = [
    (
        r"[A-Z]{3}DFDT|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|(B|E|IS)8601(D[NTXZ]|LX)|DATETIME|(DATE|MDY)AMPM",
        1,
        np.datetime64("1960-01-01", "ms"),
    ),
    (
        r"[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(B|E|IS)8601DA"
        r"|NLDATE[A-Z]*|(WORD|WEEK)DAT[EX]|(YY)?WEEK[UVW]|MON(YY|NAME|TH)|YYMON|YEAR|QTRR?|DAY|WEEKDAY|DOWNAME"
        r"|JUL(IAN|DAY)|PDJUL[GI]|H(EB)?DATE|MINGUO|NENGO|DATE",
        86400,
        np.datetime64("1960-01-01", "ms"),
    ),
    (r"TIME(AMPM)?|HHMM|TOD|(B|E|IS)8601TM", 1, np.timedelta64(0, "ms")),
]
_SPSS_TIMES: list[tuple[str, int, Any]] = [
    (r"[AEJS]?DATE|DATETIME|YMDHMS|(MO|Q|WK)YR", 1, np.datetime64("1582-10-14", "ms")),
    (r"[DM]?TIME", 1, np.timedelta64(0, "ms")),
]
_OLD_STATA = re.compile(rb"[^<]|<stata_dta><header><release>117")


def read_arrow(path: Path, **_: Any) -> pd.DataFrame:
    library("pyarrow", "Parquet and Feather")
    kind = "parquet" if path.suffix.lower() in (".parquet", ".pq") else "feather"
    try:
        return pd.read_parquet(path) if kind == "parquet" else pd.read_feather(path)
    except (TypeError, ValueError, NotImplementedError):  # As for a dictionary or a list that pandas itself wrote.
        return from_arrow_table(library(f"pyarrow.{kind}", kind).read_table(path))


def read_stata(path: Path, *, encoding: str | None, expect: Collection[str], **_: Any) -> pd.DataFrame:
    frame = pd.read_stata(path, convert_categoricals=False)
    with pd.read_stata(path, iterator=True) as reader:
        sets, owners = reader.value_labels(), getattr(reader, "_lbllist", None)
    # Pandas's public way reads the file again, and refuses a column in which two codes share a label.
    if owners is None:
        labels = _stata_labels(frame, pd.read_stata(path))
    else:
        labels = {name: sets[key] for name, key in zip(frame.columns, owners, strict=True) if key in sets}
    with path.open("rb") as file:
        if _OLD_STATA.match(file.read(40)):
            frame, labels = _recoded(frame, labels, path.name, encoding)
    return with_labels(frame, labels, expect)


def _stata_labels(coded: pd.DataFrame, labelled: pd.DataFrame) -> dict[str, dict[Any, str]]:
    return {
        str(name): {code: text for code, text in zip(coded[name], column, strict=True) if isinstance(text, str)}
        for name, column in labelled.select_dtypes("category").items()
    }


def _recoded(frame: pd.DataFrame, labels: Mapping[str, Any], name: str, encoding: str | None) -> tuple[Any, Any]:
    """The text in its true encoding. Before Stata 14 a file does not say it, and pandas takes it for Latin-1."""
    columns = [column for column in frame.columns if is_text(frame[column])]
    texts = {*frame.columns, *(text for names in labels.values() for text in names.values())}
    texts.update(*(frame[column].dropna().unique() for column in columns))
    odd = sorted(text for text in texts if isinstance(text, str) and not text.isascii())
    if not odd:
        return frame, labels
    right = dict(zip(odd, decode("\x1f".join(odd).encode("latin-1"), name, encoding).split("\x1f"), strict=True))
    for column in columns:
        frame[column] = frame[column].map(lambda text: right.get(text, text))
    return frame.rename(columns=right), {
        right.get(column, column): {code: right.get(text, text) for code, text in names.items()}
        for column, names in labels.items()
    }


def read_sas(path: Path, *, encoding: str | None, expect: Collection[str], **_: Any) -> pd.DataFrame:
    module = library("pyreadstat", "SAS and SPSS")
    sas = {".sas7bdat": module.read_sas7bdat, ".xpt": module.read_xport}.get(path.suffix.lower())
    frame, details = (sas or module.read_sav)(str(path), encoding=encoding, disable_datetime_conversion=True)
    for name, form in details.original_variable_types.items():
        for pattern, seconds, origin in _SAS_TIMES if sas else _SPSS_TIMES:
            if frame[name].dtype.kind in "iuf" and re.fullmatch(rf"({pattern})[\d.]*", (form or "").upper()):
                frame[name] = origin + np.round(frame[name].to_numpy(float) * seconds * 1000).astype("timedelta64[ms]")
    return with_labels(frame, details.variable_value_labels, expect)


READERS: dict[str, Any] = {
    **dict.fromkeys([".parquet", ".pq", ".feather", ".arrow"], read_arrow),
    **dict.fromkeys([".sas7bdat", ".xpt", ".sav", ".zsav"], read_sas),
    **dict.fromkeys(r_files.SUFFIXES, r_files.read_r),
    ".dta": read_stata,
}
