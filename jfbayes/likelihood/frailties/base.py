"""What a frailty distribution gives the likelihoods and predictions, from the log density of w = log u.

See "The frailty likelihood" in docs/methods.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from jfbayes.likelihood import quadrature, rejection
from jfbayes.likelihood.arrays import ZERO, Array, Values, namespace, take
from jfbayes.likelihood.defaults import Defaults
from jfbayes.likelihood.integrand import TINY, Integrand, NoiseTable
from jfbayes.likelihood.parameters import REAL, VARIANCE, Parameter, Part, part, scalar
from jfbayes.likelihood.quadrature import STANDARD, Rule

SMALLEST_VARIANCE = 1e-10  # A floor: below it, rounding error would swamp the integrand.
_LOG_ZERO = -1e4

ByProcess = Mapping[str, Array]


class History(NamedTuple):
    """What a record says about frailty. A process that is left out has 0."""

    counts: ByProcess
    totals: ByProcess  # Cumulative rates at a frailty of 1.

    def plus(self, counts: ByProcess | None = None, totals: ByProcess | None = None) -> "History":
        def add(old: ByProcess, more: ByProcess | None) -> ByProcess:
            return {**old, **{name: old[name] + x if name in old else x for name, x in (more or {}).items()}}

        return History(add(self.counts, counts), add(self.totals, totals))

    def each(self, change: Callable[[Array], Array]) -> "History":
        return History(*({name: change(value) for name, value in side.items()} for side in self))

    def of(self, subjects: Array | None) -> "History":
        return self if subjects is None else self.each(lambda column: take(column, subjects))

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(np.shape(value) for side in self for value in side.values()))


class Loading(NamedTuple):
    """How a process takes the frailty: as u to a power that is `known` before fitting, or is in the vector gamma."""

    process: str
    known: float | None
    element: int | None = None  # None where gamma is a scalar.
    has_own_power: bool = False  # A drop-out's power is a parameter of its own, so that it changes nothing about gamma.

    @property
    def parameter(self) -> str:
        return f"{self.process}_gamma" if self.has_own_power else "gamma"


class FrailtyNodes(NamedTuple):
    """A frailty distribution as points. Arrays lead with two axes: the second frailty's nodes, and the first's."""

    effects: tuple[np.ndarray, ...]
    log_weights: np.ndarray  # They add up to K.


def log_of(total: Array) -> Array:
    xp = namespace(total)
    return xp.where(total > 0, xp.log(total + TINY), _LOG_ZERO)


def variance(name: str, width: float, kind: type[Part] = Part) -> Parameter:
    """Gamma(1/2, 1 / (2 width**2)) on a variance is HalfNormal(width) on its square root."""
    parameter = scalar(name, VARIANCE, "Gamma", 0.5, 0.5 / width**2, scale=0.7, kind=kind)
    return parameter._replace(default=(f"{parameter.default[0]}, which is HalfNormal({width:g}) on its square root",))


def powers(loadings: Sequence[Loading], defaults: Defaults) -> list[Parameter]:
    """The parameter gamma, which has an element for each of these, and then those with powers of their own."""
    found, words = [], (f"Normal(0, {defaults.power_sd:.3g})",)
    for name in sorted(dict.fromkeys(each.parameter for each in loadings), key=lambda name: name != "gamma"):
        first, *_ = sharing = [each for each in loadings if each.parameter == name]
        labels = None if first.element is None else tuple(each.process for each in sharing)
        piece = part(name, REAL, "Normal", np.zeros(len(sharing)), defaults.power_sd)
        label = f"gamma[{first.process}]" if first.has_own_power else None
        found.append(Parameter(name, labels, (piece,), words, needs="theta", label=label))
    return found


@dataclass(frozen=True)
class Frailty(ABC):
    """A frailty distribution at given parameter values. The first process takes u itself."""

    values: Values
    loadings: tuple[Loading, ...]
    dimensions: ClassVar[int] = 1

    @classmethod
    def parameters(cls, loadings: Sequence[Loading], defaults: Defaults) -> list[Parameter]:
        return [variance("theta", defaults.frailty_sd), *powers(loadings[1:], defaults)]

    @abstractmethod
    def density(self) -> tuple[Integrand, Array]:
        """The log density of w, and the constant to add to it."""

    @property
    def theta(self) -> Array:
        return namespace(self.values).maximum(abs(self.values["theta"]), SMALLEST_VARIANCE)

    @property
    def spread(self) -> Array | None:
        """The variance, given u, of the last process's log frailty, unless that is a function of u."""
        return None

    def power(self, process: str) -> Array | float:
        (loading,) = (each for each in self.loadings if each.process == process)
        if loading.known is not None:
            return loading.known
        power = self.values[loading.parameter]
        return power if loading.element is None else power[loading.element]

    def log_multiplier(self, process: str, effects: Array | Sequence[Array]) -> Array | float:
        """What these log frailties add to a process's log rate."""
        return self.power(process) * effects[0]

    def _sum(self, amounts: ByProcess, known: float) -> Array:
        names = [each.process for each in self.loadings if each.known == known]
        return sum((amounts[name] for name in names if name in amounts), ZERO)

    def _cumulative_hazard_terms(self, *amounts: ByProcess) -> list[str]:
        """The processes whose power is not known to be 0 or 1, each of which costs a term of the integrand."""
        named = {name for some in amounts for name in some}
        return [each.process for each in self.loadings if each.known not in (0.0, 1.0) and each.process in named]

    def integrand(self, history: History) -> tuple[Integrand, Array]:
        """The log of K's integrand in w, and the constant to add to it."""
        (f, constant), (counts, totals) = self.density(), history
        hazards = self._cumulative_hazard_terms(totals)
        rate, xp = self._sum(totals, 1.0), namespace(self.values, history)
        linear = sum((self.power(name) * count for name, count in counts.items()), f.linear)
        # With an event, a total of 0 has underflowed, and a far lower level would overstate the integral.
        levels = tuple(log_of(totals[name] + TINY * counts.get(name, 0.0)) for name in hazards)
        whole_rate, powers = xp.broadcast_to(f.rate + rate, history.shape), tuple(map(self.power, hazards))
        return Integrand(linear, f.precision, whole_rate, levels, powers), constant - rate - self._sum(totals, 0.0)

    def log_k(self, history: History, rule: Rule = STANDARD, needed: Array | None = None) -> Array:
        """log E[the product over processes of m**count * exp(-total * m)], where m is the process's multiplier."""
        f, constant = self.integrand(history)
        return constant + quadrature.log_integral(f, self.spread, rule, needed)

    def log_at_least_one(self, window: ByProcess, history: History, rule: Rule = STANDARD) -> Array:
        """log_k with the chance of an event in the window as a factor. A difference of two would lose digits."""
        xp = namespace(self.values, window)
        w, log_weight = self._weighted_nodes(history.plus(*self.no_history(History({}, window).shape)), _wide(rule))
        peak = log_weight.max(axis=0)
        mean = sum(total * xp.exp(xp.minimum(self.power(name) * w, 100.0)) for name, total in window.items())
        return peak + xp.log((xp.exp(log_weight - peak) * -xp.expm1(-mean)).sum(axis=0) + TINY)

    def no_history(self, shape: int | tuple[int, ...]) -> History:
        """A history of this shape that says nothing."""
        return History({}, {self.loadings[0].process: np.zeros(shape)})

    def _table(self, rule: Rule = STANDARD) -> NoiseTable | None:
        return None if self.spread is None else quadrature.tabulate(self.spread, rule)

    def _weighted_nodes(self, history: History, rule: Rule) -> tuple[Array, Array]:
        f, constant = self.integrand(history)
        table = self._table()
        w, width = quadrature.grid(f, rule, table).nodes(rule.nodes)
        return w, constant + f.terms(w, table)[0] + namespace(width).log(width)

    def nodes(self, history: History, rule: Rule) -> FrailtyNodes:
        """The distribution given each of a vector of histories. The parameters may be such vectors too."""
        w, log_weights = self._weighted_nodes(history, rule)
        return FrailtyNodes((w[None],), log_weights[None])

    def multipliers_at_nodes(
        self, history: History, rule: Rule, processes: Iterable[str]
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The `nodes`' log weights, and at each node the factor on each of these processes' rates."""
        effects, log_weights = self.nodes(history, rule)
        logs = {name: np.minimum(self.log_multiplier(name, effects), 100.0) for name in processes}
        return log_weights, {name: np.broadcast_to(np.exp(log), log_weights.shape) for name, log in logs.items()}

    def log_rate_sd(self) -> float:
        """The largest sd that the frailty gives a log rate. The larger, the faster survival falls between nodes."""
        if not self.dimensions:
            return 0.0
        spreads = [np.sqrt(self.theta) * np.abs(self.power(loading.process)) for loading in self.loadings]
        return float(np.nan_to_num(np.nanmax(spreads)))

    def draw(self, rng: np.random.Generator, history: History) -> np.ndarray:
        """Exact draws of the log frailties, (dimensions, subjects), given each subject's history."""
        return rejection.draw(rng, self.integrand(history)[0], self._table())[None]

    def draw_quickly(self, rng: np.random.Generator, history: History) -> np.ndarray:
        """As `draw`, for a caller whose seeded results may differ between releases."""
        return self.draw(rng, history)

    def latent(self, noise: Array, history: History) -> tuple[Array, Array]:
        """The log frailties, and the log density of the `noise` that stands for them.

        The noise is placed by a rough guess at each subject's posterior, which frees it from theta, and bent
        by a softplus, which turns the posterior's steep exponential side into a parabola.
        """
        xp, (counts, totals) = namespace(self.values, noise), history
        hazards = [
            (self.power(name), counts.get(name, 0.0), totals[name]) for name in self._cumulative_hazard_terms(totals)
        ]
        shape = 1 / self.theta + self._sum(counts, 1.0)
        centre = xp.log(shape / (1 / self.theta + self._sum(totals, 1.0)))
        shape = shape + sum(power**2 * count for power, count, _ in hazards)
        stiffness = shape + sum(power**2 * total for power, _, total in hazards)
        centre = centre + sum(power * (count - total) for power, count, total in hazards) / stiffness
        width = xp.sqrt(1 / shape)
        soft = xp.logaddexp(0.0, 0.7 * width * noise[0])
        w = centre + 2 * xp.log(soft / np.log(2.0))
        log_jacobian = xp.log(1.4 * width / soft) + 0.7 * width * noise[0] - soft
        f, constant = self.density()
        return w[None], constant + f.terms(w, None)[0] + log_jacobian


def _wide(rule: Rule) -> Rule:
    """A wider and finer rule, for callers who weight the right tail more than the integrand does."""
    return Rule(4 * rule.nodes, rule.drop + 15)
