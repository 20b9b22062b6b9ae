"""Stays on the gap clock, as sums of complex exponentials, for the engine. See "States" in docs/methods.md.

The chance that a stay lasts is fitted by least squares with fixed exponentials. Each of those has no memory, so the
renewal equations become a few more forward equations, which are exact in a cell however short the stay is. Time is in
units of the longest stay that is followed.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from jfbayes.likelihood.arrays import Array, namespace

# For each number of exponentials, their angle in degrees and the fastest rate. A steeper angle fits a sharper law.
_RAYS = {7: (20, 5e2), 10: (30, 2e3), 16: (40, 2e3), 24: (50, 6e3), 48: (70, 6e3)}
_SLOWEST, _NODES_EACH = 4.0, 4

Arrays = Sequence[Array]


class Basis(NamedTuple):
    rates: np.ndarray
    lengths: np.ndarray  # Of a stay, at which its survival is fitted.
    projection: np.ndarray  # From survival at those lengths to the coefficients of the real and imaginary parts.


def size_for(cells: int | None) -> int:
    """How many exponentials suit a resolution."""
    return 48 if cells is None else 7 if cells <= 4 else 10 if cells <= 8 else 16 if cells <= 12 else 24


@cache
def basis(size: int) -> Basis:
    angle, fastest = _RAYS[size]
    rates = np.append(1e-3, np.geomspace(_SLOWEST, fastest, size - 1) * np.exp(1j * np.radians(angle)))
    edges = np.expm1(np.linspace(0, np.log1p(3 * fastest), 2 * size + 1)) / (3 * fastest)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_EACH)
    half = np.diff(edges)[:, None] / 2
    lengths, root = (edges[:-1, None] + half * (1 + nodes)).ravel(), np.sqrt(half * weights).ravel()
    # Weighting by length keeps the mean stay right, even where a stay is too short for its shape to be seen.
    values = np.exp(-np.outer(lengths, rates)) * root[:, None]
    norms = np.tile(np.linalg.norm(values, axis=0), 2)
    inverse = np.linalg.pinv(np.hstack([values.real, values.imag]) / norms, 1e-6)
    return Basis(rates, lengths, inverse / norms[:, None] * root)


class Law(NamedTuple):
    """For each move on the gap clock, the chance that a stay is to end in it, and that it lasts and then does."""

    shares: Sequence[Array]  # Less the part that is over at once: (nodes, batch).
    coefficients: Sequence[Arrays]  # Of the real parts and of the imaginary ones: (exponentials, nodes, batch).


def law(size: int, cumulative: Sequence[Array]) -> Law:
    """From each move's cumulative rate at the basis's lengths. A stay that outlasts them counts with the last move."""
    xp, total = namespace(cumulative), sum(cumulative[1:], cumulative[0])
    lasting, tails, shares = xp.exp(-total), [], []

    def steps(series: Array, first: float) -> Array:
        return xp.diff(series, axis=0, prepend=first)

    for rate in cumulative[:-1]:
        ended = xp.cumsum(-steps(lasting, 1.0) * steps(rate, 0.0) / (steps(total, 0.0) + 1e-300), axis=0)
        tails.append(ended[-1] - ended)
        shares.append(ended[-1])
    tails.append(lasting - sum(tails))
    shares.append(1 - sum(shares))
    fitted = [[xp.tensordot(half, tail, 1) for half in np.split(basis(size).projection, 2)] for tail in tails]
    return Law([share - each[0].sum(axis=0) for share, each in zip(shares, fitted, strict=True)], fitted)


class Passage(NamedTuple):
    """What becomes, in one cell, of the mass that a state holds at its start and of one unit that arrives evenly."""

    present: tuple[Array, Array]  # The mean mass.
    exits: list[tuple[Array, Array]]  # By each move on the gap clock.
    kept: Arrays  # The exponentials' amplitudes at the end, without the arrivals; and for each unit of those.
    gained: Arrays


def decays(size: int, times: Array) -> Array:
    """For each cell between these times, the two parts of each complex exponent, and of one less its exponential.

    They are found ahead of the loop over cells, in which XLA would compute them again for every node.
    """
    xp = namespace(times)
    rates, widths = basis(size).rates[:, None, None], xp.diff(times, axis=0)[:, None] + 1e-30
    decay, turn = rates.real * widths, rates.imag * widths
    fallen = -xp.expm1(-decay)  # This form keeps its digits in a short cell.
    return xp.stack([decay, turn, fallen + (1 - fallen) * 2 * xp.sin(turn / 2) ** 2, (1 - fallen) * xp.sin(turn)], 1)


def passage(stay: Law, amplitudes: Arrays, cell: Array, other: Array) -> Passage:
    """`cell` is one of the `decays`, and `other` the cumulative rate in it of the moves on the calendar clock."""
    xp, (decay, turn, *lost) = namespace(amplitudes), cell
    other, ones = xp.minimum(other, 1e100), np.ones(len(decay))
    spared = xp.exp(-other)
    lost = [lost[0] * spared - xp.expm1(-other), lost[1] * spared]
    norm = 1 / ((decay + other) ** 2 + turn**2)
    inverse = ((decay + other) * norm, -turn * norm)
    mean = _times(lost, inverse)
    old, new = _times(amplitudes, mean), _times((1 - mean[0], -mean[1]), inverse)

    def total(coefficients: Arrays, parts: Arrays) -> Array:
        terms = coefficients[0] * parts[0] + coefficients[1] * parts[1]
        return (ones @ terms.reshape(len(ones), -1)).reshape(terms.shape[1:])  # Several times as fast as XLA's sum.

    leaving = [_times(parts, (decay, turn)) for parts in (old, new)]
    whole = [sum(parts[1:], parts[0]) for parts in zip(*stay.coefficients, strict=True)]
    return Passage(
        (total(whole, old), total(whole, new)),
        [(total(each, leaving[0]), share + total(each, leaving[1])) for share, each in zip(*stay, strict=True)],
        _times(amplitudes, (1 - lost[0], -lost[1])),
        mean,
    )


def _times(a: Arrays, b: Arrays) -> tuple[Array, Array]:
    """A complex product in real parts, which XLA vectorises."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]
