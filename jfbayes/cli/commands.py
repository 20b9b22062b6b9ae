"""What each command does. `running` calls these with the parsed arguments."""

import re
from pathlib import Path
from typing import Any

from jfbayes.analysis.estimands.contrasts import settled
from jfbayes.api.loading import load
from jfbayes.api.models.spec_file import SpecFile
from jfbayes.cli import demonstration, results
from jfbayes.cli.staging import staged
from jfbayes.data.labels import Labels
from jfbayes.errors import ModelError, quietly
from jfbayes.output import report as reports
from jfbayes.output.report.trial import contrasts_of
from jfbayes.tables.writing import write_csv


def demo(out: Path) -> None:
    demonstration.run(out)


def fit(
    path: Path,
    data: Path | None,
    out: Path,
    method: str | None,
    seed: int | None,
    sampler: str | None,
    word: bool,
    ids: bool,
) -> None:
    spec = SpecFile.read(path)
    ids = ids or spec.ids
    files = ["report.html", "report.docx"] if word or spec.word else ["report.html"]
    reports.writer_for(files[-1])
    with staged(out) as stage:
        records = spec.data(data)
        with quietly():  # A misspelt arm is refused before the fit, which gives any warnings.
            trial = spec.trial and settled(spec.model._bind(records), spec.trial)
            Labels(spec.labels, records)
        result = spec.fit(records, method, seed, sampler)
        results.save(result, stage / "fit.nc")
        print(result, flush=True)
        contrasts = trial and contrasts_of(result, trial, ids)
        results.write_tables_and_figure(result, contrasts, stage, ids=ids)
        document = results.report(result, spec, contrasts, ids=ids)
        for name in files:
            reports.write(document, stage / name)
        last = results.written(stage, out)
    print(last)


def _require_other(source: Path, out: Path) -> None:
    if out.resolve() == source.resolve():
        raise ModelError(f"--out would overwrite {source}. Choose another file.")


def _label(text: str) -> tuple[str, str]:
    """A level in square brackets, and the label itself, may hold an equals sign."""
    if not (match := re.fullmatch(r"([^=\[]+(?:\[.*?\])?)\s*=(.*)", text, re.DOTALL)):
        raise ModelError(f'--label takes NAME=WORDS, as in "rx=Treatment", not {text!r}.')
    return match[1].strip(), match[2].strip()


def report(
    saved: Path,
    out: Path,
    treatment: str | None,
    horizon: float | None,
    control: str | None,
    given: list[str] | None,
    alive_at: float | None,
    randomised: bool,
    ids: bool,
    threshold: float | None,
) -> None:
    labels = dict(map(_label, given or ()))
    _require_other(saved, out)
    with staged(out.parent) as stage:
        arms: dict[str, Any] = {"treatment": treatment, "horizon": horizon, "control": control, "alive_at": alive_at}
        load(saved).report(stage / out.name, labels=labels, randomised=randomised, ids=ids, threshold=threshold, **arms)
    print(f"Wrote {out}")


def simulate(spec: Path, out: Path, subjects: int | None, seed: int | None) -> None:
    _require_other(spec, out)
    with staged(out.parent) as stage:
        table = SpecFile.read(spec).simulate(seed, subjects)
        write_csv(table, stage / out.name)
    print(f"Wrote {len(table):,} rows for {table['id'].nunique():,} subjects to {out}")
