"""The curves from which every estimand is made, as a family computes them for one draw."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jfbayes.errors import ModelError
from jfbayes.interface.time_grid import TimeGrid
from jfbayes.likelihood.arrays import Quantity, Values

POPULATION = "population"  # The cause of death that an excess hazard leaves to the life table.
_DEPENDENT = "where rates depend on previous() events or on markers"

CountLaw = Callable[[Values], Iterator[np.ndarray]]


def no_joint_law(where: str) -> ModelError:
    return ModelError(
        "The win ratio and the patient-weighted rate need the joint law of a person's events and death, which is not "
        f"available {where}. mean_events(), restricted_mean() and the exposure-weighted while_alive() do without it."
    )


class Conditions(NamedTuple):
    alive_at: float | None  # By default the study's origin.
    end: float  # The last time that will be asked for.
    net: bool = True
    frailty: tuple[float, ...] | None = None


class Outlook(ABC):
    """The future of some rows of people, who are alive at `start`.

    Times have the shape (1, times) or (rows, times), `start` is a column to match, and a quantity gives
    (rows, times) unless it says otherwise. Names have been checked against the study's.
    """

    start: np.ndarray
    unseen: tuple[str, ...] = ()  # Standard normals for the effects of a new centre, which a draw may also hold.

    @abstractmethod
    def survival(self, times: np.ndarray, events: Sequence[str] = ()) -> Quantity:
        """The chance of being alive, with no event of these types since the start."""

    @abstractmethod
    def hazard(self, times: np.ndarray, process: str) -> Quantity:
        """The rate among those at risk, stacked on the chance of being at risk."""

    @abstractmethod
    def incidence(self, times: np.ndarray, outcomes: Sequence[str], events: Sequence[str] = ()) -> Quantity:
        """The chance that one of `outcomes` comes first, among the causes, POPULATION and these event types."""

    def mean_events(self, times: np.ndarray, event: str) -> Quantity:
        """The expected number of events of one type, in one unit."""
        raise ModelError("This model has no recurrences.")

    def own_rate(self, times: np.ndarray, events: Sequence[str], death: float) -> Quantity:
        """The mean of each person's events, plus `death` if they died, over their time alive. It may be infinite."""
        raise no_joint_law(_DEPENDENT)

    def count_law(self, marks: np.ndarray, events: Sequence[str]) -> CountLaw:
        """For k = 0, 1, ..., the chance of being alive at a time, with k events and none since an earlier mark.

        `marks` is (marks, times), and its last row holds the times themselves. Each chance is (marks, rows, times).
        """
        raise no_joint_law(_DEPENDENT)

    def trajectory(self, times: np.ndarray, marker: str, survivors: bool) -> Quantity:
        """A marker's mean, stacked on the weight of each row."""
        raise ModelError("This model has no marker.")

    def median(self) -> Quantity:
        """The median time of death, as one column."""
        raise ModelError("Median survival is for a MarkerModel. Use survival() or restricted_mean().")

    def grid(self, times: np.ndarray, processes: Sequence[str]) -> TimeGrid:
        """Times on which to integrate a curve that these processes drive."""
        return TimeGrid(self.start, times)

    def cost(self, counting: bool) -> float:
        """Roughly how many integrals a row takes at each time; if `counting`, for `mean_events`."""
        return 1.0
