"""What a model family offers. Analysis, output and storage know a family only through this file's classes.

A family is a `Spec`, which holds no data, and a `Study`, which is a spec bound to data. A study is made of five small
interfaces. One that wraps another, as for missing values, shares its `terms` and `observation` and overrides the rest.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jfbayes.data.transitions import StateGraph
from jfbayes.errors import ModelError
from jfbayes.inference import arrangement
from jfbayes.inference.problem import Problem
from jfbayes.inference.programs.program import Program
from jfbayes.inference.target import Likelihood, Purpose
from jfbayes.interface.curves import Conditions, Curves, Predictor
from jfbayes.interface.design import StudyDesign
from jfbayes.interface.individuals import Subjects
from jfbayes.interface.replicator import Replicator
from jfbayes.interface.time_grid import Resolution
from jfbayes.likelihood.arrays import Quantity, Values
from jfbayes.likelihood.defaults import DEFAULTS, Defaults
from jfbayes.likelihood.parameters import Parameter


class Forecasts(NamedTuple):
    names: tuple[str, ...]
    curves: Curves  # Leads with the names.
    work: float  # These two as for a `Predictor`.
    error: float = 0.0
    evidence: Curves | None = None  # The log-likelihood of the records up to the landmark: (draws, subjects).


Forecaster = Callable[[Resolution], Forecasts]


class FittedBaseline(NamedTuple):
    """One process's fitted baseline in one stratum."""

    process: str
    stratum: str | None
    times: np.ndarray
    quantity: Quantity
    cumulative: bool
    gap: bool  # Whether its times are since the last recurrence.


class Centres(NamedTuple):
    """One effect of a grouping, on a hazard or a marker."""

    process: str
    column: str
    levels: tuple[str, ...]
    sizes: np.ndarray
    parameter: str
    ratio: bool  # Whether they are reported as their exponentials.
    slope: str | None = None  # The design column that they multiply, if they are not intercepts.
    slope_columns: tuple[str, ...] = ()  # The data's columns behind that.
    named_by: tuple[str, ...] = ()  # If it is nested, the columns that name a group, with the innermost last.


class Shapes(NamedTuple):
    """How one hazard depends on its columns."""

    process: str
    curved: tuple[str, ...]  # The columns in a smooth, a basis or a user's term.
    partners: dict[str, tuple[str, ...]]  # For every column, those that it interacts with.
    bases: frozenset[str]  # The labels of the coefficients of a basis, such as that of ns().
    lines: frozenset[str]  # Those of the smooths' straight lines, which mean nothing alone.


class Onsets(NamedTuple):
    """For each subject, the visits between which a once-only event lies. `first_found` is infinite if none did."""

    last_free: np.ndarray
    first_found: np.ndarray


class Copies(NamedTuple):
    """Some subjects, each once for every way in which their blanks are filled."""

    data: Any
    owner: np.ndarray
    shares: Quantity  # Each copy's chance, given its subject's record.


class ModelTerms(ABC):
    """The columns that a model reads, and the parts of it that can be shown. They follow from its design alone."""

    @abstractmethod
    def columns(self, net: bool = True, markers: bool = False) -> dict[str, str]:
        """The covariates that a curve needs, each with what it is needed for."""

    def dropout_columns(self) -> dict[str, str]:
        """The covariates of drop-out, which a curve needs only if leaving changes the rates."""
        return {}

    def optional_columns(self) -> tuple[str, ...]:
        """Covariates that a curve uses if they are given."""
        return ()

    @property
    def graph(self) -> StateGraph | None:
        """The states and their moves, if curves follow people through them."""
        return None

    def first_states_seen(self) -> str:
        """Of how many subjects the state at the origin is known: "all", "enough" to stand for the rest, or "few"."""
        return "all"

    def state_names(self) -> tuple[str, ...]:
        """The states that someone can be in under the model, with the living ones first."""
        return ()

    def marker_label(self, marker: str) -> str:
        """What a marker's trajectory is of, such as log(bili)."""
        return marker

    def population_factor(self, frame: pd.DataFrame) -> Callable[[Values], np.ndarray] | None:
        """Each row's factor on the population's rates, if the model has one. It runs on NumPy or JAX."""
        return None

    def baselines(self) -> list[FittedBaseline]:
        return []

    def centres(self) -> list[Centres]:
        return []

    def shapes(self) -> list[Shapes]:
        return []

    def covariates(self) -> pd.DataFrame:
        """The rows from which the hazards learned their terms, with no blanks, indexed by subject."""
        return pd.DataFrame()

    def log_ratio(self, process: str, frame: pd.DataFrame, reference: pd.DataFrame) -> Quantity:
        """Of a hazard's rate at each of some rows like `covariates`, against that at a row of `reference`."""
        raise ModelError("This model has no hazard ratios. See summary().")

    def user_terms(self, values: Values) -> list[np.ndarray]:
        """What each of the user's terms adds to the log rate, at a few inputs that are no subject's."""
        return []

    def complete_design(self) -> None:  # noqa: B027
        """Learn now whatever a prediction would otherwise learn from the rows when it is first made."""

    def beyond(self, frame: pd.DataFrame) -> list[str]:
        """Warnings for covariates outside the range over which a smooth was fitted."""
        return []

    def varying(self) -> list[tuple[str, str]]:
        """The process and covariate of each effect that changes with time."""
        return []

    def effect(self, process: str, covariate: str, times: np.ndarray | None) -> tuple[np.ndarray, Quantity, bool]:
        """Times, by default a grid; a coefficient at them; and whether they are on the gap clock."""
        raise ModelError("This model has no hazard ratios. See summary().")

    def placements(self) -> dict[str, str]:
        """What the specification left for the data to decide, in words."""
        return {}

    @abstractmethod
    def pinned(self) -> Any:
        """The specification with the origin and knots written in, so that these parameters can simulate other data."""


