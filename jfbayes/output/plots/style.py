"""Axes, colours and text that all plots share."""

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from matplotlib import ticker

from jfbayes.errors import ModelError
from jfbayes.output.plots.lettering import PlainFigure, mend

# Okabe and Ito's palette, which stays distinct under colour blindness. Lines and markers repeat the distinction.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
GREY = "#666666"
_VAGUE = 100  # An interval says next to nothing if it spans this ratio, or is this much wider than the next widest.

_detached = ContextVar("detached", default=False)


@contextmanager
def off_screen() -> Iterator[None]:
    """New figures stay out of pyplot, so that a report neither shows them nor needs a display."""
    token = _detached.set(True)
    try:
        yield
    finally:
        _detached.reset(token)


def panels(ax: Any, rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.6, 3.8)) -> np.ndarray:
    """The user's axes or new ones, as a grid."""
    if ax is not None:
        given = np.array(ax, dtype=object)
        if given.size != rows * columns:
            raise ModelError(f"This plot has {rows} by {columns} panels, but ax holds {given.size}.")
        return given.reshape(rows, columns)
    options: dict[str, Any] = {"figsize": (size[0] * columns, size[1] * rows), "layout": "constrained"}
    if _detached.get():
        figure: Any = PlainFigure(**options)
    else:
        import matplotlib.pyplot as plt

        figure = plt.figure(FigureClass=PlainFigure, **options)
    axes = figure.subplots(rows, columns, squeeze=False)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def literal(text: Any) -> str:
    """Keep Matplotlib from reading a name as mathematics, or from hiding it in a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def label(ax: Any, x: str, y: str, title: str = "") -> None:
    # A longer line would run past the height of a panel.
    y = "\n".join(textwrap.fill(line, 44, break_long_words=False) for line in y.splitlines())
    ax.set(xlabel=literal(x), ylabel=literal(y))
    if title:
        ax.set_title(literal(title), fontsize="medium", loc="left")
    _mend_given(ax)


def _mend_given(ax: Any) -> None:
    """The user's own figure does not mend our text as it is drawn."""
    if not isinstance(ax.figure, PlainFigure):
        mend(ax)


def band(ax: Any, x: Any, middle: Any, lower: Any, upper: Any, series: int = 0, name: str | None = None) -> None:
    colour = COLOURS[series % len(COLOURS)]
    if len(x) == 1:
        ax.vlines(x, lower, upper, color=colour)
    ax.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0)
    marker = MARKERS[series % len(MARKERS)] if len(x) < 8 else None
    ax.plot(
        x, middle, color=colour, linestyle=DASHES[series % len(DASHES)], marker=marker, label=name and literal(name)
    )


def from_zero(ax: Any, rates: Any) -> None:
    """A band that flares where few are at risk must not flatten the curve."""
    top = min(rates["upper"].max(), 2.5 * max(rates["estimate"].quantile(0.9), rates["upper"].median()))
    ax.set_ylim(0, 1.05 * top if np.isfinite(top) and top > 0 else None)


def ratio_axis(ax: Any, which: str) -> None:
    """A log scale with plain numbers on it."""
    getattr(ax, f"set_{which}scale")("log")
    axis, span = getattr(ax, f"{which}axis"), np.diff(np.log10(getattr(ax, f"get_{which}lim")()))[0]
    narrow = ticker.MaxNLocator(7, steps=[1, 2, 5, 10])  # These steps put a tick at 1.
    axis.set_major_locator(narrow if span < 0.8 else ticker.LogLocator(subs=(1, 2, 5) if span < 3 else (1,)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def _informative(ends: np.ndarray, ratio: bool) -> np.ndarray:
    """Which intervals say enough to set the axis. Those of ratios are on the log scale."""
    widths = np.where(np.isfinite(ends).all(axis=1), ends[:, 2] - ends[:, 1], np.inf)
    if ratio:
        return widths < np.log(_VAGUE)
    ordered = np.sort(widths[widths > 0])
    beyond = ordered[1:][ordered[1:] > _VAGUE * ordered[:-1]]
    return widths < (beyond[0] if len(beyond) else np.inf)


def forest_axis(ax: Any, places: Any, numbers: Any, ratio: bool) -> None:
    """The axis of intervals that are already drawn, with its line at no difference. `numbers` is (rows, 3).

    One that says next to nothing must not squeeze the rest, so it ends in arrows and has its numbers written over it.
    """
    numbers, null = np.asarray(numbers, float), float(ratio)
    with np.errstate(all="ignore"):
        ends = np.log(numbers) if ratio else numbers
        kept = _informative(ends, ratio)
    low, high = ends[kept].min(initial=0.0), ends[kept].max(initial=0.0)
    low, high = (low, high) if high > low else (-np.log(_VAGUE), np.log(_VAGUE))
    ax.axvline(null, color=GREY, linewidth=0.8)
    if not (np.isfinite(ends).all() and np.ptp(np.append(ends, 0.0)) <= 2 * (high - low)):
        limits = np.array([low, high]) + 0.25 * (high - low) * np.array([-1, 1])
        ax.set_xlim(limits := np.exp(limits) if ratio else limits)
        where = {"transform": ax.get_yaxis_transform()}
        for place, (estimate, lower, upper) in zip(np.asarray(places)[~kept], numbers[~kept], strict=True):
            cut = [not lower >= limits[0], not upper <= limits[1]]
            for side in np.flatnonzero(cut):
                ax.plot(side, place, "<>"[side], color=GREY, markersize=5, clip_on=False, scalex=False, **where)
            if any(cut):
                span = "no interval" if np.isnan([lower, upper]).any() else f"{lower:.2g} to {upper:.2g}"
                text = f"{estimate:.2g} ({span.replace('inf', 'infinity')})"
                x, align = (0.03, "left") if cut[0] else (0.97, "right")
                look = {"ha": align, "fontsize": "x-small", "color": GREY, "textcoords": "offset points"}
                ax.annotate(text, (x, place), (0, 3), xycoords=where["transform"], **look)
    if ratio:
        ratio_axis(ax, "x")


def flow(ax: Any, count: int, size: tuple[float, float], across: int = 3) -> np.ndarray:
    """`count` panels as a vector. New ones wrap into rows, so that many stay readable."""
    if ax is not None or count <= across:
        return panels(ax, 1, count, size)[0]
    columns = 2 if count == 4 else across
    axes = panels(None, -(-count // columns), columns, size).ravel()
    for spare in axes[count:]:
        spare.set_visible(False)
    return axes[:count]


def legend(ax: Any, **options: Any) -> None:
    ax.legend(frameon=False, fontsize="small", **options)
    _mend_given(ax)
