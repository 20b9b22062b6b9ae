"""The manual's table of what combines, for the tests that hold it to the code."""

import re
from typing import NamedTuple

from tests.support import ROOT


class Feature(NamedTuple):
    families: dict[str, bool]
    not_with: list[str]


def what_combines():
    """Each row by the first word of code in it. The features that it is refused with come before its colon."""
    section = (ROOT / "docs/models.md").read_text("utf-8").partition("## What combines")[2].partition("\n## ")[0]
    header, _, *rows = (line.split("|")[1:-1] for line in section.splitlines() if line.startswith("|"))
    families = [cell.strip(" `") for cell in header[1:-1]]
    return {
        re.findall(r"`(\w+)", name)[0]: Feature(
            {family: {"yes": True, "no": False}[cell.strip()] for family, cell in zip(families, cells, strict=True)},
            re.findall(r"`(\w+)`", note.partition(":")[0]) if note.startswith(" `") else [],
        )
        for name, *cells, note in rows
    }