class Observation(ABC):
    """How a model takes subjects to have been selected and seen. No covariate of a formula bears on it."""

    has_intervals = False  # Whether some death or onset of the fit is known only to lie between two times.

    @abstractmethod
    def require_usable(self, data: Any) -> None:
        """Refuse records of another kind than the model's."""

    @abstractmethod
    def conditioning(self) -> dict[str, Any]:
        """What the likelihood is a density of, and given what. Fits are comparable if these agree."""

    def selected_at(self, data: Any) -> np.ndarray:
        """When each subject's place in the study was settled, so that it says nothing of what came later."""
        return data.entry

    def onsets(self, data: Any) -> dict[str, Onsets]:
        """The intervals of the event types that only a visit can find."""
        return {}

    def known_at(self, data: Any, landmark: np.ndarray) -> Any:
        """What was known of these subjects, alive at their landmarks, as data for `subjects`."""
        raise ModelError("Only a JointModel follows a subject's marker from a landmark. Leave out landmark=.")

    def population_paths(self, data: Any) -> Any:
        """Each subject's path through the population's rates, under excess hazard."""
        raise ModelError("This model has no population's mortality.")


class Review(ABC):
    """What a user should be told before a fit, and after it."""

    @abstractmethod
    def screen(self) -> list[str]:
        """Refuse a design that cannot be fitted, and return what else the user should know first."""

    @abstractmethod
    def notes(self) -> list[str]:
        """What was dropped or assumed on the way to the likelihood."""

    def cautions(self, values: Values, draws: Values) -> list[str]:
        """What a fit with this estimate and these draws cannot tell."""
        return []

    def findings(self, values: Values) -> list[str]:
        """Notes on the data that take the fit's estimate."""
        return []


class Predictive(ABC):
    """The functions of the parameters from which curves, forecasts, residuals and checks are made."""

    @abstractmethod
    def predictor(self, frame: pd.DataFrame, conditions: Conditions) -> Predictor:
        """The future of people with these covariates, of whom nothing else is known."""

    @abstractmethod
    def forecasts(self, data: Any, landmark: np.ndarray, ahead: np.ndarray, net: bool) -> Forecaster:
        """The future of these subjects, alive at their landmarks. It must use nothing that was seen later."""

    @abstractmethod
    def subjects(self, data: Any) -> Subjects: ...

    @abstractmethod
    def replicator(self) -> Replicator: ...


class MissingCovariates(ABC):
    """How a study fills in missing covariates. The defaults are those of a study that has none."""

    imputed: Mapping[str, pd.Series | None] = {}  # The columns that are filled in, with a discrete one's levels.

    @abstractmethod
    def with_covariates(self, data: Any) -> "Study":
        """The same design over the same outcomes, with other values of the covariates."""

    @abstractmethod
    def filled(self, values: Values | None, rng: np.random.Generator) -> "Study":
        """The study with each missing value drawn given its subject's record, or with no `values` a placeholder."""

    def copies(self, data: Any, dense: bool = False) -> Copies:
        """The subjects' copies. with `dense`, continuous values are close enough together to draw from."""
        return Copies(data, np.arange(data.n_subjects), lambda values: np.ones(data.n_subjects))

    def of_covariates(self, data: Any) -> Likelihood | None:
        """The part of each subject's term that is the density of their covariates."""
        return None

    def tuned(self, purpose: Purpose) -> tuple[Self, list[str]]:
        """The study with any rule that only a trial fit can settle, and cautions if none was fine enough."""
        return self, []


class Study(Problem, Review, Predictive, MissingCovariates):
    design: StudyDesign
    terms: ModelTerms
    observation: Observation
    origin: float = 0.0
    event_types: tuple[str, ...] = ()  # The names of the recurrent processes.
    causes: tuple[str, ...] = ()  # Those of the terminal ones.
    dropouts: tuple[str, ...] = ()  # Those that end follow-up and not life. Curves leave them out.
    markers: tuple[str, ...] = ()
    once: frozenset[str] = frozenset()  # The event types that cannot recur.
    excess: str | None = None  # The cause to which the population's mortality adds.
    frail: bool = False  # Whether effects hold at a given frailty.
    has_jumps: bool = False  # Whether a baseline has parameters at the data's own event times.
    defaults: Defaults = DEFAULTS

    def _declare(self, parameters: Sequence[Parameter]) -> None:
        """Take these parameters, and before them those of the user's priors. The design keeps a program's outline."""
        self.parameters = [parameter for parameter in parameters if not parameter.site]
        self.parameters[:0] = arrangement.horseshoe_scales(self.parameters, self.spec, self.design.learn)
        if (source := self.spec.source) is None:
            return
        key = "program, with imputation" if self.spec.imputes else "program"
        self.program = Program(source, self.design.learned.get(key))
        self.design.learned[key] = self.program.outline.to_plain()
        taken = {name for p in self.parameters for name in (p.name, p.label) if name}
        self.program.outline.require_names(taken | {self.latent_name, *self.event_types, *self.causes})
        self.parameters[:0] = [site.parameter() for site in self.program.outline.sites]


class FamilyStudy(Study, ModelTerms, Observation):
    """A family's study of complete data, which answers for its terms and its observation itself."""

    @property
    def terms(self) -> ModelTerms:  # type: ignore[override]
        return self

    @property
    def observation(self) -> Observation:  # type: ignore[override]
        return self

    def filled(self, values: Values | None, rng: np.random.Generator) -> Study:
        return self
