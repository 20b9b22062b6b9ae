"""The report's appendix: the other parameters, the computation, the priors and the baselines."""

from functools import partial

import numpy as np

from jfbayes.inference import diagnostics
from jfbayes.output.plots import style
from jfbayes.output.report import figures
from jfbayes.output.report.document import Block, Figures, Heading, Paragraph, Row, Table, note
from jfbayes.output.report.source import Source, attempt, capital, interval

_TRACES, _POINTS, _MOST_ROWS = 4, 250, 60


def _estimates(source: Source, nuisance: bool) -> list[Block]:
    """Those that no table of coefficients has."""
    tabled = {regression.parameter for regression in source.methods.regressions}
    labels = [label for label, (p, _) in source.study.rows.items() if p.nuisance == nuisance and p.name not in tabled]
    if len(labels) > _MOST_ROWS and nuisance:
        return [note(f"There are {len(labels):,} further parameters, which summary() lists.")]
    numbers = source.summary.loc[labels, ["estimate", "lower", "upper"]]
    rows = [
        Row([capital(source.parameter(label)), *interval(*estimates)]) for label, *estimates in numbers.itertuples()
    ]
    return [Table(["Parameter", "Estimate", "95% interval"], rows)] if rows else []


def _traces(source: Source) -> list[Block]:
    summary = source.summary
    if "r_hat" not in summary or summary["r_hat"].isna().all():
        return []
    draws, pictures = source.study.table(source.fit._sample.values), []
    draws = draws[: len(draws) // (len(source.study.completed) or 1)]
    shown = np.arange(0, draws.shape[1], -(-draws.shape[1] // _POINTS))
    for place in np.sort(np.argsort(summary["ess_bulk"].to_numpy())[:_TRACES]):
        name = capital(source.parameter(summary.index[place]))
        ax = figures.panel(name, "Draw", "", height=1.1)
        ax.set_prop_cycle(color=style.COLOURS)
        ax.plot(shown + 1, draws[:, shown, place].T, linewidth=0.4, alpha=0.8)
        pictures.append(figures.picture(ax, f"Trace plot of {name}"))
    caption = (
        "Trace plots of the parameters with the fewest effective draws. Each chain has a colour; they should overlap."
    )
    return [
        Figures(pictures, caption + (" They are of the first completed data set." if source.study.completed else ""))
    ]


def _computation(source: Source) -> list[Block]:
    rows = [Row(diagnostics.metric_in_words(name, value)) for name, value in source.verdict.metrics.items()]
    opening = f"{source.verdict.headline} Method: {source.fit._method()['method']}."
    return [Paragraph(opening), Table(["Diagnostic", "Value", "Should be"], rows), *_traces(source)]


def _baselines(source: Source) -> list[Block]:
    table, pictures = source.fit.baselines(), []
    kinds = {baseline.process: baseline for baseline in source.study.terms.baselines()}
    for name, rates in table.groupby("process", sort=False):
        title, unit = capital(source.title(name)), (source.labels.unit or "unit of time").removesuffix("s")
        up = "Cumulative" if kinds[name].cumulative else f"Per {unit}"
        ax = figures.panel(title, source.labels.time_axis(kinds[name].gap), up, height=1.8, left=1.0)
        strata = list(rates.groupby("stratum", sort=False)) if "stratum" in rates else [(None, rates)]
        few = len(strata) <= len(style.COLOURS)
        for series, (stratum, rows) in enumerate(strata):
            ends = (rows["lower"], rows["upper"]) if few else (rows["estimate"],) * 2
            style.band(ax, rows["time"], rows["estimate"], *ends, series, stratum)
        if few and len(strata) > 1:
            style.legend(ax)
        style.from_zero(ax, rates)
        pictures.append(figures.picture(ax, f"Baseline: {title}"))
    at = "At the mean covariates" + (" and a frailty of 1" if source.study.frail else "")
    return [Figures(pictures, f"{at}, with 95% bands. In the table, levels are for covariates of 0.")]


def _pairs(header: list[str], lines: dict[str, str]) -> Table:
    return Table(header, [Row(pair) for pair in lines.items()], numbers=False)


def section(source: Source, checks: list[Block]) -> list[Block]:
    study, fit = source.study, source.fit
    blocks: list[Block] = [Heading("Appendix", new_page=True)]
    blocks += [Heading("Other parameters", 2), *others] if (others := _estimates(source, False)) else []
    blocks += [Heading("The computation", 2), *_computation(source), *checks]
    if source.omissions:
        blocks += [Heading("What was left out", 2), *map(note, dict.fromkeys(source.omissions))]
    if not fit._knows_priors:
        blocks += [Heading("Priors", 2), Paragraph("They are not known, since the draws were made outside jfbayes.")]
    elif getattr(fit, "method", None) != "mle":
        priors = [Row([capital(source.parameter(key)), text]) for key, text in study.prior_outline().items()]
        blocks += [Heading("Priors", 2), Table(["Parameter", "Prior"], priors, numbers=False)]
        blocks.append(note("The prior of a ratio is for its log. A normal's second argument is its sd."))
    rest = attempt(partial(_baselines, source), source) if study.terms.baselines() else []
    if rest := rest + _estimates(source, True):
        blocks += [Heading("Baselines and further parameters", 2), *rest]
    outline = fit.model.outline() | study.terms.placements()
    return [*blocks, Heading("The model as it was written", 2), _pairs(["Part", "Specification"], outline)]
