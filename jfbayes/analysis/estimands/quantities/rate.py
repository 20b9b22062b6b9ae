"""The marginal hazard or event rate at each time, which a fit's predictions ask for."""

from dataclasses import dataclass

import numpy as np

from jfbayes.analysis import wording
from jfbayes.analysis.estimands.quantities.base import EXCESS, AmongTheLiving, Scope
from jfbayes.data.records import RECURRENT, TERMINAL
from jfbayes.errors import ModelError, require_choice
from jfbayes.interface.curves import POPULATION, Curves, Predictor


@dataclass(frozen=True)
class Rate(AmongTheLiving):
    """The hazard of death, or the rate of events, summed over the processes chosen."""

    process: str | None = None
    from_start = False

    def _names(self, scope: Scope) -> tuple[str, ...]:
        study, chosen = scope.study, scope.event or scope.cause
        groups = {RECURRENT: study.event_types, TERMINAL: study.causes}
        if scope.cause in (EXCESS, POPULATION):
            raise ModelError("A hazard is the excess by default, and has the population's rate added by net=False.")
        if self.process in study.dropouts:
            raise ModelError(f"Curves are as if nobody left, so process={self.process!r} has none. See plot.baselines.")
        if self.process not in (None, *groups):
            known = [*(name for name, members in groups.items() if members), *study.event_types, *study.causes]
            require_choice("process", self.process, dict.fromkeys(known))
        names = (
            (study.causes or study.event_types) if self.process is None else groups.get(self.process, (self.process,))
        )
        if not names:
            raise ModelError(f"This model has no {self.process} process. Leave out process=.")
        if chosen is not None and self.process is not None and chosen not in names:
            raise ModelError(f"{chosen!r} is not part of process={self.process!r}. Leave out process=.")
        return names if chosen is None else (chosen,)

    def parts(self, scope: Scope, predictor: Predictor, times: np.ndarray) -> Curves:
        rates = [predictor.hazard(times, name) for name in self._names(scope)]
        return lambda batch: np.stack([rate(batch) for rate in rates], axis=1)

    def finish(self, parts: np.ndarray) -> np.ndarray:
        return parts[0].sum(axis=0)

    def label(self, scope: Scope) -> str:
        study, names = scope.study, self._names(scope)
        together = "rate of all events" if names[0] in study.event_types else "hazard of all causes" + scope.net_suffix
        name = wording.rate(study, names[0], scope.net) if len(names) == 1 else together
        return f"{wording.sentence(name)} (per {wording.rate_unit(study.data)})"
