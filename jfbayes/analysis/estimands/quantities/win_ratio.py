"""The win ratio of two cohorts, by death and then by events. A fit's predictions and `contrasts` ask for it."""

from collections.abc import Callable, Iterator
from itertools import islice, tee

import numpy as np

from jfbayes.analysis.estimands.quantities.base import Estimand, Scope, Side
from jfbayes.analysis.estimands.thresholds import PROBABILITY
from jfbayes.errors import ModelError
from jfbayes.interface.curves import Batch, Curves, Predictor

_MARKS = np.sin(np.linspace(0, np.pi / 2, 17)[:, None]) ** 2  # Crowded at both ends, as last events can be.
_BLOCK, _MOST_COUNTS = 6, 500
# Pairs who both have more events than were gone through are split evenly. As a share of the wins or losses:
_SETTLED, _TOLERABLE = 1e-3, 2e-2


class WinRatio(Estimand):
    """Each side's law of outcomes is standardised, and then a person from one meets a person from the other."""

    from_start = False
    scale = PROBABILITY  # Of a win, and of a loss.
    points = 11

    def parts(self, scope: Scope, predictor: Predictor, times: np.ndarray) -> Curves:
        raise ModelError(
            "A win ratio compares two groups. Give versus= their covariates; or treatment= a column, and versus= the "
            "control arm."
        )

    def contrast(self, scope: Scope, sides: tuple[Side, Side], times: np.ndarray, combine: np.ufunc) -> Curves:
        if scope.cause is not None:
            raise ModelError("A win ratio has no cause=: every death loses. event= picks the events that count.")
        by_death = _by_death(scope, sides, times)
        if not scope.study.event_types:
            return lambda batch: combine(*by_death(batch)[0])
        start = sides[0].predictor.start
        marks = np.minimum(start + (times - start) * _MARKS[:-1], times)
        predictors = {id(side.predictor): side.predictor for side in sides}  # A trial's arms are rows of one.
        laws = {
            key: predictor.count_law(np.vstack([marks, times]), scope.events) for key, predictor in predictors.items()
        }

        def quantity(batch: Batch) -> np.ndarray:
            blocks = {key: iter(tee(_blocks(law(batch)), 3 - len(laws))) for key, law in laws.items()}
            first, second = (map(side.gather, next(blocks[id(side.predictor)])) for side in sides)
            score, alive = by_death(batch)
            return combine(*_with_events(score, alive, first, second))

        return quantity

    def label(self, scope: Scope) -> str:
        return f"Win ratio{scope.net_suffix}{scope.subject}"

    def contrast_label(self, scope: Scope, contrast: str) -> str:
        return self.label(scope) if contrast == "ratio" else f"Wins less losses{scope.net_suffix}{scope.subject}"


def _by_death(scope: Scope, sides: tuple[Side, Side], times: np.ndarray) -> Callable[[Batch], tuple]:
    """The wins and losses that death decides, and each side's chance of being alive."""
    if not scope.study.causes:
        return lambda batch: (np.zeros((2, 1, 1, 1)), np.ones((2, 1, 1, 1)))
    paths = [(side, side.predictor.survival(times, dense=True)) for side in sides]
    grid = paths[0][1].grid

    def decided(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        both = np.stack(np.broadcast_arrays(*(side.gather(path.curve(batch)) for side, path in paths)))
        return grid.integral(both, -both[::-1]), grid.at(both)

    return decided


def _blocks(law: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    for _ in range(_MOST_COUNTS // _BLOCK):
        yield np.array(list(islice(law, _BLOCK)))


def _with_events(
    score: np.ndarray, left: np.ndarray, first: Iterator[np.ndarray], second: Iterator[np.ndarray]
) -> np.ndarray:
    """Add the pairs who both live, a few counts at a time. `left` is each side's chance of living with more events."""
    for block, pair in enumerate(zip(first, second, strict=True)):
        laws = np.stack(np.broadcast_arrays(*pair))  # (sides, counts, marks, draws, curves, times)
        more = np.maximum(left[:, None] - laws[:, :, -1].cumsum(axis=1), 0.0)
        tied = laws[:, int(block == 0) :]  # With no events, nobody has a last one.
        later = np.diff(tied, axis=2) * (tied[::-1, :, 1:] + tied[::-1, :, :-1]) / 2
        score, left = score + (laws[:, :, -1] * more[::-1]).sum(axis=1) + later.sum(axis=(1, 2)), more[:, -1]
        unsettled = left[0] * left[1]
        if not (unsettled > _SETTLED * score.min(axis=0) + 1e-12).any():
            break
    return np.where(unsettled > _TOLERABLE * score.min(axis=0) + 1e-12, np.nan, score + unsettled / 2)
