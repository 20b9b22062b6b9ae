"""Adaptive accuracy and cohort compression: a prediction from fewer quadrature nodes, time cells and rows.

`curves` and `forecasts` call it. A cheaper prediction is kept only if it matches the full one on held-out draws.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from heapq import merge
from itertools import repeat
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.optimize import nnls

from jfbayes.analysis.draws import Draws, Prediction
from jfbayes.errors import quietly
from jfbayes.interface.time_grid import FULL, Resolution

_STRICT, _LAX = 1e-3, 1e-2  # The error of each of the three steps, in posterior sds.
_COSTLY = 1e9  # More work in all than this takes the lax bound.
_CHEAP, _FEW_DRAWS = 2e7, 40  # Less work in all than this, or fewer draws, is not worth the trials.
_SLOW, _USUAL_DRAWS = 3e8, 200
_NODES, _CELLS = (12, 24, 48, 96, 192, 384, 768), (2, 4, 8, 12, 16)
_TRIAL = Resolution(4, 12, second_order=True)  # At which rows are chosen.
_ROWS_AT_ONCE = 8192
T = TypeVar("T")

WeightedRows = tuple[np.ndarray, np.ndarray]  # The rows of one cohort, and their weights.
Watcher = Callable[[int, np.ndarray], None]  # Sees a cohort's parts, which end in (draws, its rows, times).


class Validation(NamedTuple):
    """The draws on which a cheaper prediction is tried, and the error allowed there, in posterior sds."""

    draws: Draws
    allowed: float


class CohortPrediction(Protocol):
    def __call__(
        self, cohorts: list[WeightedRows], resolution: Resolution, watcher: Watcher | None = None
    ) -> Prediction: ...


def trial_draws(every: Draws, wanted: Draws, full: Prediction) -> Draws:
    """The draws on which to judge cheaper predictions: the wanted ones, unless those are few and still slow."""
    return every.thinned(_USUAL_DRAWS) if len(wanted) < _FEW_DRAWS and len(wanted) * full.work > _SLOW else wanted


def _worthwhile(draws: Draws, full: Prediction) -> bool:
    return len(draws) >= _FEW_DRAWS and len(draws) * full.work > _CHEAP


def _validation(draws: Draws, full: Prediction) -> Validation:
    """Two ordinary draws, and the two that lie furthest out, since an interval's ends rest on such."""
    table = draws.table()
    distance = (((table - table.mean(axis=0)) / (table.std(axis=0) + 1e-300)) ** 2).sum(axis=1)
    chosen = draws.at(np.append([0.31, 0.71], (np.argsort(distance)[-2:] + 0.5) / len(draws)))
    return Validation(chosen, _LAX if len(draws) * full.work > _COSTLY else _STRICT)


def first_accurate(
    validation: Validation, exact: Prediction, candidates: Iterable[tuple[T, Prediction]], otherwise: T
) -> T:
    """The candidates come in order of their work."""
    truth = cache(lambda: validation.draws.evaluate(exact))
    for choice, candidate in candidates:
        if candidate.work >= exact.work:
            break
        size = np.where(np.isfinite(truth()).all(axis=0), truth(), 0.0)
        level = np.abs(size).mean(axis=0)
        allowed = validation.allowed * size.std(axis=0, ddof=1) + 1e-7 * level
        top = level.max(axis=(-2, -1), keepdims=True)  # No more is asked than the full rules give.
        allowed += np.maximum(exact.error * top, np.minimum(exact.small_error * top, exact.error / 3))
        if np.isclose(validation.draws.evaluate(candidate), truth(), rtol=0, atol=allowed, equal_nan=True).all():
            return choice
    return otherwise


def coarsened(draws: Draws, make: Callable[[Resolution], Prediction], full: Prediction) -> Prediction:
    """The prediction with as few nodes, and then as few cells, as will do."""
    with quietly():  # The full version has given its warnings.
        return _coarsened(_validation(draws, full), make)[1] if _worthwhile(draws, full) else full


def resolution_for(draws: Draws, make: Callable[[Resolution], Prediction], share: float) -> Resolution:
    """The nodes and cells that will do for a prediction of this share of the people, to be used for them all."""
    with quietly():
        full = make(FULL)
        full = full._replace(work=full.work / share)
        return _coarsened(_validation(draws, full), make)[0] if _worthwhile(draws, full) else FULL


def standardised(
    draws: Draws,
    make: CohortPrediction,
    cohorts: list[WeightedRows],
    full: Prediction,
    outline: CohortPrediction | None = None,
) -> Prediction:
    """The coarsened prediction, with each cohort compressed to a few weighted rows if such are found.

    The rows are chosen and tried on the `outline`, which is the same prediction at fewer times.
    """
    if not _worthwhile(draws, full):
        return full
    with quietly():
        validation = _validation(draws, full)
        return _coarsened(validation, partial(make, _compressed(draws, validation, outline or make, cohorts)))[1]


