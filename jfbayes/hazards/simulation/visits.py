"""A replicate as visits and contacts would have seen it. Those that the data lack are modelled on the rest."""

import numpy as np

from jfbayes.data.events import EventData
from jfbayes.hazards.records import Records
from jfbayes.interface.replicator import Outcome
from jfbayes.interface.study import Onsets

_ROUNDS = 50
_MOST_VISITS = 500


def at_midpoints(records: Records) -> Outcome:
    """A record with placeholders for its unknown times, which serve only to set it beside replicates seen as it was."""
    data, at_risk = records.data, {}
    exit, events = (data._seen_until + data.exit) / 2, {name: records.events(name) for name in records.spec.hazards}
    for name, happened in events.items():
        until = exit if name not in records.tally else np.minimum(records.last_free.get(name, np.inf), data._seen_until)
        if name in records.last_free:
            until[happened.subject] = happened.upper
        at_risk[name] = records.observed(name).within(upper=until)
    return Outcome(exit, records.cause, at_risk, events)


def one_contact(data: EventData) -> bool:
    """Whether these are current-status data, in which follow-up ends at the one contact, whatever that finds."""
    return data.last_alive is not None and bool((data.last_alive == data.entry)[data.died].all())


def contacts(
    data: EventData, outcome: Outcome, censoring: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """When each subject was last known alive, and their exit. A death takes the interval of the real one of its rank.

    That interval is repeated, forwards or backwards, until it holds the death.
    """
    if data.last_alive is None:
        return outcome.exit, outcome.exit
    if one_contact(data):
        return np.where(outcome.died, data.entry, outcome.exit), np.where(outcome.died, censoring, outcome.exit)
    # Contacts may be at set times since entry, or at set times on the data's clock.
    on_study_clock, since_entry = (len(np.unique(t[data.died].round(9))) for t in (data.exit, data.exit - data.entry))
    zero = data.entry * (since_entry <= on_study_clock)
    lower, upper = ((end - zero)[data.died] for end in (data.last_alive, data.exit))
    order, time = np.argsort(rng.uniform(lower, upper)), outcome.exit - zero
    rank = np.searchsorted(np.sort(time[outcome.died]), time) + rng.random(len(time))
    like = order[(rank * len(order) / max(outcome.died.sum(), 1)).astype(int).clip(max=len(order) - 1)]
    upper, width = upper[like], (upper - lower)[like] * outcome.died
    upper = zero + upper + width * np.ceil((time - upper) / np.where(width > 0, width, 1.0))
    bounds = np.clip(upper - width, data.entry, outcome.exit), np.clip(upper, outcome.exit, data.exit.max())
    return np.where(width > 0, bounds[0], outcome.exit), np.where(width > 0, bounds[1], outcome.exit)


class VisitSchedule:
    """When one type of onset is looked for: at the real visits, and beyond those as a renewal process that may stop.

    Its gaps are those in which onsets were found, each over its length, since a long gap is likelier to hold one.
    """

    def __init__(self, data: EventData, real: Onsets, cut_short: np.ndarray) -> None:
        (self._free, found), self._entry, span = real, data.entry, data.exit.max() - data.entry.min()
        ill, gaps = np.isfinite(found), (found - self._free)[np.isfinite(found)]
        self._exact, self._latest = float(np.mean(gaps == 0)) if ill.any() else 0.0, np.where(ill, found, self._free)
        self._gaps = np.sort(np.maximum(gaps[gaps > 0], span / _MOST_VISITS)) if gaps.any() else np.array([span])
        weights = 1 / np.maximum(self._gaps, np.median(self._gaps) / 2)
        self._shares = np.append(0.0, np.cumsum(weights) / np.cumsum(weights)[-1])
        # The share of gaps that are too short, given how long each subject went without a visit at the end.
        waited = np.where(ill, 0.0, data._seen_until - self._free)
        self._too_short = self._shares[np.searchsorted(self._gaps, waited * (1 - 1e-9))]
        attended, self._lapse = (self._latest - data.entry).sum() / np.average(self._gaps, weights=weights), 0.0
        for _ in range(_ROUNDS):  # Expectation-maximisation of the chance that a visit is the last.
            staying = (1 - self._lapse) * (1 - self._too_short[~ill])
            self._lapse = float(np.sum(1 - staying / (staying + self._lapse + 1e-300)) / (attended + (~ill).sum()))

        # Whether the planned end is a visit too, for those who did not reach it well.
        through = ~ill & ~cut_short
        self._closing = ~through & (2 * (self._free == data.exit)[through].sum() > through.sum())
        # And whether the last contact before a death is one.
        lost = ~ill & (data._seen_until < data.exit) & (data._seen_until > data.entry)
        self._at_contact = 2 * (self._free == data._seen_until)[lost].sum() > lost.sum()
        self._rounding, self._known = 1e-9 * span, None
        if data.counted:
            earlier = data.stop <= self._free[data.subject]
            ends = [np.arange(len(ill)) + 1j * times for times in (data.entry, self._free)]
            self._known = np.unique(np.concatenate([*ends, (data.subject + 1j * data.stop)[earlier]]))

    def _draw(self, shares: np.ndarray) -> np.ndarray:
        """The gaps at these quantiles, which are infinite past 1."""
        return np.append(self._gaps, np.inf)[np.searchsorted(self._shares[1:], shares, "right")]

    def _earlier(self, time: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The visits on either side of times that are after entry, and no later than the real last negative one."""
        if self._known is not None:  # Complex numbers sort by their real part first: by subject, and then by time.
            after = np.searchsorted(self._known, np.arange(len(time)) + 1j * time)
            return self._known.imag[after - 1], self._known.imag[after]
        before, after = self._free.copy(), self._free.copy()
        while (going := (before >= time) & (before > self._entry)).any():
            gap = self._draw(rng.random(len(time)))
            back = np.where(before - 1.5 * gap < self._entry, self._entry, before - gap)
            before, after = np.where(going, back, before), np.where(going, before, after)
        return before, after

    def _later(self, time: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The same for any later times. The second is infinite for one who has stopped coming."""
        before, after, least = self._free, self._latest, self._too_short
        while (going := after < time).any():
            gap = self._draw(rng.uniform(least, 1 / max(1 - self._lapse, 1e-9), len(time)))
            before, after, least = np.where(going, after, before), np.where(going, after + gap, after), 0 * least
        return before, after

    def see(
        self, onset: np.ndarray, until: np.ndarray, completed: np.ndarray, lost: np.ndarray, rng: np.random.Generator
    ) -> Onsets:
        """The intervals in which visits would place onsets at these times, in subjects seen `until` then.

        Those who `completed` reached their planned end, and those who were `lost` died after that last contact.
        """
        time, ill = np.minimum(onset, until + self._rounding), onset <= until
        earlier = self._earlier(np.minimum(time, self._free), rng)
        free, found = np.where(time <= self._free, earlier, self._later(time, rng))
        free, found = (np.where(np.abs(bound - until) <= self._rounding, until, bound) for bound in (free, found))
        closing = (self._closing & completed | self._at_contact & lost) & np.isfinite(found)
        free, found = np.where(closing & ~ill, until, free), np.where(closing, np.minimum(found, until), found)
        # The contact takes the place of a visit just before it, since no real gap is so short.
        near = np.maximum(until - self._draw(np.array(0.5)) / 2, self._entry)
        found = np.where(closing & lost & (found > near), until, found)
        free = np.where(closing & lost & ill & (free > near), np.maximum(2 * near - until, self._entry), free)
        exact = ill & (rng.random(len(onset)) < self._exact)
        found = np.where(exact, onset, np.where(ill & (found <= until), found, np.inf))
        return Onsets(np.where(exact, onset, free), found)
