"""What a special term provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.inference.programs.source import TermSource
from jfbayes.interface.design import StudyDesign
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


class Term(ABC):
    opening: ClassVar[str]  # A regular expression for the term up to its argument.
    shift: Shift
    typical: Any  # The value of its column at which a baseline is shown.
    level: float = 0.0  # What it adds to the log rate on average.
    columns: tuple[str, ...] = ()  # Those that a prediction must have.
    optional: tuple[str, ...] = ()

    @abstractmethod
    def __init__(self, argument: str, setting: Setting) -> None: ...

    @abstractmethod
    def column(self, frame: pd.DataFrame, ids: Ids) -> np.ndarray:
        """What `shift` needs of each row."""

    @classmethod
    def formulas(cls, argument: str) -> list[str]:
        """What it reads of the data, as plain formulas."""
        return [f"I({argument})"]

    def parameters(self) -> list[Parameter]:
        return []

    @classmethod
    def prior_rules(cls, process: str) -> dict[str, str]:
        return {}
