"""The curves from which every estimand is made, as a family computes them for a batch of draws."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from jfbayes.errors import ModelError
from jfbayes.interface.time_grid import FULL, Resolution, TimeGrid
from jfbayes.likelihood.arrays import Quantity, Values

POPULATION = "population"  # The cause of death that an excess hazard leaves to the life table.
_DEPENDENT = "in this model"
T = TypeVar("T")


class Batch:
    """Some draws, and the work that their predictions share."""

    def __init__(self, stack: Mapping[str, np.ndarray]) -> None:
        self.stack, self._kept = stack, dict[Hashable, Any]()
        self.draws: list[Values] = [dict(zip(stack, draw, strict=True)) for draw in zip(*stack.values(), strict=True)]

    def __len__(self) -> int:
        return len(self.draws)

    def each(self, quantity: Quantity, axis: int = -3) -> np.ndarray:
        return np.stack([quantity(values) for values in self.draws], axis=axis)

    def shared(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]


Curves = Callable[[Batch], np.ndarray]  # Gives an array that ends in (draws, rows, times).
CountLaw = Callable[[Batch], Iterator[np.ndarray]]


class Path(NamedTuple):
    """A curve on all the times of a grid."""

    grid: TimeGrid
    curve: Curves

    def at(self, batch: Batch) -> np.ndarray:
        return self.grid.at(self.curve(batch))

    def area(self, batch: Batch) -> np.ndarray:
        return self.grid.integral(self.curve(batch), self.grid.times)

    def then(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        return self._replace(curve=lambda batch: change(self.curve(batch)))


def no_joint_law(where: str) -> ModelError:
    return ModelError(
        "The win ratio and the patient-weighted rate need the joint law of a person's events and death, which is not "
        f"available {where}. mean_events(), restricted_mean() and the exposure-weighted while_alive() do without it."
    )


def no_states(what: str) -> ModelError:
    return ModelError(
        f"{what} is for a model of moves between states. Read the data with read_states, or with Episodes(until=, "
        "end=), and give every move a hazard."
    )


class Changes(NamedTuple):
    """How the rows of a frame, which are in order, make up people whose covariates change."""

    owner: np.ndarray
    since: np.ndarray

    @property
    def opens(self) -> np.ndarray:
        """Which rows are a person's first."""
        return np.diff(self.owner, prepend=-1) != 0


class Leaving(NamedTuple):
    """The rates of those who drop out, from then on."""

    frame: pd.DataFrame | None  # Other covariates, in rows that match the people's own.
    factor: np.ndarray  # On every rate, for each person.


class Conditions(NamedTuple):
    alive_at: float | None  # By default the study's origin.
    end: float  # The last time that will be asked for.
    net: bool = True
    frailty: tuple[float, ...] | None = None
    resolution: Resolution = FULL
    changes: Changes | None = None
    breaks: tuple[float, ...] = ()  # Times at which these people's covariates change, or those of their comparators.
    leaving: Leaving | None = None  # By default, nobody leaves.
    initial: Any = None  # In multi-state data, the state that all are in at the start.


class Predictor(ABC):
    """The future of some rows of people, who are alive at `start`.

    Times have the shape (1, times) or (rows, times), and `start` is a column to match. Names have been checked against
    the study's. All that is asked of a predictor before its first batch is computed together. A path that is not
    `dense` need only be right at the wanted times.
    """

    start: np.ndarray
    unseen: tuple[str, ...] = ()  # Standard normals for the effects of a new centre, which a draw may also hold.
    error: float = 0.0  # Of the full rules, as a share of a curve's largest value, where it is large enough to matter.
    small_error: float = 0.0  # The same for a curve that stays near 0, up to the error of one that reaches a third.

    def overhead(self) -> float:
        """What a draw costs besides its `work`, in the same units. It decides only how many draws are affordable."""
        return 0.0

    @abstractmethod
    def work(self) -> float:
        """Roughly how many nodes times cells a draw takes, for what has been asked so far."""

    @abstractmethod
    def survival(self, times: np.ndarray, events: Sequence[str] = (), dense: bool = False) -> Path:
        """The chance of being alive, with no event of these types since the start."""

    @abstractmethod
    def hazard(self, times: np.ndarray, process: str) -> Curves:
        """The rate among those at risk, stacked on the chance of being at risk."""

    def incidence(
        self, times: np.ndarray, outcomes: Sequence[str], events: Sequence[str] = (), dense: bool = False
    ) -> Path:
        """The chance that one of `outcomes` comes first, among the causes, POPULATION and these event types."""
        return self.survival(times, events, dense).then(lambda alive: 1 - alive)

    def mean_events(self, times: np.ndarray, event: str) -> Path:
        """The expected number of events of one type, in one unit."""
        raise ModelError("This model has no recurrences.")

    def occupancy(self, times: np.ndarray, state: str) -> Path:
        """The chance of being in one state."""
        raise no_states("Occupancy")

    def time_in(self, times: np.ndarray, state: str) -> Curves:
        """The expected time in one state since the start."""
        raise no_states("state=")

    def patient_weighted_rate(self, times: np.ndarray, events: Sequence[str], death: float) -> Curves:
        """The mean of each person's events, plus `death` if they died, over their time alive. It may be infinite."""
        raise no_joint_law(_DEPENDENT)

    def count_law(self, marks: np.ndarray, events: Sequence[str]) -> CountLaw:
        """For k = 0, 1, ..., the chance of being alive at a time, with k events and none since an earlier mark.

        `marks` is (marks, times), and its last row holds the times themselves. Each chance leads with the marks.
        """
        raise no_joint_law(_DEPENDENT)

    def trajectory(self, times: np.ndarray, marker: str, survivors: bool) -> Curves:
        """A marker's mean, stacked on the weight of each row."""
        raise ModelError("This model has no marker.")

    def median(self) -> Curves:
        """The median time of death, as one column."""
        raise ModelError("Median survival is for a MarkerModel. Use survival() or restricted_mean().")
