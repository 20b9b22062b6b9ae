"""Plots of predicted curves, for `jf.plot` and the command line."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.analysis import wording
from jfbayes.analysis.estimands.quantities.base import EXCESS
from jfbayes.data.records import TERMINAL
from jfbayes.errors import ModelError
from jfbayes.interface.curves import POPULATION
from jfbayes.output.plots import style

_MOST_PANELS = 12
_FEW_TIMES = 20


def _a_row_a_state(table: pd.DataFrame) -> pd.DataFrame:
    """A table of several states' occupancy, with each of its curves in a row of its own."""
    if "living" not in table.attrs or "state" not in table:
        return table
    codes, pairs = pd.MultiIndex.from_frame(table[["row", "state"]]).factorize()
    names, several = dict(enumerate(table.attrs.get("rows", []))), table["row"].nunique() > 1
    table = table.assign(row=codes)
    table.attrs["rows"] = [f"{state}, {names.get(row, row)}" if several else state for row, state in pairs]
    return table


def _overlay(ax: Any, observed: pd.DataFrame, first_colour: int, curves: int, start: float | None) -> None:
    if not isinstance(observed, pd.DataFrame) or not {"row", "time", "estimate"} <= set(observed.columns):
        raise ModelError("observed must be the result of jf.observed.")
    observed = _a_row_a_state(observed)
    groups, names = observed.groupby("row", sort=False), dict(enumerate(observed.attrs.get("rows", [])))
    seen_from = observed.attrs.get("alive_at", start)
    word = "observed" if start in (None, seen_from) else f"observed from time {seen_from:.4g}"
    for series, (row, curve) in enumerate(groups, first_colour + curves * (len(groups) != curves)):
        curve, colour = curve.sort_values("time"), style.COLOURS[series % len(style.COLOURS)]
        name = style.literal(f"{word}: {names.get(row, row)}" if len(groups) > 1 else word)
        if len(curve) < _FEW_TIMES:
            ax.vlines(curve["time"], curve["lower"], curve["upper"], color=colour, linewidth=0.8)
            ax.plot(curve["time"], curve["estimate"], "_", color=colour, markersize=9, label=name)
        else:
            ax.step(curve["time"], curve["estimate"], where="post", color=colour, linewidth=0.7, label=name)


def curves(
    table: pd.DataFrame,
    ax: Any = None,
    *,
    labels: Sequence[str] | None = None,
    first_colour: int = 0,
    observed: pd.DataFrame | None = None,
) -> Any:
    """Any table of curves, with its intervals.

    Args:
        table: From a fit's `survival`, `mean_events` and the like, or from `jf.observed`.
        ax: Axes to draw on. By default, a new figure's.
        labels: The rows' names in the legend.
        first_colour: To add to earlier curves, pass their `ax` and an unused colour's number.
        observed: A result of `jf.observed` to lay over them, as steps, or at a few times with its intervals.

    Returns:
        The axes.

    Example:
        >>> jf.plot.curves(fit.survival(treatment="treatment"), observed=jf.observed(data, "survival", by="treatment"))
    """
    key = "id" if "id" in table else "row"
    if not {key, "time", "estimate"} <= set(table.columns):
        raise ModelError(
            "This is not a table of curves. Pass the result of survival(), hazard(), mean_events() or the like."
        )
    table = _a_row_a_state(table)
    groups = table.groupby(key, sort=False)
    if len(groups) > 28:
        raise ModelError(
            f"{len(groups)} curves are too many to read. Choose a few rows, or standardise with average=True."
        )
    if labels is not None and len(labels) != len(groups):
        raise ModelError(f"labels has {len(labels)} names for {len(groups)} curves.")
    ax, known = style.panels(ax).item(), dict(enumerate(table.attrs.get("rows", [])))
    for series, (row, curve) in enumerate(groups):
        curve, name = (
            curve.sort_values("time"),
            labels[series] if labels is not None else known.get(row, f"{key} {row}"),
        )
        style.band(ax, curve["time"], curve["estimate"], curve["lower"], curve["upper"], first_colour + series, name)
    start = table.attrs.get("alive_at")
    if observed is not None:
        _overlay(ax, observed, first_colour, len(groups), start)
    style.label(ax, table.attrs.get("time_label", "Time"), table.attrs.get("label", "Estimate"), wording.since(start))
    if table.attrs.get("ratio"):
        ax.axhline(1, color=style.GREY, linewidth=0.8)
        style.ratio_axis(ax, "y")
    style.legend(ax)
    return ax


