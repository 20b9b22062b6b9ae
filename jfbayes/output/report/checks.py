"""The report's sections on whether the model reproduces the data, and whether its results lean on the priors."""

import re
from functools import partial
from typing import Any

import pandas as pd

from jfbayes import display
from jfbayes.analysis import wording
from jfbayes.analysis.checks.curves import CUMULATIVE_RATE
from jfbayes.analysis.checks.evidence import Evidence
from jfbayes.analysis.checks.predictive import FALSE_ALARMS, LEAST_REPLICATES, AtMost
from jfbayes.analysis.comparison.sensitivity import NOTICEABLE, SLIGHT, THRESHOLD, UNMOVED, matters
from jfbayes.errors import counted
from jfbayes.output.plots import flags, style
from jfbayes.output.report import figures
from jfbayes.output.report.document import Block, Bullets, Figures, Heading, Paragraph, Picture, Row, Table, note
from jfbayes.output.report.source import Source, attempt, capital, shortened

_MOST_PICTURES, _MOST_SAID = 4, 3


def _statistic(source: Source, name: str) -> str:
    return capital(re.sub(r"\[(.*)\]$", r" (\1)", source.relabelled(name)))


def _axis(source: Source, across: str) -> str:
    time = wording.time_label(source.data)
    return across.replace(time, source.labels.time_axis()) if time in across else source.heading(across)


def _flag_picture(source: Source, number: int, evidence: Evidence) -> Picture:
    title = f"{number}. {_statistic(source, evidence.probe.name)}"
    if evidence.bins is None:
        flags.draw_test(ax := figures.panel(title, flags.across(evidence), "", height=1.2), evidence)
    else:
        across, up = _axis(source, evidence.probe.axis), source.relabelled(evidence.up)
        flags.draw_bins(ax := figures.panel(title, across, up, height=1.8, below=0.55, left=1.0), evidence)
        flags.draw_test(strip := ax.inset_axes((0, -0.93 / 1.8, 1, 0.4 / 1.8)), evidence)
        strip.set_xlabel(flags.across(evidence), fontsize="small", labelpad=2)
    return figures.picture(ax, f"{title}: what was tested, in the data and in simulated studies")


def _flag_figures(source: Source, check: Any) -> Figures:
    pictures = [_flag_picture(source, *numbered) for numbered in enumerate(check._evidence, 1)]
    caption = (
        "Each flag, with the strongest first. The histogram is of the statistic that was tested, in simulated studies, "
        "and the black line is the data's."
    )
    if any(evidence.bins is not None for evidence in check._evidence):
        caption += (
            " Dots show where the misfit lies: observed less expected, against the middle 95% of simulated studies in "
            "blue. The shaded stretch is the one that the list quotes."
        )
    return Figures(pictures, caption)


def _picture(source: Source, check: Any, name: str) -> Picture:
    curve, (across, up) = check.curves[check.curves["statistic"] == name], check.labels[name]
    ax, blue = figures.panel(source.heading(up), _axis(source, across), "", height=1.8), style.COLOURS[0]
    if name.partition("[")[0] in ("counts", "marker"):
        ax.vlines(curve["x"], curve["lower"], curve["upper"], color=blue, alpha=0.35, linewidth=7)
        ax.plot(curve["x"], curve["observed"], "o", color="black", markersize=4)
        ax.locator_params(axis="x", integer=name.startswith("counts"))
    else:
        ax.fill_between(curve["x"], curve["lower"], curve["upper"], color=blue, alpha=0.3, linewidth=0)
        ax.plot(curve["x"], curve["observed"], color="black", linewidth=1)
    return figures.picture(ax, f"{source.heading(up)}: the data against simulated studies")


