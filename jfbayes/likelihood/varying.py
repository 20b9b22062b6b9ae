"""A process's effects that change with time: their random-walk prior, and a Gauss-Legendre rule for its rate.

See "The integral" in docs/methods.md.
"""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from jfbayes.likelihood.arrays import ZERO, Array, pytree, static, take
from jfbayes.likelihood.baselines.base import Expansion
from jfbayes.likelihood.defaults import Defaults
from jfbayes.likelihood.parameters import REAL, SD, Parameter, Shrunk, part

_POINTS, _WEIGHTS = (half / 2 for half in legendre.leggauss(8))
_POWER = 6  # Next to 0, the rule is even in this root of time, which takes the singularity out of a Weibull rate.
_HALVINGS = 11
_RATIO = 5.0  # Further out, no piece under a Weibull ends more than this many times later than it starts.


@pytree
class Varying:
    """Some columns whose coefficients are expansions in one basis."""

    curve: Expansion
    columns: tuple[int, ...] = static()  # Among the process's varying columns.
    first: int = static()  # Where their coefficients start, in the process's one vector of them.
    size: int = static()  # Of the basis.
    steps: bool = static()  # Whether the basis is constant between its knots.

    def coefficients(self, vector: Array) -> Array:
        return vector[self.first : self.first + len(self.columns) * self.size].reshape(-1, self.size)


def rule(defaults: Defaults) -> str:
    return (
        f"a constant, as for any coefficient, plus a random walk that drifts by Normal(0, {defaults.drift_sd:g} / sd)"
    )


def parameters(
    process: str,
    terms: Sequence[Varying],
    smooth: Sequence[bool],
    names: Sequence[str],
    spreads: tuple[np.ndarray, np.ndarray, np.ndarray],
    events: int,
    defaults: Defaults,
) -> list[Parameter]:
    """Each column's coefficients, as their mean plus a first-order random walk; if `smooth`, of a learned size.

    `spreads` has each column's sd, the sd that its prior uses, and the width of the prior on its mean.
    """
    name, parts, (sd, prior_sd, mean_width) = f"{process}_varying", [], spreads
    labels: list[str] = []
    learned: list[str] = []
    for term, learns in zip(terms, smooth, strict=True):
        _, strengths, wiggles = np.linalg.svd(np.diff(np.eye(term.size), axis=0), full_matrices=False)
        basis = np.column_stack([np.full(term.size, term.size**-0.5), wiggles[::-1].T])
        walk = np.append(0.0, 1 / strengths[::-1]) / np.sqrt(max(term.size - 1, 1))
        level = np.eye(term.size)[0] * np.sqrt(term.size)
        for column in term.columns:
            options: dict = {"basis": basis, "index": tuple(range(len(labels), len(labels) + term.size))}
            labels += [f"{names[column]}, {label}" for label in term.curve.labels()]
            widths: tuple = (level * mean_width[column] + defaults.drift_sd * walk / prior_sd[column],)
            options["scale"] = np.minimum(1 / sd[column], widths[0])
            if learns:
                widths = (level * mean_width[column], walk / prior_sd[column])
                error = np.sqrt(term.size / (events + 1)) * np.linspace(1, 3, term.size) / sd[column]
                options |= {"kind": Shrunk, "sd": (f"{process}_drift", len(learned)), "scale": error}
                learned.append(names[column])
            parts.append(part(name, REAL, "Normal", 0.0, *widths, **options))
    found = [Parameter(name, tuple(labels), tuple(parts), (rule(defaults),), nuisance=True)] if parts else []
    if learned:
        drift = part(f"{process}_drift", SD, "HalfNormal", np.full(len(learned), defaults.drift_sd), scale=0.3)
        text = f"HalfNormal({defaults.drift_sd:g})"
        found.insert(0, Parameter(drift.name, tuple(learned), (drift,), (text,), nuisance=True, smoothing=True))
    return found


def mean_weights(terms: Sequence[Varying], centre: np.ndarray) -> np.ndarray:
    """Weights on the coefficients that give the effect, averaged over the basis, of covariates at `centre`."""
    return np.concatenate([np.repeat(centre[list(term.columns)] / term.size, term.size) for term in terms])


def log_rate(
    terms: Sequence[Varying], vector: Array, z: Array | None, bases: Sequence[Array], which: Array | None = None
) -> Array:
    """The sum of z * b(t)'c. The bases lead with the rows of z, or with 1, unless `which` gives each row its own."""
    assert z is not None
    total = ZERO
    for term, basis in zip(terms, bases, strict=True):
        effect = basis @ term.coefficients(vector).T
        effect = effect if which is None else take(effect, which)
        columns = z[:, np.array(term.columns)]
        total = total + (effect * columns.reshape(len(columns), *[1] * (effect.ndim - 2), -1)).sum(axis=-1)
    return total


def graded(cuts: np.ndarray, end: float) -> np.ndarray:
    """More cuts, for a rate that is singular at 0."""
    edges = np.unique(np.append(cuts, end))
    found = [edges[:1] / _RATIO, edges]
    for lower, upper in pairwise(edges):
        found.append(np.geomspace(lower, upper, int(np.ceil(np.log(upper / lower) / np.log(_RATIO))) + 1)[1:-1])
    return np.unique(np.concatenate(found))


def within(
    lower: np.ndarray, upper: np.ndarray, singular_until: float, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The times at which a rule on (0, 1) is laid over each piece, along a new last axis, and their derivatives."""
    power = np.where(upper <= singular_until, _POWER, 1)[..., None] if singular_until else 1
    start, stop = (end[..., None] ** (1 / power) for end in (lower, upper))
    root = start + (stop - start) * shares
    # An empty piece at 0 has no width, but its rate must still be finite.
    return np.where(root > 0, root**power, singular_until), (stop - start) * power * root ** (power - 1)


def nodes(lower: np.ndarray, upper: np.ndarray, singular_until: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre times and widths for each piece, along a new last axis."""
    times, stretch = within(lower, upper, singular_until, 0.5 + _POINTS)
    return times, stretch * _WEIGHTS


@cache
def _partial_integrals(order: int) -> np.ndarray:
    """The map from a Gauss-Legendre rule's terms to the integral of their polynomial, up to each of many points."""
    series = (np.arange(order) + 0.5)[:, None] * legendre.legvander(legendre.leggauss(order)[0], order - 1).T
    return legendre.legvander(np.linspace(-1, 1, 2**_HALVINGS + 1), order) @ legendre.legint(series, lbnd=-1)


def position(terms: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Where in (0, 1) the integral behind each row of Gauss-Legendre terms reaches this share of its total."""
    table, wanted, cell = _partial_integrals(terms.shape[1]), share * terms.sum(axis=1), np.zeros(len(share), int)

    def reached(cells: np.ndarray) -> np.ndarray:
        return np.einsum("pg,pg->p", table.take(cells, axis=0), terms)

    for step in 2 ** np.arange(_HALVINGS)[::-1]:
        cell += step * (reached(cell + step) < wanted)
    first, last = reached(cell), reached(cell + 1)
    return (cell + np.clip((wanted - first) / np.maximum(last - first, 1e-300), 0.0, 1.0)) / 2**_HALVINGS
