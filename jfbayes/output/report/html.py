"""The writer of a report as one HTML file that needs nothing else."""

import base64
from pathlib import Path

import jinja2

from jfbayes.output.report.document import Document


def write(document: Document, path: Path) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jfbayes.output"), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    environment.filters["kind"] = lambda block: type(block).__name__
    page = environment.get_template("report.html").render(document._asdict())
    path.write_text(page, encoding="utf-8", errors="replace")
