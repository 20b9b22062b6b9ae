"""Plots of parameters, for `jf.plot` and `PriorComparison.plot`."""

from typing import Any

import numpy as np
import pandas as pd

from jfbayes.analysis import wording
from jfbayes.analysis.estimands import effects
from jfbayes.analysis.heterogeneity import centres as centre_effects
from jfbayes.analysis.heterogeneity import shapes
from jfbayes.errors import ModelError, suggestion, warn
from jfbayes.inference.prior_draws import draw_prior
from jfbayes.likelihood.parameters import Measure
from jfbayes.output.plots import style

_NAMED_CENTRES = 40


def _intervals(ax: Any, table: pd.DataFrame, positions: np.ndarray, series: int, name: str | None = None) -> None:
    colour, marker = style.COLOURS[series % len(style.COLOURS)], style.MARKERS[series % len(style.MARKERS)]
    ax.hlines(positions, table["lower"], table["upper"], color=colour)
    ax.plot(table.iloc[:, 0], positions, marker, color=colour, markersize=5, label=name and style.literal(name))


def _rows(ax: Any, labels: Any) -> None:
    ax.set_yticks(range(len(labels)), [style.literal(label) for label in labels])
    ax.set_ylim(len(labels) - 0.4, -0.6)


def forest(fit: Any, ax: Any = None, *, level: float = 0.95) -> Any:
    """The table of `effects()`, with a colour for each hazard. A curved term stands as two points of its shape.

    Args:
        fit: A `Posterior` or an `Estimate`.
        ax: Axes to draw on. By default, a new figure's.
        level: The intervals' coverage.

    Returns:
        The axes.

    Example:
        >>> jf.plot.forest(fit)
    """
    table, study = fit.effects(level), fit._study
    table = table[table["measure"] != effects.BASIS]
    table = table.assign(hazard=[study.rows[label][0].name for label in table.index])
    measure = next((p.measure for p in study.parameters if p.measure), Measure("ratio", ratio=True))
    if len(curved := shapes.headlines(fit._draws, level)):
        table.attrs = {}
        table = pd.concat([table, curved.assign(measure="ratio")]) if len(table) else curved.assign(measure="ratio")
    if not len(table):
        raise ModelError("This model has no constant effects to plot.")
    ax = style.panels(ax, size=(7.0, 1.2 + 0.32 * len(table))).item()
    numbers, processes = table[["estimate", "lower", "upper"]], [*study.event_types, *study.causes, *study.dropouts]
    shown = numbers.clip(np.exp(-20), np.exp(20)) if measure.ratio else numbers
    names = table["hazard"].to_numpy()
    for name in dict.fromkeys(names):
        chosen = names == name
        _intervals(ax, shown[chosen], np.flatnonzero(chosen), processes.index(name) if name in processes else 0)
    _rows(ax, table.index)
    style.forest_axis(ax, range(len(table)), numbers, measure.ratio)
    name = table["measure"].iloc[0] if table["measure"].nunique() == 1 else "rate or hazard ratio"
    style.label(
        ax, f"{wording.sentence(name)}{', at a given frailty' if study.frail else ''} ({level:.0%} interval)", ""
    )
    return ax


def centres(fit: Any, ax: Any = None, *, by: str | None = None, level: float = 0.95) -> np.ndarray:
    """A caterpillar plot for each hazard, or marker, with centres: their effects, in order.

    Args:
        fit: A `Posterior` or an `Estimate`.
        ax: Axes to draw on. By default, a new figure's.
        by, level: As for `fit.centres`.

    Returns:
        The array of axes, one for each hazard or marker, and each of its slopes.

    Example:
        >>> jf.plot.centres(centre_fit)
    """
    table = fit.centres(by=by, level=level)
    count, shown = table["centre"].nunique(), centre_effects.panels(fit._study, table)
    axes = style.panels(ax, 1, len(shown), size=(4.8, 1.6 + 0.16 * min(count, _NAMED_CENTRES)))[0]
    for series, (panel, (about, rows)) in enumerate(zip(axes, shown, strict=True)):
        name, ratio, colour = about.process, about.ratio, style.COLOURS[series % len(style.COLOURS)]
        title = wording.sentence(wording.rate(fit._study, name)) if ratio else f"The marker {name}"
        panel.hlines(
            range(count), rows["lower"], rows["upper"], color=colour, alpha=0.6, linewidth=min(1.5, 120 / count)
        )
        panel.plot(rows["estimate"], range(count), "o", color=colour, markersize=min(4.0, max(1.0, 200 / count)))
        panel.axvline(float(ratio), color=style.GREY, linewidth=0.8)
        named = count <= _NAMED_CENTRES
        panel.set_yticks(
            range(count if named else 0),
            [style.literal(level) for level in rows["centre"]] if named else [],
            fontsize="small",
        )
        if ratio:
            style.ratio_axis(panel, "x")
        across = f"{'Ratio to' if ratio else 'Difference from'} a typical centre ({level:.0%} interval)"
        style.label(
            panel,
            across,
            table.attrs["column"] + ("" if named else f": {count:,} in order"),
            f"{title}: the effect of {about.slope}" if about.slope else title,
        )
    return axes


