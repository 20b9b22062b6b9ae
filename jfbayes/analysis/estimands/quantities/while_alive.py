"""Event rates while alive, weighted by exposure or by patient. A fit's predictions and `contrasts` ask for them."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from jfbayes.analysis import wording
from jfbayes.analysis.estimands.quantities.base import Estimand, Scope
from jfbayes.analysis.estimands.quantities.mean_events import MeanEvents
from jfbayes.analysis.estimands.quantities.survival import RestrictedMean
from jfbayes.errors import ModelError, require_choice
from jfbayes.interface.curves import Batch, Curves, Predictor


def require_death_weight(death: Any) -> None:
    if not isinstance(death, Real) or not 0 <= float(death) < np.inf:
        raise ModelError(f"death must be the number of events that a death counts as, 0 or more, not {death!r}.")


@dataclass(frozen=True)
class _WhileAlive(Estimand):
    death: float = 0.0
    weighting: ClassVar[str]
    from_start = False

    def _events(self, scope: Scope) -> tuple[str, ...]:
        if scope.cause is not None:
            raise ModelError("A rate while alive has no cause=: every death ends the time alive.")
        if self.death and not scope.study.causes:
            raise ModelError("This model has no terminal event. Leave out death=.")
        return scope.events

    def label(self, scope: Scope) -> str:
        deaths = f", with a death as {self.death:g}" if self.death else ""
        per = f"per {wording.rate_unit(scope.study.data)} alive{scope.net_suffix}"
        return f"Events {per}, by {self.weighting}{deaths}{scope.subject}"


class ByExposure(_WhileAlive):
    """A ratio of two means, which are standardised before they are divided."""

    weighting = "exposure"

    def parts(self, scope: Scope, predictor: Predictor, times: np.ndarray) -> Curves:
        self._events(scope)
        events = MeanEvents().parts(scope, predictor, times)
        if not scope.study.causes:
            return lambda batch: np.stack(np.broadcast_arrays(events(batch), times - predictor.start))
        lived, alive = (
            RestrictedMean().parts(scope.everything(), predictor, times),
            predictor.survival(times, dense=True).at,
        )

        def quantity(batch: Batch) -> np.ndarray:
            return np.stack([events(batch) + (self.death and self.death * (1 - alive(batch))), lived(batch)])

        return quantity

    def finish(self, parts: np.ndarray) -> np.ndarray:
        return parts[0] / parts[1]


class ByPatient(_WhileAlive):
    weighting = "patient"
    infinite = (
        "The patient-weighted rate is infinite in some draws or in all, since it divides by the time alive of those "
        "who die at once. With death= above 0 it is finite only if the hazard of death starts at 0, as for a Weibull "
        "shape over 1; and otherwise, if the Weibull shapes of events and of death add up to over 1. Use "
        'weighting="exposure".'
    )

    def parts(self, scope: Scope, predictor: Predictor, times: np.ndarray) -> Curves:
        return predictor.patient_weighted_rate(times, self._events(scope), self.death)


def while_alive(weighting: str, death: float) -> Estimand:
    kinds = {"exposure": ByExposure, "patient": ByPatient}
    require_choice("weighting", weighting, kinds)
    require_death_weight(death)
    return kinds[weighting](float(death))
