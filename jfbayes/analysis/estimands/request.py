"""What a user may ask of a curve, checked before any study is consulted about its people.

A fit's curve methods make a `Request`, and `curves` answers it.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from jfbayes import limits
from jfbayes.analysis import wording
from jfbayes.analysis.estimands.quantities.base import Estimand
from jfbayes.analysis.estimands.settings import CONTROL, SAME
from jfbayes.errors import ModelError, require_choice, warn
from jfbayes.interface.spec import require_time
from jfbayes.interface.study import Study


def time_vector(times: Any, argument: str = "times") -> np.ndarray:
    try:
        vector = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        vector = np.array([np.nan])
    if vector.ndim != 1 or not len(vector) or not (np.isfinite(vector) & (vector >= 0)).all():
        raise ModelError(f"{argument} must be a number or a list of numbers, none negative or missing, not {times!r}.")
    return vector


def curve_times(times: Any, argument: str = "times", subjects: int = 1) -> np.ndarray:
    """Times at which a fit is to predict, for one curve or for a table with a row for each subject and time."""
    if len(vector := time_vector(times, argument)) > limits.TIMES:
        raise ModelError(
            f"{argument} has {len(vector):,} values, over the limit of {limits.TIMES:,}. Ask for fewer, and "
            "interpolate between them."
        )
    if (rows := subjects * len(vector)) > limits.ROWS:
        raise ModelError(
            f"The table would have {rows:,} rows, over the limit of {limits.ROWS:,}. Ask for fewer ids or times."
        )
    return vector


def start_of(study: Study, alive_at: float | None) -> float:
    """The time from which a curve counts."""
    require_time("alive_at", alive_at)
    if alive_at is not None and alive_at < study.origin:
        raise ModelError(f"alive_at={alive_at:g} is before the model's origin, {study.origin:g}.")
    return float(study.origin if alive_at is None else alive_at)


def warn_past_data(study: Study, times: np.ndarray) -> None:
    if times.max() > (end := study.data._last_time):
        last, latest = (wording.when(time, study.data.time_unit) for time in (end, times.max()))
        warn(f"The data end at {last}. Predictions up to {latest} extrapolate the model beyond them.")


@dataclass(frozen=True)
class Request:
    """A curve as the user asked for it. `Fit.survival` describes the fields."""

    estimand: Estimand
    newdata: Any = None
    times: Any = None
    alive_at: float | None = None
    average: bool = False
    weights: Any = None
    versus: Any = None
    contrast: str = "difference"
    frailty: Any = None
    net: bool | None = None
    event: str | None = None
    cause: str | None = None
    treatment: str | None = None
    control: Any = None
    after_dropout: Any = SAME
    initial: Any = None
    # In the place of `after_dropout`: each arm but the control comes once for each.
    multipliers: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        require_choice("contrast", self.contrast, ("difference", "ratio"))
        require_time("alive_at", self.alive_at)
        after = self.after_dropout
        number = isinstance(after, Real) and not isinstance(after, bool) and 0 < float(after) < np.inf
        if not number and not (isinstance(after, str) and after in (SAME, CONTROL)):
            raise ModelError(f'after_dropout must be "same", "control" or a positive number, not {after!r}.')
        if self.control is not None and (self.treatment is None or self.versus is not None):
            raise ModelError(
                "control= names an arm of treatment=, for a curve in each arm. For a contrast, use versus=."
            )
        if self.leaving and self.treatment is None and self.versus is None:
            raise ModelError("after_dropout= needs a control. Give treatment=, or versus= the control's covariates.")

    @property
    def leaving(self) -> bool:
        """Whether dropping out changes the rates."""
        return self.after_dropout != SAME or bool(self.multipliers)
