"""A fit as a document for a co-author: the findings first, and the computation last. `fit.report` calls it."""

import os
from functools import partial
from pathlib import Path
from typing import Any

from jfbayes._version import __version__
from jfbayes.analysis import nonparametric
from jfbayes.analysis.estimands import cautions
from jfbayes.analysis.estimands.request import start_of
from jfbayes.errors import ModelError, naming, quoted, warn
from jfbayes.interface.methods_text import MethodsText
from jfbayes.output.report import appendix, checks, curves, effects, html, priors, subjects, trial, word
from jfbayes.output.report.document import Block, Bullets, Document, Heading, Paragraph, note
from jfbayes.output.report.source import Source
from jfbayes.tables.paths import located
from jfbayes.tables.writing import atomically

_OTHER_FORMATS = (".doc", ".odt", ".pdf", ".rtf")


def writer_for(path: str | os.PathLike) -> Any:
    """Refused before any work is done, if it cannot be written."""
    if (suffix := located(path).suffix.lower()) in _OTHER_FORMATS:
        raise ModelError(f"A report cannot be written as {suffix}. Write .html or .docx, and print or convert that.")
    if suffix != ".docx":
        return html
    word.library()
    return word


def _warnings(source: Source, on_curves: list[str]) -> list[Block]:
    verdict = source.verdict
    problems = [verdict.headline, *verdict.problems] if verdict.problems else []
    texts = [*problems, *(f"Caution: {text}" for text in (*map(quoted, verdict.cautions), *on_curves))]
    return [Paragraph(source.relabelled(text), "warning") for text in texts]


def _stratified_by_id(source: Source) -> bool:
    """Then the ids are in the names of the model's own parameters."""
    strata = (baseline.stratum or "" for baseline in source.study.terms.baselines())
    return "id" in source.data.roles and any(f", {source.data.roles['id']}=" in f", {name}" for name in strata)


def compose(
    fit: Any,
    methods: MethodsText,
    title: str | None,
    contrasts: trial.Contrasts | None = None,
    alive_at: float | None = None,
    comparison: Any = None,
    *,
    randomised: bool = False,
    ids: bool = False,
    threshold: Any = None,
) -> Document:
    """With `contrasts`, the curves count from the time that those do."""
    source, details = Source(fit, methods, randomised), list[Block]()
    arm, alive_at = (None, alive_at) if contrasts is None else (contrasts.attrs[k] for k in ("treatment", "alive_at"))
    end = nonparametric.observed_range(fit.data.entry, fit.data.exit)[-1]
    end = max(end, 0.0 if contrasts is None else contrasts.attrs["horizon"])
    # Curves that start late by default step over a thin start, but a mistyped time there has still moved the origin.
    on_curves = partial(cautions.of_curve, source.study, start_of(source.study, alive_at), end)
    for caution in on_curves():  # The analyst is told whose rows to look at, whatever the reader is.
        warn(caution)
    if not ids and _stratified_by_id(source):
        warn("The model has a stratum for each subject, so the report names subjects. Read it before you send it.")
    with naming(ids):
        body = [] if contrasts is None else trial.section(source, contrasts)
        source.findings += [] if threshold is None else effects.below_threshold(source, threshold, arm)
        body += subjects.section(source, arm) + effects.section(source, arm) + curves.section(source, arm, alive_at)
        source.findings += priors.borrowed(source)
        body += [] if comparison is None else priors.section(source, comparison, arm)
        body += checks.section(source, details)
        body += [Heading("Methods"), Paragraph(methods.paragraph), *map(note, methods.references)]
        findings = [
            Heading("Main findings"),
            *_warnings(source, on_curves()),
            Bullets([subjects.finding(source), *source.findings]),
        ]
        blocks = [*findings, *body, *appendix.section(source, details)]
    return Document(
        "Statistical report" if title in (None, "") else str(title), blocks, f"Made with jfbayes {__version__}."
    )


def write(document: Document, path: str | os.PathLike) -> Path:
    with atomically(path) as temporary:
        writer_for(path).write(document, temporary)
    return located(path)
