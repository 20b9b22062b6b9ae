"""Some people's rates under a `FrailtyModel`, and the nodes of their frailty, for the prediction engine."""

from functools import cache

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from jfbayes.hazards.study import HazardsStudy
from jfbayes.interface.curves import Batch
from jfbayes.interface.time_grid import TimeGrid
from jfbayes.likelihood.arrays import Quantity, Values
from jfbayes.likelihood.frailties import Frailty, History
from jfbayes.likelihood.quadrature import Rule
from jfbayes.prediction.engine import NODES
from jfbayes.prediction.people import People, State
from jfbayes.prediction.rates import Nodes, Rates, Series

_HUGE = 1e100


class FrailtyRates(Rates):
    def __init__(self, study: HazardsStudy, people: People) -> None:
        super().__init__(study, people)
        self._asked: dict[str, tuple[list[State], list[np.ndarray]]] = {name: ([], []) for name in study.hazards}
        self._all_asked, origin = cache(self._all_asked_now), np.array([[study.origin]])
        self._earlier = {name: self.growth(name, [State()], origin, people.start) for name in self.survived}

    def _all_asked_now(self, process: str, states: int, grids: int) -> Quantity:
        """A process's cumulative rates in one call a draw, since for a few rows the time goes in the calls."""
        subjects, times = self._asked[process]
        rows = max(map(len, times))
        joined = np.hstack([np.broadcast_to(each, (rows, each.shape[1])) for each in times])
        return self.growth(process, subjects, self.people.start, joined)

    def cumulative(self, process: str, state: State, grid: TimeGrid) -> Series:
        if (grid.times[:, :1] < self.people.start).any():
            growth = self.growth(process, [state], grid.times[:, :1], grid.times)
            return lambda batch, points: batch.shared(growth, lambda: _stacked(batch, growth))[0]
        states, grids = self._asked[process]
        if state not in states:
            states.append(state)
        same = [i for i, other in enumerate(grids) if np.array_equal(other, grid.times)] or [len(grids)]
        if same[0] == len(grids):
            grids.append(grid.times)
        first = sum(earlier.shape[1] for earlier in grids[: same[0]])

        def series(batch: Batch, points: range) -> np.ndarray:
            growth = self._all_asked(process, len(states), len(grids))
            whole = batch.shared(growth, lambda: _stacked(batch, growth))
            return whole[states.index(state), first : first + grid.times.shape[1]]

        return series

    def rate(self, process: str, state: State, times: np.ndarray) -> Series:
        subjects, rows, clock = (
            self.study.hazards[process].process,
            self.covariates(process, state),
            times - self.zero(process),
        )
        if self.people.changes is not None:
            held = self.people.row_at(times)
            rows, clock = rows.take(held.ravel()), np.broadcast_to(clock, held.shape).reshape(-1, 1)
        at = subjects.instants(rows, clock)

        def rate(values: Values) -> np.ndarray:
            return np.exp(subjects.log_rate(values, rows, at)).reshape(1, -1, times.shape[1])

        return lambda batch, points: batch.shared(rate, lambda: _stacked(batch, rate))[0]

    def size(self) -> float:
        dimensions, nodes = len(self.study.latent_labels()), self.people.resolution.nodes or 3 * NODES
        return 2.0 if self.people.frailty or not dimensions else nodes * (8 + nodes / 6) ** (dimensions - 1)

    def nodes(self, batch: Batch) -> list[Nodes]:
        return batch.shared(
            (self, "nodes"), lambda: self._given(batch) if self.people.frailty else self._unknown(batch)
        )

    def _frailty(self, batch: Batch, people: int) -> Frailty:
        """The frailty with each draw's parameters repeated for these people, on a last axis."""
        frailty = self.study.exact.frailty(batch.stack)
        names = (parameter.name for parameter in frailty.parameters(frailty.loadings, self.study.defaults))
        return type(frailty)(
            {name: np.repeat(batch.stack[name].T, people, axis=-1) for name in names}, frailty.loadings
        )

    def _given(self, batch: Batch) -> list[Nodes]:
        frailty = self._frailty(batch, 1)
        logs, ones = np.log(np.asarray(self.people.frailty)), np.ones((1, len(batch), 1))

        def multiplier(name: str) -> np.ndarray:
            log = frailty.log_multiplier(name, logs) if len(logs) == 2 else frailty.power(name) * logs[0]
            return ones * np.reshape(np.exp(log), (-1, 1))

        return [Nodes(ones, {name: multiplier(name) for name in self.study.hazards}, range(1))]

    def _history(self, batch: Batch) -> History:
        """People's counts and cumulative rates, along one axis. Those with no past share one entry a draw."""
        if (past := self.people.past) is not None:
            histories = (past.likelihood.history(values).of(past.subject) for values in batch.draws)
            return jax.tree.map(lambda *each: np.concatenate(each), *histories)
        totals = {name: batch.each(growth).ravel() for name, growth in self._earlier.items()}
        nothing = self.study.exact.frailty({}).no_history(len(batch) * (self.people.size if totals else 1))
        return History({}, totals).plus(*nothing)

    def _unknown(self, batch: Batch) -> list[Nodes]:
        """The cured are one more node."""
        study, history = self.study, self._history(batch)
        frailty = self._frailty(batch, history.shape[0] // len(batch))
        if (count := self.people.resolution.nodes) is None:
            count = NODES * int(np.clip(2.5 + frailty.log_rate_sd(), 3, 10))
        rule = Rule(count - (self.cure is not None), min(9 + count / 4, 30.0))
        log_weights, multipliers = frailty.multipliers_at_nodes(history, rule, study.hazards)
        shape = (*log_weights.shape[:2], len(batch), -1)
        log_weights, multipliers = jax.tree.map(lambda array: array.reshape(shape), (log_weights, multipliers))
        if self.cure is not None:  # Among the second frailty's nodes, only the first has them.
            odds, mixture = batch.stack["cure"] @ self.cure.T, study.exact.mixture(batch.draws[0])
            well = np.broadcast_to(mixture.never_ill(history.counts), history.shape).reshape(len(batch), -1)
            if self.people.past is not None and study.dropouts:  # The cured have had to stay in the study too.
                stayed = frailty.nodes(History(*map(mixture.of_dropouts, history)), rule).log_weights
                odds = odds + logsumexp(stayed, axis=(0, 1)).reshape(odds.shape)
            cured = np.full((len(log_weights), 1, *odds.shape), -np.inf)
            cured[0, 0] = np.where(well, odds, -np.inf)
            log_weights = np.concatenate([log_weights + 0 * odds, cured], axis=1)
            multipliers = {n: np.pad(each, ((0, 0), (0, 1), (0, 0), (0, 0))) for n, each in multipliers.items()}
        weights, found = softmax(log_weights, axis=(0, 1)), []
        for first in range(0, weights.shape[1], NODES):
            for second in range(len(weights)):
                part = np.s_[second, first : first + NODES]
                block = Nodes(weights[part], {n: m[part] for n, m in multipliers.items()}, range(first, first + NODES))
                if not (block.weights * (1 + sum(block.multipliers.values()))).max() < 1e-12:
                    found.append(block)
        return found


def _stacked(batch: Batch, growth: Quantity) -> np.ndarray:
    """A series for each state, from (states, people, times) for each draw."""
    return np.minimum(batch.each(growth, axis=0), _HUGE).transpose(1, 3, 0, 2)[:, :, None]
