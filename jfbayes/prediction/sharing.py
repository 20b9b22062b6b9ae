"""Curves that several estimands need, computed once a draw. For a few rows, the time goes in the calls themselves."""

from collections.abc import Callable, Sequence
from copy import copy
from itertools import tee
from typing import Any

import numpy as np

from jfbayes.interface.curves import CountLaw, Outlook
from jfbayes.likelihood.arrays import Quantity, Values


def _latest(function: Callable[[Values], Any]) -> Callable[[Values], Any]:
    """Remembers its result for as long as it is given the very same draw."""
    kept: list[Any] = [None, None]

    def remembered(values: Values) -> Any:
        if kept[0] is not values:
            kept[:] = values, function(values)
        return kept[1]

    return remembered


class Joined:
    """A curve at all the times that have been asked for so far."""

    def __init__(self, curve: Callable[[np.ndarray], Quantity]) -> None:
        self.curve, self.times = curve, np.zeros(0)

    def at(self, times: np.ndarray) -> Quantity:
        self.times = np.union1d(self.times, times)
        self.whole = _latest(self.curve(self.times[None]))
        return lambda values: self.whole(values)[:, np.searchsorted(self.times, times[0])]


class SharedOutlook:
    """Stands for an outlook whose rows all have the same times."""

    def __init__(self, outlook: Outlook) -> None:
        self._outlook, self._made = outlook, dict[tuple, Any]()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._outlook, name)

    def survival(self, times: np.ndarray, events: Sequence[str] = ()) -> Quantity:
        curve = Joined(lambda at: self._outlook.survival(at, events))
        return self._made.setdefault(("survival", *events), curve).at(times)

    def mean_events(self, times: np.ndarray, event: str) -> Quantity:
        curve = Joined(lambda at: self._outlook.mean_events(at, event))
        return self._made.setdefault(("mean", event), curve).at(times)

    def count_law(self, marks: np.ndarray, events: Sequence[str]) -> CountLaw:
        law = self._outlook.count_law(marks, events)
        shared = self._made.setdefault((marks.tobytes(), *events), _latest(lambda values: tee(law(values), 1)[0]))
        return lambda values: copy(shared(values))
