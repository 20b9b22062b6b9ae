"""Where a model could be wrong: its residuals, in bins of whatever it takes to have no further effect.

`replicates` tallies them for a predictive check.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.analysis import wording
from jfbayes.analysis.checks import omitted
from jfbayes.analysis.checks.histories import Cells, EventHistories
from jfbayes.analysis.checks.scales import Scales
from jfbayes.analysis.checks.tallies import Blocks, Probe, Tally
from jfbayes.binning import bins_of
from jfbayes.interface.replicator import Outcome
from jfbayes.interface.residuals import Residuals
from jfbayes.interface.study import Study
from jfbayes.tables.columns import fold

PROPORTIONALITY = "proportionality"
_RECENT = (
    "The risk differs just after an event. If events start a stay whose end is recorded, make that a state, with "
    "read_states. A column for a recent event would fit too, but it is an outcome, and spoils a comparison of arms."
)
_ONE_CLOCK = 'Try clock="calendar". A hazard has one clock, so if both are flagged, keep the one with the better loo().'
_FLEXIBLE = "Give it a more flexible baseline: Spline(), or more knots if it has some."
_CONTINUOUS = 5  # The fewest values of a covariate whose shape is examined.

Found = Iterator[tuple[Probe, Tally]]


class Examined(NamedTuple):
    """The real study, or some replicates of it."""

    study: Study
    seen: Outcome
    residuals: Residuals
    blocks: Blocks
    scales: Scales
    columns: list[omitted.Column]  # Of the real study, whose subjects each copy repeats.

    def tallies(self) -> Found:
        history = EventHistories(self.seen, self.study.event_types)
        for name in self.seen.at_risk:
            yield from _Process(self, name, history).tallies()
        for name in self.study.markers:
            yield from _marker(self, name)
        for name, kind, seen, remedy, scores in self.residuals.additions():
            yield Probe(name, kind, seen, remedy, level=True), Tally(self.blocks.totals(scores))
        if (of_variance := self.residuals.variance_scores()) is not None:
            yield from omitted.of_spread(self.study, self.columns, of_variance, self.blocks)

    def continuous(self, name: str) -> dict[str, np.ndarray]:
        frame = self.residuals.covariates(name)
        numeric = [c for c in frame if pd.api.types.is_numeric_dtype(frame[c])]
        chosen = self.scales.fixed((name, "continuous"), np.array([frame[c].nunique() >= _CONTINUOUS for c in numeric]))
        return {str(c): frame[c].to_numpy(float) for c, wanted in zip(numeric, chosen, strict=True) if wanted}


class _Process:
    """A process's time at risk and its events, in cells within which everything that is examined is constant."""

    def __init__(self, examined: Examined, name: str, history: EventHistories) -> None:
        self.examined, self.name, self.history, self.study = examined, name, history, examined.study
        self.noun, self.clock = wording.events(self.study, name), examined.residuals.clock(name)
        self.recurs = name in self.study.event_types and name not in self.study.once
        risk, events, scales = examined.seen.at_risk[name], examined.seen.events[name], examined.scales
        self.timed = bool(self.study.event_types) and not getattr(self.study.data, "counted", False)
        # A first gap runs from the start of observation, as it does on the gap clock.
        since = partial(history.last, name if self.recurs else None, risk if self.recurs else None, self.clock == "gap")
        self.times = scales.times((name, "time"), events.upper, gaps=False)
        self.gaps = scales.times((name, "gap"), events.upper - since(events, True), gaps=True) if self.timed else None
        self.cells: Cells = history.cells(risk, events, self.times, self.gaps, since)
        self.expected = examined.residuals.expected(name, self.cells.pieces)
        explained, blocks, split = examined.residuals.explained(name), examined.blocks, len(self.expected)
        self._split, self._places = split, blocks.place[self.cells.subject]
        self._amounts = blocks.weight[self.cells.subject]  # Expected in each piece, and then observed at each event.
        self._amounts[:split] *= self.expected
        self._amounts[split:] *= 1.0 if explained is None else explained[events.subject]

    def _tally(self, bins: np.ndarray | int, width: int, x: np.ndarray | None = None) -> Tally:
        """A bin past the last holds what is left out."""
        cells, amounts = self._places * (width + 1), self._amounts if x is None else self._amounts * x
        cells += bins
        expected, observed = (
            self.examined.blocks.in_cells(cells[part], amounts[part], width + 1)[:, :-1]
            for part in (slice(self._split), slice(self._split, None))
        )
        return Tally(observed, expected) if x is None else Tally(observed - expected)

    def _by(
        self, probe: Probe, values: np.ndarray, edges: np.ndarray | None = None, of: np.ndarray | None = None
    ) -> tuple[Probe, Tally]:
        """There is a value for each cell, unless `of` says which of them each has. NaN and +inf are left out."""
        if edges is None:
            at_events = values[self._split :] if of is None else values[of[self._split :]]
            edges = self.examined.scales.edges((probe.name,), at_events)
        bins = bins_of(np.append(edges, np.finfo(float).max), values)
        return probe._replace(edges=edges), self._tally(bins if of is None else bins[of], len(edges) + 1)

    def tallies(self) -> Found:
        name, noun, cells = self.name, self.noun, self.cells
        data, flexible = self.study.data, _FLEXIBLE if self.clock else "Try another scale."
        remedy = _ONE_CLOCK if self.clock == "gap" else flexible
        probe = Probe(f"{name} by time", "baselines", noun, remedy, **_in_time(data, "at times {}"))
        yield self._by(probe, cells.time, self.times)
        if self.gaps is not None and (self.recurs or set(self.study.event_types) - {name}):
            may_restart = self.recurs and not self.study.markers  # A model with markers has no gap clock.
            remedy = flexible if self.clock == "gap" else 'Try clock="gap".' if may_restart else _RECENT
            kind = "gaps" if self.recurs else "association"
            probe = Probe(f"{name} by time since an event", kind, noun, remedy, **_in_gaps(data))
            yield self._by(probe, cells.gap, self.gaps)
        yield from self._after_events()
        for column, values in self.examined.continuous(name).items():
            yield self._by(_shape(self.study, name, column, noun, bool(self.clock)), values, of=cells.row)
        remedy = "Add the time of entry as a covariate. If the flag stays, entry may depend on the outcome."
        probe = Probe(f"{name} by entry", "entry", noun, remedy, **_by_entry(data))
        yield self._by(probe, self.study.data.entry, of=cells.subject)
        yield from self._drifts()
        yield from self._omitted()

    def _omitted(self) -> Found:
        examined, cells = self.examined, self.cells

        def sums(x: np.ndarray) -> Tally:
            return self._tally(0, 1, x[cells.subject % len(x)])

        def by_group(groups: np.ndarray) -> Tally:
            width, of_cells = groups.max() + 1, groups[cells.subject % len(groups)]
            return self._tally(np.where(of_cells < 0, width, of_cells), width, np.ones(len(of_cells)))

        yield from omitted.of_process(self.study, self.name, self.noun, examined.columns, sums, by_group)
        regressors = examined.residuals.regressors(self.name)
        for probe, one, other in omitted.interactions(self.name, self.noun, regressors):
            yield probe, self._tally(0, 1, (one.x * other.x)[cells.row])
        for probe, groups, regressor in omitted.slopes(self.study, self.name, examined.columns, regressors):
            width, of_cells, x = groups.max() + 1, groups[cells.subject % len(groups)], regressor.x[cells.row]
            means = np.bincount(of_cells, x, width) / np.bincount(of_cells, minlength=width).clip(1)
            within = x - examined.scales.fixed((probe.name,), means)[of_cells]
            if examined.scales.fixed((probe.name, "varies"), np.array(within.std() > 1e-6 * x.std())):
                yield probe, self._tally(of_cells, width, within)

    def _after_events(self) -> Found:
        name, study = self.name, self.study
        for earlier in study.event_types:
            if earlier == name and not self.recurs:
                continue
            noun, term = (
                wording.events(study, earlier),
                f"previous({earlier})" if len(study.event_types) > 1 else "previous()",
            )
            if any(label.startswith(f"{name}[") and term in label for label in study.rows):
                change = f"let {term} enter its formula in another shape"
            else:
                change = f"add {term} to its formula"
            if not study.frail:
                remedy = f'Add frailty="gamma", or {change}.'
            elif name in study.causes and not any(label.startswith(("gamma", "rho")) for label in study.rows):
                remedy = f"Let gamma be estimated, or {change}."
            else:
                remedy = f"{wording.sentence(change)}, or try another frailty=."
            if any(self.examined.residuals.clock(each) == "gap" for each in study.event_types):
                remedy += " With both previous() and the gap clock, a model gives ratios but no curves."
            label, where = (
                f"{name} by {wording.tagged('earlier events', earlier)}",
                f"in subjects with {{}} earlier {noun}",
            )
            counts = self.history.count(earlier, self.cells.subject, self.cells.moment)
            probe = Probe(label, "association", self.noun, remedy, where, whole=True, axis=f"Earlier {noun}")
            yield self._by(probe, counts)

    def _drifts(self) -> Found:
        """Schoenfeld's residuals: each covariate less its mean among the events expected at the time."""
        name, split = self.name, self._split
        on_gaps = self.clock == "gap" and self.gaps is not None
        edges, times = (self.gaps, self.cells.gap) if on_gaps else (self.times, self.cells.time)
        assert edges is not None
        bins, width = bins_of(edges, times), len(edges) + 1
        totals = np.bincount(bins[:split], self.expected, width) + 1e-300
        for label, term, column in self.examined.residuals.regressors(name):
            x = column[self.cells.row]
            means = np.bincount(bins[:split], self.expected * x[:split], width) / totals
            seen = f"the ratio of {name}[{label}]"
            remedy = f"Let it change with time, with Hazard(..., varying={{{term!r}: jf.Spline()}})."
            bins_are = _in_gaps(self.study.data) if on_gaps else _in_time(self.study.data, "at times {}")
            probe = Probe(f"proportionality of {name}[{label}]", PROPORTIONALITY, seen, remedy, edges=edges, **bins_are)
            yield probe, self._tally(bins, width, x - self.examined.scales.fixed((probe.name,), means)[bins])


