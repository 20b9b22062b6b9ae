"""States that people enter and leave, such as a stay in hospital, where a model has no hazard for leaving them.

`cautions.of_curve` and `observed` warn with these sentences, so that the user knows what the curve assumes.
"""

from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.events import EventData
from jfbayes.data.records import RECURRENT
from jfbayes.errors import subjects
from jfbayes.tables.columns import fold

_NOTICEABLE = 0.005  # Of the follow-up. Less is only a convention, such as starting a row on the day after an event.
_WITH_EVENTS = 0.1  # The share of a column's changes that come with an event, past which it is an outcome.


def _continued(data: EventData) -> np.ndarray:
    """Which rows have a next one in their subject and unit."""
    return np.append((np.diff(data.subject) == 0) & (np.diff(data.unit) == 0), False)


def time_out_of_risk(data: Any, types: Collection[str], once: Collection[str] = ()) -> Iterator[str]:
    """For each of these types whose risk is broken by episodes, or by `at_risk=`. RECURRENT stands for all of them."""
    if not isinstance(data, EventData):
        return
    length, last = data.stop - data.start, np.where(data.unit.any(), data.stop, data.exit[data.subject])
    gap = (np.where(_continued(data), np.roll(data.start, -1), last) - data.stop) * data.event
    for column, name in enumerate(data.types):
        if (modelled := name if name in types else RECURRENT) not in types or (
            data.graph and name == data.graph.episode_end
        ):
            continue
        lost = gap + (0.0 if data.exposed is None else length * ~data.exposed[:, column])
        if modelled in once:  # A curve knows that its risk ends when it has happened.
            lost = lost * (pd.Series(data.tally[:, column]).groupby([data.subject, data.unit]).cumsum().to_numpy() == 0)
        if (share := lost.sum() / (length.sum() + gap.sum())) > _NOTICEABLE:
            what = "a recurrence" if name == RECURRENT else repr(name)
            yield (
                f"For {share:.0%} of the follow-up, {subjects(data.ids[data.subject[lost > 0]])} cannot have {what}, "
                "as during an episode. The curve assumes that everyone alive is at risk all the time, so it counts "
                "more events than were seen, and ignores any other rate of death in that state. The rates while at "
                "risk, and their ratios, are right. For curves that follow the states, give the end of a stay a "
                "hazard, with Episodes(end=) or read_states."
            )


def changing_with_events(data: Any, columns: Iterable[str]) -> Iterator[str]:
    """For each of these covariates that tends to change just when an event happens."""
    if not isinstance(data, EventData) or data.counted:
        return
    wanted, continued = set(map(fold, columns)), _continued(data)
    for name in (name for name in data.frame.columns if fold(name) in wanted):
        codes = pd.factorize(data.frame[name])[0]
        changes = continued & (codes != np.roll(codes, -1))
        if (at_events := changes & data.event).sum() > max(_WITH_EVENTS * changes.sum(), 2):
            yield (
                f"Column {name!r} changes when events happen, in {subjects(data.ids[data.subject[at_events]])}, so it "
                "is an outcome. The curve assumes that it keeps the value that it is given, or its first value, "
                "whatever happens, and so is not what would be seen. If it counts events, use previous() in its place; "
                "if it is a state, use read_states."
            )
