"""Plots of how an effect differs along a column and between subgroups, for `jf.plot` and `Subgroups.plot`."""

from typing import Any

import numpy as np
import pandas as pd

from jfbayes.analysis import wording
from jfbayes.analysis.heterogeneity.shapes import by_subject, levels_in_words
from jfbayes.analysis.heterogeneity.subgroups import EVERYONE
from jfbayes.data.withheld import Withheld
from jfbayes.errors import ModelError, suggestion
from jfbayes.output.plots import style
from jfbayes.tables.cells import label

_MOST_TICKS = 300


def shape(
    fit: Any,
    column: str,
    ax: Any = None,
    *,
    values: Any = None,
    reference: float | None = None,
    hazard: str | None = None,
    level: float = 0.95,
) -> Any:
    """The ratio of `fit.shape` with its band, and ticks where the subjects' values lie.

    Args:
        fit: A `Posterior` or an `Estimate`.
        column, values, reference, hazard, level: As for `fit.shape`.
        ax: Axes to draw on. By default, a new figure's.

    Returns:
        The axes.

    Example:
        >>> jf.plot.shape(estimate, "number")
    """
    table, ax = fit.shape(column, values, reference, hazard=hazard, level=level), style.panels(ax).item()
    about = table.attrs
    draw_shape(ax, table, fit._study.data)
    held = ", ".join(f"{name} = {value:.3g}" for name, value in about["held"].items())
    up = f"Ratio against {about['reference']:.4g} ({level:.0%} band)"
    style.label(ax, about["column"], up, about["label"] + (f", at {held}" if held else ""))
    return ax


def draw_shape(ax: Any, table: pd.DataFrame, data: Any) -> None:
    for series, (name, rows) in enumerate(table.groupby(np.array(levels_in_words(table)), sort=False)):
        rows = rows.sort_values("value")
        middle, lower, upper = (rows[key].clip(1e-6, 1e6) for key in ("estimate", "lower", "upper"))
        style.band(ax, rows["value"], middle, lower, upper, series, name or None)
    if not isinstance(data, Withheld):
        seen = by_subject(data.frame[table.attrs["column"]], data.subject)
        ticks = np.quantile(seen.dropna(), np.linspace(0, 1, _MOST_TICKS), method="nearest")
        ticks = ticks[(ticks >= table["value"].min()) & (ticks <= table["value"].max())]
        ax.plot(ticks, 0 * ticks, "|", color=style.GREY, alpha=0.5, transform=ax.get_xaxis_transform())
    ax.axhline(1, color=style.GREY, linewidth=0.8)
    style.ratio_axis(ax, "y")
    if table.attrs["factors"]:
        style.legend(ax)


def subgroups(table: pd.DataFrame, estimands: Any, ax: Any) -> np.ndarray:
    kinds = table.groupby("estimand", sort=False)["contrast"].first()
    chosen = list(kinds.drop_duplicates().index) if estimands is None else np.atleast_1d(estimands).tolist()
    for name in (name for name in chosen if name not in kinds):
        raise ModelError(f"{name!r} is not among these estimands. {suggestion(name, kinds.index)}")
    about, arms = table.attrs, table.index.unique("arm")
    sizes = table["subjects"].groupby(["by", "level"], sort=False).first()
    names = [
        f"{'Everyone' if by == EVERYONE else f'{by}: {level}'} ({count:,})" for (by, level), count in sizes.items()
    ]
    axes = style.panels(ax, 1, len(chosen), size=(4.8, 1.5 + 0.22 * len(sizes) * (len(arms) + 1) / 2))[0]
    for panel, name in zip(axes, chosen, strict=True):
        ratio, drawn = kinds[name] == "ratio", []
        for series, arm in enumerate(arms):
            rows = table.xs((name, arm), level=("estimand", "arm"))
            places = sizes.index.get_indexer(rows.index) + 0.6 * ((series + 0.5) / len(arms) - 0.5)
            colour, marker = style.COLOURS[series % len(style.COLOURS)], style.MARKERS[series % len(style.MARKERS)]
            panel.hlines(places, rows["lower"], rows["upper"], color=colour)
            panel.plot(rows["estimate"], places, marker, color=colour, markersize=5, label=style.literal(label(arm)))
            panel.axvline(rows["estimate"].iloc[0], color=colour, linewidth=0.8, linestyle=":")
            drawn.append(np.column_stack([places, rows[["estimate", "lower", "upper"]]]))
        panel.set_yticks(range(len(names)), map(style.literal, names if panel is axes[0] else [""] * len(names)))
        panel.set_ylim(len(names) - 0.4, -0.6)
        style.forest_axis(panel, np.vstack(drawn)[:, 0], np.vstack(drawn)[:, 1:], ratio)
        across = f"{'Ratio to' if ratio else 'Difference from'} {about['treatment']} = {label(about['control'])}"
        title = f"{name.replace('_', ' ').capitalize()}, at {wording.when(about['horizon'], about['time_unit'])}"
        style.label(
            panel, f"{across} ({about['level']:.0%} interval)", "Subgroup (subjects)" if panel is axes[0] else "", title
        )
    if len(arms) > 1:
        style.legend(axes[-1])
    return axes
