"""What every baseline provides to a `Process`, and the priors and knots that several share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.linalg

from jfbayes import limits
from jfbayes.errors import ModelError, listing, require_count
from jfbayes.likelihood.arrays import Array, Values
from jfbayes.likelihood.defaults import DEFAULTS, Defaults
from jfbayes.likelihood.parameters import REAL, Parameter, Part, part


class Exposure(NamedTuple):
    """What a baseline may learn from the data, on the process's own clock."""

    process: str
    start: float
    end: float
    event_times: np.ndarray
    log_crude_rate: float
    mean_time: float  # Mean and standard deviation of the time at risk.
    sd_time: float
    links: dict[str, np.ndarray]  # Carry a log rate from the mean covariates to covariates of zero.
    defaults: Defaults = DEFAULTS


class Curve(ABC):
    """A baseline placed on a time axis. `p` holds its parameters, without the process's prefix."""

    # Adding c to this parameter must multiply the rate by exp(c), since the covariates are centred through it.
    level: ClassVar[str] = "log_rate"
    discrete: ClassVar[bool] = False
    singular_at_zero: ClassVar[bool] = False
    affine: ClassVar[bool] = False  # If `log_rate` is so in its `at`, a subject's events can be averaged beforehand.

    @abstractmethod
    def parameters(self, exposure: Exposure) -> list[Parameter]: ...

    def located(self, times: np.ndarray, stratum: np.ndarray | None, rate: bool) -> Any:
        """`locate` or `locate_rate`, for a curve that may have strata."""
        return self.locate_rate(times) if rate else self.locate(times)

    def locate(self, times: np.ndarray) -> Any:
        """Whatever about these times can be worked out before the parameters are known."""
        return times

    def locate_rate(self, times: np.ndarray) -> Any:
        """What `log_rate` needs to know of these times."""
        return self.locate(times)

    @abstractmethod
    def log_rate(self, p: Values, at: Any) -> Array: ...

    @abstractmethod
    def cumulative(self, p: Values, at: Any) -> Array:
        """The integrated rate, from any fixed time: only differences are used."""

    def between(self, p: Values, lower: Any, upper: Any) -> Array:
        return self.cumulative(p, upper) - self.cumulative(p, lower)

    @abstractmethod
    def inverse(self, p: Values, cumulative: np.ndarray) -> np.ndarray:
        """The times at which the integrated rate reaches `cumulative`."""

    def reached(self, p: Values, cumulative: np.ndarray, stratum: np.ndarray | None) -> np.ndarray:
        """`inverse`, for a curve that may have strata."""
        return self.inverse(p, cumulative)

    def knots(self) -> np.ndarray:
        return np.empty(0)

    def breaks(self) -> np.ndarray:
        """Times at which the rate is not continuous."""
        return np.empty(0)

    def joints(self) -> np.ndarray:
        """Times at which the rate is not smooth."""
        return self.breaks()


class Expansion(Curve):
    """A curve whose log rate is a sum of basis functions, which add up to 1. It can also carry a varying effect."""

    @abstractmethod
    def labels(self) -> tuple[str, ...]: ...

    @abstractmethod
    def basis(self, times: np.ndarray) -> np.ndarray: ...


class Baseline(ABC):
    """The choice of a baseline, before it has seen data."""

    @abstractmethod
    def place(self, exposure: Exposure) -> Curve: ...

    @abstractmethod
    def in_words(self) -> str:
        """What goes before "baseline" in a paper's methods, such as "a Weibull"."""

    def place_strata(self, exposure: Exposure, strata: Mapping[str, np.ndarray]) -> Curve | None:
        """A curve for strata with these event times, if they cannot simply share the curve that `place` makes."""
        return None

    @abstractmethod
    def prior_rules(self, defaults: Defaults = DEFAULTS) -> dict[str, str]:
        """Each parameter's default prior, in words that need no data."""


def level_rule(defaults: Defaults, exposure: Exposure | None = None) -> str:
    centre = f"{exposure.log_crude_rate:.3g}" if exposure else "log crude rate"
    return f"Normal({centre}, {defaults.level_sd:g}) at the mean covariates"


