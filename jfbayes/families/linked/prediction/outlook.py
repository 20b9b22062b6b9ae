"""What lies ahead under a linked model, as a mean over the random effects and the frailty.

Population curves and individual forecasts are the same calculation: the former have no past but having lived.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from jfbayes.data.spans import Spans
from jfbayes.families.linked.bound import BoundJoint
from jfbayes.families.linked.bound_hazard import Table
from jfbayes.families.linked.likelihood.affine import Affine
from jfbayes.families.linked.prediction.effect_nodes import Belief, Known, some
from jfbayes.interface.curves import POPULATION, Outlook
from jfbayes.interface.time_grid import TimeGrid
from jfbayes.likelihood.arrays import Quantity, Values

_ORDER = 2  # Nodes in each cell of a time grid.
_LARGEST = 70.0  # Of an exponent, in single precision.
_CELLS = 500_000  # Points times nodes times people that are held at once.
_AT = "/at"  # No hazard has a slash in its name.

Linear = Callable[[Values], Affine]
Particles = Iterator[tuple[np.ndarray, dict[str, Any]]]
# From terms at each point as (times, people, points), the particles, and which people these are.
Mean = Callable[[dict[str, np.ndarray], Particles, slice], np.ndarray]


class People(NamedTuple):
    tables: Mapping[str, Table]  # With one row each.
    start: np.ndarray  # A column, or one value for all.
    known: Callable[[Values], Known]
    paths: Any = None  # The population's mortality, if it counts.
    frailty: float = 1.0  # A given one.
    spent: Mapping[str, np.ndarray] = {}  # Who has had each once-only event already.


def cells(study: BoundJoint, name: str, people: People, edges: np.ndarray) -> Linear:
    """A process's log rate times width, at the nodes between each person's row of `edges`."""
    hazard, count = study.hazards[name], len(edges)
    row = np.tile(np.arange(count), edges.shape[1] - 1)
    spans = Spans(row, row, edges.T[:-1].ravel(), edges.T[1:].ravel(), np.zeros(len(row)))
    rates = hazard.over(people.tables[name], spans, _ORDER)
    return lambda values: _at_frailty(study, name, people, values, rates.by_subject(values, count))


def _at_frailty(study: BoundJoint, name: str, people: People, values: Values, own: Affine) -> Affine:
    return own._replace(level=own.level + study.likelihood.frailty(values).power(name) * np.log(people.frailty))


def _at(own: Affine, points: np.ndarray) -> np.ndarray:
    """(times, people, points), in single precision: it is much faster, and far finer than the rules."""
    terms = np.stack([own.level, *own.slopes], axis=-1, dtype=np.float32)
    return terms @ np.vstack([np.ones(len(points)), points.T], dtype=np.float32)


def _cumulative(exponents: np.ndarray) -> np.ndarray:
    """At the edges of the cells."""
    rates = np.exp(np.clip(exponents, -_LARGEST, _LARGEST, out=exponents), out=exponents)
    steps = sum((rates[node::_ORDER] for node in range(1, _ORDER)), rates[::_ORDER])
    totals = np.zeros((len(steps) + 1, *steps.shape[1:]))
    for cell, step in enumerate(steps):  # cumsum is several times slower along a first axis.
        np.add(totals[cell], step, out=totals[cell + 1])
    return totals


def _hazard(totals: Mapping[str, np.ndarray], multipliers: Mapping[str, np.ndarray]) -> Any:
    return reduce(np.add, [multipliers[name].T * total for name, total in totals.items()] or [0.0])


class LinkedOutlook(Outlook):
    def __init__(self, study: BoundJoint, people: People) -> None:
        self.study, self.people, self.start = study, people, people.start
        self.frame = next(iter(people.tables.values())).people
        self.unseen = tuple(
            f"{n}_unseen" for n, h in study.hazards.items() if h.bound.in_new_centre(people.tables[n].rows).any()
        )

    def _across(self, times: np.ndarray) -> np.ndarray:
        return np.broadcast_to(times, (len(self.frame), times.shape[1]))

    def grid(self, times: np.ndarray, processes: Sequence[str]) -> TimeGrid:
        return self._grid(self.start, times, processes)

    def _grid(self, start: np.ndarray, times: np.ndarray, processes: Sequence[str]) -> TimeGrid:
        return TimeGrid(start, times, np.unique(np.concatenate([[], *(self.study.hazards[n].cuts for n in processes)])))

    def _background(self, times: np.ndarray) -> np.ndarray:
        """The population's cumulative hazard since the start, or 0 if it does not count."""
        if (paths := self.people.paths) is None:
            return np.zeros(self._across(times).shape)
        return paths.cumulative(self._across(times)) - paths.cumulative(self._across(self.start))

    def _averaged(self, terms: Mapping[str, Linear], mean: Mean) -> Quantity:
        def quantity(values: Values) -> np.ndarray:
            linear = {name: term(values) for name, term in terms.items()}
            belief, found = Belief.of(self.people.known(values), list(linear.values())), []
            width = _CELLS // (len(belief.points.x) * max(len(own.level) for own in linear.values()))
            for rows, part in belief.blocks(max(width, 1)):
                at = {name: _at(some(own, rows).along(part.axes), part.points.x) for name, own in linear.items()}
                found.append(mean(at, part.particles(list(self.study.hazards)), rows))
            return np.concatenate(found, axis=-1).swapaxes(-1, -2)

        return quantity

    def _among_the_living(self, times: np.ndarray, names: Sequence[str], term: Linear | None, value: Any) -> Quantity:
        """The chance of coming through these processes; then, if there is a `term`, that times its `value`."""
        grid = self._grid(self._across(self.start), self._across(times), names)
        edges = grid.times[:, ::2]
        wanted = grid.at_wanted(np.broadcast_to(np.arange(edges.shape[1]), edges.shape), 1).T
        terms = {name: cells(self.study, name, self.people, edges) for name in names}

        def mean(at: dict[str, np.ndarray], particles: Particles, rows: slice) -> np.ndarray:
            edge = wanted[:, rows]
            totals = {name: _cumulative(at[name])[edge, np.arange(edge.shape[1])] for name in names}
            found = np.zeros((2 + bool(term), *edge.shape))
            for weights, multipliers in particles:
                weights = np.ascontiguousarray(weights.T)
                living = np.exp(-_hazard(totals, multipliers)) if names else np.ones(weights.shape)
                found[0] += np.vecdot(np.ones(weights.shape), weights)
                found[1] += np.vecdot(living, weights)
                if term:
                    found[2] += np.vecdot(living * value(at[_AT].astype(float), multipliers), weights)
            return found[1:] / found[0]  # So that survival starts at exactly 1.

        return self._averaged(terms | ({_AT: term} if term else {}), mean)

    def survival(self, times: np.ndarray, events: Sequence[str] = ()) -> Quantity:
        living = self._among_the_living(times, [*events, *self.study.causes], None, None)
        spared = np.exp(-self._background(times))
        return lambda values: np.minimum(living(values)[0], 1.0) * spared

    def _given_alive(self, living: Quantity, spared: Any, other: Any = 0.0) -> Quantity:
        def quantity(values: Values) -> np.ndarray:
            chance, total = living(values)
            return np.stack([total / chance + other, chance * spared])

        return quantity

    def hazard(self, times: np.ndarray, process: str) -> Quantity:
        study, people, row = self.study, self.people, np.arange(len(self.frame))
        rates = study.hazards[process].at(people.tables[process], row, row, self._across(times))
        living = self._among_the_living(
            times,
            [*[process] * (process in study.once), *study.causes],
            lambda values: _at_frailty(study, process, people, values, rates.by_subject(values, len(row))),
            lambda exponent, multipliers: multipliers[process].T * np.exp(exponent),
        )
        other = people.paths.rate(self._across(times)) if people.paths is not None and process == study.excess else 0.0
        return self._given_alive(living, np.exp(-self._background(times)), other)

    def trajectory(self, times: np.ndarray, marker: str, survivors: bool) -> Quantity:
        own = self.study.trajectories[marker]
        fixed, random = own.value(self.frame, np.arange(len(self.frame)), self._across(times))
        slopes = np.zeros((len(self.study.effect_labels()), *random.T.shape[1:]))
        slopes[own.effects] = random.T / own.spread  # On a scale like a log rate's, by which the rule is chosen.
        living = self._among_the_living(
            times,
            self.study.causes if survivors else (),
            lambda values: Affine((fixed @ values[marker]).T / own.spread, slopes),
            lambda m, _: own.response.mean(m * own.spread),
        )
        return self._given_alive(living, np.exp(-self._background(times)) if survivors else 1.0)

    def _flow(self, times: np.ndarray, counted: Sequence[str], exits: Sequence[str]) -> Quantity:
        """The expected number of the `counted` outcomes before any of the `exits`.

        In each cell the rates are taken to keep their proportions, which is sound however large they are.
        """
        names = [name for name in dict.fromkeys([*counted, *exits]) if name != POPULATION]
        grid = self._grid(self._across(self.start), self._across(times), names)
        background = self._background(grid.times).T[..., None]

        def mean(at: dict[str, np.ndarray], particles: Particles, rows: slice) -> np.ndarray:
            totals = {name: _cumulative(at[name]) for name in names} | {POPULATION: background[:, rows]}
            found = np.zeros((2, *background[1:, rows, 0].shape))
            for weights, multipliers in particles:
                multipliers[POPULATION] = np.ones((1, 1))
                gone, count = (
                    _hazard({n: totals[n] for n in own}, multipliers) for own in ([*exits, POPULATION], counted)
                )
                living = weights.T * np.exp(-gone)
                for stride in (1, 2):
                    step = np.diff(gone[::stride], axis=0) + 1e-300
                    exposure = living[:-1:stride] * -np.expm1(-step) / step
                    found[stride - 1, ::stride] += (exposure * np.diff(count[::stride], axis=0)).sum(axis=-1)
            return found

        flows = self._averaged({name: cells(self.study, name, self.people, grid.times) for name in names}, mean)

        def quantity(values: Values) -> np.ndarray:
            found = flows(values)
            return grid.refined(lambda every: found[(every.step or 1) - 1][:, every])

        return quantity

    def incidence(self, times: np.ndarray, outcomes: Sequence[str], events: Sequence[str] = ()) -> Quantity:
        exits = [*events, *self.study.causes]
        if {*exits, *[POPULATION] * (self.people.paths is not None)} <= set(outcomes):
            survival = self.survival(times, events)
            return lambda values: 1 - survival(values)
        return self._flow(times, outcomes, exits)

    def mean_events(self, times: np.ndarray, event: str) -> Quantity:
        if event not in self.study.once:
            return self._flow(times, [event], self.study.causes)
        first, spent = self.incidence(times, [event], [event]), self.people.spent.get(event, np.zeros(1, bool))
        return lambda values: first(values) * ~spent[:, None]

    def cost(self, counting: bool) -> float:
        return 20.0 * (1 + 9 * self.study.frail)
