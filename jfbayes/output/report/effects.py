"""The report's section of coefficients: a table for each hazard or marker, with levels and their reference."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes import display
from jfbayes.analysis.comparison.priors import effects_of_column
from jfbayes.analysis.estimands.effects import BASIS
from jfbayes.analysis.heterogeneity import centres as centre_effects
from jfbayes.analysis.heterogeneity import shapes
from jfbayes.errors import ModelError
from jfbayes.formulas import reading
from jfbayes.formulas.expressions import derivation
from jfbayes.formulas.reading import Factor
from jfbayes.interface.methods_text import Regression, series
from jfbayes.output.plots import heterogeneity, style
from jfbayes.output.report import figures
from jfbayes.output.report.document import Block, Figures, Heading, Paragraph, Table, grouped, note
from jfbayes.output.report.source import TIMES, Source, attempt, capital, interval, shortened

_MOST_SAID, _MOST_NAMED, _MOST_DRAWN = 5, 25, 45
_VARIES, _FIXED = "varies with time", "fixed"


class Effect(NamedTuple):
    name: str  # Of the design's column.
    factors: tuple[Factor, ...]
    numbers: np.ndarray | None  # The estimate and its interval, as reported. None if it is fixed or varies with time.
    cells: list[str]
    below: float | None  # In a posterior, the probability of a coefficient under 0.


def _effects(source: Source, regression: Regression) -> Iterator[Effect]:
    summary, tested = source.summary, "p_value" in source.summary
    curved = {label for each in source.study.terms.shapes() for label in each.bases | each.lines}
    for name in regression.design.names:
        label, factors = f"{regression.parameter}[{name}]", reading.factors(regression.design, name)
        if label in curved and not any(derivation(column) for factor in factors for column in factor.reads):
            continue  # Its shape is drawn instead.
        numbers, below = None, None
        if label in summary.index:
            with np.errstate(over="ignore"):
                numbers = (np.exp if regression.ratio else np.array)(
                    summary.loc[label, ["estimate", "lower", "upper"]].to_numpy(float)
                )
            cells = list(interval(*numbers))
            below = source.fit._probability_below(pd.Series({label: 0.0})).item() if source.sampled else None
        elif (regression.parameter, name) in source.study.terms.varying():
            cells = [_VARIES, "see the figure"]
        else:
            (parameter,) = (p for p in source.study.parameters if p.name == regression.parameter)
            held = source.fit._draws.typical()[regression.parameter][parameter.labels.index(name)]
            cells = [f"{np.exp(held) if regression.ratio else held:.3g}", _FIXED]
        if tested:
            cells.append("" if numbers is None else display.rounded(summary.loc[[label], ["p_value"]]).iloc[0, 0])
        else:  # An intercept is not compared with anything.
            cells.append(display.probability(below, len(source.fit._draws)) if below is not None and factors else "")
        yield Effect(name, factors, numbers, cells, below)


def _table(source: Source, regression: Regression, effects: list[Effect]) -> Table:
    rows: list[tuple[str, str, list[str]]] = []
    for name, factors, _, cells, _ in effects:
        variable = TIMES.join(map(source.variable, factors))
        variable = variable if factors and factors[0].column else capital(variable)
        levels = [source.levels(factor) for factor in factors]
        level = TIMES.join(text for text, _ in levels if text)
        if not factors:
            alone = (
                regression.intercept if len(effects) == 1 else f"{regression.intercept}, at the reference levels and 0"
            )
            variable = alone if name == "Intercept" else name
        elif len(factors) == 1 and not level:
            variable += ", per unit"
        elif len(factors) == 1 and (reference := levels[0][1]) is not None and (not rows or rows[-1][0] != variable):
            rows.append((variable, reference, [str(int(regression.ratio)), "reference", ""]))
        rows.append((variable, level, cells))
    last = f"Probability below {int(regression.ratio)}" if source.sampled else "p-value"
    return Table(["", capital(regression.measure), "95% interval", last], grouped(rows))


def _notes(regression: Regression, effects: list[Effect]) -> Iterator[str]:
    if regression.note:
        yield regression.note
    if any(len(effect.factors) > 1 for effect in effects):
        yield (
            f"A row with{TIMES}is an interaction: how one variable's row changes with the other. A variable's own "
            "row then holds only where those that it interacts with are at their reference, or 0."
        )
    if any(factor.basis for effect in effects for factor in effect.factors):
        yield "Numbered terms make up a curve together, and mean little one by one."


def _probabilities(source: Source, regression: Regression, said: list[tuple[str, str, Effect]]) -> list[str]:
    """A sentence for each of the surest effects, with its prior. Each comes with its name, and what it is against."""
    sentences = []
    surest = sorted(range(len(said)), key=lambda place: -abs((said[place][2].below or 0.5) - 0.5))[:_MOST_SAID]
    for name, versus, effect in (said[place] for place in sorted(surest)):
        assert effect.below is not None
        direction, probability = source.direction(effect.below)
        prior = source.prior(f"{regression.parameter}[{effect.name}]")
        sentences.append(
            f"The probability that the {regression.title} is {direction} with {name} ({versus}) is {probability} "
            f"({regression.measure} {effect.cells[0]}, 95% interval {effect.cells[1]}; "
            f"prior{' of its log' if regression.ratio else ''}: {prior})."
        )
    if len(said) > len(sentences):
        sentences.append(f"The tables have {len(said) - len(sentences)} more, whose directions are less sure.")
    return sentences


def below_threshold(source: Source, threshold: Any, treatment: str | None) -> Iterator[str]:
    """A finding for each coefficient that a mapping names. One number is for the treatment's, or else for all."""
    table = source.fit.effects(threshold=threshold)
    if hasattr(threshold, "items"):
        table = table.loc[list(threshold.keys())]
    elif treatment is not None:
        table = table.loc[effects_of_column(source.study, treatment)]
    if not hasattr(threshold, "items"):  # Among ratios, it is not for a difference.
        table = table[(table["measure"] != BASIS) & (table["threshold"] == threshold)]
    if table.empty:
        raise ModelError("threshold= applies to no coefficient of this report. Name one: threshold={label: value}.")
    about = "" if source.sampled else ", by a normal approximation"
    for label, row in table.iterrows():
        probability = display.probability(row["p_below"], len(source.fit._draws), in_sentence=True)
        yield (
            f"{capital(source.parameter(label))}. The probability that the {row['measure']} is below "
            f"{row['threshold']:g} is {probability}{about}."
        )


