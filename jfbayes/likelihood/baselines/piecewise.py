"""The piecewise-constant baseline, which users give to a `Hazard` as `Piecewise`."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jfbayes.binning import bins_of
from jfbayes.likelihood.arrays import Array, Values, namespace, pytree, take
from jfbayes.likelihood.baselines import base
from jfbayes.likelihood.defaults import DEFAULTS, Defaults
from jfbayes.likelihood.parameters import Parameter


@dataclass(frozen=True)
class Piecewise(base.Baseline):
    """A constant rate in each interval. Intervals are closed on the right.

    Args:
        knots: The interior cut points.
        intervals: Instead of `knots`, cut at quantiles of the event times into this many (default 10).

    Example:
        >>> jf.Hazard("treatment", jf.Piecewise(knots=[12, 24]))
    """

    knots: Sequence[float] | None = None
    intervals: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "knots", base.checked_knots(self.knots, self.intervals))

    def place(self, exposure: base.Exposure) -> base.Expansion:
        return _Steps(base.edges(exposure, self.knots, self.intervals or exposure.defaults.steps))

    def in_words(self) -> str:
        return "a piecewise constant"

    def prior_rules(self, defaults: Defaults = DEFAULTS) -> dict[str, str]:
        return {"log_rate": base.levels_rule(defaults)}


@pytree
class _Steps(base.Expansion):
    edges: Array

    def parameters(self, exposure: base.Exposure) -> list[Parameter]:
        return [base.levels(exposure, self.labels())]

    def labels(self) -> tuple[str, ...]:
        return tuple(f"{a} to {b}" for a, b in pairwise(base.time_labels(self.edges)))

    def basis(self, times: np.ndarray) -> np.ndarray:
        return np.eye(len(self.edges) - 1)[self.locate(times)[0]]

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        interval = bins_of(self.breaks(), times, side="left").astype(np.int32)
        return interval, times - self.edges[interval]

    def log_rate(self, p: Values, at: tuple[Array, Array]) -> Array:
        return take(p["log_rate"], at[0])

    def _before(self, rate: Array) -> Array:
        xp = namespace(rate)
        return xp.concatenate([np.zeros(1), xp.cumsum(rate * xp.diff(self.edges))[:-1]])

    def cumulative(self, p: Values, at: tuple[Array, Array]) -> Array:
        rate = namespace(p).exp(p["log_rate"])
        return take(self._before(rate), at[0]) + take(rate, at[0]) * at[1]

    def inverse(self, p: Values, cumulative: np.ndarray) -> np.ndarray:
        rate = np.exp(p["log_rate"])
        before = self._before(rate)
        interval = bins_of(before[1:], cumulative, side="left")
        return self.edges[interval] + (cumulative - before[interval]) / rate[interval]

    def breaks(self) -> np.ndarray:
        return self.edges[1:-1]

    knots = breaks
