"""What a family says of individuals, given their whole records."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from jfbayes.errors import ModelError
from jfbayes.interface.replicator import Measurements
from jfbayes.likelihood.arrays import Quantity, Values


class Subjects(ABC):
    """Functions of one draw, with a row for each subject."""

    @abstractmethod
    def effect_means(self, values: Values) -> np.ndarray:
        """The mean of each latent effect, with a column for each of the study's `latent_labels`."""

    @abstractmethod
    def draw_effects(self, values: Values, rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def observed(self) -> dict[str, np.ndarray]:
        """The events to be explained, by process."""

    @abstractmethod
    def expected(self, values: Values) -> np.ndarray:
        """Their expected numbers, less the `background`, with a column for each process."""

    def background(self) -> dict[str, Quantity]:
        """The part of what is expected that is the population's mortality."""
        return {}

    def cured(self, values: Values) -> np.ndarray:
        raise ModelError("This model has no cure fraction. Add cure= to it.")

    def measurements(self, marker: str) -> Measurements:
        raise ModelError("Only a JointModel gives each subject's measurements.")

    def trajectory(self, times: np.ndarray, marker: str) -> Callable[[Values, np.ndarray], np.ndarray]:
        """A marker at each subject's own row of times, as a function of the parameters and the latent effects."""
        raise ModelError("This model has no marker.")

    def subject_trajectory(self, times: np.ndarray, marker: str, rng: np.random.Generator) -> tuple[Quantity, Quantity]:
        """That marker at the mean effects, and at drawn ones."""
        path = self.trajectory(times, marker)
        return lambda v: path(v, self.effect_means(v)), lambda v: path(v, self.draw_effects(v, rng))
