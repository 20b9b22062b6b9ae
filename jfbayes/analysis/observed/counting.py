"""Sums of survival times a rate, as Aalen-Johansen's and Ghosh and Lin's are, with each subject's influence on them.

`observed.curves` calls it. The sum of the squared influences is a variance that allows for weights, and for a subject's
events being dependent.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jfbayes.analysis import nonparametric
from jfbayes.data.spans import Spans


class Counting(NamedTuple):
    """A process as it was seen. Each event is at its span's `upper`, and counts for its amount."""

    at_risk: Spans
    events: Spans
    amounts: Any = 1.0


class Linear(NamedTuple):
    """An estimate, and each subject's influence on it."""

    value: float
    influence: np.ndarray

    def plus(self, other: "Linear", times: float = 1.0) -> "Linear":
        return Linear(self.value + times * other.value, self.influence + times * other.influence)

    def taken_from(self, total: float) -> "Linear":
        return Linear(total - self.value, -self.influence)

    def over(self, other: "Linear") -> "Linear":
        ratio = np.divide(self.value, other.value)
        return Linear(ratio, (self.influence - ratio * other.influence) / other.value)

    @property
    def error(self) -> float:
        return float(np.sqrt(self.influence @ self.influence))


class _Rate:
    """One process's events for each subject at risk, at each of the jumps."""

    def __init__(self, process: Counting, jumps: np.ndarray, weights: np.ndarray) -> None:
        self.process, self.weights, (risk, events, amounts) = process, weights, process
        exposed = nonparametric.at_risk(risk.lower, risk.upper, jumps, weights[risk.subject])
        self.each = np.divide(1, exposed, out=0 * jumps, where=exposed > 1e-9 * exposed.max(initial=0))
        self.at = np.searchsorted(jumps, events.upper)
        self.first, self.last = (np.searchsorted(jumps, end, "right") for end in (risk.lower, risk.upper))
        self.steps = np.bincount(self.at, amounts * weights[events.subject], len(jumps)) * self.each

    def influence(self, slopes: np.ndarray) -> np.ndarray:
        """On the sum of the steps times these slopes."""
        (risk, events, amounts), size, slopes = self.process, len(self.weights), slopes * self.each
        expected = np.append(0.0, np.cumsum(slopes * self.steps))
        seen = np.bincount(events.subject, amounts * slopes[self.at], size)
        return self.weights * (seen - np.bincount(risk.subject, expected[self.last] - expected[self.first], size))


class Accumulation:
    """The expected number of `outcomes` before any of the `exits`, or at it."""

    def __init__(self, outcomes: Sequence[Counting], exits: Sequence[Counting], weights: np.ndarray) -> None:
        self.jumps = np.unique(np.concatenate([np.zeros(0), *(each.events.upper for each in (*outcomes, *exits))]))
        self.outcomes, self.exits = (
            [_Rate(each, self.jumps, weights) for each in countings] for countings in (outcomes, exits)
        )
        self.size, nothing = len(weights), 0 * self.jumps
        self.staying = np.maximum(1 - sum((rate.steps for rate in self.exits), nothing), 0.0)
        self.before = np.append(1.0, np.cumprod(self.staying))[:-1]
        self.steps = sum((rate.steps for rate in self.outcomes), nothing)

    def until(self, time: float, area: bool = False) -> Linear:
        """The curve at this time, or the area under it."""
        slopes = self.before * (np.maximum(time - self.jumps, 0.0) if area else self.jumps <= time)
        total = float(slopes @ self.steps)
        later = np.divide(
            total - np.cumsum(slopes * self.steps), self.staying, out=0 * slopes, where=self.staying > 1e-9
        )
        parts = [*(rate.influence(slopes) for rate in self.outcomes), *(rate.influence(-later) for rate in self.exits)]
        return Linear(total, sum(parts, np.zeros(self.size)))
