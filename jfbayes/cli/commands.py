"""What each command does. `running` calls these with the parsed arguments."""

import io
import re
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from jfbayes.analysis.estimands.contrasts import settled
from jfbayes.api.fits.methods import account_of
from jfbayes.api.loading import load
from jfbayes.api.models.spec_file import SpecFile
from jfbayes.cli.staging import staged
from jfbayes.data.labels import Labels
from jfbayes.errors import ModelError, quietly
from jfbayes.output import report as reports
from jfbayes.output.plots import fit_checks, predictions, style
from jfbayes.output.report.trial import contrasts_of
from jfbayes.tables.writing import write_bytes, write_csv

_DEMO = {
    "title": "Tumour recurrence and death in Byar's bladder cancer trial",
    "labels": {"treatment": "Treatment", "number": "Tumours at entry", "recurrent": "tumour recurrence"},
    "data": {
        "dataset": "bladder1",
        "id": "id",
        "start": "start",
        "stop": "stop",
        "event": ["status", 1],
        "terminal": ["status", [2, 3]],
        "time_unit": "months",
    },
    "model": {"recurrent": "treatment + number", "terminal": "treatment"},
    "fit": {"seed": 1},
}


def _save(result: Any, path: Path) -> None:
    """A fit may have taken hours, so one that cannot be written here is printed, and tried in the temporary folder."""
    try:
        result.save(path)
    except OSError as error:
        with suppress(OSError):
            print(result, flush=True)
        with suppress(OSError), ExitStack() as cleanup:
            folder = Path(tempfile.mkdtemp(prefix="jfbayes-"))
            cleanup.callback(folder.rmdir)
            error.add_note(f"The fit is kept in {result.save(folder / path.name)}, from which jfbayes report works.")
            cleanup.pop_all()
        raise


def _save_figure(ax: Any, path: Path) -> None:
    content = io.BytesIO()
    ax.figure.savefig(content, format="png", dpi=150)
    write_bytes(path, content.getvalue())


def _analyse(
    spec: SpecFile, data: Path | None, out: Path, *overrides: Any, word: bool = False, ids: bool = False
) -> None:
    ids = ids or spec.ids
    files = ["report.html", "report.docx"] if word or spec.word else ["report.html"]
    reports.writer_for(files[-1])
    with staged(out) as stage:
        records = spec.data(data)
        with quietly():  # A misspelt arm is refused before the fit, which gives any warnings.
            trial = spec.trial and settled(spec.model._bind(records), spec.trial)
            Labels(spec.labels, records)
        result = spec.fit(records, *overrides)
        _save(result, stage / "fit.nc")
        print(result, flush=True)
        if (contrasts := trial and contrasts_of(result, trial, ids)) is not None:
            period = {key: contrasts.attrs[key] for key in ("horizon", "alive_at")}
            table = contrasts.reset_index()
            probabilities = {name: table.pop(name) for name in table.columns[table.columns.get_loc("upper") + 1 :]}
            write_csv(table.assign(**period, **probabilities), stage / "contrasts.csv")
        write_csv(result.summary().rename_axis("parameter").reset_index(), stage / "summary.csv")
        write_bytes(stage / "summary.txt", f"{result._text(ids)}\n".encode())
        methods = account_of(result, spec.labels)
        document = reports.compose(result, methods, spec.title, contrasts, randomised=spec.randomised, ids=ids)
        for name in files:
            reports.write(document, stage / name)
        with style.off_screen():
            if result._study.terms.baselines():
                _save_figure(predictions.baselines(result)[0], stage / "baselines.png")
            else:
                _save_figure(fit_checks.kaplan_meier(result), stage / "survival.png")
        names = sorted(file.name for file in stage.iterdir())
    print(f"\nWrote {', '.join(names)} to {out}")


def demo(out: Path) -> None:
    _analyse(SpecFile(_DEMO, Path()), None, out)


def fit(
    spec: Path,
    data: Path | None,
    out: Path,
    method: str | None,
    seed: int | None,
    sampler: str | None,
    word: bool,
    ids: bool,
) -> None:
    _analyse(SpecFile.read(spec), data, out, method, seed, sampler, word=word, ids=ids)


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
) -> None:
    labels = dict(map(_label, given or ()))
    _require_other(saved, out)
    with staged(out.parent) as stage:
        arms: dict[str, Any] = {"treatment": treatment, "horizon": horizon, "control": control, "alive_at": alive_at}
        load(saved).report(stage / out.name, labels=labels, randomised=randomised, ids=ids, **arms)
    print(f"Wrote {out}")


def simulate(spec: Path, out: Path, subjects: int | None, seed: int | None) -> None:
    _require_other(spec, out)
    with staged(out.parent) as stage:
        table = SpecFile.read(spec).simulate(seed, subjects)
        write_csv(table, stage / out.name)
    print(f"Wrote {len(table):,} rows for {table['id'].nunique():,} subjects to {out}")
