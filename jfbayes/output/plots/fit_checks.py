"""Plots that set a fit against its data, for `jf.plot` and `Check.plot`."""

from typing import Any

import numpy as np
import pandas as pd

from jfbayes.analysis import nonparametric, wording
from jfbayes.analysis.checks import predictive, risk_sets
from jfbayes.analysis.observed.turnbull import CensoringIntervals, Turnbull
from jfbayes.errors import ModelError
from jfbayes.output.plots import style
from jfbayes.tables.columns import find_column


def check(result: Any, ax: Any = None) -> np.ndarray:
    """A predictive check: one row of panels for each group, and one column for each statistic."""
    statistics, groups = list(result.curves["statistic"].unique()), list(result.curves["group"].unique())
    if ax is None and len(groups) == 1:
        axes = style.flow(None, len(statistics), (4.0, 3.9))[None]
    else:
        axes = style.panels(ax, len(groups), len(statistics), size=(4.0, 3.9))
    tails, blue = result.table.set_index(["statistic", "group"])[["p_value", "flagged"]], style.COLOURS[0]
    band = f"replicates: median, {result.level:.0%} band"
    for (statistic, group), curve in result.curves.groupby(["statistic", "group"], sort=False):
        panel, x = axes[groups.index(group), statistics.index(statistic)], curve["x"]
        if (kind := statistic.partition("[")[0]) in ("counts", "marker"):
            errors = [curve["median"] - curve["lower"], curve["upper"] - curve["median"]]
            panel.errorbar(
                x,
                curve["median"],
                errors,
                fmt="_",
                color=blue,
                ecolor=(blue, 0.3),
                elinewidth=7,
                markersize=7,
                label=band,
            )
            panel.plot(x, curve["observed"], "o", color="black", markersize=4, zorder=3, label="observed")
        else:
            panel.fill_between(x, curve["lower"], curve["upper"], color=blue, alpha=0.25, linewidth=0)
            panel.plot(x, curve["median"], "--", color=blue, label=band)
            panel.plot(x, curve["observed"], color="black", label="observed")
        strip = _strip(panel, curve, kind in ("counts", "marker"))
        if kind == "counts":
            ticks = [*x.iloc[: -1 - len(x) // 10 : 1 + len(x) // 10], x.iloc[-1]]
            strip.set_xticks(ticks, [f"{tick:.0f}" + ("+" if tick == ticks[-1] else "") for tick in ticks])
        across, up = result.labels[statistic]
        p, flagged = tails.loc[(statistic, group), :]
        style.label(panel, across, up, f"{group}: tail probability {p:.2g}" + (", flagged" if flagged else ""))
        panel.xaxis.label.set_visible(False)
        style.label(strip, across, "\n".join(filter(None, ["Obs. \N{MINUS SIGN} exp.", result._units[statistic]])))
    axes[0, 0].fill([], [], color=style.COLOURS[1], alpha=0.2, label=f"below: {result.level:.0%} simultaneous band")
    style.legend(axes[0, 0])
    return axes


def _strip(panel: Any, curve: pd.DataFrame, points: bool) -> Any:
    """Observed less expected, in room that is taken from the panel, so that a user's own axes still serve."""
    if (place := panel.get_subplotspec()) is None:
        x, y, width, height = panel.get_position().bounds
        panel.set_position((x, y + 0.35 * height, width, 0.65 * height))
        strip = panel.figure.add_axes((x, y, width, 0.3 * height), sharex=panel)
    else:
        upper, lower = place.subgridspec(2, 1, height_ratios=(7, 3), hspace=0.06)
        panel.set_subplotspec(upper)
        strip = panel.figure.add_subplot(lower, sharex=panel)
    strip.spines[["top", "right"]].set_visible(False)
    panel.tick_params(labelbottom=False)
    x, limit = curve["x"], curve["residual_limit"]
    strip.fill_between(x, -limit, limit, color=style.COLOURS[1], alpha=0.2, linewidth=0)
    strip.axhline(0, color=style.GREY, linewidth=0.8)
    strip.plot(x, curve["residual"], "o" if points else "-", color="black", markersize=3)
    return strip


def kaplan_meier(fit: Any, ax: Any = None, *, alive_at: float | None = None) -> Any:
    """Fitted survival over the left-truncated Kaplan-Meier curve, both from when enough are at risk.

    The fitted curve accumulates the mean hazard of those at risk at each time, which is what Kaplan-Meier estimates.
    With deaths between contacts, Turnbull's estimate takes its place.

    Args:
        fit: A `Posterior` or an `Estimate`.
        ax: Axes to draw on. By default, a new figure's.
        alive_at: Start both curves at this time instead.

    Returns:
        The axes.

    Example:
        >>> jf.plot.kaplan_meier(fit)
    """
    study, data = fit._study, fit.data
    if not study.causes:
        raise ModelError("This model has no terminal event. Use check().plot().")
    grid = nonparametric.observed_range(data.entry, data.exit)
    grid = grid if alive_at is None else np.linspace(alive_at, grid[-1], len(grid))
    fitted, ax = risk_sets.survival(fit._draws, grid), style.panels(ax).item()
    style.band(ax, grid, fitted["estimate"], fitted["lower"], fitted["upper"], name="fitted, 95% band")
    died = study.replicator().real.died  # A cause that the model leaves out is censoring.
    steps = np.unique(np.append(np.linspace(grid[0], grid[-1], 1000), grid))
    if data.last_alive is None:
        observed = nonparametric.kaplan_meier(data.entry, data.exit, died, steps, grid[0], data.weights)
    else:
        seen = CensoringIntervals(data.entry, data.last_alive, np.where(died, data.exit, np.inf))
        estimate = Turnbull(seen, np.ones(len(died)) if data.weights is None else data.weights, grid[0])
        observed = 1 - np.array([estimate.lost(time)[0] for time in steps])
    name = "Kaplan-Meier" if data.last_alive is None else "Turnbull"
    ax.step(steps, observed, where="post", color="black", linewidth=1, label=name)
    given = f", given alive at {grid[0]:.3g}" if grid[0] > 0 else ""
    style.label(ax, wording.time_label(data), f"Survival{given}")
    ax.set_ylim(0, 1.02)
    style.legend(ax)
    return ax


def residuals(fit: Any, against: str | None = None, ax: Any = None) -> np.ndarray:
    """Martingale residuals against a covariate's first value.

    Their means in groups should stay near 0. A bend suggests that the covariate needs a transform.

    Args:
        fit: A `Posterior` or an `Estimate`.
        against: A column. By default, the covariate with most values.
        ax: Axes to draw on. By default, a new figure's.

    Returns:
        The array of axes.

    Example:
        >>> jf.plot.residuals(fit, against="size")
    """
    table, data = fit.residuals(), fit.data
    if against is not None:
        name, x = against, predictive.first_values(data, against)
    elif columns := [find_column(data.frame, c, role) for c, role in fit._study.terms.columns(markers=True).items()]:
        name = max(columns, key=lambda column: data.frame[column].nunique())
        x = predictive.first_values(data, name)
    else:
        name, x = "Subject, in order of id", pd.Series(np.arange(data.n_subjects))
    numeric = pd.api.types.is_numeric_dtype(x) and x.nunique() > 8
    codes, levels = pd.factorize(pd.qcut(x, 8, duplicates="drop") if numeric else x, sort=True)
    position = x.to_numpy(float) if numeric else codes.astype(float)
    jitter = 0.0 if numeric else np.random.default_rng(0).uniform(-0.2, 0.2, len(x))
    axes = style.flow(ax, table["process"].nunique(), (4.8, 3.5))
    for panel, (process, rows) in zip(axes, table.groupby("process", sort=False), strict=True):
        points = pd.DataFrame({"x": position, "y": rows["residual"].to_numpy()})
        panel.plot(
            position + jitter, points["y"], ".", color=style.COLOURS[0], alpha=0.35, markersize=4, rasterized=True
        )
        weights = pd.Series(np.ones(len(x)) if data.weights is None else data.weights)
        sums = (
            points.mul(weights, axis=0)
            .assign(w=weights, squares=weights**2)[codes >= 0]
            .groupby(codes[codes >= 0])
            .sum()
        )
        # The pooled sd: a small group with no events has almost none of its own.
        spread = 1.96 * points["y"].std() * np.sqrt(sums["squares"]) / sums["w"]
        panel.errorbar(
            sums["x"] / sums["w"],
            sums["y"] / sums["w"],
            spread,
            fmt="s",
            color="black",
            markersize=4,
            label="mean, 95% interval",
        )
        panel.axhline(0, color=style.GREY, linewidth=0.8)
        if not numeric:
            panel.set_xticks(range(len(levels)), [style.literal(level) for level in levels])
        style.label(panel, name, "Observed less expected " + wording.events(fit._study, process))
    style.legend(axes[0])
    return axes