def levels_rule(defaults: Defaults, exposure: Exposure | None = None) -> str:
    return f"a common level, {level_rule(defaults, exposure)}, plus Normal(0, {defaults.wiggle_sd:g}) each"


def log_rates(exposure: Exposure, *widths: Any, **options: Any) -> Part:
    """The parameter log_rate as one normal part, by default around the crude rate at the mean covariates."""
    options = {"offset": exposure.log_crude_rate, "links": exposure.links, **options}
    return part(f"{exposure.process}_log_rate", REAL, "Normal", 0.0, *widths, **options)


def level(exposure: Exposure, offset: float = 0.0, where: str = "", **links: float) -> Parameter:
    """The single log rate of a parametric baseline."""
    leaning = exposure.links | {f"{exposure.process}_{key}": np.array([weight]) for key, weight in links.items()}
    piece = log_rates(exposure, exposure.defaults.level_sd, offset=exposure.log_crude_rate + offset, links=leaning)
    return Parameter(piece.name, None, (piece,), (level_rule(exposure.defaults, exposure) + where,), nuisance=True)


def levels(exposure: Exposure, labels: Sequence[str]) -> Parameter:
    """Log rates that share a level, so that more of them do not tighten its prior."""
    widths = np.full(len(labels), exposure.defaults.wiggle_sd)
    widths[0] = np.sqrt(exposure.defaults.wiggle_sd**2 + len(labels) * exposure.defaults.level_sd**2)
    piece = log_rates(exposure, widths, basis=scipy.linalg.helmert(len(labels), full=True).T)
    return Parameter(piece.name, tuple(labels), (piece,), (levels_rule(exposure.defaults, exposure),), nuisance=True)


def checked_knots(knots: Any, intervals: int | None) -> tuple[float, ...] | None:
    if intervals is not None:
        require_count("intervals", intervals, 1, limits.KNOTS + 1)
    if knots is None:
        return None
    if intervals is not None:
        raise ModelError("Give knots or intervals, not both.")
    try:
        times = np.asarray(knots, dtype=float)
    except (TypeError, ValueError):
        times = np.array(np.nan)
    if times.ndim != 1 or not np.isfinite(times).all():
        raise ModelError(f"knots must be a list of times, not {knots!r}. To ask for a number of them, use intervals=.")
    if len(times) > limits.KNOTS:
        raise ModelError(f"{len(times):,} knots are more than the limit of {limits.KNOTS}. Use fewer, or Breslow().")
    if (np.diff(times) <= 0).any():
        raise ModelError(f"knots must increase, with no repeats: {listing(times, 12)}.")
    return tuple(times.tolist())


def edges(exposure: Exposure, knots: Sequence[float] | None, intervals: int) -> np.ndarray:
    """The ends of the data's range with the interior knots between them."""
    if knots is None:
        events = np.sort(exposure.event_times)
        if intervals > 1 and not len(events):
            raise ModelError(
                f"The data have no event of the {exposure.process} hazard, so it cannot be estimated. Check the codes "
                "of its column, or leave that hazard out. To simulate from it instead, give its baseline's knots."
            )
        inner = np.quantile(events, np.arange(1, intervals) / intervals) if intervals > 1 else np.empty(0)
        inner = inner[inner > exposure.start]
        # Ties can leave an interval empty; such a knot is left out.
        before, first = np.unique(np.searchsorted(events, inner, side="right"), return_index=True)
        knots = inner[first][before < len(events)].tolist()
    outside = [knot for knot in knots if not exposure.start < knot < exposure.end]
    if outside:
        raise ModelError(
            f"The {exposure.process} baseline's knots {listing(outside)} are not inside the data's range, "
            f"{exposure.start:g} to {exposure.end:g}. Give interior knots only, in the unit of the data's time."
        )
    return np.array([exposure.start, *knots, exposure.end])


def time_labels(times: np.ndarray) -> list[str]:
    """Short spellings that tell these increasing times apart, to a thousandth of their usual spacing."""
    tolerance = np.median(np.diff(times)) / 1000 if len(times) > 1 else np.inf
    for digits in range(4, 18):
        labels = [np.format_float_positional(t, digits, fractional=False, trim="-") for t in times]
        if len(set(labels)) == len(labels) and np.abs(np.array(labels, dtype=float) - times).max() <= tolerance:
            break
    return labels