def _finding(source: Source, regression: Regression, effects: list[Effect]) -> str:
    """Of the effects that can be read alone."""
    entangled = {f.text for effect in effects if len(effect.factors) > 1 for f in effect.factors}
    behind = {name for effect in effects for f in effect.factors if f.text in entangled for name in f.reads}
    said: dict[str, list[tuple[str, ...]]] = {"higher": [], "lower": [], "unclear": []}
    others, unknown = list[str](), list[str]()
    alone: list[tuple[str, str, Effect]] = []
    for described in (effect for effect in effects if effect.factors):
        factors, numbers = described.factors, described.numbers
        factor, name = factors[0], source.variable(factors[0])
        level, reference = source.levels(factor)
        twins = {f.text for effect in effects for f in effect.factors if set(f.reads) & set(factor.reads)}
        if described.cells[1] == _FIXED:
            continue
        if numbers is None or behind.intersection(factor.reads) or len(twins) > 1 or (level and reference is None):
            others += map(source.variable, factors)
            continue
        null, versus = float(regression.ratio), f"{level} against {reference}" if level else "per unit"
        if not np.isfinite(numbers).all():
            unknown.append(f"{name} ({versus})")
            continue
        if source.sampled:
            alone.append((name, versus, described))
            continue
        kind = "higher" if numbers[1] > null else "lower" if numbers[2] < null else "unclear"
        said[kind].append((name, versus, *interval(*numbers)))

    def some(effects: list[tuple[str, ...]], first: bool) -> str:
        """The first figures say what they are."""
        forms = ([f"{regression.measure} {{}}, 95% interval {{}}"] if first else []) + ["{}, {}"] * len(effects)
        items = [
            f"{name} ({versus}: {form.format(*ends)})"
            for form, (name, versus, *ends) in zip(forms, effects, strict=False)
        ]
        return series(shortened(items, _MOST_SAID))

    kinds = [kind for kind in ("higher", "lower") if said[kind]]
    clear = [f"{kind} with {some(said[kind], kind == kinds[0])}" for kind in kinds]
    sentences = [f"The {regression.title} was {', and '.join(clear)}."] if clear else []
    sentences += _probabilities(source, regression, alone)
    subject = "It" if clear else f"The {regression.title}"
    if said["unclear"]:
        sentences.append(f"{subject} showed no clear change with {some(said['unclear'], not clear)}.")
    if unknown:
        names = series(shortened(unknown, _MOST_SAID))
        sentences.append(f"The data cannot show how the {regression.title} changes with {names}.")
    if others:
        names = series(shortened(list(dict.fromkeys(others)), _MOST_SAID))
        sentences.append(f"No single estimate sums up how the {regression.title} changes with {names}.")
    return " ".join(sentences)


