"""What a linked model hands to the prediction engine: points of the random effects, and the rates at them."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from jfbayes.data.spans import Spans
from jfbayes.families.linked.bound import BoundJoint
from jfbayes.families.linked.likelihood.affine import Affine
from jfbayes.families.linked.likelihood.record_terms import LikelihoodTerms
from jfbayes.families.linked.markers import measurements
from jfbayes.families.linked.markers.bound import BoundMarker
from jfbayes.families.linked.paths import CovariatePaths
from jfbayes.families.linked.posterior import EffectsPosterior, PosteriorInputs
from jfbayes.hazards.likelihood.mixture import RecordMixture
from jfbayes.interface.curves import Batch, Curves
from jfbayes.interface.time_grid import Resolution, TimeGrid
from jfbayes.likelihood.arrays import Quantity, Values
from jfbayes.likelihood.frailties import FAMILIES
from jfbayes.prediction.cell import Read, ReadingTerm
from jfbayes.prediction.counts import CountPredictor
from jfbayes.prediction.engine import NODES
from jfbayes.prediction.occupancy import StatePredictor
from jfbayes.prediction.passes import Pass, SeriesSource, at_wanted
from jfbayes.prediction.people import People, State
from jfbayes.prediction.rates import Nodes, Rates, Series
from jfbayes.tables.columns import fold

_LARGEST = 70.0  # Of an exponent, in single precision.
_RECORD = 50  # About how many terms a subject's record has.

Linear = Callable[[Values], Affine]


class _Points(NamedTuple):
    """A batch's points of the random effects. Draws with fewer points than the most have some of no weight."""

    x: np.ndarray  # (draws, 1 + axes, points), with a 1 first.
    terms: list[np.ndarray]  # For each linear function, (draws, times, people, 1 + axes).
    posteriors: list[EffectsPosterior]


