"""`jfbayes demo`: one question put to the bundled bladder cancer trial, from the model to the choice of prior."""

from pathlib import Path

import numpyro.distributions as dist

from jfbayes import display
from jfbayes.analysis.estimands.contrasts import settled
from jfbayes.api.models.spec_file import SpecFile
from jfbayes.cli import results
from jfbayes.cli.staging import staged
from jfbayes.output import report as reports
from jfbayes.output.report.document import Block, Bullets, Heading, Paragraph
from jfbayes.output.report.trial import contrasts_of

SPEC = {
    "title": "Does thiotepa prevent recurrences of bladder cancer?",
    "labels": {"treatment": "Treatment", "number": "Tumours at entry", "recurrent": "tumour recurrence"},
    "treatment": {"column": "treatment", "control": "placebo", "horizon": 36, "randomised": True},
    "data": {
        "dataset": "bladder1",
        "id": "id",
        "start": "start",
        "stop": "stop",
        "event": ["status", 1],
        "terminal": ["status", [2, 3]],
        "time_unit": "months",
    },
    "model": {
        "recurrent": {
            "formula": "treatment + number",
            "clock": "gap",
            "baseline": {"kind": "Piecewise", "knots": [1, 3, 6, 12]},
        },
        "terminal": "treatment",
    },
    "fit": {"seed": 1, "draws": 500},
}
_SCEPTICAL = {f"recurrent[treatment[T.{arm}]]": dist.Normal(0, 0.2) for arm in ("pyridoxine", "thiotepa")}
_STORY = {
    "The question": [
        "Byar's trial randomised patients with bladder tumours to placebo, pyridoxine or thiotepa. Does either drug "
        "mean fewer recurrences in three years? Death ends recurrences, and may come sooner to those who have many, so "
        "the two are modelled together."
    ],
    "Why this model": [
        "Recurrences are rare in the month after the last one, and bunch at three, six, nine and twelve months, as "
        "they would if they were found at quarterly examinations. The default, a smooth rate in the time since entry, "
        "cannot follow that, and fails its check. Here the rate is a step function of the time since the last "
        "recurrence, with steps chosen after seeing that pattern.",
        "The original prior leaves the drugs' effects almost wholly to the data. The model is fitted again for a "
        "sceptic, who is 95% sure beforehand that each drug multiplies the rate of recurrence by between 2/3 and 3/2.",
    ],
}


def run(out: Path) -> None:
    spec = SpecFile(SPEC, Path())
    assert spec.title is not None
    assert spec.trial is not None
    print(display.text(spec.title, dict(_STORY)), end="\n\n", flush=True)
    with staged(out) as stage:
        fit = spec.fit(spec.data())
        results.save(fit, stage / "fit.nc")
        trial = settled(fit._study, spec.trial)
        contrasts = contrasts_of(fit, trial, ids=False)
        comparison = fit.compare_priors({"sceptical": _SCEPTICAL}, **trial._asdict())
        results.write_tables_and_figure(fit, contrasts, stage, ids=False)
        document = results.report(fit, spec, contrasts, comparison, ids=False)
        opening: list[Block] = []
        for heading, paragraphs in _STORY.items():
            opening += [Heading(heading), *map(Paragraph, paragraphs)]
        reports.write(document._replace(blocks=[*opening, *document.blocks]), stage / "report.html")
        last = results.written(stage, out)
    findings = next(block for block in document.blocks if isinstance(block, Bullets))
    print(contrasts, end="\n\n")
    print(display.text("Main findings", {"": list(findings.items)}))
    print(last)
