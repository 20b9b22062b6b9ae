"""What a predictive check compares: curves and numbers of one group, on grids that the real data fix."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jfbayes.analysis import nonparametric, wording
from jfbayes.analysis.observed.net_survival import PoharPerme
from jfbayes.interface.replicator import Outcome, Regressors
from jfbayes.interface.study import Study

PROPORTIONALITY = "proportionality"


class Statistic(NamedTuple):
    name: str
    compute: Callable[[Outcome], np.ndarray]
    grid: np.ndarray | None = None  # None for one number, which is tested but not drawn.
    axes: tuple[str, str] = ("", "")


class Group:
    def __init__(self, study: Study, members: np.ndarray, real: Outcome) -> None:
        self.study, self.members, self.real, self.weights = study, members, real, study.data.weights
        self.entry, self.time = study.data.entry[members], wording.time_label(study.data)
        self.own_weights = None if self.weights is None else self.weights[members]

    def statistics(self) -> list[Statistic]:
        study = self.study
        found = [*self._deaths(), *(each for name in study.event_types for each in self._events(name))]
        return found + [each for name in study.markers for each in self._marker(name)]

    def _deaths(self) -> Iterator[Statistic]:
        if not (causes := self.study.causes):
            return
        members, grid = self.members, nonparametric.observed_range(self.entry, self.real.exit[self.members])

        def survival(seen: Outcome) -> np.ndarray:
            return nonparametric.kaplan_meier(
                self.entry, seen.exit[members], seen.died[members], grid, grid[0], self.own_weights
            )

        def incidence(cause: int, seen: Outcome) -> np.ndarray:
            own = (self.entry, seen.exit[members], seen.died[members], seen.cause[members] == cause)
            return nonparametric.aalen_johansen(*own, grid, grid[0], self.own_weights)

        yield Statistic("survival", survival, grid, (self.time, "Survival (Kaplan-Meier)"))
        if self.study.excess is not None:
            yield self._net(grid)
        for index, name in enumerate(causes if len(causes) > 1 else ()):
            yield Statistic(
                f"incidence[{name}]",
                partial(incidence, index),
                grid,
                (self.time, f"Incidence of {name} (Aalen-Johansen)"),
            )

    def _net(self, grid: np.ndarray) -> Statistic:
        data = self.study.data
        weights = np.ones(data.n_subjects) if self.weights is None else self.weights
        estimator = PoharPerme(self.study.population_paths(data), weights, self.members, grid[0], grid[-1])
        grid = np.linspace(grid[0], min(grid[-1], estimator.steady_until(data.entry, self.real.exit)), len(grid))

        def net(seen: Outcome) -> np.ndarray:
            return estimator.estimate(data.entry, seen.exit, seen.died, grid)[0]

        return Statistic("net survival", net, grid, (self.time, "Net survival (Pohar Perme)"))

    def _events(self, name: str) -> Iterator[Statistic]:
        members, noun = self.members, wording.events(self.study, name)

        def counts(seen: Outcome) -> np.ndarray:
            return seen.events[name].per_subject(len(members))[members]

        own = self.real.at_risk[name].select(members[self.real.at_risk[name].subject])
        start, stop = (own.lower, own.upper) if len(own.row) else (self.entry, self.real.exit[members])
        grid = nonparametric.observed_range(start, stop, members.sum())
        least = 1 if name in self.study.once else 2
        numbers = np.arange(np.clip(np.quantile(counts(self.real), 0.98), least, 30) + 1).round()

        def cumulative(seen: Outcome) -> np.ndarray:
            risk, events = (spans.select(members[spans.subject]) for spans in (seen.at_risk[name], seen.events[name]))
            return nonparametric.nelson_aalen(risk, events, grid, grid[0], self.weights)

        def shares(seen: Outcome) -> np.ndarray:
            totals = np.bincount(np.minimum(counts(seen), len(numbers) - 1), self.own_weights, len(numbers))
            return totals / totals.sum()

        def log_variance(seen: Outcome) -> np.ndarray:
            return np.log(np.atleast_1d(np.cov(counts(seen), ddof=0, aweights=self.own_weights)) + 1e-3)

        up = f"Cumulative hazard of {noun}" if name in self.study.once else f"Mean cumulative {noun}"
        yield Statistic(wording.tagged("recurrences", name), cumulative, grid, (self.time, up))
        yield Statistic(
            wording.tagged("counts", name),
            shares,
            numbers,
            (f"{wording.sentence(noun)} per subject", "Share of subjects"),
        )
        yield Statistic(wording.tagged("variance of counts", name), log_variance)

    def _marker(self, name: str) -> Iterator[Statistic]:
        real = self.real.measurements[name]
        if not (times := real.time[self.members[real.subject]]).size:
            return
        edges = np.unique(np.quantile(times, np.linspace(0, 1, 11)[1:-1]))

        def binned(seen: Outcome, field: str = "value") -> np.ndarray:
            own = seen.measurements[name]
            bins, size = np.searchsorted(edges, own.time), len(edges) + 1
            weights = self.members[own.subject] * (1.0 if self.weights is None else self.weights[own.subject])
            return np.bincount(bins, weights * getattr(own, field), size) / np.bincount(bins, weights, size)

        label = "marker" if len(self.study.markers) == 1 else f"marker[{name}]"
        yield Statistic(label, binned, binned(self.real, "time"), (self.time, f"Mean {name} at visits"))


def drifts(
    process: str, regressors: Regressors, real: Outcome, weights: np.ndarray | None
) -> Callable[[Outcome], np.ndarray]:
    """For each covariate, the slope of its Schoenfeld residuals on the rank of time.

    Frailty alone gives them a slope, since the frail leave first. The replicates have that slope too.
    """
    ranks, amounts = np.sort(real.events[process].clock[1]), np.column_stack([np.ones(len(regressors.x)), regressors.x])
    amounts *= regressors.risk[:, None]

    def slopes(seen: Outcome) -> np.ndarray:
        risk, events = seen.at_risk[process], seen.events[process]
        times, weight = events.clock[1], np.ones(len(seen.exit)) if weights is None else weights
        sums = nonparametric.sums_at_risk(*risk.clock, times, amounts[risk.row] * weight[risk.subject, None])
        exposed = sums[:, 0] > 1e-9 * sums[:, 0].max(initial=0.0)
        residuals = regressors.x[events.row[exposed]] - sums[exposed, 1:] / sums[exposed, :1]
        rank, weight = np.searchsorted(ranks, times[exposed]) / len(ranks), weight[events.subject[exposed]]
        rank = rank - rank @ weight / weight.sum()
        return (weight * rank) @ residuals / (weight @ rank**2)

    return slopes