class LinkedRates(Rates):
    study: BoundJoint

    def __init__(self, study: BoundJoint, people: People) -> None:
        super().__init__(study, people)
        self.unseen += tuple(
            f"{n}_unseen" for n, marker in study.trajectories.items() if marker.in_new_centre(people.frame)
        )
        self.error = 1e-4 if len(study.effect_labels()) <= 2 else 2.5e-4
        self._linears: list[Linear] = []
        self._order, self._times = 1 if people.resolution.second_order else 2, 0  # Nodes in each cell, and in all.
        if people.past is None:  # The markers' covariates, by whether people have left.
            linked = [marker for name in people.processes(study) for _, marker in study.hazards[name].links.values()]
            either = (False, True) if people.leaving and people.leaving.frame is not None else (False,)
            self._paths = {left: _paths(study, people.in_state(State(left=left)), linked) for left in either}
        else:
            self._paths = {
                False: measurements.paths_of(study.spec, people.past.records.data._of_subjects(people.past.subject))
            }
        self._survived = {name: self._since_origin(name) for name in self.survived}

    def _since_origin(self, process: str) -> Linear:
        origin, breaks = np.array([[self.study.origin]]), np.append(self.joints(process), self.people.breaks)
        return self.cells(
            process, TimeGrid.dense(origin, self.people.start, breaks, Resolution(second_order=True)).times, State()
        )

    def _inputs(self, values: Values) -> PosteriorInputs:
        if (past := self.people.past) is not None:
            return PosteriorInputs.of(past.likelihood, values, past.subject)
        exact, mixture = (
            self.study.exact,
            RecordMixture(log_odds=None if self.cure is None else self.cure @ values["cure"]),
        )
        terms = LikelihoodTerms({name: term(values) for name, term in self._survived.items()}, mixture=mixture)
        frailty = exact.frailty(values) if self.people.frailty is None else FAMILIES[None](values, ())
        return PosteriorInputs(exact.prior(values, self.people.size), terms, frailty)

    def joints(self, process: str) -> np.ndarray:
        """The rate's joints, and the times at which a link feels a change of covariates that is still to come."""
        hazard, changes = self.study.hazards[process], self._paths[False].changes
        felt = np.add.outer(changes.imag, hazard.delays)
        if self.people.past is not None:
            felt = felt[felt > np.broadcast_to(self.people.start, (self.people.size, 1))[changes.real.astype(int)]]
        return np.union1d(np.append(hazard.joints + self.zero(process)[0], hazard.marker_breaks), felt)

    def size(self) -> float:
        effects = len(self.study.effect_labels())
        points = min(self.people.resolution.nodes or np.inf, 24 * 6 ** (effects - 1), 2000)
        return points * (20.0 if self.study.frail and not self.people.frailty else 1)

    def work(self) -> float:
        return self.people.size * (self._times / 2 + (_RECORD if self.people.past is not None else 0))

    def _at_frailty(self, process: str, linear: Linear) -> Linear:
        if self.people.frailty is None:
            return linear
        log = np.log(self.people.frailty[0])

        def shifted(values: Values) -> Affine:
            predictor = linear(values)
            return predictor._replace(level=predictor.level + self.study.exact.frailty(values).power(process) * log)

        return shifted

    def growth(
        self, process: str, states: list[State], since: np.ndarray, times: np.ndarray, zero: np.ndarray | None = None
    ) -> Quantity:
        """A given frailty is part of every rate here, and not among the nodes' multipliers."""
        growth, frailty = super().growth(process, states, since, times, zero), self.people.frailty
        if frailty is None:
            return growth
        return lambda values: growth(values) * frailty[0] ** self.study.exact.frailty(values).power(process)

    def _zero_of(self, process: str, person: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.zero(process), (self.people.size, 1))[person, 0]

    def cells(self, process: str, edges: np.ndarray, state: State) -> Linear:
        """The log of rate times width, at the nodes between each person's row of `edges`."""
        count, row = self.people.size, self.people.row_at(edges[:, 1:]).T.ravel()
        edges, person = np.broadcast_to(edges, (count, edges.shape[1])), np.arange(len(row)) % count
        spans = Spans(person, row, edges.T[:-1].ravel(), edges.T[1:].ravel(), self._zero_of(process, person))
        hazard, paths = self.study.hazards[process], self._paths[state.left]
        rates = cache(
            lambda: hazard.at_nodes(paths, self.covariates(process, state).take(row), spans, self._order).by_subject(
                count
            )
        )
        return self._at_frailty(process, lambda values: rates().affine(values))

    def at_points(self, linear: Linear) -> Series:
        """A rate at the effects' points, in single precision, which is much faster, and far finer than the rules."""
        place = len(self._linears)
        self._linears.append(linear)

        def series(batch: Batch, points: range) -> np.ndarray:
            x, terms, _ = self._points(batch)
            of_link = terms[place].transpose(1, 0, 3, 2)
            return (x[:, :, points.start : points.stop].swapaxes(1, 2) @ of_link).transpose(0, 2, 1, 3)

        return series

    def cumulative(self, process: str, state: State, grid: TimeGrid) -> Series:
        edges, places = grid.times, None
        if not grid.graded:
            breaks = np.append(self.joints(process), self.people.breaks)
            finer = TimeGrid.dense(
                edges[:, :1], edges[:, 1:], breaks, self.people.resolution._replace(second_order=True)
            )
            edges, places = finer.times, np.insert(finer.wanted.T, 0, 0, axis=0)
        exponents = self.at_points(self.cells(process, edges, state))
        self._times += self._order * edges.shape[1]

        def series(batch: Batch, points: range) -> np.ndarray:
            rates = _exp(exponents(batch, points))
            totals = np.empty((len(rates) // self._order + 1, *rates.shape[1:]))
            totals[0], totals[1:] = 0.0, rates if self._order == 1 else rates[::2] + rates[1::2]
            for cell in range(2, len(totals)):  # cumsum is several times slower along a first axis.
                totals[cell] += totals[cell - 1]
            if places is None:
                return totals
            return (
                totals[places[:, 0]] if places.shape[1] == 1 else np.take_along_axis(totals, places[:, None, None], 0)
            )

        return series

    def rate(self, process: str, state: State, times: np.ndarray) -> Series:
        count, row = self.people.size, self.people.row_at(times).T.ravel()
        column = np.broadcast_to(times, (count, times.shape[1])).T.reshape(-1, 1)
        rows, zero = (
            self.covariates(process, state).take(row),
            self._zero_of(process, person := np.arange(len(row)) % count),
        )
        rates = self.study.hazards[process].at(self._paths[state.left], rows, person, column - zero[:, None], zero)
        exponents = self.at_points(self._at_frailty(process, rates.by_subject(count).affine))
        return lambda batch, points: _exp(exponents(batch, points))

    def _points(self, batch: Batch) -> _Points:
        def place() -> _Points:
            posteriors, terms = [], []
            for values in batch.draws:
                wanted = [linear(values) for linear in self._linears]
                posteriors.append(
                    posterior := EffectsPosterior.of(self._inputs(values), wanted, self.people.resolution.nodes)
                )
                along = (linear_term.along(posterior.axes) for linear_term in wanted)
                terms.append(
                    [np.stack([projected.level, *projected.slopes], axis=-1, dtype=np.float32) for projected in along]
                )
            most = max(len(fitted.points.x) for fitted in posteriors)
            x = np.ones((len(batch), 1 + posteriors[0].points.x.shape[1], most), np.float32)
            for coordinates, posterior in zip(x, posteriors, strict=True):
                coordinates[1:, : len(posterior.points.x)] = posterior.points.x.T
            return _Points(x, [np.stack(term) for term in zip(*terms, strict=True)], posteriors)

        return batch.shared((self, len(self._linears)), place)

    def nodes(self, batch: Batch) -> Iterator[Nodes]:
        x, _, posteriors = self._points(batch)
        names, most = list(self.study.hazards), x.shape[-1]

        def weigh() -> list[np.ndarray]:
            """The weights, and then each process's multipliers: (frailty's nodes, points, draws, people)."""
            count = max(posterior.frailty_nodes() for posterior in posteriors)
            found = np.zeros((1 + len(names), count + (self.cure is not None), most, len(batch), self.people.size))
            for draw, posterior in enumerate(posteriors):
                for rows, part in posterior.blocks():
                    for whole, rule in zip(found, part.nodes(names, count), strict=True):
                        whole[:, : len(posterior.points.x), draw, rows] = rule
            return list(found)

        weights, *multipliers = batch.shared((self, len(self._linears), "weights"), weigh)
        for first in range(0, most, NODES):
            points = range(first, min(first + NODES, most))
            for part in (np.s_[node, first : points.stop] for node in range(len(weights))):
                yield Nodes(weights[part], {n: m[part] for n, m in zip(names, multipliers, strict=True)}, points)


def _exp(exponents: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(exponents, -_LARGEST, _LARGEST, out=exponents), out=exponents)


class LinkedPredictor(CountPredictor):
    rates: LinkedRates

    def overhead(self) -> float:
        """Each draw's points are placed in NumPy, and its rates at them evaluated there."""
        return 7e5 + 2 * self.work()

    def trajectory(self, times: np.ndarray, marker: str, survivors: bool) -> Curves:
        if survivors:
            run = self._levels(times, ())
        elif self.people.leaving is not None:  # Nobody dies, but people still have events and leave.
            run = self._system(self.grid(times, ()), (), self._starts)
            run.moves = tuple(tuple(move for move in moves if move.to is not None) for moves in run.moves)
            self._passes[marker, run] = run
        else:
            run = self._passes.setdefault(
                marker, Pass(TimeGrid.through(self.start, times), self.people.size, self._starts)
            )
            run.moves = ((),) * len(self.space.order)

        def mean_in(state: State) -> int:
            left = state.left and self.people.leaving is not None and self.people.leaving.frame is not None
            return run.series(
                (marker, left), lambda: SeriesSource(at_wanted(self._means(marker, times, left), run.grid), None)
            )

        total = run.read([ReadingTerm(Read.END, place, mean_in(state)) for place, state in enumerate(self.space.order)])
        alive = run.read(ReadingTerm(Read.END, place) for place in range(len(run.moves)))
        return lambda batch: np.stack([total.at(batch) / alive.at(batch), alive.at(batch)])

    def _means(self, name: str, times: np.ndarray, left: bool) -> Series:
        """A marker's mean at each point. The instant of a change in a Schedule belongs to the row before."""
        joint, count = self.rates.study, self.people.size
        marker = joint.trajectories[name]
        paths = _paths(joint, self.people.in_state(State(left=left)), [marker])
        bases = marker.path.value(paths, np.arange(count), np.broadcast_to(times, (count, times.shape[1])), before=True)
        slopes = np.zeros((len(joint.effect_labels()), *bases.random.T.shape[1:]))
        # On a scale like a log rate's, by which the rule is chosen.
        slopes[marker.effects] = bases.random.T / marker.spread
        scaled = self.rates.at_points(lambda values: Affine(bases.level(values, name).T / marker.spread, slopes))

        def means(batch: Batch, points: range) -> np.ndarray:
            by_draw = {key: draws[:, None] for key, draws in batch.stack.items()}
            return marker.response(by_draw).mean(scaled(batch, points).astype(float) * marker.spread)

        return means


class LinkedStatePredictor(StatePredictor, LinkedPredictor):
    """The same, for people who move between states."""

    rates: LinkedRates


def _paths(study: BoundJoint, people: People, markers: Sequence[BoundMarker]) -> CovariatePaths:
    """A plan may change only those of the markers' covariates whose changes the fit has seen."""
    free, given = set(map(fold, study.changing)), set(map(fold, people.frame.columns))
    columns = [column for marker in markers for column in marker.covariates]
    columns += [marker.centre.name for marker in markers if marker.centre and fold(marker.centre.name) in given]
    first = people.steady([column for column in columns if fold(column) not in free], "a marker's formula")
    if people.changes is None or free.isdisjoint(map(fold, columns)):
        return CovariatePaths(first)
    (owner, since), later = people.changes, ~people.changes.opens
    return CovariatePaths(people.frame, owner[later] + 1j * since[later])
