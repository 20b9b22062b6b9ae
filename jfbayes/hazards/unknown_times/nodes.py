"""A rule for the integral over an unknown time: Gauss-Legendre, with more nodes where the integrand can change more."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import leggauss

from jfbayes.data.spans import Spans, joined
from jfbayes.hazards.bound_hazard import BoundHazard
from jfbayes.likelihood.baselines import Exponential, Piecewise

_RISKIEST = 4.0  # Times the crude rate: a subject for whom the rule must still hold.
_SWING = 2.3  # How far a log rate may move in one sd of the time at risk,
_SWING_BETWEEN_KNOTS = 2.0  # and besides that from one knot of a spline to the next.
_SHAPE = 2.0  # Of a Weibull.
_FROM_ZERO = 8  # Further nodes for a power of time on an interval that starts at 0.
_MOST = 40


def lay(
    spans: Spans, unknown: Sequence[BoundHazard], others: Sequence[BoundHazard], refinement: float
) -> tuple[Spans, np.ndarray]:
    """Nodes, each at its span's `upper` and in order of subject, and their weights.

    The integrand has the rates of `own`, and only the cumulative rates of `others`, whose knots it hardly feels.
    """
    everyone = [hazard for hazard in (*unknown, *others) if not hazard.gap]
    breaks = np.concatenate([hazard.process.breaks() for hazard in everyone])
    curves = [curve for h in unknown for curve in (h.process.curve, *(term.curve for term in h.process.varying))]
    knots = np.setdiff1d(np.concatenate([curve.joints() for curve in curves]), breaks)
    pieces = spans.cut(np.union1d(breaks, knots))

    pace = _RISKIEST * sum(hazard.crude_rate for hazard in everyone)
    pace += 0.0 if all(map(_in_steps, everyone)) else _SWING / unknown[0].sd_time
    if len(knots):
        widths = np.append(np.diff(knots, prepend=min(spans.lower.min(initial=np.inf), knots[0]) - 1e-9), np.inf)
        pace = pace + _SWING_BETWEEN_KNOTS / widths[np.searchsorted(knots, pieces.upper)]
    change, kind = pace * (pieces.upper - pieces.lower), np.zeros(len(pieces.row), int)
    if any(hazard.process.curve.singular_at_zero for hazard in everyone):
        kind = np.where(pieces.lower > 0, 1, 2)
        logs = np.log(pieces.upper / np.where(kind == 1, pieces.lower, pieces.upper))
        change = np.where(kind == 1, (pace * pieces.upper + _SHAPE) * logs, change)
    # So many nodes integrate exp(change * x) over (0, 1) to about 1e-7.
    count = np.minimum(np.ceil(1.25 + 2 * np.sqrt(change)), _MOST)
    count = np.ceil(refinement * np.where(kind == 2, np.maximum(count, 6) + _FROM_ZERO, count)).astype(int)

    nodes, weights = [], [np.zeros(0)]
    for size, scale in sorted(set(zip(count.tolist(), kind.tolist(), strict=True))):
        some, (x, w) = pieces.select(np.repeat(np.flatnonzero((count == size) & (kind == scale)), size)), leggauss(size)
        times, stretch = _SCALES[scale](some.lower, some.upper, np.resize((1 + x) / 2, len(some.row)))
        nodes.append(some._replace(upper=np.clip(times, np.nextafter(some.lower, np.inf), some.upper)))
        weights.append(stretch * np.resize(w / 2, len(times)))
    found = joined(*nodes)
    order = np.lexsort((found.upper, found.subject))
    return found.select(order), np.concatenate(weights)[order]


def _in_steps(hazard: BoundHazard) -> bool:
    """Whether a subject's rate is constant between its breaks."""
    linked = bool(hazard.spec.parsed.links)
    return isinstance(hazard.spec.baseline, Piecewise | Exponential) and not (linked or hazard.process.integrated)


def _even(lower: np.ndarray, upper: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return lower + (upper - lower) * x, upper - lower


def _in_logs(lower: np.ndarray, upper: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A power of time is smooth in its log."""
    length = np.log1p((upper - lower) / lower)
    return (times := lower * np.exp(length * x)), times * length


def _from_zero(lower: np.ndarray, upper: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log of time has no lower end. With 14 nodes, this map is within 1e-5 for Weibull shapes from 0.5 to 5."""
    times = upper * np.exp(-np.minimum(3.5 * (x**-0.75 - 1), 500.0))
    return times, times * 3.5 * 0.75 * x**-1.75


_SCALES = (_even, _in_logs, _from_zero)
