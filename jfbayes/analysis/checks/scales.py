"""Bins and centres for `residuals`, which the first replicates fix. The real study's own would be full by design."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from typing import Self

import numpy as np
from scipy.special import ndtr

from jfbayes.interface.replicator import Outcome

_FINE, _COARSE = ndtr(np.linspace(-2.4, 2.4, 12)), np.array([0.015, 0.06, 0.17, 0.35, 0.6, 0.85])  # Of the bins.


class Scales:
    """Other replicates may be examined at the same time as the first. They wait for each scale as they need it."""

    def __init__(self, real: Outcome) -> None:
        self._fixed: dict[tuple, np.ndarray] = {}
        self._news, self._led, self._leads = threading.Condition(), threading.Event(), False
        times = np.concatenate([[], *(events.upper for events in real.events.values())])
        steps = np.diff(np.unique(times.round(9)))
        self._first, self._step = times.min(initial=np.inf), steps.min() if 0 < len(steps) < 0.8 * len(times) else 0.0

    @contextmanager
    def leading(self) -> Iterator[Self]:
        """The same scales, for the first replicates."""
        leader = copy(self)
        leader._leads = True
        try:
            yield leader
        finally:
            with self._news:
                self._led.set()
                self._news.notify_all()

    def _once(self, key: tuple, make: Callable[[], np.ndarray]) -> np.ndarray:
        with self._news:
            self._news.wait_for(lambda: self._leads or key in self._fixed or self._led.is_set())
            if key not in self._fixed:
                self._fixed[key] = make()
                self._news.notify_all()
            return self._fixed[key]

    def fixed(self, key: tuple, value: np.ndarray) -> np.ndarray:
        return self._once(key, lambda: value)

    def edges(self, key: tuple, values: np.ndarray, shares: np.ndarray = _FINE) -> np.ndarray:
        def quantiles() -> np.ndarray:
            known = values[np.isfinite(values)].astype(float)
            edges = np.unique(np.quantile(known, shares, method="lower")) if len(known) else known
            return edges[edges < known.max(initial=-np.inf)]

        return self._once(key, quantiles)

    def times(self, key: tuple, values: np.ndarray, gaps: bool) -> np.ndarray:
        """If the real times were rounded, no bin is narrower than their unit."""
        edges, start = self.edges(key, values, _COARSE if gaps else _FINE), 0.0 if gaps else self._first
        if not self._step:
            return edges
        return start + self._step * (np.unique(np.ceil((edges - start) / self._step).clip(1.0 * gaps)) + 1e-6)
