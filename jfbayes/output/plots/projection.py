"""A study's totals to come, for `Projection.plot`."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates

from jfbayes.analysis import wording
from jfbayes.analysis.projection.calendar import Calendar
from jfbayes.interface.study import Study
from jfbayes.output.plots import style


def totals(
    study: Study, grid: pd.DataFrame, table: pd.DataFrame, calendar: Calendar | None, level: float, ax: Any
) -> np.ndarray:
    """Both tables are a projection's: `grid` makes the bands, and `table` has the horizons that are marked."""

    def across(rows: pd.DataFrame) -> Any:
        times = rows["horizon"].to_numpy()
        return times if calendar is None else dates.date2num(calendar.cut) + times * calendar.days

    axes = style.flow(ax, grid["event"].nunique(), (4.4, 3.4))
    for series, (panel, (name, rows)) in enumerate(zip(axes, grid.groupby("event", sort=False), strict=True)):
        colour, marked = style.COLOURS[series % len(style.COLOURS)], table[table["event"] == name]
        style.band(panel, across(rows), rows["estimate"], rows["lower"], rows["upper"], series)
        panel.plot(across(marked), marked["estimate"], "o", color=colour, markersize=4)
        panel.axhline(seen := rows["estimate"].iloc[0], color=style.GREY, linewidth=0.8)
        panel.locator_params(axis="y", integer=True)
        if calendar is not None:
            panel.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
            panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
        time = wording.time_label(study.data).replace("Time", "Time from the last rows", 1)
        title = f"{wording.sentence(wording.events(study, name))}: {seen:,.0f} so far"
        label = time if calendar is None else f"Date, from {calendar.cut:%Y-%m-%d}"
        style.label(panel, label, f"Total ({level:.0%} predictive band)", title)
    return axes
