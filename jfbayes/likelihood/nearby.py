"""Integrals at parameter values close to earlier ones, from what was found there, on NumPy.

A check finds each subject's score by a small step in every direction. It gives its `Rule` one of these, so that it
integrates once and not at each step.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from jfbayes.likelihood.arrays import T

_CLOSE = 0.1  # The largest change in a field of an integrand, as a share of 1 plus its size.


class Nearby:
    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}
        self._integrals: list[tuple[list[np.ndarray], np.ndarray, np.ndarray]] = []

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        """What carries no derivative, as it was first made."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def integral(self, fields: list[np.ndarray], needed: np.ndarray, integrate: Callable[[], np.ndarray]) -> np.ndarray:
        """To first order, if an earlier integrand is close. `integrate` gives the value and its slope in each field."""
        for earlier, wanted, (value, *slopes) in self._integrals:
            if list(map(np.shape, earlier)) == list(map(np.shape, fields)) and np.array_equal(wanted, needed):
                changes = [new - old for new, old in zip(fields, earlier, strict=True)]
                if all(map(_is_small, changes, earlier)):
                    return sum((slope * change for slope, change in zip(slopes, changes, strict=True)), value)
        self._integrals.append((fields, needed, found := integrate()))
        return found[0]


def _is_small(change: np.ndarray, field: np.ndarray) -> bool:
    size = np.abs(change)
    return bool(size.max(initial=0.0) <= _CLOSE or (size <= _CLOSE * (1 + np.abs(field))).all())
