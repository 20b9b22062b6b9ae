"""Plots that set a fit against its data, for `jf.plot` and `Check.plot`."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from jfbayes import display
from jfbayes.analysis import nonparametric, wording
from jfbayes.analysis.checks import predictive, risk_sets
from jfbayes.analysis.checks.evidence import Evidence
from jfbayes.analysis.checks.tallies import OVERALL
from jfbayes.analysis.observed.turnbull import CensoringIntervals, Turnbull
from jfbayes.errors import ModelError
from jfbayes.output.plots import flags, style
from jfbayes.tables.columns import find_column


def _grid(flagged: int, groups: int, statistics: int) -> tuple[np.ndarray, np.ndarray]:
    """A new figure's axes for the flags, which come first, and for the curves, by group and statistic."""
    wrapped = statistics if statistics <= 3 else 2 if statistics == 4 else 3
    columns = max(statistics if groups > 1 else wrapped, min(flagged, 3))
    above, below = -(-flagged // columns), groups if groups > 1 else -(-statistics // columns)
    axes = style.panels(None, above + below, columns, size=(4.2, 4.2))
    axes.flat[0].figure.get_layout_engine().set(hspace=0.08)
    of_flags = axes[:above].ravel()[:flagged]
    of_curves = axes[above:, :statistics] if groups > 1 else axes[above:].ravel()[None, :statistics]
    for spare in set(axes.flat) - {*of_flags, *of_curves.flat}:
        spare.remove()
    return of_flags, of_curves


def _title(statistic: str, group: str) -> str:
    return statistic if group == OVERALL else f"{statistic}, where {group}"


def check(result: Any, ax: Any = None) -> np.ndarray:
    """A predictive check: a panel for each flag, and under those a row for each group with its curves."""
    statistics, groups = list(result.curves["statistic"].unique()), list(result.curves["group"].unique())
    if ax is None:
        of_flags, axes = _grid(len(result._evidence), len(groups), len(statistics))
    else:
        of_flags, axes = np.empty(0), style.panels(ax, len(groups), len(statistics))
    numbers = {}
    for number, (panel, evidence) in enumerate(zip(of_flags, result._evidence, strict=False), 1):
        numbers[key := (evidence.probe.name, evidence.probe.group)] = number
        _flag(panel, evidence, f"Flag {number}: {_title(*key)}", result.level)
    tails = display.rounded(result.table.set_index(["statistic", "group"]))
    flagged = result.table.set_index(["statistic", "group"])["flagged"]
    for key, curve in result.curves.groupby(["statistic", "group"], sort=False):
        verdict = f"see flag {numbers[key]}" if key in numbers else "flagged" if flagged[key] else "not flagged"
        title = textwrap.fill(wording.sentence(_title(*key)), 40)
        title += f"\noverall p {tails.loc[key, 'overall_p_value']}, {verdict}"
        _curve(axes[groups.index(key[1]), statistics.index(key[0])], result, curve, title)
    style.legend(axes[0, 0])
    return axes


def _flag(panel: Any, evidence: Evidence, title: str, level: float) -> None:
    title = textwrap.fill(title, 36)
    if evidence.bins is None:
        flags.draw_test(panel, evidence)
        style.label(panel, flags.across(evidence), "", title)
    else:
        strip = _split(panel, share=False)
        flags.draw_bins(panel, evidence)
        flags.draw_test(strip, evidence)
        up = textwrap.fill(evidence.up, 30) + f"\n(bars: {level:.0%} of simulated)"
        style.label(panel, textwrap.fill(evidence.probe.axis, 44), up, title)
        style.label(strip, flags.across(evidence), "")
    panel.set_title(style.literal(title), fontsize="medium", fontweight="bold", loc="left")


def _curve(panel: Any, result: Any, curve: pd.DataFrame, title: str) -> None:
    statistic, x, blue = curve["statistic"].iloc[0], curve["x"], style.COLOURS[0]
    kind, band = statistic.partition("[")[0], f"simulated: median, middle {result.level:.0%}"
    if points := kind in ("counts", "marker"):
        errors = [curve["median"] - curve["lower"], curve["upper"] - curve["median"]]
        look = {"color": blue, "ecolor": (blue, 0.3), "elinewidth": 7, "markersize": 7}
        panel.errorbar(x, curve["median"], errors, fmt="_", label=band, **look)
        panel.plot(x, curve["observed"], "o", color="black", markersize=4, zorder=3, label="observed")
    else:
        panel.fill_between(x, curve["lower"], curve["upper"], color=blue, alpha=0.25, linewidth=0)
        panel.plot(x, curve["median"], "--", color=blue, label=band)
        panel.plot(x, curve["observed"], color="black", label="observed")
    across, up = result.labels[statistic]
    if result.kind == predictive.PRIOR:
        lowest, title = panel, title + _keep_to_data(panel, curve)
    else:
        lowest, limit = _split(panel, share=True), curve["residual_limit"]
        lowest.fill_between(x, -limit, limit, color=style.COLOURS[1], alpha=0.2, linewidth=0)
        lowest.axhline(0, color=style.GREY, linewidth=0.8)
        lowest.plot(x, curve["residual"], "o" if points else "-", color="black", markersize=3)
        words = f"Observed less expected {result._units[statistic]}"
        style.label(lowest, across, textwrap.fill(words, 13, break_long_words=False))
        lowest.set_title(f"{result.level:.0%} of simulated studies never leave this band", fontsize="small", pad=2)
        panel.tick_params(labelbottom=False)
        panel.xaxis.label.set_visible(False)
    if kind == "counts":
        ticks = [*x.iloc[: -1 - len(x) // 10 : 1 + len(x) // 10], x.iloc[-1]]
        lowest.set_xticks(ticks, [f"{tick:.0f}" + ("+" if tick == ticks[-1] else "") for tick in ticks])
    style.label(panel, across, textwrap.fill(up, 26), title)


def _keep_to_data(panel: Any, curve: pd.DataFrame) -> str:
    """Cut a prior's band, so that the data fill a third of the height at least. Returns words for what is cut off."""
    low, high = curve["observed"].min(), curve["observed"].max()
    least, most, span = min(curve["lower"].min(), low), max(curve["upper"].max(), high), high - low
    if not 0 < span < (most - least) / 3:
        return ""
    bottom, top = max(least, low - 0.9 * span), min(most, high + 0.9 * span)
    panel.set_ylim(bottom - 0.05 * span, top + 0.05 * span)
    return (
        f"\nThe band is cut: it spans {display.number(curve['lower'].min())} to {display.number(curve['upper'].max())}"
    )


def _split(panel: Any, share: bool) -> Any:
    """A strip in room that is taken from the foot of the panel, so that a user's own axes still serve."""
    shared = panel if share else None
    if (place := panel.get_subplotspec()) is None:
        x, y, width, height = panel.get_position().bounds
        panel.set_position((x, y + 0.35 * height, width, 0.65 * height))
        strip = panel.figure.add_axes((x, y, width, 0.3 * height), sharex=shared)
    else:
        upper, lower = place.subgridspec(2, 1, height_ratios=(7, 3) if share else (4, 1), hspace=0.0)
        panel.set_subplotspec(upper)
        strip = panel.figure.add_subplot(lower, sharex=shared)
    strip.spines[["top", "right"]].set_visible(False)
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
