"""What a special term provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.inference.programs.source import TermSource
from jfbayes.interface.design import StudyDesign
from jfbayes.interface.methods_text import MethodsText
from jfbayes.likelihood.defaults import Defaults
from jfbayes.likelihood.parameters import Parameter
from jfbayes.likelihood.process import Shift
from jfbayes.tables.columns import Ids


class Setting(NamedTuple):
    """What a term may learn from the fitted data."""

    process: str
    data: Any
    frame: pd.DataFrame
    row_weights: np.ndarray
    information: np.ndarray  # Roughly what each subject says about a shift of their log rate.
    defaults: Defaults
    design: StudyDesign
    functions: Mapping[str, TermSource] = {}  # The user's, by their names in the formula.
    arguments: Mapping[str, list[Any]] = {}  # Those of all the hazard's terms, by kind.
    reserved: dict[str, int] | None = None  # The elements that the terms have so far, in each shared parameter.
    scores: np.ndarray | None = None  # Those that go with `information`, at a constant rate.
    matrix: np.ndarray | None = None  # Of the hazard's ordinary terms.

    def reserve(self, parameter: str, count: int) -> tuple[str, int]:
        """The parameter, and the first of so many elements of it that no other term has."""
        assert self.reserved is not None
        self.reserved[parameter] = self.reserved.get(parameter, 0) + count
        return parameter, self.reserved[parameter] - count

    @property
    def row_information(self) -> np.ndarray:
        """Each subject's information, shared among their rows."""
        return self._by_row(self.information)

    def row_scores(self) -> np.ndarray:
        """Roughly what each row says of a shift of its log rate, beyond what the ordinary terms explain."""
        assert self.scores is not None and self.matrix is not None
        scores, information = self._by_row(self.scores), self.row_information
        if not len(scores):
            return scores
        x = np.column_stack([np.ones(len(scores)), self.matrix - self.matrix.mean(axis=0)])
        x /= np.abs(x).max(axis=0) + 1e-300
        return scores - information * (x @ np.linalg.lstsq(x.T * information @ x, x.T @ scores)[0])

    def _by_row(self, of_subjects: np.ndarray) -> np.ndarray:
        totals = np.bincount(self.data.subject, self.row_weights)
        return (of_subjects / np.maximum(totals, 1e-300))[self.data.subject] * self.row_weights


class Term(ABC):
    opening: ClassVar[str] = ""  # A regular expression for the term up to its argument, if one can find it.
    shift: Shift
    typical: Any  # The value of its column at which a baseline is shown.
    level: float = 0.0  # What it adds to the log rate on average.
    columns: tuple[str, ...] = ()  # Those that a prediction must have.
    optional: tuple[str, ...] = ()

    @abstractmethod
    def __init__(self, argument: Any, setting: Setting) -> None: ...

    @abstractmethod
    def column(self, frame: pd.DataFrame, ids: Ids) -> np.ndarray:
        """What `shift` needs of each row."""

    @classmethod
    def formulas(cls, argument: Any) -> list[str]:
        """What it reads of the data, as plain formulas."""
        return [f"I({argument})"]

    @classmethod
    @abstractmethod
    def in_words(cls, argument: Any, methods: MethodsText) -> str: ...

    def unseen_in(self, column: np.ndarray) -> tuple[str, ...]:
        """The standard normals that a draw needs for these rows, because they are of groups that were not fitted."""
        return ()

    def beyond(self, frame: pd.DataFrame) -> list[str]:
        """Warnings, if these rows lie outside what the term was fitted to."""
        return []

    def parameters(self) -> list[Parameter]:
        return []

    @classmethod
    def prior_rules(cls, process: str, argument: Any) -> dict[str, str]:
        return {}
