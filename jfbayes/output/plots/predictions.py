"""Plots of predicted curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.errors import ModelError
from jfbayes.output.plots import style


def curves(table: pd.DataFrame, ax: Any = None, *, labels: Sequence[str] | None = None, first_colour: int = 0) -> Any:
    """Any table of curves from a fit, with its intervals.

    `labels` names the rows in the legend. To add to earlier curves, pass their `ax` and an unused `first_colour`.
    """
    key = "id" if "id" in table else "row"
    if not {key, "time", "estimate"} <= set(table.columns):
        raise ModelError(
            "This is not a table of curves. Pass the result of survival(), hazard(), mean_events() or the like."
        )
    groups = table.groupby(key, sort=False)
    if len(groups) > 28:
        raise ModelError(
            f"{len(groups)} curves are too many to read. Choose a few rows, or standardise with average=True."
        )
    if labels is not None and len(labels) != len(groups):
        raise ModelError(f"labels has {len(labels)} names for {len(groups)} curves.")
    ax, known = style.panels(ax).item(), dict(enumerate(table.attrs.get("rows", [])))
    for series, (row, own) in enumerate(groups):
        own, name = own.sort_values("time"), labels[series] if labels is not None else known.get(row, f"{key} {row}")
        style.band(ax, own["time"], own["estimate"], own["lower"], own["upper"], first_colour + series, name)
    style.label(ax, table.attrs.get("time_label", "Time"), table.attrs.get("label", "Estimate"))
    style.legend(ax)
    return ax


def baselines(fit: Any, ax: Any = None, *, level: float = 0.95) -> np.ndarray:
    """One panel for each process: its rate at the mean covariates and a frailty of 1."""
    table = fit.baselines(level=level)
    axes = style.panels(ax, 1, table["process"].nunique(), size=(4.8, 3.5))[0]
    for series, (panel, (name, words)) in enumerate(zip(axes, table.attrs["processes"].items(), strict=True)):
        own = table[table["process"] == name]
        style.band(panel, own["time"], own["estimate"], own["lower"], own["upper"], series)
        # A band that flares where few are at risk must not flatten the curve.
        top = min(own["upper"].max(), 2.5 * max(own["estimate"].quantile(0.9), own["upper"].median()))
        panel.set_ylim(0, 1.05 * top if np.isfinite(top) and top > 0 else None)
        frailty = ", frailty 1" if fit.model.frailty else ""
        style.label(panel, words["time_label"], words["label"], f"At mean covariates{frailty}; {level:.0%} band")
    return axes