def _forest(source: Source, found: list[tuple[Regression, list[Effect]]]) -> list[Block]:
    rows = [
        (regression, e)
        for regression, effects in found
        if regression.ratio
        for e in effects
        if e.factors and e.numbers is not None
    ]
    titles = list(dict.fromkeys(regression.title for regression, _ in rows))
    if not 0 < (count := len(rows) + len(titles)) <= _MOST_DRAWN:
        return []
    ax, place = figures.panel("", "Ratio (95% interval)", "", height=0.24 * count + 0.1, left=4.2, wide=True), 0
    margin, drawn = {"transform": ax.get_yaxis_transform(), "va": "center"}, list[tuple]()
    for series_, title in enumerate(titles):
        ax.text(-0.86, place, figures.wrapped(capital(title), 48, 1), fontweight="bold", **margin)
        effects, colour = (
            [e for regression, e in rows if regression.title == title],
            style.COLOURS[series_ % len(style.COLOURS)],
        )
        places, numbers = place + 1 + np.arange(len(effects)), np.clip([e.numbers for e in effects], 1e-9, 1e9)
        drawn += zip(places, (e.numbers for e in effects), strict=True)
        ax.hlines(places, numbers[:, 1], numbers[:, 2], color=colour)
        ax.plot(numbers[:, 0], places, "s", color=colour, markersize=5)
        for at, effect in zip(places, effects, strict=True):
            ax.text(-0.82, at, figures.wrapped(source.term(effect.factors), 52, 1), **margin)
        place = places[-1] + 1
    ax.set(yticks=[], ylim=(count - 0.4, -0.6))
    ax.spines["left"].set_visible(False)
    style.forest_axis(ax, [at for at, _ in drawn], [numbers for _, numbers in drawn], ratio=True)
    caption = "The ratios in the tables above, on a log scale."
    if any(line.get_marker() in ("<", ">") for line in ax.lines):
        caption += " An arrow marks an interval that runs off the axis: the data say little of that ratio."
    return [Figures([figures.picture(ax, "Forest plot")], caption)]


def _varying(source: Source, found: list[tuple[Regression, list[Effect]]]) -> list[Block]:
    pictures = []
    for regression, effect in (
        (regression, e) for regression, effects in found for e in effects if e.cells[0] == _VARIES
    ):
        table = source.fit.effect(effect.name, hazard=regression.parameter)
        gap = source.study.terms.effect(regression.parameter, effect.name, table["time"].to_numpy())[2]
        title = f"{capital(regression.title)}: {source.term(effect.factors)}"
        ax = figures.panel(title, source.labels.time_axis(gap), capital(regression.measure))
        style.band(ax, *(table[column] for column in ("time", "estimate", "lower", "upper")))
        ax.axhline(1, color=style.GREY, linewidth=0.8)
        style.ratio_axis(ax, "y")
        pictures.append(figures.picture(ax, title))
    return [Figures(pictures, "Ratios that vary with time, with 95% bands.")] if pictures else []


def _heading(source: Source) -> str:
    return "Effects" if source.randomised else "Associations"


def _confounding(source: Source, treatment: str | None) -> str:
    """What the opening says of whether the findings are causes."""
    column = source.labels.column(treatment)
    if source.randomised:
        return (
            f"Only {column} was assigned at random. The findings on any other variable are "
            "associations, which may be confounded."
        )
    of_arms = "" if treatment is None else f"{capital(column)} is not taken to be randomised. "
    return (
        f"{of_arms}These findings are associations, adjusted only for the variables in the model. Other differences "
        "between subjects may confound them."
    )


