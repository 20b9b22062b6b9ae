"""What the report says of borrowed priors, and its section on the results of `fit.compare_priors`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes import display
from jfbayes.analysis.comparison import borrowing
from jfbayes.errors import ModelError
from jfbayes.interface.methods_text import series
from jfbayes.output.plots import probabilities
from jfbayes.output.report import figures
from jfbayes.output.report.document import Block, Figures, Heading, Paragraph, Table, grouped
from jfbayes.output.report.source import Source, capital, interval, shortened
from jfbayes.output.report.trial import SAID, TrialSection

_MOST_SAID, _MOST_DRAWN = 6, 8


class Quantity(NamedTuple):
    title: str
    measure: str
    rows: pd.DataFrame  # By prior.
    draws: int
    leads: bool  # Whether it is among the main findings.
    scale: float = 1.0
    drawn: bool = True

    def probabilities(self, in_sentence: bool = False) -> dict[str, str]:
        below = self.rows["p_below"].items()
        return {name: display.probability(value, self.draws, in_sentence=in_sentence) for name, value in below}

    @property
    def threshold(self) -> str:
        return f"{self.scale * self.rows['threshold'].iloc[0]:g}"


def require_of(fit: Any, comparison: Any) -> None:
    """Refuse what is not a comparison of this fit's priors."""
    if not hasattr(comparison, "fits"):
        raise ModelError("priors= takes the result of fit.compare_priors(...).")
    summary = fit.summary()
    if not any(other is fit or other.summary().equals(summary) for other in comparison.fits.values()):
        raise ModelError("priors= compares other fits than this one. Give the result of this fit's compare_priors.")


def borrowed(source: Source) -> Iterator[str]:
    """A finding for each borrowed prior."""
    for label, prior in borrowing.borrowed_priors(source.fit).items() if source.fit._knows_priors else ():
        size, before, after = borrowing.table(source.fit).loc[label]
        measure = source.study.rows[label][0].measure
        kind, values = ("ratio", np.exp(prior.estimate)) if measure and measure.ratio else ("estimate", prior.estimate)
        found = series(shortened([f"{value:.2g}" for value in values], _MOST_SAID))
        studies = f"earlier studies, whose {kind}s were" if len(values) > 1 else f"an earlier study, whose {kind} was"
        text = f"{capital(source.parameter(label))}. The prior is borrowed from {studies} {found}."
        text += f" It weighs as much as {size:,.0f} events in a trial."
        if prior.robust:
            text += f" The probability that the earlier results apply here was set at {before:g}, and given these data"
            text += f" is {display.probability(after, in_sentence=True)}."
        yield text


def _quantities(source: Source, comparison: Any, treatment: str | None) -> Iterator[Quantity]:
    effects, contrasts = comparison._leading_effects(treatment), comparison.contrasts
    against_none = pd.concat({name: fit.effects() for name, fit in comparison.fits.items()})
    for label, rows in effects.groupby("effect", sort=False):
        title, draws = capital(source.parameter(label)), effects.attrs["draws"]
        quantity = Quantity(title, rows["measure"].iloc[0], rows.droplevel("effect"), draws, True)
        # Whether there is any effect is asked of every prior, whatever the threshold.
        plain = quantity._replace(rows=against_none.xs(label, level=1), drawn=False)
        yield from [quantity] if plain.threshold == quantity.threshold else [plain, quantity]
    if contrasts is None:
        return
    trial = TrialSection(source, contrasts)
    for (estimand, arm), rows in contrasts.groupby(["estimand", "arm"], sort=False, observed=True):
        title = f"{trial.name(estimand)} at {trial.when}: {trial.arm(arm)} against {trial.control}"
        rows, scale = rows.droplevel(["estimand", "arm"]), 100 if estimand == "survival" else 1
        yield Quantity(title, rows["contrast"].iloc[0], rows, contrasts.attrs["draws"], estimand in SAID, scale)


def _what_differs(source: Source, comparison: Any) -> Table:
    outlines = {name: fit._study.prior_outline() for name, fit in comparison.fits.items()}
    keys = dict.fromkeys(key for outline in outlines.values() for key in outline)
    differing = [key for key in keys if len({outline.get(key) for outline in outlines.values()}) > 1]
    rows = [
        (str(name), capital(source.parameter(key)), [outline[key]])
        for name, outline in outlines.items()
        for key in differing
        if key in outline
    ]
    return Table(["Name", "Prior, for a ratio on its log"], grouped(rows), numbers=False)


def _picture(quantity: Quantity) -> Any:
    across, height = f"{capital(quantity.measure)} (95% interval)", 0.3 + 0.25 * len(quantity.rows)
    ax = figures.panel(quantity.title, across, "", height=height, left=1.1, right=0.9)
    rows = quantity.rows.rename(index=lambda name: figures.wrapped(str(name), 14, 1).replace(r"\$", "$"))
    probabilities.draw(ax, rows, "ratio" in quantity.measure.split(), quantity.draws, quantity.scale)
    return figures.picture(ax, f"{quantity.title}, under each prior")


def section(source: Source, comparison: Any, treatment: str | None) -> list[Block]:
    quantities, rows = list(_quantities(source, comparison, treatment)), []
    for quantity in quantities:
        title = f"{quantity.title} ({quantity.measure})"
        for name, probability in quantity.probabilities().items():
            ends = quantity.scale * quantity.rows.loc[name, ["estimate", "lower", "upper"]].to_numpy(float)
            rows.append((title, str(name), [*interval(*ends), quantity.threshold, probability]))
    leading = [quantity for quantity in quantities if quantity.leads and quantity.rows["p_below"].notna().all()]
    for quantity in leading[:_MOST_SAID]:
        each = series(
            f"{text} under the {name} prior" for name, text in quantity.probabilities(in_sentence=True).items()
        )
        source.findings.append(
            f"{quantity.title}. The probability that the {quantity.measure} is below {quantity.threshold} is {each}."
        )
    blocks: list[Block] = [
        Heading("Under other priors"),
        Paragraph("The model was fitted once under each of these priors. The rest of it was the same."),
        _what_differs(source, comparison),
    ]
    if unsound := [str(name) for name, fit in comparison.fits.items() if not fit.diagnose().ok]:
        text = f"The diagnostics found problems in the fits under these priors: {series(unsound)}."
        blocks.append(Paragraph(text, "warning"))
    blocks += [Table(["", "Estimate", "95% interval", "Threshold", "Probability below"], grouped(rows))] if rows else []
    if drawn := [quantity for quantity in leading if quantity.drawn]:
        caption = "Each estimate under each prior, with the probability that it is below the threshold."
        blocks.append(Figures([_picture(quantity) for quantity in drawn[:_MOST_DRAWN]], caption))
    return blocks
