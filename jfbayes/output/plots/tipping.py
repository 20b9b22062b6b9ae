"""The plot of a trial's contrasts against the multiplier of the leavers' rates, for `TippingPoint.plot`."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker

from jfbayes.analysis import wording
from jfbayes.analysis.estimands.tipping import NO_EFFECT
from jfbayes.output.plots import style
from jfbayes.tables.cells import label


def plot(table: pd.DataFrame, points: pd.DataFrame, ax: Any) -> np.ndarray:
    estimands = list(table.groupby("estimand", sort=False))
    axes = style.flow(ax, len(estimands), (3.9, 3.1))
    for panel, (name, sweep) in zip(axes, estimands, strict=True):
        kind = sweep["contrast"].iloc[0]
        for series, (arm, rows) in enumerate(sweep.groupby("arm", sort=False, observed=True)):
            x, colour = rows.index.get_level_values("multiplier"), style.COLOURS[series % len(style.COLOURS)]
            dashes = style.DASHES[series % len(style.DASHES)]
            panel.fill_between(x, rows["lower"], rows["upper"], color=colour, alpha=0.2, linewidth=0)
            panel.plot(x, rows["estimate"], color=colour, linestyle=dashes, label=style.literal(label(arm)))
            if np.isfinite(tip := points.loc[(name, arm), "tipping_point"]) and tip != 1:
                panel.plot(tip, NO_EFFECT[kind], color=colour, marker="o")
                panel.annotate(f"{tip:.2g}", (tip, NO_EFFECT[kind]), (0, 6), textcoords="offset points", ha="center")
        panel.axhline(NO_EFFECT[kind], color=style.GREY, linewidth=0.8)
        panel.axvline(1, color=style.GREY, linewidth=0.8, linestyle=":")
        panel.set_xscale("log", base=2)
        panel.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        title = wording.sentence(str(name).replace("_", " "))
        start, end = (wording.when(table.attrs[key] or 0, table.attrs["time_unit"]) for key in ("alive_at", "horizon"))
        title += f"\nfrom {start} to {end}" if table.attrs["alive_at"] else f"\nat {end}"
        style.label(panel, "Multiplier of the rates after drop-out", wording.sentence(kind), title)
    if table.index.get_level_values("arm").nunique() > 1:
        style.legend(axes[0])
    return axes