def prior_comparison(table: pd.DataFrame, ax: Any = None) -> Any:
    labels, priors = pd.Index(table["parameter"].unique()), table["prior"].unique()
    ax = style.panels(ax, size=(7.5, 1.4 + 0.17 * len(labels) * (len(priors) + 0.5))).item()
    for series, prior in enumerate(priors):
        rows = table[table["prior"] == prior]
        offset = 0.7 * ((series + 0.5) / len(priors) - 0.5)
        _intervals(ax, rows[["mean", "lower", "upper"]], labels.get_indexer(rows["parameter"]) + offset, series, prior)
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    _rows(ax, labels)
    style.label(ax, "Posterior mean and 95% interval, in each parameter's units", "")
    style.legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=min(len(priors), 3))
    return ax


def prior_posterior(fit: Any, parameters: Any = None, ax: Any = None) -> np.ndarray:
    """Each parameter's posterior over its prior.

    Args:
        fit: A `Posterior`.
        parameters: Summary labels. By default, up to 12 main ones.
        ax: Axes to draw on. By default, a new figure's.

    Returns:
        The array of axes.

    Example:
        >>> jf.plot.prior_posterior(fit, ["theta", "gamma"])
    """
    study = fit._study
    main = [label for label, (parameter, _) in study.rows.items() if not parameter.nuisance] or list(study.rows)
    labels = main[-12:] if parameters is None else [parameters] if isinstance(parameters, str) else list(parameters)
    for label in labels:
        if label not in study.rows:
            raise ModelError(f"{label!r} is not a parameter of this fit. {suggestion(label, study.rows)}")
    if not fit._knows_priors:
        warn("The draws were made outside jfbayes, and may not have had the priors that are drawn.")
    columns = min(len(labels), 3 if len(labels) in (5, 6, 9) else 4)
    axes = style.panels(
        ax, *((1, len(labels)) if ax is not None else (-(-len(labels) // columns), columns)), size=(2.9, 2.2)
    )
    prior, posterior = (
        study.table(draw_prior(study.layout, 40_000, np.random.default_rng(0))),
        study.table(fit._draws.stack),
    )
    for panel, label in zip(axes.flat, labels, strict=False):
        column = list(study.rows).index(label)
        low, high = np.quantile(posterior[:, column], [0.002, 0.998])
        start, end = (
            max(1.5 * low - high / 2, min(prior[:, column].min(), low)),
            min(1.5 * high - low / 2, max(prior[:, column].max(), high)),
        )
        edges = np.linspace(start, max(end, start + 1e-9), 41)
        for draws, options in (
            (posterior, {"fill": True, "color": style.COLOURS[0], "alpha": 0.5, "label": "posterior"}),
            (
                prior,
                {"color": style.COLOURS[1], "linestyle": "--", "linewidth": 1.5, "baseline": None, "label": "prior"},
            ),
        ):
            panel.stairs(np.histogram(draws[:, column], edges)[0] / len(draws) / np.diff(edges), edges, **options)
        style.label(panel, label, "Density")
        panel.xaxis.label.set_fontsize("small")
    for panel in axes.flat[len(labels) :]:
        panel.set_visible(False)
    style.legend(axes.flat[0])
    return axes
