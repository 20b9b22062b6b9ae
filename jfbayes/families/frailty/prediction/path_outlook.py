"""What lies ahead when rates depend on previous events: the forward equations, at each node of the frailty."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jfbayes.errors import ModelError
from jfbayes.families.frailty.bound import BoundFrailty
from jfbayes.families.frailty.prediction.outlook import Belief, FrailtyOutlook, Growths
from jfbayes.families.frailty.prediction.people import People
from jfbayes.hazards.states import State, States
from jfbayes.interface.curves import POPULATION
from jfbayes.likelihood.arrays import Quantity, Values
from jfbayes.likelihood.quadrature import Rule

_NODES = Rule(64, 22.0)
_CELLS_AT_ONCE = 500_000

Masses = dict[State, np.ndarray]  # The chance of each node and state, as (nodes, rows).
Multipliers = dict[str, np.ndarray]


class Course(NamedTuple):
    """Curves at the wanted times, as (nodes, rows, times)."""

    masses: dict[State, np.ndarray]
    flows: dict[str, np.ndarray]  # The expected events of each process so far, summed over nodes.


Solver = Callable[[Masses, Multipliers], Course]


class PathOutlook(FrailtyOutlook):
    def __init__(self, study: BoundFrailty, people: People, states: States) -> None:
        if any(hazard.gap for hazard in study.hazards.values()):
            raise ModelError(
                "Predictions are not supported for previous() together with the gap clock: the forward equations would "
                'have to follow the time of the last event too. Use clock="calendar". Estimates and check() '
                "work on either clock."
            )
        super().__init__(study, people)
        self.states, counts = (
            states,
            people.past.counts if people.past else dict.fromkeys(study.event_types, np.zeros(self.rows, int)),
        )
        self._first = np.minimum(states.of(dict(counts)), states.enough)
        self._order = states.reachable(map(tuple, self._first.tolist()))
        seen = {(name, states.seen_by(name, state)) for name in study.hazards for state in self._order}
        self._covariates = {(name, state): states.covariates(name, people.frame, state) for name, state in seen}
        late = people.past is None and study.spec.delayed_entry == "adjust" and (self.start > study.origin).any()
        self._lead_in = self._solver(self.start, (), np.array([[study.origin]])) if late else None

    def _before_start(self) -> Growths:
        return {}  # The equations run from the origin instead.

    def _open(self, state: State) -> list[str]:
        return [name for name in self.study.hazards if not self.states.has_had(name, state)]

    def _solver(
        self, times: np.ndarray, ending: Sequence[str], since: np.ndarray | None = None
    ) -> Callable[[Belief], Solver]:
        """Events of the types in `ending` take a person out, as death does."""
        grid = self.grid(times, list(self.study.hazards), since)
        growths = {
            key: self._growth(key[0], rows, grid.times, grid.times[:, :1]) for key, rows in self._covariates.items()
        }
        background = self._background(grid.times) if since is None else 0 * grid.times  # It says nothing of frailty.

        def under(belief: Belief) -> Solver:
            totals = {key: belief.known.get(key[0], 1.0) * growth(belief.values) for key, growth in growths.items()}

            def solve(masses: Masses, multipliers: Multipliers) -> Course:
                def run(stride: int) -> list[dict]:
                    steps = {key: np.diff(total[:, ::stride]) for key, total in totals.items()}
                    course = self._advance(masses, multipliers, steps, np.diff(background[:, ::stride]), ending)
                    return [{key: grid.at_wanted(curve, 2 // stride) for key, curve in side.items()} for side in course]

                fine = run(1)
                if grid.rule != "smooth":
                    return Course(*fine)
                return Course(*({k: (4 * a[k] - b[k]) / 3 for k in a} for a, b in zip(fine, run(2), strict=True)))

            return solve

        return under

    def _advance(
        self, masses: Masses, multipliers: Multipliers, steps: dict, background: np.ndarray, ending: Sequence[str]
    ) -> Course:
        """Through one state after another. In a cell, rates are constant and arrivals even, which loses no mass."""
        course, arrivals = Course({}, {}), {}  # type: ignore[var-annotated]
        shape = (*next(iter(masses.values())).shape, background.shape[1])
        for state in self._order:
            rates = {n: multipliers[n][..., None] * steps[n, self.states.seen_by(n, state)] for n in self._open(state)}
            rates[POPULATION] = background
            moves = {n: self.states.after(state, n) for n in self.study.event_types if n in rates and n not in ending}
            leaving = np.broadcast_to(sum(rate for name, rate in rates.items() if moves.get(name) != state), shape)
            leaving, arrived = np.clip(leaving, 1e-300, 1e300), arrivals.pop(state, 0.0)
            stay, mean_stay = np.exp(-leaving), -np.expm1(-leaving) / leaving
            kept, mass = arrived * mean_stay, np.empty((*shape[:2], shape[2] + 1))
            mass[..., 0] = masses.get(state, 0.0)
            for cell in range(shape[2]):
                mass[..., cell + 1] = mass[..., cell] * stay[..., cell] + kept[..., cell]
            present = mass[..., :-1] * mean_stay + arrived * np.where(
                leaving < 1e-5, 0.5 - leaving / 6, (1 - mean_stay) / leaving
            )
            course.masses[state] = mass
            for name, rate in rates.items():
                flow = rate * present
                course.flows[name] = course.flows.get(name, 0.0) + np.pad(
                    flow.sum(axis=0).cumsum(axis=-1), ((0, 0), (1, 0))
                )
                if moves.get(name, state) != state:
                    arrivals[moves[name]] = arrivals.get(moves[name], 0.0) + flow
        return course

    def _groups(self, belief: Belief, width: int) -> Iterator[tuple[Masses, Multipliers]]:
        """The nodes a few at a time, each with its states at the start. The cured are a node with no rates."""
        past = belief.past.plus(totals={self.study.event_types[0]: np.zeros((self.rows, 1))}).each(
            lambda column: column[:, 0]
        )
        effects, weights = belief.frailty.nodes(past, _NODES)
        cured = (belief.cured * np.ones((self.rows, 1))).T

        def nodes(array: np.ndarray, of_cured: np.ndarray) -> np.ndarray:
            return np.vstack([np.broadcast_to(array, weights.shape).reshape(-1, self.rows), of_cured])

        chances = nodes(weights * (1 - cured), cured)
        multipliers = {
            n: nodes(np.exp(belief.frailty.log_multiplier(n, effects)), 0 * cured) for n in self.study.hazards
        }
        needed = np.flatnonzero((chances * (1 + sum(multipliers.values()))).max(axis=1) > 1e-10)
        lead_in = self._lead_in and self._lead_in(belief)
        for own in np.array_split(needed, min(len(needed), -(-len(needed) * self.rows * width // _CELLS_AT_ONCE))):
            masses = {s: chances[own] * here for s in self._order if (here := (self._first == s).all(axis=1)).any()}
            group = {name: multiplier[own] for name, multiplier in multipliers.items()}
            if lead_in:
                arrived = lead_in(masses, group).masses
                masses = {
                    s: mass[..., 0] for s, mass in arrived.items() if len(self._open(s)) == len(self.study.hazards)
                }
            yield masses, group

    def _curve(
        self, times: np.ndarray, ending: Sequence[str], read: Callable[[Course, Multipliers, Belief], np.ndarray]
    ) -> Quantity:
        """`read` must be a sum over nodes. The result is for those who are there at the start."""
        solver = self._solver(times, ending)

        def quantity(values: Values) -> np.ndarray:
            belief, total, present = self._belief(values), 0.0, 0.0
            solve = solver(belief)
            for masses, multipliers in self._groups(belief, 2 * times.shape[1] + 64):
                total = total + read(solve(masses, multipliers), multipliers, belief)
                present = present + sum(mass.sum(axis=0) for mass in masses.values())
            return total / np.reshape(present, (-1, 1))

        return quantity

    def survival(self, times: np.ndarray, events: Sequence[str] = ()) -> Quantity:
        alive = self._curve(
            times, events, lambda course, *_: np.sum([m.sum(axis=0) for m in course.masses.values()], axis=0)
        )
        return lambda values: np.clip(alive(values), 0.0, 1.0)

    def incidence(self, times: np.ndarray, outcomes: Sequence[str], events: Sequence[str] = ()) -> Quantity:
        def read(course: Course, *_: object) -> np.ndarray:
            return np.sum([course.flows.get(name, 0 * course.flows[POPULATION]) for name in outcomes], axis=0)

        return self._curve(times, events, read)

    def mean_events(self, times: np.ndarray, event: str) -> Quantity:
        return self.incidence(times, [event])

    def hazard(self, times: np.ndarray, process: str) -> Quantity:
        self._require_rate(process)
        own, other = self.study.hazards[process].process, self._background_rate(times, process)
        at = {
            state: (rows, own.instants(rows, times))
            for (name, state), rows in self._covariates.items()
            if name == process
        }

        def read(course: Course, multipliers: Multipliers, belief: Belief) -> np.ndarray:
            rates = {
                state: belief.known.get(process, 1.0) * np.exp(own.log_rate(belief.values, *where))
                for state, where in at.items()
            }
            parts = [
                [
                    (mass * multipliers[process][..., None]).sum(axis=0) * rates[self.states.seen_by(process, state)],
                    mass.sum(axis=0),
                ]
                for state, mass in course.masses.items()
                if process in self._open(state)
            ]
            return np.sum(parts, axis=0)

        both = self._curve(times, (), read)

        def quantity(values: Values) -> np.ndarray:
            flow, at_risk = both(values)
            return np.stack([flow / at_risk + other, at_risk])

        return quantity

    def cost(self, counting: bool) -> float:
        return 20.0 * len(self._order)
