from dataclasses import dataclass

import numpy as np

from jfbayes import limits
from jfbayes.errors import ModelError
from jfbayes.likelihood.arrays import Array, Values, namespace, pytree, take
from jfbayes.likelihood.baselines import base
from jfbayes.likelihood.parameters import REAL, Parameter, part

_PRIOR_EVENTS = 0.1
_RULE = f"a gamma process worth {_PRIOR_EVENTS:g} events, around the crude rate at the mean covariates"


@dataclass(frozen=True)
class Breslow(base.Baseline):
    """The semiparametric baseline: the cumulative rate jumps by exp(log_jump) at each distinct event time."""

    def place(self, exposure: base.Exposure) -> base.Curve:
        times = np.unique(exposure.event_times)
        if not len(times):
            raise ModelError("Breslow() has its jumps at the event times of data, and there are none here.")
        if len(times) > limits.BRESLOW_JUMPS:
            raise ModelError(
                f"{len(times):,} distinct {exposure.process} event times are more than Breslow()'s limit of "
                f"{limits.BRESLOW_JUMPS:,}. Round the times, or use Piecewise() or Spline()."
            )
        return _Jumps(np.float64(exposure.start), times)

    def prior_rules(self) -> dict[str, str]:
        return {"log_jump": _RULE}


@pytree
class _Jumps(base.Curve):
    start: Array
    times: Array

    level = "log_jump"
    discrete = True

    def parameters(self, exposure: base.Exposure) -> list[Parameter]:
        name = f"{exposure.process}_log_jump"
        counts = np.unique(exposure.event_times, return_counts=True)[1]
        share = counts / counts.sum()
        offset = exposure.log_crude_rate + np.log(share * (exposure.end - exposure.start))
        shape = _PRIOR_EVENTS * share
        jumps = part(name, REAL, "LogGamma", shape, shape, offset=offset, links=exposure.links)
        return [Parameter(name, tuple(base.time_labels(self.times)), (jumps,), (_RULE,), nuisance=True)]

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reached = np.searchsorted(self.times, times, side="right").astype(np.int32)
        # Those who start at the very beginning are at risk for a jump there.
        return np.maximum(reached - 1, 0), reached * (times > self.start)

    def log_rate(self, p: Values, at: tuple[Array, Array]) -> Array:
        return take(p["log_jump"], at[0])

    def cumulative(self, p: Values, at: tuple[Array, Array]) -> Array:
        xp = namespace(p)
        return take(xp.concatenate([np.zeros(1), xp.cumsum(xp.exp(p["log_jump"]))]), at[1])

    def inverse(self, p: Values, cumulative: np.ndarray) -> np.ndarray:
        return np.append(self.times, np.inf)[np.searchsorted(np.cumsum(np.exp(p["log_jump"])), cumulative)]

    def breaks(self) -> np.ndarray:
        return self.times
