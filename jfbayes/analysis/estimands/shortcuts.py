"""Cheaper stand-ins for a quantity, used only where they reproduce it on draws that they were not made from."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from jfbayes.analysis.draws import Draws
from jfbayes.analysis.estimands.base import Side
from jfbayes.likelihood.arrays import Quantity

_TESTS, _FIRST_PILOTS, _ROWS_A_PILOT = 4, 6, 6
_STRICT, _LAX = 1e-4, 1e-2  # The error allowed, in posterior sds.
_CHEAP, _COSTLY = 5e3, 1e6  # Integrals a draw. The cheap need no shortcut, and the costly take the lax bound.

Shares = tuple[np.ndarray, np.ndarray]  # Rows, and their weights.


class Cohorts(NamedTuple):
    """One side of a standardised curve."""

    side: Side
    shares: list[Shares]  # Of each cohort, among the side's distinct rows.
    narrowed: Callable[[np.ndarray, list[Shares]], Side]  # The side with only these rows, in these shares.


def first_accurate(draws: Draws, cost: float, exact: Quantity, candidates: Iterable[Quantity]) -> Quantity:
    if len(draws) < 20 * _TESTS or cost < _CHEAP:
        return exact
    tests = draws.at((np.arange(_TESTS) + 0.37) / _TESTS)  # Between the pilots, which are evenly spaced.
    truth = tests.evaluate(exact)
    finite = np.isfinite(truth).all(axis=0)
    size = np.where(finite, truth, 0.0)
    allowed = (_LAX if cost > _COSTLY else _STRICT) * size.std(axis=0, ddof=1) + 1e-12 * np.abs(size).max()
    for candidate in candidates:
        if np.isclose(tests.evaluate(candidate), truth, rtol=0, atol=allowed, equal_nan=True).all():
            return candidate
    return exact


def condensed(
    draws: Draws,
    cost: float,
    sides: list[Cohorts],
    make: Callable[[list[Side]], Quantity],
    additive: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Quantity:
    """What `make` gives for the sides, from a few weighted rows that stand for them all, if such are found."""
    exact, rows = make([each.side for each in sides]), max(len(own) for each in sides for own, _ in each.shares)
    seen: list[list[np.ndarray]] = [[] for _ in sides]

    def watched(cohorts: Cohorts, sketches: list[np.ndarray]) -> Side:
        def gather(parts: np.ndarray) -> np.ndarray:
            sketches.append(_sketch(additive(parts)))
            return cohorts.side.gather(parts)

        return cohorts.side._replace(gather=gather)

    def candidates(pilots: int) -> Iterator[Quantity]:
        watching, places = make(list(map(watched, sides, seen))), np.arange(pilots) / pilots
        while affordable(pilots):
            draws.at(places).evaluate(watching)
            size = _ROWS_A_PILOT * pilots
            yield make([_narrowed(each, np.hstack(own), size) for each, own in zip(sides, seen, strict=True)])
            pilots, places = 2 * pilots, (np.arange(pilots) + 0.5) / pilots

    def affordable(pilots: int) -> bool:
        return pilots <= len(draws) / 4 and 3 * _ROWS_A_PILOT * pilots <= rows

    return first_accurate(draws, cost, exact, candidates(_FIRST_PILOTS)) if affordable(_FIRST_PILOTS) else exact


def _sketch(parts: np.ndarray) -> np.ndarray:
    """From an array that ends in (rows, times), a few smooth sums over time for each row, on a relative scale."""
    columns = np.nan_to_num(np.moveaxis(parts, -2, 0).reshape(parts.shape[-2], -1), posinf=0.0, neginf=0.0)
    size = columns.shape[1]
    waves = np.cos(np.outer(np.arange(size) + 0.5, np.arange(min(size, 8))) * np.pi / size)
    return columns @ (waves / (np.abs(columns).mean(axis=0)[:, None] + 1e-300) / size)


def _narrowed(cohorts: Cohorts, features: np.ndarray, size: int) -> Side:
    chosen = [_recombined(features, own, size) for own in cohorts.shares]
    kept = np.unique(np.concatenate([rows for rows, _ in chosen]))
    return cohorts.narrowed(kept, [(np.searchsorted(kept, rows), weights) for rows, weights in chosen])


def _recombined(features: np.ndarray, shares: Shares, size: int) -> Shares:
    """At most `size` rows, with positive weights that keep the means of the features' main components.

    Carathéodory's theorem says that there are such weights, and non-negative least squares finds them.
    """
    rows, weights = shares
    if len(rows) <= size:
        return shares
    own = features[rows]
    basis = np.linalg.svd(own - weights @ own, full_matrices=False)[0][:, : size - 1]
    moments = np.column_stack([np.full(len(rows), len(rows) ** -0.5), basis]).T
    try:
        found = nnls(moments, moments @ weights, maxiter=100 * size)[0]
    except RuntimeError:
        return shares
    return rows[found > 0], found[found > 0] / found.sum()
