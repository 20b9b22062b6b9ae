"""How a family repeats its study, in the form that predictive checks compare."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jfbayes.data.records import rows_of
from jfbayes.data.spans import Spans
from jfbayes.interface.continuation import Continuation, Followed
from jfbayes.interface.residuals import Residuals
from jfbayes.likelihood.arrays import Values

MOST_EVENTS = 1000  # For one subject, in expectation.


class Measurements(NamedTuple):
    subject: np.ndarray
    time: np.ndarray
    value: np.ndarray

    def of_subjects(self, people: np.ndarray) -> "Measurements":
        """Any subjects, as often as they are named."""
        subject, rows = rows_of(self.subject, people)
        return Measurements(subject, self.time[rows], self.value[rows])


class Outcome(NamedTuple):
    """What was seen of a study's subjects, really or in a replicate."""

    exit: np.ndarray
    cause: np.ndarray  # An index into the study's causes, or -1.
    at_risk: Mapping[str, Spans] = {}  # By process.
    events: Mapping[str, Spans] = {}  # Each event is at its span's `upper`.
    measurements: Mapping[str, Measurements] = {}
    capped: bool = False  # Some subject's rate was lowered to keep to MOST_EVENTS.
    table: Any = None  # The data that recorded it, if the times here only stand in for those between visits.

    @property
    def died(self) -> np.ndarray:
        return self.cause >= 0


class Replicator(ABC):
    real: Outcome
    cut_short: np.ndarray  # Whose follow-up an outcome ended, so that its planned end is unknown.
    affordable = 12_000  # The subjects that a check replicates and scores, to learn how its statistics scatter.
    burden = 1.0  # How many usual subjects one of these costs, in time and in memory.

    @abstractmethod
    def run(self, values: Values, censoring: np.ndarray, rng: np.random.Generator) -> Outcome:
        """New outcomes for the same subjects, under the same selection, followed until `censoring`."""

    @abstractmethod
    def repeated(self, copies: int) -> "Replicator":
        """A replicator for the cohort several times over, so that one run makes that many replicates."""

    @abstractmethod
    def recorded(self, outcome: Outcome) -> Any:
        """The study, with its knots and designs, as it would be had this been its outcome."""

    @abstractmethod
    def continued(self, followed: Followed) -> Continuation:
        """The study's own course from here on, for these of its subjects and recruits like them."""

    @abstractmethod
    def residuals(self, values: Values) -> Residuals:
        """The residuals of the `real` outcome, under these parameters."""
