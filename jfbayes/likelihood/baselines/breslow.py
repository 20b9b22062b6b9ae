"""The semiparametric baseline with a gamma-process prior, which users give to a `Hazard` as `Breslow`."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from jfbayes import limits
from jfbayes.errors import ModelError, listing
from jfbayes.likelihood.arrays import Array, Values, namespace, pytree, static, take
from jfbayes.likelihood.baselines import base
from jfbayes.likelihood.defaults import DEFAULTS, Defaults
from jfbayes.likelihood.parameters import REAL, Parameter, part

_RULE = "a gamma process worth {:g} events, around the crude rate at the mean covariates"


@dataclass(frozen=True)
class Breslow(base.Baseline):
    """The semiparametric baseline: the cumulative rate jumps by exp(log_jump) at each distinct event time.

    Example:
        >>> jf.Hazard("treatment", jf.Breslow())
    """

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

    def place_strata(self, exposure: base.Exposure, strata: Mapping[str, np.ndarray]) -> base.Curve:
        """A stratum jumps at its own event times: elsewhere its jump would be estimated as 0."""
        if empty := [level for level, times in strata.items() if not len(times)]:
            raise ModelError(f"Breslow() has no {exposure.process} event times in {listing(empty)}. Merge strata.")
        curves = [self.place(exposure._replace(event_times=times)) for times in strata.values()]
        return _StratifiedJumps.of(curves, strata)

    def in_words(self) -> str:
        return "a nonparametric (Breslow)"

    def prior_rules(self, defaults: Defaults = DEFAULTS) -> dict[str, str]:
        return {"log_jump": _RULE.format(defaults.jump_events)}


@pytree
class _Jumps(base.Curve):
    start: Array | float
    times: Array

    level = "log_jump"
    discrete = True

    def parameters(self, exposure: base.Exposure) -> list[Parameter]:
        name = f"{exposure.process}_log_jump"
        counts = np.unique(exposure.event_times, return_counts=True)[1]
        share = counts / counts.sum()
        offset = exposure.log_crude_rate + np.log(share * (exposure.end - exposure.start))
        shape = exposure.defaults.jump_events * share
        jumps = part(name, REAL, "LogGamma", shape, shape, offset=offset, links=exposure.links)
        labels, text = tuple(base.time_labels(self.times)), _RULE.format(exposure.defaults.jump_events)
        return [Parameter(name, labels, (jumps,), (text,), nuisance=True)]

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


@pytree
class _StratifiedJumps(_Jumps):
    """The strata's jumps end to end. Only differences of the cumulative rate are used, so one sum serves all."""

    counts: Array  # The events at each jump.
    ends: Array  # Where each stratum's jumps start, and where the last's end.
    strata: tuple[str, ...] = static()

    @classmethod
    def of(cls, curves: list[Any], strata: Mapping[str, np.ndarray]) -> "_StratifiedJumps":
        counts = [np.unique(times, return_counts=True)[1] for times in strata.values()]
        times, ends = np.concatenate([curve.times for curve in curves]), np.cumsum([0, *map(len, counts)])
        return cls(curves[0].start, times, np.concatenate(counts), ends, tuple(strata))

    def _by_stratum(self) -> list[tuple[slice, _Jumps]]:
        return [(slice(a, b), _Jumps(self.start, self.times[a:b])) for a, b in pairwise(self.ends)]

    def parameters(self, exposure: base.Exposure) -> list[Parameter]:
        each = [
            curve.parameters(exposure._replace(event_times=np.repeat(curve.times, self.counts[jumps])))[0]
            for jumps, curve in self._by_stratum()
        ]
        labels = tuple(f"{name}, {time}" for name, p in zip(self.strata, each, strict=True) for time in p.labels or ())
        shape, offset = np.concatenate([(p.parts[0].arguments[0], p.parts[0].offset) for p in each], axis=1)
        jumps = part(each[0].name, REAL, "LogGamma", shape, shape, offset=offset, links=exposure.links)
        return [each[0]._replace(labels=labels, parts=(jumps,))]

    def located(self, times: np.ndarray, stratum: np.ndarray | None, rate: bool) -> tuple[np.ndarray, ...]:
        assert stratum is not None
        times, stratum = np.broadcast_arrays(times, stratum)
        places = np.zeros((2, *times.shape), np.int32)
        for level, (jumps, curve) in enumerate(self._by_stratum()):
            places[:, stratum == level] = np.add(curve.locate(times[stratum == level]), jumps.start)
        return tuple(places)

    def reached(self, p: Values, cumulative: np.ndarray, stratum: np.ndarray | None) -> np.ndarray:
        assert stratum is not None
        jump = np.maximum(np.searchsorted(np.cumsum(np.exp(p["log_jump"])), cumulative), self.ends[stratum])
        return np.where(jump < self.ends[stratum + 1], self.times[np.minimum(jump, len(self.times) - 1)], np.inf)

    def breaks(self) -> np.ndarray:
        return np.unique(self.times)
