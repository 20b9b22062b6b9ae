"""What every estimand provides, and the processes that a request picks out.

`curves` and `contrasts` use any estimand through `Estimand`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from jfbayes.analysis.estimands.thresholds import POSITIVE, Scale
from jfbayes.errors import ModelError, suggestion
from jfbayes.interface.curves import POPULATION, Curves, Path, Predictor
from jfbayes.interface.study import Study

EXCESS = "excess"


@dataclass(frozen=True)
class Scope:
    """A study, with the user's `event`, `cause` and `net`."""

    study: Study
    event: str | None
    cause: str | None
    net: bool
    shared: bool = False  # Whether other estimands need a dense pass anyway, from which this one can be read.

    def __post_init__(self) -> None:
        study = self.study
        causes = study.causes if study.excess is None else (*study.causes, EXCESS, POPULATION)
        for argument, name, known in (("event", self.event, study.event_types), ("cause", self.cause, causes)):
            if name is not None and not (isinstance(name, str) and name in known):
                raise ModelError(f"{argument}={name!r} is not in this model. {suggestion(name, known)}")
        if self.event is not None and self.cause is not None:
            raise ModelError("Give event= or cause=, not both.")
        if self.cause == POPULATION and self.net:
            raise ModelError(
                'A net curve has no deaths from the population\'s causes. Use net=False with cause="population".'
            )

    @property
    def events(self) -> tuple[str, ...]:
        """The chosen type of event, or else all. The end of an episode is no recurrence."""
        if not self.study.event_types:
            raise ModelError("This model has no recurrences. Use survival(), or add recurrent= to a FrailtyModel.")
        ending = (graph := self.study.terms.graph) and graph.episode_end
        return tuple(name for name in self.study.event_types if name != ending) if self.event is None else (self.event,)

    @property
    def first_of(self) -> tuple[str, ...]:
        """The types whose first event ends a curve, as death does: the chosen one, or all if nobody dies."""
        return self.events if self.event is not None or not self.study.causes else ()

    @property
    def outcomes(self) -> tuple[str, ...]:
        """What an incidence is of. A cause under excess hazard has its excess and the population's part."""
        study = self.study
        if self.cause is None:
            return self.first_of or (*study.causes, POPULATION)
        if self.cause == EXCESS and study.excess is not None:
            return (study.excess,)
        return (self.cause, POPULATION) if self.cause == study.excess else (self.cause,)

    def everything(self) -> "Scope":
        """With no event or cause picked."""
        return Scope(self.study, None, None, self.net, self.shared)

    @property
    def is_net(self) -> bool:
        return self.net and self.study.excess is not None

    @property
    def net_suffix(self) -> str:
        return " (net)" if self.is_net else ""

    @property
    def subject(self) -> str:
        """The chosen process, for the end of a label."""
        return f": {name}" if (name := self.event or self.cause) else ""


class Side(NamedTuple):
    """The people of one side of a contrast."""

    predictor: Predictor  # Of their distinct rows.
    gather: Callable[[np.ndarray], np.ndarray]  # From parts for those rows to parts for each curve.


class Estimand(ABC):
    """A curve is made in steps, so that one which is not linear in people is still standardised rightly."""

    timed: ClassVar[bool] = True  # Whether it is a function of time.
    from_start: ClassVar[bool] = True  # Whether it is defined at the start itself.
    net: ClassVar[bool] = True  # Under excess hazard, the default for leaving out the population's mortality.
    markers: ClassVar[bool] = False  # Whether it needs the markers' covariates.
    points: ClassVar[int] = 51  # Of the default grid of times.
    infinite: ClassVar[str] = ""  # Why it can be infinite, if it can.
    scale: ClassVar[Scale] = POSITIVE  # A threshold must lie in its range.

    @abstractmethod
    def parts(self, scope: Scope, predictor: Predictor, times: np.ndarray) -> Curves:
        """An array that ends in (draws, rows, times)."""

    @abstractmethod
    def label(self, scope: Scope) -> str: ...

    def layers(self, scope: Scope) -> dict[str, list[str]]:
        """The name and the labels of an axis that its curves have before the draws, if they have one."""
        return {}

    def pooled(self, parts: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The parts of one cohort, made of the rows in these shares."""
        return (shares @ parts)[..., None, :]

    def additive(self, parts: np.ndarray) -> np.ndarray:
        """What `pooled` takes the means of."""
        return parts

    def finish(self, parts: np.ndarray) -> np.ndarray:
        return parts

    def of(self, scope: Scope, side: Side, times: np.ndarray) -> Curves:
        parts = self.parts(scope, side.predictor, times)
        return lambda batch: self.finish(side.gather(parts(batch)))

    def contrast(self, scope: Scope, sides: tuple[Side, Side], times: np.ndarray, combine: np.ufunc) -> Curves:
        first, second = (self.of(scope, side, times) for side in sides)
        return lambda batch: combine(first(batch), second(batch))

    def contrast_label(self, scope: Scope, contrast: str) -> str:
        return f"{self.label(scope)}: {contrast}"


class AmongTheLiving(Estimand):
    """Its parts are a value stacked on the chance of being there to have it, by which rows are weighted."""

    def pooled(self, parts: np.ndarray, shares: np.ndarray) -> np.ndarray:
        value, weight = parts
        return (shares @ (value * weight) / (shares @ weight))[None, ..., None, :]

    def additive(self, parts: np.ndarray) -> np.ndarray:
        return np.stack([parts[0] * parts[1], parts[1]])

    def finish(self, parts: np.ndarray) -> np.ndarray:
        return parts[0]


class Additive(Estimand):
    """A sum of paths, which is linear in people."""

    @abstractmethod
    def paths(self, scope: Scope, predictor: Predictor, times: np.ndarray, dense: bool) -> list[Path]: ...

    def parts(self, scope: Scope, predictor: Predictor, times: np.ndarray) -> Curves:
        paths = self.paths(scope, predictor, times, scope.shared)
        return lambda batch: np.sum([path.at(batch) for path in paths], axis=0)


class Area(Estimand):
    """The area under another estimand's curve."""

    curve: ClassVar[Additive]

    def parts(self, scope: Scope, predictor: Predictor, times: np.ndarray) -> Curves:
        paths = self.curve.paths(scope, predictor, times, True)
        return lambda batch: np.sum([path.area(batch) for path in paths], axis=0)
