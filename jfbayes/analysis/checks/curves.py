"""The model-free curves and numbers of one group, on grids that the real data fix. `predictive` compares them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jfbayes.analysis import nonparametric, wording
from jfbayes.analysis.checks import omitted
from jfbayes.analysis.checks.tallies import OVERALL, Blocks, Probe, Tally
from jfbayes.analysis.observed.net_survival import PoharPerme
from jfbayes.data.spans import Spans
from jfbayes.interface.replicator import Outcome
from jfbayes.interface.study import Study
from jfbayes.likelihood.arrays import Values
from jfbayes.tables.columns import fold

_BASELINE = "Try a more flexible baseline, or mend any other flag first."
CUMULATIVE_RATE = "Cumulative rate"


class Statistic(NamedTuple):
    probe: Probe
    compute: Callable[[Outcome], np.ndarray]
    tally: Callable[[Outcome, Blocks], Tally]  # The sums behind it, by which it is tested after a fit.
    grid: np.ndarray | None = None  # None for one number, which is tested but not drawn.
    axes: tuple[str, str] = ("", "")


class Subgroup:
    def __init__(
        self, study: Study, name: str, members: np.ndarray, real: Outcome, values: Values, by: str | None = None
    ) -> None:
        self.study, self.name, self.members, self.real, self.weights = study, name, members, real, study.data.weights
        self.entry, self.time = study.data.entry[members], wording.time_label(study.data)
        if study.observation.has_intervals:
            self.time += ", at the midpoints of intervals"
        self.values, self.by = values, by
        self.member_weights = None if self.weights is None else self.weights[members]

    def statistics(self) -> list[Statistic]:
        study = self.study
        found = [*self._deaths(), *(each for name in study.event_types for each in self._events(name))]
        return found + [each for name in study.markers for each in self._marker(name)]

    def probe(
        self, name: str, kind: str, what: str, remedy: str, where: str = "", *, of: tuple[str, ...], **fields: object
    ) -> Probe:
        """`of` has the hazards that make the statistic."""
        if self.name != OVERALL:
            kind, remedy = "groups", self._remedy_in_group(of)
        return Probe(name, kind, what, remedy, where, level=True, group=self.name)._replace(**fields)  # type: ignore[arg-type]

    def _remedy_in_group(self, hazards: tuple[str, ...]) -> str:
        if not hazards:
            return f"Let the marker's level and its course over time differ by {self.by!r}."
        if lacking := [name for name in hazards if fold(self.by) not in omitted.used_by(self.study, name)]:
            return f"Add {self.by!r} to the formula of {' and of '.join(lacking)}."
        return (
            f"The model has {self.by!r} already, so mend any other flag first. Then try it in an interaction, in "
            "varying= or in strata()."
        )

    def over_time(
        self, name: str, what: str, edges: np.ndarray, of: tuple[str, ...], remedy: str = _BASELINE, mean: bool = False
    ) -> Probe:
        where = wording.in_unit("at times {}", self.study.data)
        return self.probe(name, "curves", what, remedy, where, of=of, edges=edges, mean=mean, axis=self.time)

    def _rates(self, processes: tuple[str, ...], grid: np.ndarray, seen: Outcome, blocks: Blocks) -> Tally:
        blocks = blocks.within(self.members)
        events = [blocks.events(seen.events[name].subject, seen.events[name].upper, grid) for name in processes]
        return Tally(np.sum(events, axis=0), blocks.time_at_risk(seen.at_risk[processes[0]], grid))

    def _deaths(self) -> Iterator[Statistic]:
        if not (causes := self.study.causes):
            return
        members, grid = self.members, nonparametric.observed_range(self.entry, self.real.exit[self.members])

        def survival(seen: Outcome) -> np.ndarray:
            return nonparametric.kaplan_meier(
                self.entry, seen.exit[members], seen.died[members], grid, grid[0], self.member_weights
            )

        def incidence(cause: int, seen: Outcome) -> np.ndarray:
            lives = (self.entry, seen.exit[members], seen.died[members], seen.cause[members] == cause)
            return nonparametric.aalen_johansen(*lives, grid, grid[0], self.member_weights)

        probe, axes = self.over_time("survival", "deaths", grid[1:-1], causes), (self.time, "Survival (Kaplan-Meier)")
        yield Statistic(probe, survival, partial(self._rates, causes, grid), grid, axes)
        if self.study.excess is not None:
            yield self._net(grid)
        for index, name in enumerate(causes if len(causes) > 1 else ()):
            yield Statistic(
                self.over_time(f"incidence[{name}]", wording.events(self.study, name), grid[1:-1], (name,)),
                partial(incidence, index),
                partial(self._rates, (name,), grid),
                grid,
                (self.time, f"Incidence of {name} (Aalen-Johansen)"),
            )

    def _net(self, grid: np.ndarray) -> Statistic:
        data, members = self.study.data, self.members
        weights = np.ones(data.n_subjects) if self.weights is None else self.weights
        factor = self.study.terms.population_factor(data.frame.iloc[data.first_rows])
        paths, ratio = self.study.observation.population_paths(data), 1.0 if factor is None else factor(self.values)
        estimator = PoharPerme(paths, weights, members, grid[0], grid[-1], ratio)
        grid = np.linspace(grid[0], min(grid[-1], estimator.steady_until(data.entry, self.real.exit)), len(grid))
        # A subject who is unlikely to be alive weighs much, but no more than any who really was.
        inflation = np.zeros((data.n_subjects, len(grid) - 1))
        inflation[members] = estimator.inflated[:, np.searchsorted(estimator.knots, grid[:-1])] / weights[members, None]
        inflation = np.minimum(inflation, (inflation * (self.real.exit[:, None] >= grid[:-1])).max(axis=0))

        def net(seen: Outcome) -> np.ndarray:
            return estimator.estimate(data.entry, seen.exit, seen.died, grid)[0]

        def tally(seen: Outcome, blocks: Blocks) -> Tally:
            exit, died = (array.reshape(-1, data.n_subjects, 1) for array in (seen.exit, seen.died))
            deaths = died & (exit > grid[:-1]) & (exit <= grid[1:])
            time = np.diff(np.clip(grid, data.entry[:, None], exit))
            return Tally(blocks.totals(inflation * deaths), blocks.totals(inflation * time))

        probe = self.over_time("net survival", "weighted deaths", grid[1:-1], self.study.causes)
        return Statistic(probe, net, tally, grid, (self.time, "Net survival (Pohar Perme)"))

    def _of_members(self, spans: Spans) -> Spans:
        return spans if self.name == OVERALL else spans.select(self.members[spans.subject])

    def _events(self, name: str) -> Iterator[Statistic]:
        members, noun, real_spans = (
            self.members,
            wording.events(self.study, name),
            self._of_members(self.real.at_risk[name]),
        )
        start, stop = (
            (real_spans.lower, real_spans.upper) if len(real_spans.row) else (self.entry, self.real.exit[members])
        )
        grid = nonparametric.observed_range(start, stop, members.sum())

        def cumulative(seen: Outcome) -> np.ndarray:
            risk, events = self._of_members(seen.at_risk[name]), self._of_members(seen.events[name])
            return nonparametric.nelson_aalen(risk, events, grid, grid[0], self.weights)

        recurs = name not in self.study.once and self.study.terms.graph is None
        up = f"{CUMULATIVE_RATE} of {noun}, while at risk" if recurs else f"Cumulative hazard of {noun}"
        probe = self.over_time(wording.tagged("recurrences", name), noun, grid[1:-1], (name,))
        yield Statistic(probe, cumulative, partial(self._rates, (name,), grid), grid, (self.time, up))
        yield from self._counts(name, noun)

    def _counts(self, name: str, noun: str) -> Iterator[Statistic]:
        def counts(seen: Outcome) -> np.ndarray:
            return seen.events[name].per_subject(len(seen.exit))

        members, least = self.members, 1 if name in self.study.once else 2
        numbers = np.arange(np.clip(np.quantile(counts(self.real)[members], 0.98), least, 30) + 1).round()

        def shares(seen: Outcome) -> np.ndarray:
            totals = np.bincount(np.minimum(counts(seen)[members], len(numbers) - 1), self.member_weights, len(numbers))
            return totals / totals.sum()

        def subjects(seen: Outcome, blocks: Blocks) -> Tally:
            bins = np.minimum(counts(seen), len(numbers) - 1)
            return Tally(blocks.within(members).sums(np.arange(len(bins)), bins, len(numbers)))

        def log_variance(seen: Outcome) -> np.ndarray:
            return np.log(np.atleast_1d(np.cov(counts(seen)[members], ddof=0, aweights=self.member_weights)) + 1e-3)

        # Capped, since the square of the largest count would otherwise be most of the sum.
        mean, most = counts(self.real)[members].mean(), max(np.quantile(counts(self.real)[members], 0.98), least)

        def squares(seen: Outcome, blocks: Blocks) -> Tally:
            return Tally(blocks.within(members).totals((np.minimum(counts(seen), most) - mean) ** 2))

        may_cure = not self.study.markers and all(p.name != "cure" for p in self.study.parameters)
        other = "cure= if too many subjects have none" if may_cure else "previous()"
        remedy = f"Try another frailty=, or {other}." if self.study.frail else 'Add frailty="gamma".'
        axes = (f"{wording.sentence(noun)} per subject", "Share of subjects")
        probe = self.probe(
            wording.tagged("counts", name), "counts", "subjects", remedy, f"with {{}} {noun}", of=(name,)
        )
        yield Statistic(probe._replace(edges=numbers[:-1], whole=True, axis=axes[0]), shares, subjects, numbers, axes)
        words = f"the numbers of {noun} differ {{}} between subjects than expected"
        probe = self.probe(wording.tagged("variance of counts", name), "counts", words, remedy, of=(name,))
        yield Statistic(probe, log_variance, squares)

    def _marker(self, name: str) -> Iterator[Statistic]:
        real = self.real.measurements[name]
        if not (times := real.time[self.members[real.subject]]).size:
            return
        edges = np.unique(np.quantile(times, np.linspace(0, 1, 11)[1:-1]))
        size = len(edges) + 1

        def binned(seen: Outcome, field: str = "value") -> np.ndarray:
            measured = seen.measurements[name]
            bins = np.searchsorted(edges, measured.time)
            weights = self.members[measured.subject] * (1.0 if self.weights is None else self.weights[measured.subject])
            return np.bincount(bins, weights * getattr(measured, field), size) / np.bincount(bins, weights, size)

        def tally(seen: Outcome, blocks: Blocks) -> Tally:
            measured = seen.measurements[name]
            sums = partial(
                blocks.within(self.members).sums, measured.subject, np.searchsorted(edges, measured.time), size
            )
            return Tally(sums(measured.value), sums())

        label = "marker" if len(self.study.markers) == 1 else f"marker[{name}]"
        remedy = "Let the trajectory bend more, as with ns(time, 3), or mend any other flag first."
        measure = self.study.terms.marker_label(name)
        probe = self.over_time(label, f"the mean of {measure}", edges, (), remedy, mean=True)
        yield Statistic(probe, binned, tally, binned(self.real, "time"), (self.time, f"Mean {measure} at visits"))
