"""The folder of results that `jfbayes fit` and `jfbayes demo` write."""

import io
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from jfbayes.api.fits.methods import account_of
from jfbayes.api.models.spec_file import SpecFile
from jfbayes.output import report as reports
from jfbayes.output.plots import fit_checks, predictions, style
from jfbayes.output.report.document import Document
from jfbayes.output.report.trial import Contrasts
from jfbayes.tables.writing import write_bytes, write_csv


def save(result: Any, path: Path) -> None:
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


def write_tables_and_figure(result: Any, contrasts: Contrasts | None, stage: Path, *, ids: bool) -> None:
    if isinstance(contrasts, pd.DataFrame):
        period = {key: contrasts.attrs[key] for key in ("horizon", "alive_at")}
        table = contrasts.reset_index()
        probabilities = {name: table.pop(name) for name in table.columns[table.columns.get_loc("upper") + 1 :]}
        write_csv(table.assign(**period, **probabilities), stage / "contrasts.csv")
    write_csv(result.summary().rename_axis("parameter").reset_index(), stage / "summary.csv")
    write_bytes(stage / "summary.txt", f"{result._text(ids)}\n".encode())
    with style.off_screen():
        if result._study.terms.baselines():
            _save_figure(predictions.baselines(result)[0], stage / "baselines.png")
        else:
            _save_figure(fit_checks.kaplan_meier(result), stage / "survival.png")


def report(result: Any, spec: SpecFile, contrasts: Contrasts | None, comparison: Any = None, *, ids: bool) -> Document:
    methods = account_of(result, spec.labels)
    return reports.compose(
        result, methods, spec.title, contrasts, comparison=comparison, randomised=spec.randomised, ids=ids
    )


def written(stage: Path, out: Path) -> str:
    return f"\nWrote {', '.join(sorted(file.name for file in stage.iterdir()))} to {out}"
