"""The joint law of counts and death, given the random effects, for Poisson counts and once-only events.

`prediction.counts` averages it over their nodes, for the win ratio and the patient-weighted rate.
"""

from collections.abc import Iterator, Mapping
from itertools import chain, count, pairwise

import numpy as np

Totals = Mapping[str, np.ndarray]

_LEAST_POWER = 1e-3  # Of time, for an integral to count as finite at the start.


def before_first_cell(first: np.ndarray, second: np.ndarray, growth: float) -> np.ndarray:
    """The integral of a power of time up to two cells with these parts of it, the second `growth` times as wide."""
    finite = np.where(second > first * growth**_LEAST_POWER, first * first / (second - first), np.inf)
    return np.where(first > 0, finite, 0.0)


def law(living: np.ndarray, multipliers: Totals, totals: Totals, once: frozenset[str]) -> Iterator[np.ndarray]:
    """For each count, the chance of it with none since each mark.

    `living` and `multipliers` lead with the nodes, and `totals` with the marks and then the nodes, or 1 if all agree.
    """
    if len(totals) == 1 and not once & totals.keys() and all(each.shape[1] == 1 for each in totals.values()):
        ((name, total),) = totals.items()
        # Given their number, one type's times do not depend on the frailty, which saves an axis.
        share, mean = total[:, 0] / (total[-1, 0] + 1e-300), multipliers[name] * total[-1]
        powers = _series(np.ones(share.shape), share, factorial=False)
        return (a * b.sum(axis=0) for a, b in zip(powers, _series(living * np.exp(-mean), mean), strict=False))
    means = {name: multipliers[name] * total for name, total in totals.items()}
    mean = sum((each for name, each in means.items() if name not in once), np.zeros((1,) * (living.ndim + 1)))
    terms = _series(living * np.exp(-mean[-1]), mean)
    for name in sorted(once & totals.keys()):
        terms = _with_one_more(terms, np.exp(-means[name][-1]), -np.expm1(-means[name]))
    return (term.sum(axis=1) for term in terms)


def _series(first: np.ndarray, ratio: np.ndarray, factorial: bool = True) -> Iterator[np.ndarray]:
    term = first + 0 * ratio
    for k in count(1):
        yield term
        term = term * ratio
        if factorial:
            term *= 1 / k


def _with_one_more(terms: Iterator[np.ndarray], never: np.ndarray, by_mark: np.ndarray) -> Iterator[np.ndarray]:
    """The law of a count plus an event that can happen once."""
    for fewer, term in pairwise(chain([0.0], terms)):
        yield term * never + fewer * by_mark
