"""`jfbayes demo`: one question put to the bundled bladder cancer trial, from the model to the choice of prior."""

from pathlib import Path

import numpyro.distributions as dist
import pandas as pd

from jfbayes import display
from jfbayes.analysis.checks.predictive import LEAST_REPLICATES
from jfbayes.api.fits.refits import ORIGINAL
from jfbayes.api.models.spec_file import SpecFile
from jfbayes.api.results import legend
from jfbayes.api.results.prior_comparison import PriorComparison
from jfbayes.cli import results
from jfbayes.cli.staging import staged
from jfbayes.errors import quietly
from jfbayes.output import report as reports
from jfbayes.output.report.document import Block, Heading, Paragraph

_TITLE = "Does thiotepa prevent recurrences of bladder cancer?"
SPEC = {
    "title": _TITLE,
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
    "fit": {"seed": 1},
}
_SCEPTICAL = {f"recurrent[treatment[T.{arm}]]": dist.Normal(0, 0.2) for arm in ("pyridoxine", "thiotepa")}
_STORY = {
    "The question": [
        "Byar's trial randomised patients with bladder tumours to placebo, pyridoxine or thiotepa. Does either drug "
        "mean fewer recurrences in three years? Death ends recurrences, and may come sooner to those who have many, so "
        "the two are modelled together."
    ],
    "Why this model": [
        "Few recurrences come within a month of the last one, and they bunch at 3, 6, 9 and 12 months after it, as "
        "they would if they were found at quarterly examinations. The default, a smooth rate in the time since entry, "
        "cannot follow that, and fails its check. Here the rate is a step function of the time since the last "
        "recurrence, with steps chosen after seeing that pattern.",
        "The original prior says little about the drugs' effects. The model is fitted again for a "
        "sceptic, who is 95% sure beforehand that each drug multiplies the rate of recurrence by about 2/3 to 3/2.",
    ],
}


def _table(contrasts: pd.DataFrame) -> str:
    about = contrasts.attrs
    sections: display.Sections = {"Each arm's value, and their difference or ratio (95% intervals)": contrasts}
    sections[display.KEY] = legend.of_estimands(about) | legend.of_columns(sections)
    return display.text(f"The drugs against placebo, {legend.period(about)}", sections | {"Notes": about["notes"]})


def _checks(comparison: PriorComparison) -> list[str]:
    verdicts = [f"Under the {prior} prior: {fit.diagnose().headline}" for prior, fit in comparison.fits.items()]
    check = comparison.fits[ORIGINAL].check(replicates=LEAST_REPLICATES)
    passed = f"None of {len(check.table)} statistics of the real trial stands out among trials simulated from the fit."
    return [*verdicts, *([passed] if check.ok else check.findings)]


def _answer(comparison: PriorComparison) -> list[str]:
    table = comparison.contrasts
    assert table is not None
    alive = table.xs(("survival", "thiotepa"), level=("estimand", "arm")).loc[ORIGINAL]
    survival = (
        f"Survival at three years is {alive['treated']:.0%} against {alive['control']:.0%}, with a probability of "
        f"{alive['p_below']:.2f} that it is lower on thiotepa."
    )
    counts = [
        f"Under the {prior} prior, thiotepa gives {row.treated:.2f} recurrences a patient in three years, against "
        f"placebo's {row.control:.2f}: a ratio of {row.estimate:.2f} (95% interval {row.lower:.2f} to "
        f"{row.upper:.2f}). The probability that it gives fewer is {row.p_below:.2f}."
        for prior, row in table.xs(("mean_events", "thiotepa"), level=("estimand", "arm")).iterrows()
    ]
    return [*counts, survival]


def run(out: Path) -> None:
    spec = SpecFile(SPEC, Path())
    assert spec.trial is not None
    print(display.text(_TITLE, dict(_STORY)), end="\n\n", flush=True)
    with staged(out) as stage:
        fit = spec.fit(spec.data())
        results.save(fit, stage / "fit.nc")
        with quietly():  # The estimands that this model cannot give are among the table's notes.
            comparison = fit.compare_priors({"sceptical": _SCEPTICAL}, **spec.trial._asdict())
        assert comparison.contrasts is not None
        contrasts = comparison.contrasts.xs(ORIGINAL, level="prior")
        print(_table(contrasts), end="\n\n", flush=True)
        ending = {"The checks": _checks(comparison), "The answer": _answer(comparison)}
        print(display.text("What the trial shows", dict(ending)), flush=True)

        results.write_tables_and_figure(fit, contrasts, stage, ids=False)
        document, opening = results.report(fit, spec, contrasts, comparison, ids=False), list[Block]()
        for heading, paragraphs in (_STORY | {"The answer": ending["The answer"]}).items():
            opening += [Heading(heading), *map(Paragraph, paragraphs)]
        reports.write(document._replace(blocks=[*opening, *document.blocks]), stage / "report.html")
        last = results.written(stage, out)
    print(last)
