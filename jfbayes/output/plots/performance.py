"""Plots of how well a model predicts, and of how likely a study is to succeed.

The results of `fit.accuracy` and `model.power` call them.
"""

from typing import Any

import numpy as np
import pandas as pd

from jfbayes.analysis import wording
from jfbayes.analysis.accuracy.landmark import AccuracyResult
from jfbayes.output.plots import style


def _points(ax: Any, x: Any, middle: Any, rows: pd.DataFrame, series: int, **options: Any) -> None:
    colour, marker = style.COLOURS[series % len(style.COLOURS)], style.MARKERS[series % len(style.MARKERS)]
    ax.vlines(x, rows["lower"], rows["upper"], color=colour, linewidth=1)
    ax.plot(x, middle, color=colour, marker=marker, **options)


def calibration(result: AccuracyResult, ax: Any) -> np.ndarray:
    groups = list(result.calibration.groupby("quantity", sort=False))
    axes = style.flow(ax, len(groups), (4.0, 4.0))
    for panel, (name, rows) in zip(axes, groups, strict=True):
        _points(panel, rows["predicted"], rows["observed"], rows, 0, linestyle="")
        top = 1.05 * np.nanmax(rows[["predicted", "upper"]].to_numpy())
        panel.axline((0, 0), slope=1, color=style.GREY, linewidth=0.8)
        panel.set(xlim=(0, top), ylim=(-0.01 * top, top))
        what = "risk" if name.startswith("death") else "count"
        title = f"{wording.sentence(name)}, time {result.landmark:g} to {result.landmark + result.horizon:g}"
        title += f" {result._unit}" if result._unit else ""
        style.label(panel, f"Predicted {what}{' (optimistic)' if result.optimistic else ''}", f"Observed {what}", title)
    return axes


def power(table: pd.DataFrame, level: float, ax: Any) -> Any:
    ax = style.panels(ax).item()
    for series, (name, rows) in enumerate(table.groupby("test", sort=False)):
        dashes = style.DASHES[series % len(style.DASHES)]
        _points(ax, rows["size"], rows["power"], rows, series, linestyle=dashes, label=style.literal(name))
    for height in (1 - level, 0.8, 0.9):
        ax.axhline(height, color=style.GREY, linewidth=0.6, linestyle=":")
    ax.set_ylim(0, 1.02)
    style.label(ax, "Subjects", "Power", f"Two-sided at {1 - level:.3g}; bars are 95% Monte Carlo intervals")
    style.legend(ax)
    return ax
