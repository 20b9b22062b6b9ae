"""Some people's rates under a frailty model, and the nodes of their frailty. The cured are one more node."""

from collections.abc import Callable, Mapping
from functools import cache

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from jfbayes.data.spans import on_clock
from jfbayes.families.frailty.bound import BoundFrailty
from jfbayes.interface.curves import Batch
from jfbayes.interface.time_grid import TimeGrid
from jfbayes.likelihood.arrays import Quantity, Values
from jfbayes.likelihood.frailties import History
from jfbayes.likelihood.process import Covariates
from jfbayes.likelihood.quadrature import Rule
from jfbayes.prediction import frailty_nodes
from jfbayes.prediction.engine import NODES
from jfbayes.prediction.people import Nodes, People, Rates, Series, State

_HUGE = 1e100


class FrailtyRates(Rates):
    def __init__(
        self,
        study: BoundFrailty,
        people: People,
        covariates: Mapping[str, Covariates],
        cure: np.ndarray | None,
        history: Callable[[Values], History] | None = None,
    ) -> None:
        """`history` has an entry for each person. Without it, they have only come through to the start."""
        self.study, self.people, self._covariates, self._cure, self._history = study, people, covariates, cure, history
        self.unseen = tuple(f"{n}_unseen" for n, own in covariates.items() if study.hazards[n].in_new_centre(own).any())
        self._asked: dict[str, tuple[list[State], list[np.ndarray]]] = {name: ([], []) for name in study.hazards}
        self._all_asked, self._rows = cache(self._all_asked_now), cache(self._rows_in)
        self._earlier = {}
        if history is None and study.states is None and study.selects_survivors(people.start):
            names = [n for n, hazard in study.hazards.items() if hazard.terminal or (hazard.once and not hazard.gap)]
            self._earlier = {n: self.growth(n, [State()], np.array([[study.origin]]), people.start) for n in names}

    def _rows_in(self, process: str, state: State) -> Covariates:
        states, frame = self.study.states, self.people.in_state(state).frame
        if states is not None:
            return states.covariates(process, frame, state.counts)
        return self.study.hazards[process].covariates(frame) if state.left else self._covariates[process]

    def _zero(self, process: str) -> np.ndarray:
        if not self.study.hazards[process].gap:
            return np.zeros((1, 1))
        return self.people.start if self.people.zeros is None else self.people.zeros[process]

    def growth(
        self, process: str, states: list[State], since: np.ndarray, times: np.ndarray, zero: np.ndarray | None = None
    ) -> Quantity:
        """The cumulative rate, as (states, people, times)."""
        changes, zero = self.people.changes, self._zero(process) if zero is None else zero
        if changes is not None:  # Each row has its own stretch of the time.
            lower = np.where(changes.opens, -np.inf, changes.since)
            upper = np.where(np.roll(changes.opens, -1), np.inf, np.roll(lower, -1))
            since = np.maximum(since, lower[:, None])
            times = np.clip(times, since, np.maximum(since, upper[:, None]))
        ends = [on_clock(own + 0 * zero, zero) for own in (since, times)]
        rows = jax.tree.map(lambda *own: np.concatenate(own), *(self._rows(process, state) for state in states))
        ends = [np.tile(own, (len(states), 1)) if len(own) > 1 else own for own in ends]
        growth = self.study.hazards[process].process.growth(rows, *ends)

        def by_person(values: Values) -> np.ndarray:
            found = growth(values).reshape(len(states), -1, times.shape[1])
            return found if changes is None else np.add.reduceat(found, np.flatnonzero(changes.opens), axis=1)

        return by_person

    def _all_asked_now(self, process: str, states: int, grids: int) -> Quantity:
        """For a few rows the time goes in the calls themselves, so a draw has one for each process."""
        own, times = self._asked[process]
        rows = max(map(len, times))
        joined = np.hstack([np.broadcast_to(each, (rows, each.shape[1])) for each in times])
        return self.growth(process, own, self.people.start, joined)

    def cumulative(self, process: str, state: State, grid: TimeGrid) -> Series:
        if (grid.times[:, :1] < self.people.start).any():
            growth = self.growth(process, [state], grid.times[:, :1], grid.times)
            return lambda batch, points: batch.shared(growth, lambda: _stacked(batch, growth))[0]
        states, grids = self._asked[process]
        states += [state] * (state not in states)
        same = [i for i, own in enumerate(grids) if np.array_equal(own, grid.times)] or [len(grids)]
        grids += [grid.times] * (same[0] == len(grids))
        first = sum(own.shape[1] for own in grids[: same[0]])

        def series(batch: Batch, points: range) -> np.ndarray:
            growth = self._all_asked(process, len(states), len(grids))
            whole = batch.shared(growth, lambda: _stacked(batch, growth))
            return whole[states.index(state), first : first + grid.times.shape[1]]

        return series

    def rate(self, process: str, state: State, times: np.ndarray) -> Series:
        own, rows, clock = self.study.hazards[process].process, self._rows(process, state), times - self._zero(process)
        if self.people.changes is not None:
            held = self.people.row_at(times)
            rows, clock = rows.take(held.ravel()), np.broadcast_to(clock, held.shape).reshape(-1, 1)
        at = own.instants(rows, clock)

        def rate(values: Values) -> np.ndarray:
            return np.exp(own.log_rate(values, rows, at)).reshape(1, -1, times.shape[1])

        return lambda batch, points: batch.shared(rate, lambda: _stacked(batch, rate))[0]

    def size(self) -> float:
        dimensions, nodes = len(self.study.latent_labels()), self.people.fineness.nodes or 3 * NODES
        return 2.0 if self.people.frailty or not dimensions else nodes * (8 + nodes / 6) ** (dimensions - 1)

    def nodes(self, batch: Batch) -> list[Nodes]:
        return batch.shared(
            (self, "nodes"), lambda: self._given(batch) if self.people.frailty else self._unknown(batch)
        )

    def _given(self, batch: Batch) -> list[Nodes]:
        frailty = frailty_nodes.in_lanes(self.study.exact.frailty({}), batch, 1)
        logs, ones = np.log(np.asarray(self.people.frailty)), np.ones((1, len(batch), 1))

        def multiplier(name: str) -> np.ndarray:
            log = frailty.log_multiplier(name, logs) if len(logs) == 2 else frailty.power(name) * logs[0]
            return ones * np.reshape(np.exp(log), (-1, 1))

        return [Nodes(ones, {name: multiplier(name) for name in self.study.hazards}, range(1))]

    def _past(self, batch: Batch) -> History:
        """In lanes. People with no past, and no cure to tell them apart, share one lane a draw."""
        if self._history is not None:
            return jax.tree.map(lambda *own: np.concatenate(own), *map(self._history, batch.draws))
        totals = {name: batch.each(growth).ravel() for name, growth in self._earlier.items()}
        lanes = len(batch) * (self.people.size if totals else 1)
        return History({}, totals).plus(totals={next(iter(self.study.hazards)): np.zeros(lanes)})

    def _unknown(self, batch: Batch) -> list[Nodes]:
        study, past, curable = self.study, self._past(batch), self._cure is not None
        frailty = frailty_nodes.in_lanes(study.exact.frailty({}), batch, past.shape[0] // len(batch))
        if (count := self.people.fineness.nodes) is None:
            count = NODES * int(np.clip(2.5 + frailty_nodes.spread_of(frailty), 3, 10))
        rule = Rule(count - curable, min(9 + count / 4, 30.0))
        log_weights, multipliers = frailty_nodes.weighted(frailty, past, rule, study.hazards)
        shape = (*log_weights.shape[:2], len(batch), -1)
        log_weights, multipliers = jax.tree.map(lambda own: own.reshape(shape), (log_weights, multipliers))
        if curable:  # Among the second frailty's nodes, only the first has them.
            odds = batch.stack["cure"] @ self._cure.T  # type: ignore[union-attr]
            well = np.broadcast_to(study.exact.never_ill(past), past.shape).reshape(len(batch), -1)
            if self._history is not None and study.dropouts:  # The cured have had to stay in the study too.
                stayed = frailty_nodes.weighted(frailty, study.exact.if_cured(past), rule, ())[0]
                odds = odds + logsumexp(stayed, axis=(0, 1)).reshape(odds.shape)
            cured = np.full((len(log_weights), 1, *odds.shape), -np.inf)
            cured[0, 0] = np.where(well, odds, -np.inf)
            log_weights = np.concatenate([log_weights + 0 * odds, cured], axis=1)
            multipliers = {n: np.pad(own, ((0, 0), (0, 1), (0, 0), (0, 0))) for n, own in multipliers.items()}
        weights, found = softmax(log_weights, axis=(0, 1)), []
        for first in range(0, weights.shape[1], NODES):
            for second in range(len(weights)):
                part = np.s_[second, first : first + NODES]
                own = Nodes(weights[part], {n: m[part] for n, m in multipliers.items()}, range(first, first + NODES))
                if not (own.weights * (1 + sum(own.multipliers.values()))).max() < 1e-12:
                    found.append(own)
        return found


def _stacked(batch: Batch, growth: Quantity) -> np.ndarray:
    """From (states, people, times) for each draw, a series for each state."""
    return np.minimum(batch.each(growth, axis=0), _HUGE).transpose(1, 3, 0, 2)[:, :, None]
