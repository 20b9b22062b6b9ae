from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from jfbayes.analysis.estimands.base import Estimand, Scope, Side
from jfbayes.errors import ModelError
from jfbayes.interface.curves import Outlook
from jfbayes.interface.time_grid import trapezoids
from jfbayes.likelihood.arrays import Quantity, Values

_MARKS = np.sin(np.linspace(0, np.pi / 2, 17)[:, None]) ** 2  # Crowded at both ends, as last events can be.
_BLOCK, _MOST_COUNTS = 6, 500
# Pairs who both have more events than were gone through are split evenly. As a share of the wins or losses:
_SETTLED, _TOLERABLE = 1e-3, 2e-2


class WinRatio(Estimand):
    """Each side's law of outcomes is standardised, and then a person from one meets a person from the other."""

    from_start = False
    points = 11
    integrals = 200

    def parts(self, scope: Scope, outlook: Outlook, times: np.ndarray) -> Quantity:
        raise ModelError(
            "A win ratio compares two groups. Give versus= their covariates; or treatment= a column, and versus= the "
            "control arm."
        )

    def contrast(self, scope: Scope, sides: tuple[Side, Side], times: np.ndarray, combine: np.ufunc) -> Quantity:
        if scope.cause is not None:
            raise ModelError("A win ratio has no cause=: every death loses. event= picks the events that count.")
        by_death = _by_death(scope, sides, times)
        if not scope.study.event_types:
            return lambda values: combine(*by_death(values)[0])
        start = sides[0].outlook.start
        marks = np.minimum(start + (times - start) * _MARKS[:-1], times)
        laws = [(side, side.outlook.count_law(np.vstack([marks, times]), scope.events)) for side in sides]

        def quantity(values: Values) -> np.ndarray:
            first, second = (_blocks(side, law(values)) for side, law in laws)
            score, alive = by_death(values)
            return combine(*_with_events(score, alive, first, second))

        return quantity

    def label(self, scope: Scope) -> str:
        return f"Win ratio{' (net)' * scope.is_net}{scope.subject}"

    def contrast_label(self, scope: Scope, contrast: str) -> str:
        return self.label(scope).replace("Win ratio", "Win ratio" if contrast == "ratio" else "Wins less losses", 1)


def _by_death(scope: Scope, sides: tuple[Side, Side], times: np.ndarray) -> Callable[[Values], tuple]:
    """The wins and losses that death decides, and each side's chance of being alive."""
    if not scope.study.causes:
        return lambda values: (np.zeros((2, 1, 1)), np.ones((2, 1, 1)))
    grid = sides[0].outlook.grid(times, scope.study.causes)
    curves = [(side, side.outlook.survival(grid.times)) for side in sides]

    def outlives(own: np.ndarray, other: np.ndarray) -> np.ndarray:
        return grid.refined(lambda every: trapezoids(own[:, every], -other[:, every]))

    def decided(values: Values) -> tuple[np.ndarray, np.ndarray]:
        both = np.stack(np.broadcast_arrays(*(side.gather(curve(values)) for side, curve in curves)))
        return np.stack([outlives(*both), outlives(*both[::-1])]), grid.at_wanted(both)

    return decided


def _blocks(side: Side, law: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    for _ in range(_MOST_COUNTS // _BLOCK):
        yield side.gather(np.array(list(islice(law, _BLOCK))))


def _with_events(
    score: np.ndarray, left: np.ndarray, first: Iterator[np.ndarray], second: Iterator[np.ndarray]
) -> np.ndarray:
    """Add the pairs who both live, a few counts at a time. `left` is each side's chance of living with more events."""
    for block, pair in enumerate(zip(first, second, strict=True)):
        laws = np.stack(np.broadcast_arrays(*pair))  # (sides, counts, marks, curves, times)
        more = np.maximum(left[:, None] - laws[:, :, -1].cumsum(axis=1), 0.0)
        tied = laws[:, int(block == 0) :]  # With no events, nobody has a last one.
        later = np.diff(tied, axis=2) * (tied[::-1, :, 1:] + tied[::-1, :, :-1]) / 2
        score, left = score + (laws[:, :, -1] * more[::-1]).sum(axis=1) + later.sum(axis=(1, 2)), more[:, -1]
        unsettled = left[0] * left[1]
        if not (unsettled > _SETTLED * score.min(axis=0) + 1e-12).any():
            break
    return np.where(unsettled > _TOLERABLE * score.min(axis=0) + 1e-12, np.nan, score + unsettled / 2)
