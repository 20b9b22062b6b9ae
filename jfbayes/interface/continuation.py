"""How a family continues its study past the last rows, for `fit.project`."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from jfbayes.data.spans import repeats
from jfbayes.inference.target import Likelihood
from jfbayes.likelihood.arrays import Values

_MOST_VISITS = 1000  # For one subject.


class Followed(NamedTuple):
    """Those who are followed further. A recruit is a copy of one of the study's subjects as they were at entry."""

    people: np.ndarray  # Places among the study's subjects.
    start: np.ndarray  # On the data's clock: the exit so far, or a recruit's entry.
    end: np.ndarray  # The latest time to which each may be followed.
    joined: np.ndarray  # How long after the cut each starts, which is 0 but for recruits.


class Future(NamedTuple):
    """One course that a study may take."""

    events: dict[str, tuple[np.ndarray, np.ndarray]]  # For each hazard, the subject and time of each new event.
    capped: bool = False


class Continuation(ABC):
    """Every run draws the subjects' random effects given their records, and then follows them `until` these times."""

    @abstractmethod
    def run(self, values: Values, until: np.ndarray, rng: np.random.Generator) -> Future: ...

    @abstractmethod
    def likelihood_so_far(self) -> Likelihood: ...

    @abstractmethod
    def likelihood_after(self, values: Values, until: np.ndarray, rng: np.random.Generator) -> Likelihood:
        """The likelihood of the same subjects' records, with those of one run added."""


def further_visits(fitted: Any, so_far: Any, start: np.ndarray, exit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The subject and time of each visit from `start` to `exit`. They follow each one's last at the usual spacing.

    The spacing is that of the `fitted` study's measurements, and `so_far` has those of the people who go on.
    """
    gaps = np.diff(fitted.time)[(np.diff(fitted.subject) == 0) & (np.diff(fitted.time) > 0)]
    if not len(gaps):
        return np.zeros(0, int), np.zeros(0)
    gap, last = np.median(gaps), np.full(len(start), -np.inf)
    np.maximum.at(last, so_far.subject, so_far.time)
    last = np.where(np.isfinite(last), last, start)
    first = last + gap * ((start - last) // gap + 1)
    subject, number = repeats(np.clip((exit - first) // gap + 1, 0, _MOST_VISITS).astype(int))
    return subject, first[subject] + gap * number
