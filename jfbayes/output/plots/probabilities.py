"""Intervals with their posterior probabilities under several priors, for `PriorComparison.plot` and the report."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jfbayes import display
from jfbayes.analysis import wording
from jfbayes.output.plots import style
from jfbayes.tables.cells import label


def draw(ax: Any, rows: pd.DataFrame, ratio: bool, draws: int, scale: float = 1.0) -> None:
    """One quantity. The rows are indexed by prior, and each has its probability in the right margin."""
    margin = {"transform": ax.get_yaxis_transform(), "va": "center", "fontsize": "small"}
    ends = scale * rows[["estimate", "lower", "upper"]].to_numpy(float)
    for place, (estimate, lower, upper) in enumerate(ends.clip(1e-6, 1e6) if ratio else ends):
        colour, marker = style.COLOURS[place % len(style.COLOURS)], style.MARKERS[place % len(style.MARKERS)]
        ax.hlines(place, lower, upper, color=colour)
        ax.plot(estimate, place, marker, color=colour, markersize=5)
        ax.text(1.03, place, display.probability(rows["p_below"].iloc[place], draws), **margin)
    threshold = scale * rows["threshold"].iloc[0]
    ax.text(1.03, -0.8, f"P(< {threshold:g})", color=style.GREY, **margin)
    ax.axvline(threshold, color=style.GREY, linewidth=0.8, linestyle="--")
    ax.set_yticks(range(len(rows)), [style.literal(name) for name in rows.index])
    ax.set_ylim(len(rows) - 0.4, -1.1)
    style.forest_axis(ax, range(len(rows)), ends, ratio)
    if not ratio:
        ax.locator_params(axis="x", nbins=4)
    ax.tick_params(labelsize="small")


def _quantities(effects: pd.DataFrame, contrasts: pd.DataFrame | None) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Each one's title, its measure and its rows."""
    for name, rows in effects.groupby("effect", sort=False):
        yield name, rows["measure"].iloc[0], rows.droplevel("effect")
    if contrasts is not None:
        several = len(contrasts.index.unique("arm")) > 1
        for (name, arm), rows in contrasts.groupby(["estimand", "arm"], sort=False, observed=True):
            when = wording.when(contrasts.attrs["horizon"], contrasts.attrs["time_unit"])
            title = f"{name}{f', {label(arm)},' if several else ''} at {when}"
            yield title, rows["contrast"].iloc[0], rows.droplevel(["estimand", "arm"])


def under_priors(effects: pd.DataFrame, contrasts: pd.DataFrame | None, ax: Any = None) -> np.ndarray:
    quantities = list(_quantities(effects, contrasts))
    draws = (effects if contrasts is None else contrasts).attrs["draws"]
    axes = style.flow(ax, len(quantities), (4.3, 1.25 + 0.25 * len(quantities[0][2])))
    for panel, (title, measure, rows) in zip(axes, quantities, strict=True):
        draw(panel, rows, "ratio" in measure.split(), draws)
        style.label(panel, f"{measure.capitalize()} (95% interval)", "", title)
    return axes
