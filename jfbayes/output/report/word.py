"""The writer of a report as a Word file, with real headings and tables."""

import io
import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from jfbayes.errors import ModelError
from jfbayes.output.report.document import Bullets, Document, Figures, Heading, Paragraph, Table

_PAGE, _MARGIN = (210, 297), 20  # A4, in millimetres.
_WIDTH = _PAGE[0] - 2 * _MARGIN
_TALLEST = 220
_SHORT = 16  # A table of fewer rows stays on one page.
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def library() -> Any:
    try:
        import docx
    except ImportError:
        raise ModelError(
            'A Word report needs another package. Install it with: pip install python-docx (or "jfbayes[word]"). '
            "A path that ends in .html needs nothing more."
        ) from None
    return docx


def _text(text: str) -> str:
    return _NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", text)


class _Writer:
    def __init__(self) -> None:
        self.docx = docx = library()
        self.file, self.mm = docx.Document(), docx.shared.Mm
        page = self.file.sections[0]
        page.page_width, page.page_height = map(self.mm, _PAGE)
        page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = self.mm(_MARGIN)
        normal = self.file.styles["Normal"]
        normal.font.name, normal.font.size = "Calibri", docx.shared.Pt(10.5)
        normal.paragraph_format.space_after, normal.paragraph_format.line_spacing = self.mm(2), 1.05
        self._style("Note", 9).paragraph_format.space_before = self.mm(1.5)
        warning = self._style("Warning", 10.5).font
        warning.bold, warning.color.rgb = True, docx.shared.RGBColor(0xA6, 0x42, 0x00)
        self.cells = {name: self._style(f"Table {name}", 9.5) for name in ("plain", "group", "level")}
        for style in self.cells.values():
            style.paragraph_format.space_before = style.paragraph_format.space_after = self.mm(0.4)
        self.cells["group"].font.bold, self.cells["level"].paragraph_format.left_indent = True, self.mm(4)

    def _style(self, name: str, size: float) -> Any:
        style = self.file.styles.add_style(name, self.docx.enum.style.WD_STYLE_TYPE.PARAGRAPH)
        style.base_style, style.font.size = self.file.styles["Normal"], self.docx.shared.Pt(size)
        return style

    def _element(self, parent: Any, tag: str, **attributes: str) -> Any:
        """What python-docx has no call for."""
        named = {self.docx.oxml.ns.qn(f"w:{key}"): value for key, value in attributes.items()}
        parent.append(element := self.docx.oxml.OxmlElement(f"w:{tag}", named))
        return element

    def table(self, block: Table) -> None:
        table, others = self.file.add_table(0, len(block.header)), len(block.header) - 1
        table.autofit = False
        share = min(44, 112 / max(others, 1)) if block.numbers else 105 / others
        for place, column in enumerate(table.columns):
            column.width = self.mm(share if place else _WIDTH - share * others)
        # Looking a style up by its name, for each cell, would take most of the time.
        styles = {name: style.style_id for name, style in self.cells.items()}
        rows = [(block.header, "group"), *block.rows]
        for number, (cells, kind) in enumerate(rows):
            row, last = table.add_row(), number == len(rows) - 1
            for mark in ("cantSplit", "tblHeader")[: 1 if number else 2]:
                self._element(row._tr.get_or_add_trPr(), mark)
            for place, (cell, text) in enumerate(zip(row.cells, cells, strict=True)):
                line = cell.paragraphs[0]
                line._p.style = styles[kind if not (place and number) else "plain"]
                line.add_run(_text(text))
                if not last and (len(rows) <= _SHORT or kind == "group"):
                    line.paragraph_format.keep_with_next = True
                if place and block.numbers:
                    line.alignment = self.docx.enum.text.WD_ALIGN_PARAGRAPH.RIGHT
                if last or not number:
                    borders = self._element(cell._tc.get_or_add_tcPr(), "tcBorders")
                    for side in ("bottom",) if number else ("top", "bottom"):
                        self._element(borders, side, val="single", sz="6", color="444444")

    def figures(self, block: Figures) -> None:
        for number, picture in enumerate(block.pictures):
            if picture.wide or not number % 2:
                line = self.file.add_paragraph()
                line.paragraph_format.keep_with_next = number >= len(block.pictures) - 2
                line.paragraph_format.space_before = self.mm(2)
            width = self.mm(_WIDTH if picture.wide else _WIDTH / 2 - 2)
            shape = line.add_run().add_picture(io.BytesIO(picture.png), width)
            shrink = min(1.0, self.mm(_TALLEST) / shape.height)
            shape.width, shape.height = int(shape.width * shrink), int(shape.height * shrink)
            for side in "LRTB":  # Some programs pad a picture otherwise.
                shape._inline.set(f"dist{side}", "0")
            shape._inline.docPr.set("descr", _text(picture.description))
        self.file.add_paragraph(_text(block.caption), "Note")

    def footer(self, text: str) -> None:
        line = self.file.sections[0].footer.paragraphs[0]
        line.add_run(f"{text} Page ")
        self._element(line._p, "fldSimple", instr="PAGE")


def write(document: Document, path: Path) -> None:
    writer = _Writer()
    file, about = writer.file, writer.file.core_properties
    about.title, about.author, about.comments = _text(document.title)[:255], "", ""
    about.created = about.modified = datetime.now(UTC)
    file.add_heading(_text(document.title), 0)
    for block in document.blocks:
        match block:
            case Heading(text, level, new_page):
                file.add_heading(_text(text), level).paragraph_format.page_break_before = new_page
            case Paragraph(text, style):
                file.add_paragraph(_text(text), None if style == "plain" else style.title())
            case Bullets(items):
                for item in items:
                    file.add_paragraph(_text(item), "List Bullet")
            case Table():
                writer.table(block)
            case Figures():
                writer.figures(block)
    writer.footer(document.footer)
    file.save(str(path))
