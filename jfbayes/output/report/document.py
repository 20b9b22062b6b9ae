"""The blocks that a report's sections return, and that `html` and `word` write. Every string is plain text."""

from collections.abc import Sequence
from typing import NamedTuple


class Heading(NamedTuple):
    text: str
    level: int = 1
    new_page: bool = False


class Paragraph(NamedTuple):
    text: str
    style: str = "plain"  # Or "note", or "warning".


class Bullets(NamedTuple):
    items: Sequence[str]


class Row(NamedTuple):
    cells: Sequence[str]
    style: str = "plain"  # Or "group", for a variable's name, and "level" for what comes under it.


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Row]
    numbers: bool = True  # Whether the columns after the first hold numbers, and not sentences.


class Picture(NamedTuple):
    png: bytes
    description: str
    wide: bool  # The others go two to a line.


class Figures(NamedTuple):
    pictures: Sequence[Picture]
    caption: str


Block = Heading | Paragraph | Bullets | Table | Figures


class Document(NamedTuple):
    title: str
    blocks: Sequence[Block]
    footer: str


def note(text: str) -> Paragraph:
    return Paragraph(text, "note")


def grouped(rows: Sequence[tuple[str, str, Sequence[str]]]) -> list[Row]:
    """From (variable, level, cells): each variable's name once, with its levels under it."""
    found, previous = [], None
    for variable, level, cells in rows:
        if level and variable != previous:
            found.append(Row([variable, *[""] * len(cells)], "group"))
        found.append(Row([level or variable, *cells], "level" if level else "group"))
        previous = variable
    return found