def _shape(source: Source, process: str, column: str) -> list[Block]:
    table, name = source.fit.shape(column, hazard=process), source.labels.column(column)
    about, title = table.attrs, f"{capital(source.title(process))}, by {name}"
    ax = figures.panel(title, capital(name), f"Ratio against {about['reference']:.4g}")
    heterogeneity.draw_shape(ax, table, source.fit.data)
    held = series(f"{source.labels.column(other)} of {value:.3g}" for other, value in about["held"].items())
    caption = f"The ratio at each value of {name}{f', at {held}' if held else ''}, with its 95% band."
    caption += " Ticks mark the subjects."
    finding = f"The {source.title(process)} was allowed to bend with {name}, as drawn under {_heading(source)}."
    values = [value for value in shapes.headline_values(source.study, process, column) if value != about["reference"]]
    if values and not about["factors"]:
        rows = source.fit.shape(column, values, hazard=process)[["value", "estimate", "lower", "upper"]].to_numpy()
        each = series("{} at {value:.4g} (95% interval {})".format(*interval(*row[1:]), value=row[0]) for row in rows)
        finding += f" Against {about['reference']:.4g}{f', at {held}' if held else ''}, the ratio is {each}."
    source.findings.append(finding)
    return [Figures([figures.picture(ax, title)], caption)]


def _centres(source: Source, by: str) -> list[Block]:
    table, pictures = source.fit.centres(by=by), []
    column = source.labels.column(table.attrs["column"])
    for about, centres in centre_effects.panels(source.study, table):
        title, count, ratio = capital(source.title(about.process)), len(centres), about.ratio
        title += f": the coefficient of {source.labels.expression(about.slope)}" if about.slope else ""
        up = f"{'Ratio to' if ratio else 'Difference from'} a typical one"
        names = [figures.wrapped(str(name), 24, 1) for name in centres["centre"]] if count <= _MOST_NAMED else []
        room = 0.075 * max(map(len, names), default=0)
        ax = figures.panel(title, f"{column}: all {count:,}, in order", up, below=room)
        ax.vlines(
            range(count), centres["lower"], centres["upper"], color=style.COLOURS[0], linewidth=min(1.5, 120 / count)
        )
        ax.plot(range(count), centres["estimate"], ".", color="black", markersize=np.clip(200 / count, 1, 6))
        ax.axhline(float(ratio), color=style.GREY, linewidth=0.8)
        ax.set_xticks(range(len(names)), names, rotation=90, fontsize="small")
        if ratio:
            style.ratio_axis(ax, "y")
        pictures.append(figures.picture(ax, f"{title}, by {column}"))
    return [Figures(pictures, f"Differences by {column}, with 95% intervals.")]


def section(source: Source, treatment: str | None = None) -> list[Block]:
    study, blocks, found = source.study, list[Block](), []
    for regression in source.methods.regressions:
        if effects := list(_effects(source, regression)):
            found.append((regression, effects))
            blocks += [Heading(capital(regression.title), 2), _table(source, regression, effects)]
            blocks += [note(text)] if (text := " ".join(_notes(regression, effects))) else []
            source.findings += filter(None, [_finding(source, regression, effects) if regression.leads else None])
    opening = "Each estimate is adjusted for the others in its table."
    if any(regression.ratio for regression, _ in found):
        opening += " A ratio above 1 means more, or sooner, and one below 1 less, or later."
    if study.frail:
        opening += (
            " The hazards' ratios compare subjects of the same frailty, which is a person's own unmeasured proneness "
            "to events. Whole groups may differ by less."
        )
    blocks += _forest(source, found) + attempt(partial(_varying, source, found), source)
    for process, column in (curved := shapes.curved(study)):
        blocks += attempt(partial(_shape, source, process, column), source)
    for by in centre_effects.groupings(study):
        blocks += attempt(partial(_centres, source, by), source)
    if curved or any(effect.factors for _, effects in found for effect in effects):
        source.findings.append(_confounding(source, treatment))
    return [
        Heading(_heading(source)),
        Paragraph(opening if found or curved else "The model has no covariates."),
        *blocks,
    ]
