"""The plot of imputed values beside those that were seen, for `jf.plot`."""

from typing import Any

import numpy as np

from jfbayes.analysis import imputations
from jfbayes.errors import ModelError
from jfbayes.output.plots import style
from jfbayes.tables.cells import label


def imputed(fit: Any, ax: Any = None) -> np.ndarray:
    """For each incomplete column, the distribution of its imputed values beside that of the values seen.

    They should differ where those with blanks differ in other covariates or in outcome. Values that cannot occur, or
    another shape, suggest a transform of the column or other predictors.

    Args:
        fit: A fit with `missing="impute"`, or of a list of completed data sets.
        ax: Axes to draw on, one a column. By default, a new figure's.

    Returns:
        The array of axes.

    Example:
        >>> jf.plot.imputed(imputing_fit)
    """
    data, found = fit.data, list(imputations.candidates(fit._draws, fit.data, 20))
    if not (columns := list(dict.fromkeys(missing.column for missing in found))):
        raise ModelError("No covariate of this fit had a blank, so there is nothing to draw.")
    axes = style.flow(ax, len(columns), (4.4, 3.3))
    for column, panel in zip(columns, axes, strict=True):
        levels, blank = fit._study.imputed[column], imputations.lacking(data, column)
        values, shares = np.hstack([(missing.values, missing.centre) for missing in found if missing.column == column])
        seen = data.frame[column].iloc[data.first_rows[~blank]]
        seen = seen.to_numpy(float) if levels is None else imputations.places(seen, levels)
        if levels is None:
            ends = np.quantile(values, [0.002, 0.998], weights=shares, method="inverted_cdf")
            edges = np.linspace(
                seen.min(initial=ends[0]), seen.max(initial=ends[1]), int(np.clip(len(seen) ** 0.5, 8, 25))
            )
        else:
            edges = np.arange(len(levels) + 1) - 0.5
            panel.set_xticks(range(len(levels)), [style.literal(label(level)) for level in levels])
        sides = {"seen": (seen, np.ones(len(seen))), "imputed": (values, shares)}
        for number, (name, (x, weights)) in enumerate(sides.items()):
            heights = np.histogram(x, edges, weights=weights)[0] / max(weights.sum(), 1)
            look = {"color": style.COLOURS[number], "label": f"{name} ({weights.sum():,.0f})"}
            if levels is None:
                panel.stairs(heights, edges, fill=not number, alpha=1 if number else 0.4, linewidth=2 * number, **look)
            else:
                panel.bar(edges[:-1] + 0.3 + 0.4 * number, heights, 0.38, alpha=1 if number else 0.4, **look)
        style.label(panel, column, "Share of subjects")
        panel.margins(y=0.25)
        style.legend(panel)
    return axes
