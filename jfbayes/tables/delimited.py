"""CSV, TSV and their relatives, with their separator and decimal mark found, for `files.read_table`."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from io import BytesIO, StringIO, TextIOWrapper
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd

from jfbayes import limits
from jfbayes.errors import DataError
from jfbayes.tables.cells import MISSING, is_text, possible_marks, tidy_columns
from jfbayes.tables.columns import fold
from jfbayes.tables.headers import drop_empty_rows, find_header, name_columns
from jfbayes.tables.writing import unguarded

_SEPARATORS = ["\t", ";", "|", ",", " "]  # On a tie the first wins: commas and spaces also occur inside values.
_SAMPLE_ROWS = 300


class _Layout(NamedTuple):
    separator: str
    header: list[str]
    header_line: int  # The number of lines up to and including the header.
    sample: list[list[str]]
    merit: tuple[float, ...]


def read_delimited(
    content: str, name: str, *, decimal: str | None, text: Collection[str], expect: Collection[str]
) -> pd.DataFrame:
    if not content or content.isspace():
        raise DataError(f"{name} is empty.")
    if content.count("\n") > limits.ROWS + _SAMPLE_ROWS:
        raise DataError(f"{name} has more than the limit of {limits.ROWS:,} rows.")
    head = content[: content.rfind("\n", 0, 1 << 20)] if len(content) > 1 << 20 else content
    declared = re.match(r'"?sep=([\t;|,:~^ ])', head)  # Excel's convention.
    try:
        layouts = [_layout(head, separator, expect) for separator in ([declared[1]] if declared else _SEPARATORS)]
        layout = max(layouts, key=lambda candidate: candidate.merit)
        header = [unguarded(cell) for cell in _full_header(layout, head)]
        kept = {fold(column) for column in text}
        verbatim = [place for place, cell in enumerate(header) if fold(cell) in kept]
        mark, proven = (decimal, decimal) if decimal else _sample_mark(layout, verbatim)
        body = "".join(content.split("\n", layout.header_line)[layout.header_line :]).encode()
        frame = _parse(body, layout, len(header), mark, verbatim, name)
    except csv.Error as error:
        raise DataError(f"{name} cannot be read as a table, perhaps because a quote is not closed: {error}.") from None
    if "'" in content:
        frame = frame.apply(lambda column: column.map(unguarded) if is_text(column) else column)
    frame = name_columns(frame, header)
    doubt = {",": "", ";": "always"}.get(layout.separator, "mixed")
    text = [column for column in frame.columns if fold(column) in kept]
    return drop_empty_rows(tidy_columns(frame, typed=False, decimal=proven, text=text, doubt=doubt))


def _records(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the number of its last line."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def _layout(head: str, separator: str, expect: Collection[str]) -> _Layout:
    records = list(islice(_records(StringIO(head), separator), _SAMPLE_ROWS))
    place, found = find_header([row for _, row in records], expect)
    line, header = records[place]
    sample = [row for _, row in records[place + 1 :] if "".join(row).strip()]
    width, count = Counter(map(len, sample or [header])).most_common(1)[0]
    splits = min(width, len(header)) > 1 and abs(width - len(header)) <= 1
    # Spaces are a last resort, unless they alone reveal the expected names.
    regularity = count / max(len(sample), 1)
    merit = (found, True, separator != " ", regularity, 0) if splits else (found, False, False, 0, -len(header))
    return _Layout(separator, header, line, sample, merit)


def _full_header(layout: _Layout, head: str) -> list[str]:
    """The header, with a name for the row names that R's write.table leaves without one."""
    header, sample = layout.header, layout.sample
    if sample and all(len(row) == len(header) + 1 for row in sample) and any(row[-1].strip() for row in sample):
        quoted = head.split("\n", layout.header_line)[-1].startswith('"')
        if len({row[0] for row in sample}) == len(sample) and (quoted or layout.separator in "\t "):
            return ["", *header]
    return header


def _sample_mark(layout: _Layout, verbatim: list[int]) -> tuple[str | None, str | None]:
    """The decimal mark to parse with (None: decide later, from all the text), and the mark that the sample proves."""
    proven: set[str] = set()
    commas = False
    for place in set(range(len(layout.header))) - set(verbatim):
        cells = {row[place].strip() for row in layout.sample if place < len(row)} - MISSING
        if marks := possible_marks(cells):
            commas |= any("," in cell for cell in cells)
            proven |= marks if len(marks) == 1 else set()
    if len(proven) == 1:
        return (mark := proven.pop()), mark
    return ("." if layout.separator == "," and not commas else None), None


def _parse(body: bytes, layout: _Layout, width: int, mark: str | None, verbatim: list[int], name: str) -> pd.DataFrame:
    if not layout.sample and not body.strip(b" \n" + layout.separator.encode()):
        return pd.DataFrame(columns=range(width))
    if mark == layout.separator:
        mark = None
    # Spare columns take the separators that trail some rows.
    total = max([width, *map(len, layout.sample)])
    options: dict[str, Any] = {
        "sep": r"\s+" if layout.separator == " " else layout.separator,
        "header": None,
        "names": range(total),
        "decimal": mark or ".",
        "na_values": list(MISSING),
        "keep_default_na": False,
        "skipinitialspace": True,
    }
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):  # Before that, the default loses the last digit.
        options["float_precision"] = "round_trip"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(BytesIO(body), dtype=dict.fromkeys(verbatim, object) if mark else object, **options)
        # The parser guesses types a block at a time, and so may have read "01" as 1 in only some rows.
        mixed = [c for c in frame if frame[c].dtype == object and pd.api.types.infer_dtype(frame[c]) != "string"]
        if mixed and mark:
            frame[mixed] = pd.read_csv(BytesIO(body), dtype=object, **options)[mixed]
    except (ValueError, OverflowError) as error:
        _require_even_rows(body, layout, width, name)
        raise DataError(f"{name} cannot be read as a table, perhaps because a quote is not closed: {error}") from None
    joined = b'"' in body and len(frame) < body.count(b"\n") + (not body.endswith(b"\n"))
    if joined or total > width or not isinstance(frame.index, pd.RangeIndex) or frame[width - 1].isna().any():
        _require_even_rows(body, layout, width, name)
    return frame.iloc[:, :width]


def _require_even_rows(body: bytes, layout: _Layout, width: int, name: str) -> None:
    """A row with a cell too many or too few may have its values under the wrong names."""
    least = width - next((count for count, cell in enumerate(reversed(layout.header)) if cell.strip()), 0)
    previous = 0
    for line, row in _records(TextIOWrapper(BytesIO(body), encoding="utf-8"), layout.separator):
        # A stray quote joins whole rows into one cell, and they would vanish.
        separators = (cell.count(layout.separator) for cell in row if "\n" in cell)
        if line > previous + 1 and max(separators, default=0) >= max(width - 1, 2):
            raise DataError(
                f"A quote on line {layout.header_line + previous + 1} of {name} is not closed on that line, and takes "
                "in what look like further rows. Remove the quote, or the line breaks inside that cell."
            )
        previous = line
        if len(row) != width and "".join(row).strip() and (len(row) < least or "".join(row[width:]).strip()):
            raise DataError(
                f"Line {layout.header_line + line} of {name} has {len(row)} cells, but the header has {width}: "
                f"{layout.separator.join(row)[:80]!r}. Give every row one cell a column, quote values that contain "
                f"{layout.separator!r}, and remove notes or totals below the table."
            )
