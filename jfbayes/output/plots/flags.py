"""The panel that shows why a check raised one flag, for `Check.plot` and the report."""

from typing import Any

import numpy as np

from jfbayes import display
from jfbayes.analysis.checks.evidence import Evidence
from jfbayes.output.plots import style

_MOST_TICKS = 7


def across(evidence: Evidence) -> str:
    """The label of the axis of the test's statistic."""
    return "Observed less expected (standard errors)" if evidence.signed else "Overall distance from the model"


def draw_test(ax: Any, evidence: Evidence) -> None:
    """The statistic that was tested: the replicates' histogram, and a line for the data."""
    real, replicated = evidence.tested[0], evidence.tested[1:]
    low, high = evidence.tested.min(), evidence.tested.max()
    # One fixed width keeps the histogram in sight, however far out the data are.
    width = max(np.ptp(replicated) / 30, (high - low) / 100, 1e-9)
    counts, edges = np.histogram(replicated, np.arange(replicated.min(), replicated.max() + 1.5 * width, width))
    ax.stairs(counts / counts.max(), edges, fill=True, color=style.COLOURS[0], alpha=0.4)
    ax.axvline(real, color="black", linewidth=1.5)
    margin, right = 0.04 * (high - low + width), real > np.median(replicated)
    words = {"textcoords": "offset points", "fontsize": "small", "va": "top"}
    ax.annotate("data", (real, 1.4), (-3 if right else 3, 0), ha="right" if right else "left", **words)
    start, side = (low, "left") if right else (high, "right")
    ax.annotate("simulated studies", (start, 1.4), (0, 0), ha=side, color=style.COLOURS[0], **words)
    ax.set(xlim=(low - margin, high + margin), ylim=(0, 1.4), yticks=[])
    ax.spines[["top", "right", "left"]].set_visible(False)
    if not evidence.signed:
        ax.set_xticks([])


def _counts(edges: np.ndarray) -> list[str]:
    firsts = np.append(0, edges[:-1] + 1)
    return [
        f"{first:.0f}" + ("+" if np.isinf(last) else f"-{last:.0f}" if last > first else "")
        for first, last in zip(firsts, edges, strict=True)
    ]


def draw_bins(ax: Any, evidence: Evidence) -> None:
    """Observed less expected in each bin, over the replicates' range. The bins that the finding quotes are shaded."""
    bins = evidence.bins
    assert bins is not None
    places, edges = np.arange(len(bins)), bins["edge"].to_numpy()
    if len(worst := places[bins["worst"]]):
        ax.axvspan(worst[0] - 0.5, worst[-1] + 0.5, color=style.COLOURS[1], alpha=0.15, linewidth=0)
    ax.vlines(
        places, bins["lower"], bins["upper"], color=style.COLOURS[0], alpha=0.4, linewidth=min(7, 150 / len(bins))
    )
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.plot(places, bins["residual"], "o", color="black", markersize=np.clip(150 / len(bins), 1.5, 4))
    every = -(-len(bins) // _MOST_TICKS)
    if np.isnan(edges).all():
        ax.set_xticks([])
    elif evidence.probe.whole:
        ax.set_xticks(places[::every], _counts(edges)[::every])
    else:
        ax.set_xticks(places[:-1:every] + 0.5, [display.number(edge) for edge in edges[:-1:every]])
    ax.set_xlim(-0.5, len(bins) - 0.5)
    ax.tick_params(labelsize="small")
