"""Plots of the data alone, for `jf.plot`."""

from itertools import cycle
from typing import Any

import numpy as np

from jfbayes.analysis import nonparametric
from jfbayes.analysis.wording import time_label
from jfbayes.data.events import EventData
from jfbayes.data.records import RECURRENT, TERMINAL, evenly_spaced
from jfbayes.errors import require_count
from jfbayes.output.plots import style


def histories(data: Any, ax: Any = None, *, subjects: int = 40) -> Any:
    """A line for each of some subjects, with their recurrences or visits and death.

    Args:
        data: From any of the readers.
        ax: Axes to draw on. By default, a new figure's.
        subjects: How many, spread over the sample.

    Returns:
        The axes.

    Example:
        >>> jf.plot.histories(data, subjects=20)
    """
    require_count("subjects", subjects, 1, 1000)
    order = np.lexsort((data.exit, data.entry))
    shown = order[evenly_spaced(len(order), subjects)]
    height = np.full(data.n_subjects, np.nan)
    height[shown] = np.arange(len(shown))
    rows, ax = ~np.isnan(height[data.subject]), style.panels(ax, size=(6.5, 1.6 + 0.11 * min(len(shown), 80))).item()
    if isinstance(data, EventData):
        ax.hlines(
            height[data.subject[rows]], data.start[rows], data.stop[rows], color="#999999", linewidth=1, label="at risk"
        )
        words = ["recurrence" if name == RECURRENT else name for name in data.types]
        marks = [
            (
                rows & (counts > 0),
                data.stop,
                word + (" counted" if data.counted else "") + (" found" if data._between(kind) else ""),
            )
            for kind, (counts, word) in enumerate(zip(data.tally.T, words, strict=True))
        ]
    else:
        ax.hlines(height[shown], data.entry[shown], data.exit[shown], color="#999999", linewidth=1, label="followed")
        marks = [(rows, data.time, "visit")]
    late = shown[data.entry[shown] > data.entry.min()]
    series = [(times[marked], height[data.subject[marked]], "o", word) for marked, times, word in marks]
    for index, name in enumerate(data.causes):
        dead = shown[data.cause[shown] == index]
        series.append((data.exit[dead], height[dead], "X", "death" if name == TERMINAL else name))
    if len(unsure := shown[data._seen_until[shown] < data.exit[shown]]):
        ax.plot(data._seen_until[unsure], height[unsure], ">", color="black", markersize=3.5, label="last known alive")
    if len(late):
        ax.plot(data.entry[late], height[late], "|", color="black", markersize=6, label="entry")
    for (x, y, marker, word), colour in zip(series, cycle(style.COLOURS)):
        if len(x):
            ax.plot(x, y, marker, color=colour, markersize=3.5 if marker == "o" else 6, label=style.literal(word))
    ax.set_yticks([])
    style.label(ax, time_label(data), f"{len(shown)} of {data.n_subjects:,} subjects, by entry and exit")
    style.legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=4)
    return ax


def at_risk(data: Any, ax: Any = None) -> Any:
    """How many subjects are under observation at each time.

    Args:
        data: From any of the readers.
        ax: Axes to draw on. By default, a new figure's.

    Returns:
        The axes.

    Example:
        >>> jf.plot.at_risk(data)
    """
    times, ax = np.linspace(data.entry.min(), data.exit.max(), 501)[1:], style.panels(ax).item()
    ax.step(times, nonparametric.at_risk(data.entry, data.exit, times), where="pre", color=style.COLOURS[0])
    ax.set_ylim(bottom=0)
    style.label(ax, time_label(data), "Subjects at risk")
    return ax
