"""A replicate as visits and contacts would have seen it. Those that the data lack are modelled on the rest."""

import numpy as np

from jfbayes.data.events import EventData
from jfbayes.data.spans import repeats
from jfbayes.hazards.records import Records
from jfbayes.interface.replicator import Outcome
from jfbayes.interface.study import Onsets

_LAPSED = 1.5  # Usual gaps. One who lived longer than this after their last visit had stopped coming.
_MOST_VISITS = 500


def at_midpoints(records: Records) -> Outcome:
    """A record with stand-ins for its unknown times, which serve only to set it beside replicates seen as it was."""
    data, at_risk = records.data, {}
    exit, events = (data._seen_until + data.exit) / 2, {name: records.events(name) for name in records.spec.hazards}
    for name, own in events.items():
        until = exit if name not in records.tally else np.minimum(records.last_free.get(name, np.inf), data._seen_until)
        if name in records.last_free:
            until[own.subject] = own.upper
        at_risk[name] = records.observed(name).within(upper=until)
    return Outcome(exit, records.cause, at_risk, events)


def one_contact(data: EventData) -> bool:
    """Whether these are current-status data, in which follow-up ends at the one contact, whatever that finds."""
    return data.last_alive is not None and bool((data.last_alive == data.entry)[data.died].all())


def contacts(
    data: EventData, outcome: Outcome, censoring: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """When each subject was last known alive, and their exit. A death takes the interval of a real one near it."""
    if data.last_alive is None:
        return outcome.exit, outcome.exit
    if one_contact(data):
        return np.where(outcome.died, data.entry, outcome.exit), np.where(outcome.died, censoring, outcome.exit)
    # Contacts may be at set times since entry, or at set times on the data's clock.
    own_clock, since_entry = (len(np.unique(t[data.died].round(9))) for t in (data.exit, data.exit - data.entry))
    zero = data.entry * (since_entry <= own_clock)
    lower, upper = ((end - zero)[data.died] for end in (data.last_alive, data.exit))
    order, time = np.argsort(deaths := rng.uniform(lower, upper)), outcome.exit - zero
    like = order[np.searchsorted((deaths[order][1:] + deaths[order][:-1]) / 2, time)]
    upper, width = upper[like], (upper - lower)[like] * outcome.died
    upper = zero + upper + width * np.ceil((time - upper) / np.where(width > 0, width, 1.0))
    bounds = np.clip(upper - width, data.entry, outcome.exit), np.clip(upper, outcome.exit, data.exit.max())
    return np.where(width > 0, bounds[0], outcome.exit), np.where(width > 0, bounds[1], outcome.exit)


class Visits:
    """When one type of onset is looked for: at the real visits, and at the usual gap where those are not known."""

    def __init__(self, data: EventData, real: Onsets, cut_short: np.ndarray) -> None:
        (free, found), everyone, end = real, np.arange(data.n_subjects), data.exit.max()
        ill = np.isfinite(found)
        gaps = (found - free)[ill]
        gap = max(np.median(gaps[gaps > 0]) if gaps.any() else end, (end - data.entry.min()) / _MOST_VISITS)
        self._exact = float(np.mean(gaps == 0)) if len(gaps) else 0.0
        attending = ill | (cut_short & (data._seen_until - free <= _LAPSED * gap))
        # Whether the planned end is a visit too.
        self._closing = attending & (2 * (free == data.exit)[~ill & ~cut_short].sum() > (~ill & ~cut_short).sum())

        if data.counted:
            earlier = [own[data.stop < free[data.subject]] for own in (data.subject, data.stop)]
        else:
            who, number = repeats(count := np.round((free - data.entry) / gap).astype(int))
            earlier = [who, data.entry[who] + (free - data.entry)[who] * number / count[who]]
        latest = np.where(ill, found, free)
        who, number = repeats(np.where(attending, (end - latest) / gap + 1e-9, 0).astype(int))
        later = [who, latest[who] + gap * (number + 1)]
        later = [own[ill[who] | (later[1] > data._seen_until[who])] for own in later]
        known = [[everyone, times] for times in (data.entry, free, latest, np.full(len(free), 2 * end + 1))]
        self._keys = np.unique(np.concatenate([who + 1j * times for who, times in (earlier, later, *known)]))

    def see(self, onset: np.ndarray, until: np.ndarray, completed: np.ndarray, rng: np.random.Generator) -> Onsets:
        """Of onsets at these times, in subjects seen `until` then. Those who `completed` reached their planned end."""
        # Complex numbers sort by their real part first, so this finds the subject and then the visit.
        after = np.searchsorted(self._keys, np.arange(len(onset)) + 1j * np.minimum(onset, np.nextafter(until, np.inf)))
        free, found, closing, ill = (*self._keys.imag[[after - 1, after]], self._closing & completed, onset <= until)
        free, found = np.where(closing & ~ill, until, free), np.where(closing, np.minimum(found, until), found)
        exact = ill & (rng.random(len(onset)) < self._exact)
        found = np.where(exact, onset, np.where(ill & (found <= until), found, np.inf))
        return Onsets(np.where(exact, onset, free), found)