def _coarsened(validation: Validation, make: Callable[[Resolution], Prediction]) -> tuple[Resolution, Prediction]:
    trials = ((nodes, make(_TRIAL._replace(nodes=nodes))) for nodes in _NODES)
    nodes = first_accurate(validation, make(_TRIAL._replace(nodes=None)), trials, None)
    fine = (finest := Resolution(None, nodes), make(finest))
    ladders = (map(Resolution, _CELLS, repeat(nodes), repeat(order)) for order in (False, True))
    rungs = merge(*(((each, make(each)) for each in ladder) for ladder in ladders), key=lambda rung: rung[1].work)
    return first_accurate(validation, fine[1], ((rung, rung[1]) for rung in rungs), fine)


def _compressed(
    draws: Draws, validation: Validation, make: CohortPrediction, cohorts: list[WeightedRows]
) -> list[WeightedRows]:
    if (pieces := -(-max(len(rows) for rows, _ in cohorts) // _ROWS_AT_ONCE)) > 1:
        # A piece at a time, so that memory stays flat. What is left of them all is then compressed again.
        found = [_in_piece(draws, validation, make, cohorts, piece, pieces) for piece in range(pieces)]
        joined = [_merged(parts) for parts in zip(*found, strict=True)]
        if max(len(rows) for rows, _ in joined) > _ROWS_AT_ONCE:
            return joined
        cohorts = joined
    most, seen = max(len(rows) for rows, _ in cohorts), [list[np.ndarray]() for _ in cohorts]

    def candidates() -> Iterator[tuple[list[WeightedRows], Prediction]]:
        watched = make(cohorts, _TRIAL, lambda cohort, parts: seen[cohort].append(_sketch(parts)))
        places, sizes = np.arange(4) / 4, [6, 10, 16, 24]
        while len(places) <= len(draws) / 8 and 2 * sizes[-2] <= most:
            draws.at(places).evaluate(watched)
            bases = [
                _components(np.hstack(sketches), weights) for sketches, (_, weights) in zip(seen, cohorts, strict=True)
            ]
            for size in sizes:
                few = [_recombined(basis[:, : size - 1], cohort) for basis, cohort in zip(bases, cohorts, strict=True)]
                yield few, make(few, _TRIAL)
            pilots = sizes[-2] // 4
            places, sizes = (np.arange(pilots) + 0.5) / pilots, [2 * size for size in sizes[-2:]]

    return first_accurate(validation, make(cohorts, _TRIAL), candidates(), cohorts)


def _in_piece(
    draws: Draws, validation: Validation, make: CohortPrediction, cohorts: list[WeightedRows], piece: int, pieces: int
) -> list[WeightedRows]:
    """A small cohort is whole in every piece, with a part of its weight."""
    cut = [
        (rows[piece::pieces], weights[piece::pieces]) if len(rows) >= pieces else (rows, weights / pieces)
        for rows, weights in cohorts
    ]
    few = _compressed(draws, validation, make, [(rows, weights / weights.sum()) for rows, weights in cut])
    return [(rows, weights * whole.sum()) for (rows, weights), (_, whole) in zip(few, cut, strict=True)]


def _merged(pieces: Iterable[WeightedRows]) -> WeightedRows:
    rows, weights = map(np.concatenate, zip(*pieces, strict=True))
    rows, which = np.unique(rows, return_inverse=True)
    return rows, np.bincount(which, weights)


def _sketch(parts: np.ndarray) -> np.ndarray:
    """A few smooth sums over time for each row and draw, on a relative scale."""
    draws, rows = parts.shape[-3:-1]
    columns = np.nan_to_num(np.moveaxis(parts, (-3, -2), (0, 1)).reshape(draws, rows, -1), posinf=0.0, neginf=0.0)
    size = columns.shape[-1]
    waves = np.cos(np.outer(np.arange(size) + 0.5, np.arange(min(size, 8))) * np.pi / size)
    return np.hstack(list(columns @ (waves / (np.abs(columns).mean(axis=1)[..., None] + 1e-300) / size)))


def _components(features: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Orthonormal columns, the main ones first."""
    centred = features - weights @ features
    return np.linalg.qr(centred @ np.linalg.eigh(centred.T @ centred)[1][:, :-257:-1])[0]


def _recombined(basis: np.ndarray, shares: WeightedRows) -> WeightedRows:
    """One more row than the basis has columns, with positive weights that keep those columns' means.

    Carathéodory's theorem says that there are such weights, and non-negative least squares finds them.
    """
    rows, weights = shares
    moments = np.column_stack([np.full(len(rows), len(rows) ** -0.5), basis]).T
    if len(rows) <= len(moments):
        return shares
    try:
        found = nnls(moments, moments @ weights, maxiter=100 * len(moments))[0]
    except RuntimeError:
        return shares
    return rows[found > 0], found[found > 0] / found.sum()
