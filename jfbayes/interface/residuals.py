"""What a model expected of a study's own subjects, given their whole records, for a check to set against them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jfbayes.data.spans import Spans
from jfbayes.likelihood.arrays import Values


class Regressor(NamedTuple):
    """A column of a design, whose effect on a process is taken to be constant in time."""

    label: str
    term: str  # What to call it in `varying=`.
    x: np.ndarray  # For the rows that the process's spans name.


class Addition(NamedTuple):
    """A term that the model lacks, with each subject's score for it."""

    name: str
    kind: str
    seen: str  # A sentence with {} for "more" or "less".
    remedy: str
    scores: np.ndarray


class Residuals(ABC):
    """A study's residuals at one draw. Replicates go the same way as the real study, so an approximation, such as a
    placeholder for an unknown time, costs a test some power but leaves its size as it is.
    """

    @abstractmethod
    def log_likelihood(self, values: Values) -> np.ndarray:
        """Each subject's, at values close to these, with or without padding."""

    @abstractmethod
    def expected(self, process: str, pieces: Spans) -> np.ndarray:
        """The events in each piece of the time at risk."""

    @abstractmethod
    def covariates(self, name: str) -> pd.DataFrame:
        """A process's columns of the data, for the rows that its spans name; or a marker's, for its measurements."""

    def explained(self, process: str) -> np.ndarray | None:
        """For each subject, the chance that their event came from this rate and not from the population's."""
        return None

    def clock(self, process: str) -> str | None:
        """That of its baseline, if the user chooses one that could be wrong."""
        return None

    def regressors(self, process: str) -> list[Regressor]:
        return []

    def fitted(self, marker: str) -> np.ndarray:
        """The mean of each measurement, on its subject's own trajectory."""
        raise KeyError(marker)

    def variance_scores(self) -> np.ndarray | None:
        """Each subject's score for the variance of a frailty, if the model has one."""
        return None

    def additions(self) -> Iterator[Addition]:
        return iter(())