def _reproduces(source: Source, details: list[Block]) -> list[Block]:
    check = source.fit.check(replicates=AtMost(LEAST_REPLICATES))
    table, count = check.table, int(check.table["flagged"].sum())
    if count:
        verdict = f"The model does not reproduce the data in {counted(count, 'respect')}, so read it with care."
    else:
        verdict = "No check found the data at odds with the model."
    blocks: list[Block] = [Paragraph(verdict, "plain" if check.ok else "warning")]
    if raised := [(_statistic(source, flag.statistic), flag) for flag in check._flags]:
        seen = [f"{name}. {source.relabelled(flag.seen)}" for name, flag in raised]
        blocks += [Bullets(seen), _flag_figures(source, check)]
        verdict += f" {source.relabelled(raised[0][1].seen)}{' That is the clearest misfit.' if count > 1 else ''}"
    source.findings.append(verdict)
    blocks.append(
        Paragraph(
            f"The check examined {'; '.join(check.examined)}. Even the true model has a {FALSE_ALARMS:.0%} chance of "
            "any flag. A pass cannot rule out a fault that is small for a study of this size, or a covariate that is "
            "not in the data."
        )
    )
    drawn = table[table["statistic"].isin(check.labels)]
    names = drawn.loc[drawn.nsmallest(_MOST_PICTURES, "p_value").index.sort_values(), "statistic"]
    caption = f"The data, in black, against a 95% band from {check.replicates} simulated studies, in blue."
    if len(names) < len(drawn):
        caption += f" These {len(names)} of the {len(drawn)} curves agree least."
    if count:
        caption += " These bands make no allowance for the fitting, so a misfit can hide inside them."
    if source.study.causes and any(check.labels[name][1].startswith(CUMULATIVE_RATE) for name in names):
        caption += (
            " A cumulative rate adds up the rate among those still at risk, as if nobody died. So it rises above the "
            "mean number under Curves, in which the dead have no more events."
        )
    blocks.append(Figures([_picture(source, check, name) for name in names], caption))
    tails = zip(table["statistic"], display.rounded(table)["p_value"], table["flagged"], strict=True)
    rows = [Row([_statistic(source, name), tail, "flagged" if flagged else ""]) for name, tail, flagged in tails]
    details += [Heading("The check's statistics", 2), Table(["Statistic", "Tail probability", "Verdict"], rows)]
    details.append(
        note(
            "A tail probability is the share of simulated studies that stray as far from the model as the real one. A "
            "flag allows for the number of statistics, so one small tail probability need not raise one."
        )
    )
    if remedies := [f"{name}. {flag.remedy}" for name, flag in raised]:
        details += [Paragraph("What to try, starting with the first:"), Bullets(remedies)]
    return blocks


def _leans(source: Source, details: list[Block]) -> list[Block]:
    table: pd.DataFrame = source.fit.sensitivity()
    large, slight = matters(table), (table["diagnosis"] != "ok") & ~matters(table)
    verdict = UNMOVED
    if names := [source.parameter(label) for label in table.index[large]]:
        some = "; ".join(shortened(names, _MOST_SAID))
        verdict = (
            f"The priors may matter for {len(names)} of {counted(len(table), 'estimate')} ({some}). Rely on those only "
            "as far as they hold under other priors."
        )
    source.findings.append(verdict)
    verdicts = table["diagnosis"].where(~slight, "too slight to matter")
    numbers = table[["prior", "likelihood", "interval_shift"]]
    rows = [
        Row([capital(source.parameter(label)), f"{prior:.3f}", f"{data:.3f}", f"{shift:.2f}", verdicts[label]])
        for label, prior, data, shift in numbers.itertuples()
    ]
    details += [
        Heading("Sensitivity to the priors", 2),
        Table(["Parameter", "To the prior", "To the data", "Shift (sds)", "Verdict"], rows),
        note(
            f"A sensitivity has no unit, and one above {THRESHOLD} is detectable. The shift is roughly how far an end "
            "of the 95% interval would move without the parameter's own prior, in posterior standard deviations. A "
            f"conflict is too slight to matter if the shift is under {NOTICEABLE}, and the sensitivity under {SLIGHT}."
        ),
    ]
    how = "The test raises the priors to powers near 1 (power-scaling). The appendix has the figures."
    return [Paragraph(f"{verdict} {how}")]


def section(source: Source, details: list[Block]) -> list[Block]:
    """The full tables are added to `details`, for the appendix."""
    blocks = [Heading("Does the model reproduce the data?"), *attempt(partial(_reproduces, source, details), source)]
    if getattr(source.fit, "method", None) == "mle":
        return blocks
    blocks.append(Heading("Do the results lean on the priors?"))
    if not source.fit._knows_priors:
        source.findings.append(text := "The draws were made outside jfbayes, so their priors could not be examined.")
        return [*blocks, Paragraph(text)]
    if not source.sampled:
        return [*blocks, Paragraph("This was not examined: it takes a sample of the posterior, and this is its mode.")]
    return [*blocks, *attempt(partial(_leans, source, details), source)]
