"""Counts and death together. Given frailty they are independent, and on the calendar clock the counts are Poisson."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import chain, count, pairwise

import numpy as np

from jfbayes import limits
from jfbayes.errors import ModelError
from jfbayes.families.frailty.prediction.outlook import Belief, FrailtyOutlook, Growths
from jfbayes.interface.curves import POPULATION, CountLaw, no_joint_law
from jfbayes.interface.time_grid import TimeGrid
from jfbayes.likelihood.arrays import Quantity, Values
from jfbayes.prediction.sharing import Joined

Totals = dict[str, np.ndarray]

_FIRST_INSTANT = 1e-7  # As a share of the shortest horizon. Before it, every rate is taken to be a power of time.
_GROWTH = 1.6  # Of the cells that follow.
_LEAST_POWER = 1e-3  # Of time, for an integral to count as finite at the start.


class JointOutlook(FrailtyOutlook):
    @cached_property
    def _joined(self) -> dict[str, Joined]:
        rows = self.people.covariates
        return {name: Joined(partial(self._growth, name, rows[name], since=self.start)) for name in rows}

    def _growths(self, names: Iterable[str], times: np.ndarray, since: np.ndarray | None = None) -> Growths:
        if since is not None or self.people.past is not None or len(times) > 1:
            return super()._growths(names, times, since)
        return {name: self._joined[name].at(times) for name in names}

    def _require_poisson(self, events: Sequence[str]) -> None:
        if any(self.study.hazards[name].gap and name not in self.study.once for name in events):
            raise no_joint_law("for events on the gap clock, whose counts are not Poisson given the frailty")

    def _carried(
        self, belief: Belief, event: str | None, own: Totals, dying: Totals, cause: str | None = None
    ) -> np.ndarray:
        """The mean of a living person's count of `event`, or of 1 for None, times their multiplier of `cause`."""
        counts = {} if cause is None else {cause: 1.0}

        def moment(more: dict[str, float], totals: Totals) -> np.ndarray:
            added = belief.past.plus(counts | more, dying | totals)
            return (1 - belief.cured) * np.exp(belief.frailty.log_k(added) - belief.log_past)

        if event is None:
            return moment({}, {}) + belief.cured * (cause is None)
        total = own[event]
        if event not in self.study.once:
            return total * moment({event: 1.0}, {event: 0 * total})
        early = total * moment({event: 1.0}, {event: total / 2})  # The difference loses its digits near the start.
        return np.where(total < 1e-5, early, moment({}, {event: 0 * total}) - moment({}, {event: total}))

    def own_rate(self, times: np.ndarray, events: Sequence[str], death: float) -> Quantity:
        self._require_poisson(events)
        lengths = np.where(times > self.start, times - self.start, np.nan)
        own, dying = self._growths(events, times), self._growths(self.study.causes, times)
        spared, among_dead = np.exp(-self._background(times)), self._rate_of_the_dead(times, events, death)

        def quantity(values: Values) -> np.ndarray:
            belief = self._belief(values)
            counts, totals = belief.grown(own), belief.grown(dying)
            living = sum(self._carried(belief, name, counts, totals) for name in events) * spared
            return self._across(living / lengths + among_dead(values), times)

        return quantity

    def _rate_of_the_dead(self, times: np.ndarray, events: Sequence[str], death: float) -> Quantity:
        lengths, causes = (times - self.start)[times > self.start], self.study.causes
        if not causes or not len(lengths):
            return lambda values: np.zeros(1)
        amounts = dict.fromkeys(events, 1.0) | ({None: death} if death else {})
        jumps = [self.study.hazards[name].process.curve.discrete for name in causes]
        if not any(jumps):
            return self._dying_steadily(times, amounts, _FIRST_INSTANT * lengths.min(), lengths.max())
        if not all(jumps):
            raise no_joint_law("when some causes of death have a Breslow baseline and others do not")
        return self._dying_at_jumps(times, amounts)

    def _dying_at_jumps(self, times: np.ndarray, amounts: dict) -> Quantity:
        grid = self.grid(times, self.study.causes)
        ends, dying = grid.times[:, 1:], self._growths(self.study.causes, grid.times)
        own, lived = self._growths(filter(None, amounts), ends), np.maximum(ends - self.start, 1e-300)

        def quantity(values: Values) -> np.ndarray:
            belief = self._belief(values)
            counts, totals = belief.grown(own), belief.grown(dying)
            before, after = ({n: total[:, part] for n, total in totals.items()} for part in (np.s_[:-1], np.s_[1:]))
            fall = sum(
                amount * (self._carried(belief, name, counts, before) - self._carried(belief, name, counts, after))
                for name, amount in amounts.items()
            )
            return grid.refined(lambda _: np.where(sum(after.values()) > sum(before.values()), fall / lived, 0.0))

        return quantity

    def _dying_steadily(self, times: np.ndarray, amounts: dict, first: float, last: float) -> Quantity:
        """The integral of count / time lived over the deaths, on cells that shrink towards the start."""
        events, causes = list(filter(None, amounts)), self.study.causes
        processes = [self.study.hazards[name].process for name in (*events, *causes)]
        near = self.start[0] + first * _GROWTH ** np.arange(np.log(0.1 * last / first) / np.log(_GROWTH))
        grid = TimeGrid(
            self.start + first,
            np.maximum(times, self.start + first),
            np.concatenate([near, *(process.breaks() for process in processes)]),
            "middle" if any(process.curve.discrete for process in processes) else "smooth",
        )
        at = np.hstack([self.start + first / 2, grid.times])
        own, dying, background = self._growths(events, at), self._growths(causes, at), self._background(at)
        discount = np.exp(-background) / (at - self.start)

        def quantity(values: Values) -> np.ndarray:
            belief, total = self._belief(values), np.zeros(1)
            counts, totals = belief.grown(own), belief.grown(dying)
            exits = totals | ({} if self.people.paths is None else {POPULATION: background})
            for cause, measure in exits.items():
                for name, amount in amounts.items():
                    height = discount * self._carried(belief, name, counts, totals, cause if cause in totals else None)
                    later = grid.integrate(height[:, 1:], measure[:, 1:])
                    total = total + amount * (_before_first_instant(height, measure) + later)
            return total

        return quantity

    def count_law(self, marks: np.ndarray, events: Sequence[str]) -> CountLaw:
        self._require_poisson(events)
        if (size := 100 * self.rows * marks.size) > limits.CELLS_ON_REQUEST // 4:
            raise ModelError(
                f"Each draw of this prediction would hold {size:,} numbers. Use a sample of the rows, or fewer times."
            )
        times = marks[-1:]
        own, dying = self._growths(events, marks.reshape(1, -1)), self._growths(self.study.causes, times)
        spared = np.exp(-self._background(times))

        def law(values: Values) -> Iterator[np.ndarray]:
            belief = self._belief(values)
            living, multipliers = self._living_nodes(belief, events, belief.grown(dying))
            totals = {n: a.reshape(-1, *marks.shape).swapaxes(0, 1) for n, a in belief.grown(own).items()}
            terms = _counts(living * (1 - belief.cured) * spared, multipliers, totals, self.study.once)
            yield next(terms) + belief.cured * spared
            yield from terms

        return law

    def _living_nodes(self, belief: Belief, events: Sequence[str], dying: Totals) -> tuple[np.ndarray, Totals]:
        """The chance of each node of the frailty and of being alive, and the events' multipliers there."""
        past = belief.past.plus(totals={events[0]: np.zeros((1, 1))})
        shape = past.shape  # One row, if nobody has a past.
        effects, weights = belief.frailty.nodes(past.each(lambda column: np.broadcast_to(column, shape)[:, 0]))
        kept = weights.sum(axis=1).max(axis=1) > 1e-9

        def multiplier(name: str) -> np.ndarray:
            return np.broadcast_to(np.exp(belief.frailty.log_multiplier(name, effects)), weights.shape)[kept, ..., None]

        deadly, living = {name: multiplier(name) for name in dying}, np.zeros((1, self.rows, 1))
        for second in range(weights.shape[1]):  # Only death can have a second frailty.
            hazard = sum(deadly[name][:, second] * total for name, total in dying.items())
            living = living + weights[kept, second, :, None] * np.exp(-hazard)
        return living, {name: multiplier(name)[:, 0] for name in events}


