"""The report's sections on whether the model reproduces the data, and whether its results lean on the priors."""

import re
from functools import partial
from typing import Any

import pandas as pd

from jfbayes import display
from jfbayes.analysis import wording
from jfbayes.analysis.checks.predictive import FALSE_ALARMS, LEAST_REPLICATES
from jfbayes.analysis.comparison.sensitivity import THRESHOLD
from jfbayes.errors import counted
from jfbayes.output.plots import style
from jfbayes.output.report import figures
from jfbayes.output.report.document import Block, Bullets, Figures, Heading, Paragraph, Picture, Row, Table, note
from jfbayes.output.report.source import Source, attempt, capital, shortened

_MOST_PICTURES, _MOST_SAID = 4, 3


def _statistic(source: Source, name: str) -> str:
    return capital(re.sub(r"\[(.*)\]$", r" (\1)", source.relabelled(name)))


def _picture(source: Source, check: Any, name: str) -> Picture:
    curve, (across, up) = check.curves[check.curves["statistic"] == name], check.labels[name]
    time = wording.time_label(source.data)
    across = across.replace(time, source.labels.time_axis()) if time in across else source.heading(across)
    ax, blue = figures.panel(source.heading(up), across, "", height=1.8), style.COLOURS[0]
    if name.partition("[")[0] in ("counts", "marker"):
        ax.vlines(curve["x"], curve["lower"], curve["upper"], color=blue, alpha=0.35, linewidth=7)
        ax.plot(curve["x"], curve["observed"], "o", color="black", markersize=4)
        ax.locator_params(axis="x", integer=name.startswith("counts"))
    else:
        ax.fill_between(curve["x"], curve["lower"], curve["upper"], color=blue, alpha=0.3, linewidth=0)
        ax.plot(curve["x"], curve["observed"], color="black", linewidth=1)
    return figures.picture(ax, f"{source.heading(up)}: the data against simulated studies")


def _reproduces(source: Source, details: list[Block]) -> list[Block]:
    check = source.fit.check(replicates=LEAST_REPLICATES)
    table, count = check.table, int(check.table["flagged"].sum())
    if check.replicates < LEAST_REPLICATES:
        verdict = "Too few studies could be simulated from the model to check it against the data."
    elif count:
        verdict = f"The model does not reproduce the data in {counted(count, 'respect')}, so read it with care."
    else:
        verdict = "No check found the data at odds with the model."
    source.findings.append(verdict)
    blocks: list[Block] = [Paragraph(verdict, "plain" if check.ok else "warning")]
    if flags := [(_statistic(source, flag.statistic), flag) for flag in check._flags]:
        blocks.append(Bullets([f"{name}. {source.relabelled(flag.seen)}" for name, flag in flags]))
    blocks.append(
        Paragraph(
            f"The check examined {'; '.join(check.examined)}. A right model has a {FALSE_ALARMS:.0%} chance of any "
            "flag. A pass cannot rule out a fault that is small for a study of this size, or a covariate that is "
            "not in the data."
        )
    )
    drawn = table[table["statistic"].isin(check.labels)]
    names = drawn.loc[drawn.nsmallest(_MOST_PICTURES, "p_value").index.sort_values(), "statistic"]
    caption = f"The data, in black, against the middle 95% of {check.replicates} simulated studies, in blue."
    if len(names) < len(drawn):
        caption += f" These {len(names)} of the {len(drawn)} curves agree least."
    blocks.append(Figures([_picture(source, check, name) for name in names], caption))
    tails = zip(table["statistic"], display.rounded(table)["p_value"], table["flagged"], strict=True)
    rows = [Row([_statistic(source, name), tail, "flagged" if flagged else ""]) for name, tail, flagged in tails]
    details += [Heading("The check's statistics", 2), Table(["Statistic", "Tail probability", "Verdict"], rows)]
    details.append(
        note("A flag allows for the number of statistics, so one small tail probability need not raise one.")
    )
    if remedies := [f"{name}. {flag.remedy}" for name, flag in flags]:
        details += [Paragraph("What to try, starting with the first:"), Bullets(remedies)]
    return blocks


def _leans(source: Source, details: list[Block]) -> list[Block]:
    table: pd.DataFrame = source.fit.sensitivity()
    names = [source.parameter(label) for label in table.index[table["diagnosis"] != "ok"]]
    verdict = "No estimate leans on its prior."
    if names:
        some = "; ".join(shortened(names, _MOST_SAID))
        verdict = f"The priors may matter for {len(names)} of {counted(len(table), 'estimate')} ({some})."
    source.findings.append(verdict)
    rows = [
        Row([capital(source.parameter(label)), f"{prior:.3f}", f"{likelihood:.3f}", diagnosis])
        for label, prior, likelihood, diagnosis in table[["prior", "likelihood", "diagnosis"]].itertuples()
    ]
    details += [
        Heading("Sensitivity to the priors", 2),
        Table(["Parameter", "To the prior", "To the data", "Verdict"], rows),
    ]
    how = (
        "The priors were made slightly stronger and weaker (power-scaling), to see how far each estimate moves. The "
        f"appendix has the sensitivities; one above {THRESHOLD} is flagged."
    )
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
