"""Plots of multi-state data and of their fits, for `jf.plot` and the report."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.patches import FancyArrowPatch

from jfbayes.analysis import wording
from jfbayes.errors import ModelError
from jfbayes.output.plots import style

_MOST_PANELS = 12
_ENDED = ("#BBBBBB", "#888888", "#DDDDDD", "#555555")  # Absorbing states are grey.
_ARROW: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 14, "color": style.GREY, "zorder": 4}
_BEND = 0.16  # Of the arrows of two moves in opposite directions.


def _colours(states: int, living: int) -> list[str]:
    return [*np.resize(style.COLOURS[:-1], living), *np.resize(_ENDED, states - living)]


def occupancy(source: Any, newdata: Any = None, times: Any = None, ax: Any = None, **options: Any) -> np.ndarray:
    """The chances of being in each state, stacked, with a panel for each curve.

    Args:
        source: A fit of multi-state data; or a table of all the states, from its `occupancy` or from `jf.observed`.
        newdata, times, options: With a fit, as for `Fit.occupancy`.
        ax: Axes to draw on. By default, a new figure's.

    Returns:
        The array of axes.

    Example:
        >>> jf.plot.occupancy(state_fit, {"arm": [0, 1]})
        >>> jf.plot.occupancy(jf.observed(stays, "occupancy", by="arm"))
    """
    if "versus" in options:
        raise ModelError("Contrasts cannot be stacked. Use plot.curves(fit.occupancy(..., state=, versus=)).")
    table = source.occupancy(newdata, times, **options) if hasattr(type(source), "occupancy") else source
    if not isinstance(table, pd.DataFrame) or not {"row", "state", "time", "estimate"} <= set(table.columns):
        raise ModelError("Give a fit of multi-state data, or a table of the occupancy of all its states.")
    rows, names = table.groupby("row", sort=False), dict(enumerate(table.attrs.get("rows", [])))
    if len(rows) > _MOST_PANELS:
        raise ModelError(f"Over {_MOST_PANELS} panels are too many to read. Choose a few rows, or use average=True.")
    axes, states = style.flow(ax, len(rows), (4.8, 3.5)), list(dict.fromkeys(table["state"]))
    look: dict[str, Any] = {
        "colors": _colours(len(states), table.attrs.get("living", len(states))),
        "labels": map(style.literal, states),
    }
    look |= {"alpha": 0.85, "linewidth": 0, "step": "post" if table.attrs.get("estimator") else None}
    for panel, (row, curves) in zip(axes, rows, strict=True):
        heights = curves.pivot_table("estimate", "time", "state", observed=True)[states]
        panel.stackplot(heights.index, heights.to_numpy().T, **look)
        panel.set(ylim=(0, 1), xmargin=0)
        title = "\n".join(filter(None, [names.get(row), wording.since(table.attrs.get("alive_at"))]))
        style.label(
            panel, table.attrs.get("time_label", "Time"), f"{table.attrs.get('label', 'Occupancy')}, stacked", title
        )
    handles = axes[0].collections[-len(states) :]
    style.legend(axes[-1], handles=handles, loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
    return axes


def transitions(source: Any, ax: Any = None) -> Any:
    """A diagram of the states, with an arrow for each possible move, its name and the number that were seen.

    Args:
        source: Multi-state data, or a fit of them.
        ax: Axes to draw on. By default, a new figure's.

    Returns:
        The axes.

    Example:
        >>> jf.plot.transitions(stays)
    """
    data = getattr(source, "data", source)
    if (graph := getattr(data, "graph", None)) is None:
        raise ModelError("This needs multi-state data, from jf.read_states, or a fit of them.")
    count, moves = len(graph.states), data._moves()
    ax = style.panels(ax, size=(3.2 + 0.9 * count, 1.8 + 0.75 * count)).item()
    # On a circle no arrow passes through a third state. The living are at the top, from left to right.
    angles = np.pi / 2 + 2 * np.pi / count * ((graph.living - 1) / 2 - np.arange(count))
    points = dict(zip(graph.states, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))
    boxes = {}
    for (state, point), colour in zip(points.items(), _colours(count, graph.living), strict=True):
        frame = {"boxstyle": "round,pad=0.6", "facecolor": "white", "edgecolor": colour, "linewidth": 2}
        boxes[state] = ax.text(*point, style.literal(state), ha="center", va="center", bbox=frame).get_bbox_patch()
    pairs = set(zip(moves["from"], moves["to"], strict=True))
    for name, (origin, target, number, _) in zip(moves.index, moves.itertuples(index=False), strict=True):
        start, end, bend = points[origin], points[target], _BEND * ((target, origin) in pairs)
        shape: dict[str, Any] = {
            "patchA": boxes[origin],
            "patchB": boxes[target],
            "connectionstyle": f"arc3,rad={bend}",
        }
        ax.add_patch(FancyArrowPatch(start, end, **_ARROW, **shape))
        along = 0.5 if count < 4 else 0.38  # Off the middle, where arrows cross.
        middle = start + along * (end - start) + 2 * along * (1 - along) * bend * (end - start)[::-1] * [1, -1]
        text = f"{number:,}" if name == f"{origin}_to_{target}" else f"{name}\n{number:,}"
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        ax.text(*middle, style.literal(text), ha="center", va="center", fontsize="small", bbox=backing, zorder=5)
    corners = np.array(list(points.values()))
    ax.set(xlim=(-1.35, 1.35), ylim=(corners[:, 1].min() - 0.25, corners[:, 1].max() + 0.35), aspect="equal")
    ax.set_axis_off()
    style.label(ax, "", "")
    return ax