def _before_first_instant(height: np.ndarray, measure: np.ndarray) -> np.ndarray:
    """The integral up to the second column, where both are powers of time. The first is at half that time."""
    rise, growth = (np.log2(curve[:, 1:2] / curve[:, :1]) for curve in (height, measure))
    level = height[:, 1:2] * measure[:, 1:2]
    finite = np.where(rise + growth > _LEAST_POWER, level * growth / (rise + growth), np.inf)
    return np.where(height[:, :1] * measure[:, :1] > 0, finite, 0.0)


def _counts(living: np.ndarray, multipliers: Totals, totals: Totals, once: frozenset[str]) -> Iterator[np.ndarray]:
    """`living` and `multipliers` lead with the nodes, and `totals` with the marks."""
    if len(totals) == 1 and not once & totals.keys():
        ((name, total),) = totals.items()
        # Given their number, one type's times do not depend on the frailty, which saves an axis.
        share, mean = total / (total[-1] + 1e-300), multipliers[name] * total[-1]
        return (share**k * term.sum(axis=0) for k, term in enumerate(_poisson(living * np.exp(-mean), mean)))
    means = {name: multipliers[name] * total[:, None] for name, total in totals.items()}
    mean = sum((own for name, own in means.items() if name not in once), np.zeros((1, 1, 1, 1)))
    terms = _poisson(living * np.exp(-mean[-1]), mean)
    for name in sorted(once & totals.keys()):
        terms = _with_one_more(terms, np.exp(-means[name][-1]), -np.expm1(-means[name]))
    return (term.sum(axis=1) for term in terms)


def _poisson(none: np.ndarray, mean: np.ndarray) -> Iterator[np.ndarray]:
    term = none + 0 * mean
    for k in count(1):
        yield term
        term = term * (mean / k)


def _with_one_more(terms: Iterator[np.ndarray], never: np.ndarray, by_mark: np.ndarray) -> Iterator[np.ndarray]:
    """The law of a count plus an event that can happen once."""
    for fewer, term in pairwise(chain([0.0], terms)):
        yield term * never + fewer * by_mark
