"""Intervals of follow-up, and the ways in which likelihoods and simulations trim, join and cut them."""

from typing import NamedTuple

import numpy as np

from jfbayes.binning import bins_of


class Spans(NamedTuple):
    """Intervals (lower, upper] in the data's time, in order within a subject. `row` is the table row behind each."""

    subject: np.ndarray
    row: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    zero: np.ndarray  # When the process's clock last restarted.

    def select(self, which: np.ndarray | slice) -> "Spans":
        if isinstance(which, np.ndarray) and which.dtype == np.bool_:
            which = np.flatnonzero(which)  # Searched only once.
        return Spans(*(column[which] for column in self))

    def within(self, lower: np.ndarray | None = None, upper: np.ndarray | None = None) -> "Spans":
        """The parts that lie between each subject's own limits."""
        start = self.lower if lower is None else np.maximum(self.lower, lower[self.subject])
        stop = self.upper if upper is None else np.minimum(self.upper, upper[self.subject])
        return self._replace(lower=start, upper=stop).select(stop > start)

    def merged(self, x: np.ndarray) -> "Spans":
        """Join neighbours with the same covariates: most subjects then need one interval."""
        x = x[self.row].reshape(len(self.row), x[:1].size)
        joins = (np.diff(self.subject) == 0) & (self.lower[1:] == self.upper[:-1]) & (np.diff(self.zero) == 0)
        joins &= (x[1:] == x[:-1]).all(axis=1)
        if not joins.any():
            return self
        return self.select(np.append(True, ~joins))._replace(upper=self.upper[np.append(~joins, True)])

    @property
    def clock(self) -> tuple[np.ndarray, np.ndarray]:
        """Both ends on the process's own clock."""
        return on_clock(self.lower, self.zero), on_clock(self.upper, self.zero)

    def _crossing(self, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first cut after each one's start, and the number of its pieces."""
        lower, upper = self.clock
        first = bins_of(cuts, lower, "right")
        return first, 1 + np.maximum(bins_of(cuts, upper, "left") - first, 0)

    def pieces(self, cuts: np.ndarray) -> np.ndarray:
        return self._crossing(cuts)[1]

    def cut(self, cuts: np.ndarray | None, *, on_own_clock: bool = True) -> "Spans":
        """Split at these increasing times, on the process's clock or else on the data's."""
        if cuts is None or not len(cuts):
            return self
        timed = self if on_own_clock else self._replace(zero=0 * self.zero)
        first, counts = timed._crossing(cuts)
        ends = np.cumsum(counts)
        subject, row, zero = (column.repeat(counts) for column in (self.subject, self.row, self.zero))
        upper = cuts.take(np.arange(len(row)) + (first + counts - ends).repeat(counts), mode="clip")
        upper = upper + zero if on_own_clock else upper.astype(float)
        lower = np.roll(upper, 1)
        lower[ends - counts], upper[ends - 1] = self.lower, self.upper
        return Spans(subject, row, lower, upper, zero)

    def parted(self, times: np.ndarray) -> "Spans":
        """Split at each subject's own time."""
        both = joined(self.within(upper=times), self.within(times))
        return both.select(np.lexsort((both.lower, both.row)))

    def midway(self, after: np.ndarray) -> "Spans":
        """Placeholder times for events that lie between each subject's own time and their `upper`."""
        upper = (np.minimum(after[self.subject], self.upper) + self.upper) / 2
        return self._replace(lower=np.minimum(self.lower, upper), upper=upper)

    def per_subject(self, subjects: int) -> np.ndarray:
        return np.bincount(self.subject, minlength=subjects)


NO_SPANS = Spans(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0))


def joined(*spans: Spans) -> Spans:
    return Spans(*map(np.concatenate, zip(NO_SPANS, *spans, strict=True)))


def repeats(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each index as often as its count says, and 0, 1, ... along each run."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def spread_evenly(spans: Spans, counts: np.ndarray) -> Spans:
    """Placeholder times for events that were only counted: that many to a span, at its `upper`."""
    owner, number = repeats(counts)
    each = spans.select(owner)
    return each._replace(upper=each.lower + (each.upper - each.lower) * (number + 0.5) / counts[owner])


def on_clock(times: np.ndarray, zero: np.ndarray) -> np.ndarray:
    """Times since the clock restarted, rounded so that gaps which are equal on paper are tied."""
    if not zero.any():
        return times
    gaps = times - zero
    digits = 10.0 ** (10 - np.floor(np.log10(np.maximum(gaps, 1e-100))))
    return np.round(gaps * digits) / digits