def _in_time(data: Any, where: str, after: str = "", axis: str = "Time") -> dict[str, Any]:
    """A probe's words for bins of time, with the unit."""
    return {"where": wording.in_unit(where, data) + after, "axis": wording.time_label(data).replace("Time", axis, 1)}


def _in_gaps(data: Any) -> dict[str, Any]:
    return _in_time(data, "at times {}", " since the last event", "Time since the last event")


def _by_entry(data: Any) -> dict[str, Any]:
    return _in_time(data, "among those who entered at times {}", axis="Time of entry")


def _shape(study: Study, name: str, column: str, what: str, smooths: bool = False) -> Probe:
    smooth = f" or s({omitted.quoted(column)})" if smooths else ""
    remedy = f"Let it enter as a curve, with ns({omitted.quoted(column)}, 3){smooth}."
    if any(each.process == name and fold(column) in map(fold, each.curved) for each in study.terms.shapes()):
        remedy = "It enters as a curve already. Give that more freedom, or transform the column."
    return Probe(f"shape of {name}[{column}]", "shapes", what, remedy, f"where {column} is {{}}", axis=column)


def _marker(examined: Examined, name: str) -> Found:
    (subject, time, value), seen, data = examined.seen.measurements[name], examined.seen, examined.study.data
    fitted = examined.residuals.fitted(name)
    residual, everyone = value - fitted, np.ones(len(value), bool)

    def by(probe: Probe, values: np.ndarray, amounts: np.ndarray, rows: np.ndarray = everyone) -> tuple[Probe, Tally]:
        edges = examined.scales.edges((probe.name,), values[rows])
        sums = partial(examined.blocks.sums, subject[rows], bins_of(edges, values[rows]), len(edges) + 1)
        return probe._replace(edges=edges, mean=True), Tally(sums(amounts[rows]), sums())

    measure, in_time = examined.study.terms.marker_label(name), _in_time(data, "at times {}")
    mean, scatter = (
        f"the mean of measured less fitted {measure}",
        f"the mean distance of {measure} from its fitted value",
    )
    bend, rescale = "Let the trajectory bend more, as with ns(time, 3)", "Try the marker on another scale."
    yield by(Probe(f"{name} by time", "trajectories", mean, f"{bend}.", **in_time), time, residual)
    for column, values in examined.continuous(name).items():
        yield by(_shape(examined.study, name, column, mean), values, residual)
    probe = Probe(f"{name} by entry", "entry", mean, "Add the time of entry to its formula.", **_by_entry(data))
    yield by(probe, data.entry[subject], residual)

    remedy = "Try another link, such as to its slope, or more random effects of time."
    before_death = _in_time(data, "at times {}", " before death", "Time before death")
    probe = Probe(f"{name} before death", "trajectories", mean, remedy, level=True, **before_death)
    yield by(probe, seen.exit[subject] - time, residual, seen.died[subject])
    again = np.diff(subject, prepend=-1) == 0
    where, axis = "after a visit at which it was {}", "Measured less fitted, at the visit before"
    probe = Probe(f"{name} after its last residual", "trajectories", mean, f"{bend} in random=.", where, axis=axis)
    yield by(probe, np.roll(residual, 1), residual, again)

    where, axis = "at fitted values {}", f"Fitted {measure}"
    yield by(
        Probe(f"spread of {name} by level", "spread", scatter, rescale, where, axis=axis), fitted, np.abs(residual)
    )
    remedy = "Add random effects of time, or try the marker on another scale."
    yield by(Probe(f"spread of {name} by time", "spread", scatter, remedy, **in_time), time, np.abs(residual))
    remedy = 'Try the marker on another scale, or family="student" in a JointModel.'
    where, axis = f"where measured less fitted {measure} is {{}}", f"Measured less fitted {measure}"
    probe = Probe(f"residuals of {name}", "spread", "measurements", remedy, where, axis=axis)
    edges = examined.scales.edges((probe.name,), residual)
    counts = examined.blocks.sums(subject, bins_of(edges, residual), len(edges) + 1)
    yield probe._replace(edges=edges), Tally(counts, counts.sum(axis=1, keepdims=True) + 0 * counts)
