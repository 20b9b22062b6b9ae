"""The plot of one subject's forecast as their visits accrue, for `jf.plot`."""

from typing import Any

import numpy as np

from jfbayes.analysis import wording
from jfbayes.analysis.estimands import forecasts
from jfbayes.analysis.estimands.quantities.trajectory import marker_named
from jfbayes.analysis.estimands.request import time_vector
from jfbayes.errors import ModelError, counted
from jfbayes.output.plots import style

_MOST_LANDMARKS = 8


def forecast(
    fit: Any,
    data: Any = None,
    *,
    horizon: float,
    id: Any = None,
    landmarks: Any = None,
    marker: str | None = None,
    level: float = 0.95,
    draws: int | None = None,
    ax: Any = None,
) -> np.ndarray:
    """A column for each landmark: the subject's marker above, and their forecast survival below.

    Each column uses only what was known at its landmark.

    Args:
        fit: A fit of a `JointModel`.
        data: As for `Fit.forecast`.
        horizon: How long after each landmark.
        id: The subject, if the data have several.
        landmarks: Times on the data's clock. By default, up to three of the subject's visits.
        marker: Its name, if the model has several.
        level: The intervals' coverage.
        draws: How many draws to use.
        ax: Axes to draw on. By default, a new figure's.

    Returns:
        The array of axes.

    Example:
        >>> jf.plot.forecast(joint_fit, id=2, landmarks=[1, 5], horizon=4, draws=100)
    """
    study = fit._study
    marker, one = marker_named(study, marker), forecasts.chosen(study, data, id, alive=True)
    if one.n_subjects != 1:
        raise ModelError(f"The plot is of one subject, and these data have {one.n_subjects:,}. Pick one with id=.")
    _, times, measured = study.subjects(one).measurements(marker)
    landmarks = _usual(one, times) if landmarks is None else time_vector(landmarks, "landmarks")
    if len(landmarks) > _MOST_LANDMARKS:
        raise ModelError(f"Over {_MOST_LANDMARKS} landmarks are too many to read. Choose a few.")
    ahead = np.linspace(0, time_vector(horizon, "horizon").max(), 21)
    axes, start = style.panels(ax, 2, len(landmarks), size=(3.6, 2.7)), min(one.entry[0], times.min(initial=np.inf))
    for landmark, (upper, lower) in zip(landmarks, axes.T, strict=True):
        options, seen = {"landmark": float(landmark), "level": level, "draws": draws}, times <= landmark
        grid = np.linspace(max(start, 0.0), landmark + ahead[-1], 41)
        path = fit.subject_trajectories(grid, data=one, marker=marker, **options)
        style.band(upper, grid, path["estimate"], path["lower"], path["upper"], name=f"true value, {level:.0%} band")
        upper.plot(times[seen], measured[seen], "o", color="black", markersize=4, label="measured")
        style.label(
            upper,
            "",
            study.terms.marker_label(marker),
            f"Subject {one.ids[0]} at {landmark:.3g}: {counted(int(seen.sum()), 'visit')}",
        )
        _outcome(lower, fit.forecast(one, horizon=ahead, **options), wording.time_label(study.data))
        for panel in (upper, lower):
            panel.axvline(landmark, color=style.GREY, linewidth=0.8, linestyle=":")
    for row in axes:
        limits = [panel.get_ylim() for panel in row]
        for panel in row:
            panel.set(xlim=_padded(start, landmarks.max() + ahead[-1]), ylim=(np.min(limits), np.max(limits)))
    style.legend(axes[0, 0])
    return axes


def _padded(lower: float, upper: float) -> tuple[float, float]:
    return lower - 0.03 * (upper - lower), upper + 0.03 * (upper - lower)


def _usual(one: Any, times: np.ndarray) -> np.ndarray:
    times = np.unique(times[(times >= one.entry) & ~(one.died & (times >= one.exit))])
    return np.unique(np.quantile(times, [0, 0.5, 1], method="nearest")) if len(times) else one.entry


def _outcome(ax: Any, table: Any, time_label: str) -> None:
    mortal = (table["quantity"] == "death").any()
    predicted = table[table["quantity"] == ("death" if mortal else "recurrences")]
    curve = 1 - predicted[["estimate", "upper", "lower"]] if mortal else predicted[["estimate", "lower", "upper"]]
    middle, lower, upper = curve.to_numpy().T
    style.band(ax, predicted["landmark"] + predicted["horizon"], middle, lower, upper, series=1)
    style.label(ax, time_label, "Survival" if mortal else "Expected recurrences")
    ax.set_ylim(0, 1.02 if mortal else None)
