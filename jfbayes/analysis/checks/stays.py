"""For multi-state data, the statistics of a check that look at where people are and for how long they stay."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jfbayes.analysis import nonparametric, wording
from jfbayes.analysis.checks.curves import Statistic, Subgroup
from jfbayes.analysis.checks.tallies import Blocks, Tally
from jfbayes.analysis.observed.aalen_johansen import AalenJohansen, Stays
from jfbayes.data.spans import Spans
from jfbayes.interface.replicator import Outcome

_LENGTHS = 'Put the moves out of it on clock="gap". If they are on it, give them more flexible baselines.'
_PLACES = "Try more flexible baselines for the moves into it and out of it, or mend any other flag first."


def _stays(group: Subgroup, seen: Outcome) -> Stays:
    """Each subject's whole stays, from an outcome's moves. All the absorbing states count as one."""
    study, data, count = group.study, group.study.data, len(seen.exit)
    targets = {move.name: move.target for move in data.graph.events}
    moves = [seen.events[name] for name in study.event_types]
    reached = [
        np.full(len(each.row), targets.get(name, data.graph.events[0].target))
        for name, each in zip(study.event_types, moves, strict=True)
    ]
    subject = np.concatenate([*(each.subject for each in moves), np.arange(count)])
    upper = np.concatenate([*(each.upper for each in moves), seen.exit])
    order = np.lexsort((np.concatenate([*(each.row for each in moves), np.full(count, np.inf)]), upper, subject))
    subject, upper = subject[order], upper[order]
    after = np.concatenate([*reached, np.where(seen.died, data.graph.living, -1)])[order]
    first, begin, state = (
        np.diff(subject, prepend=-1) != 0,
        *(np.resize(column[data.first_rows], count)[subject] for column in (data.start, data.state)),
    )
    state = np.where(first, state, np.roll(after, 1))
    return Stays(subject, np.where(first, begin, np.roll(upper, 1)), upper, state, np.where(after < 0, state, after))


class StayStatistics:
    def __init__(self, group: Subgroup) -> None:
        self.group, self.data, self.graph = group, group.study.data, group.study.data.graph
        self.weights = group.members * (1.0 if group.weights is None else group.weights)
        self.grid = nonparametric.observed_range(group.entry, group.real.exit[group.members])

    def __iter__(self) -> Iterator[Statistic]:
        for place, name in enumerate(self.graph.states[: self.graph.living]):
            what = f"{self.data.time_unit or 'time units'} in {name!r}"
            moves = self.group.study.event_types
            probe = self.group.over_time(f"occupancy[{name}]", what, self.grid[1:-1], moves, _PLACES)
            axes = (self.group.time, f"Share in {name}")
            yield Statistic(probe, partial(self._occupancy, place), partial(self._time_in, place), self.grid, axes)
            spans, ended = self._lengths(place, self.group.real)
            mine = self.group.members[spans.subject]
            if not (ended & mine).any():
                continue
            grid = np.linspace(0, np.quantile(spans.upper[ended & mine], 0.95), len(self.grid))
            what, where = f"exits from {name!r}", wording.in_unit("after stays of {}", self.data)
            axes = (
                wording.time_label(self.data).replace("Time", "Length of stay", 1),
                f"Share still in {name}",
            )
            probe = self.group.probe(
                f"length of stay[{name}]", "stays", what, _LENGTHS, where, of=moves, edges=grid[1:-1], axis=axes[0]
            )
            yield Statistic(probe, partial(self._staying, place, grid), partial(self._ends, place, grid), grid, axes)

    def _occupancy(self, place: int, seen: Outcome) -> np.ndarray:
        states = self.graph.living + 1
        estimator = AalenJohansen(_stays(self.group, seen), self.data.entry, self.grid[0], states, self.weights)
        return estimator.estimate(self.grid, np.eye(states)[:, [place]], errors=False)[0][0]

    def _time_in(self, place: int, seen: Outcome, blocks: Blocks) -> Tally:
        stays = _stays(self.group, seen).since(np.resize(self.data.entry, len(seen.exit)))
        spans, blocks = (
            Spans(stays.subject, stays.state, stays.lower, stays.upper, 0 * stays.lower),
            blocks.within(self.group.members),
        )
        return Tally(
            blocks.time_at_risk(spans.select(stays.state == place), self.grid), blocks.time_at_risk(spans, self.grid)
        )

    def _lengths(self, place: int, seen: Outcome) -> tuple[Spans, np.ndarray]:
        """The stays in a state, on the clock of their own lengths as far as that is recorded, and which ended."""
        stays = _stays(self.group, seen)
        since = np.maximum(np.resize(self.data.entry, len(seen.exit))[stays.subject], stays.lower)
        spans = Spans(stays.subject, stays.state, since - stays.lower, stays.upper - stays.lower, 0 * since)
        kept = (stays.state == place) & (stays.upper > since)
        return spans.select(kept), (stays.after != stays.state)[kept]

    def _staying(self, place: int, grid: np.ndarray, seen: Outcome) -> np.ndarray:
        spans, ended = self._lengths(place, seen)
        return nonparametric.kaplan_meier(spans.lower, spans.upper, ended, grid, weights=self.weights[spans.subject])

    def _ends(self, place: int, grid: np.ndarray, seen: Outcome, blocks: Blocks) -> Tally:
        (spans, ended), blocks = self._lengths(place, seen), blocks.within(self.group.members)
        return Tally(blocks.events(spans.subject[ended], spans.upper[ended], grid), blocks.time_at_risk(spans, grid))