def effect(
    fit: Any, covariate: str, times: Any = None, hazard: str | None = None, ax: Any = None, *, level: float = 0.95
) -> Any:
    """A coefficient's ratio over time.

    Args:
        fit: A `Posterior` or an `Estimate`.
        covariate, times, hazard: As for `Fit.effect`.
        ax: Axes to draw on. By default, a new figure's.
        level: The intervals' coverage.

    Returns:
        The axes.

    Example:
        >>> jf.plot.effect(centre_fit, "treat")
    """
    return curves(fit.effect(covariate, times, hazard, level=level), ax)


def baselines(fit: Any, ax: Any = None, *, level: float = 0.95) -> np.ndarray:
    """One panel for each process: its rate at the mean covariates and a frailty of 1, in each stratum.

    Args:
        fit: A `Posterior` or an `Estimate`.
        ax: Axes to draw on. By default, a new figure's.
        level: The intervals' coverage.

    Returns:
        The array of axes, one for each process.

    Example:
        >>> jf.plot.baselines(fit)
    """
    table = fit.baselines(level=level)
    axes = style.flow(ax, table["process"].nunique(), (4.8, 3.5))
    for series, (panel, (name, words)) in enumerate(zip(axes, table.attrs["processes"].items(), strict=True)):
        rates = table[table["process"] == name]
        strata = list(rates.groupby("stratum", sort=False)) if "stratum" in rates else [(None, rates)]
        for i, (stratum, rows) in enumerate(strata):
            bounds = (rows["lower"], rows["upper"]) if len(strata) <= len(style.COLOURS) else (rows["estimate"],) * 2
            style.band(panel, rows["time"], rows["estimate"], *bounds, i if len(strata) > 1 else series, stratum)
        if 1 < len(strata) <= len(style.COLOURS):
            style.legend(panel)
        style.from_zero(panel, rates)
        title = f"At mean covariates{', frailty 1' if fit._study.frail else ''}; {level:.0%} band"
        style.label(panel, words["time_label"], words["label"], title)
    return axes


def incidence(fit: Any, newdata: Any = None, times: Any = None, ax: Any = None, **options: Any) -> np.ndarray:
    """The causes' cumulative incidences stacked, with survival above them: a panel for each row of `newdata`.

    Under excess hazard, that cause is shown in its two parts.

    Args:
        fit: A `Posterior` or an `Estimate`.
        newdata, times, options: As for `Fit.incidence`.
        ax: Axes to draw on. By default, a new figure's.

    Returns:
        The array of axes.

    Example:
        >>> jf.plot.incidence(fit, {"treatment": ["placebo", "thiotepa"], "number": [2, 2]})
    """
    study = fit._study
    if not study.causes:
        raise ModelError("This model has no terminal event. Use plot.curves(fit.incidence(...)).")
    parts = [EXCESS] if options.get("net") else [EXCESS, POPULATION]
    causes = [part for name in study.causes for part in (parts if name == study.excess else [name])]
    tables = [fit.incidence(newdata, times, cause=cause, **options).sort_values(["row", "time"]) for cause in causes]
    names = tables[0].attrs["rows"]
    if len(names) > _MOST_PANELS:
        raise ModelError(f"Over {_MOST_PANELS} panels are too many to read. Choose a few rows, or use average=True.")
    axes = style.flow(ax, len(names), (4.8, 3.5))
    for row, (panel, name) in enumerate(zip(axes, names, strict=True)):
        curves = [table[table["row"] == row] for table in tables]
        heights, colours = (
            [table["estimate"] for table in curves],
            [style.COLOURS[i % len(style.COLOURS)] for i in range(len(curves))],
        )
        labels = [style.literal("death" if cause == TERMINAL else cause) for cause in causes]
        panel.stackplot(curves[0]["time"], *heights, labels=labels, colors=colours, alpha=0.75, edgecolor="white")
        panel.set(ylim=(0, 1), xmargin=0)
        title = "\n".join(filter(None, [name, wording.since(tables[0].attrs["alive_at"])]))
        style.label(panel, tables[0].attrs["time_label"], "Cumulative incidence, stacked", title)
    style.legend(axes[0], loc="upper left", reverse=True)
    return axes
