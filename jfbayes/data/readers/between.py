"""An onset that only a visit can find, as `read_subjects` takes it."""

from dataclasses import dataclass

import numpy as np

from jfbayes.data.flags import Flag
from jfbayes.data.readers.histories import Spells
from jfbayes.data.readers.occurrences import FollowUpReader
from jfbayes.errors import DataError


@dataclass(frozen=True)
class Between:
    """A once-only event that lies between two visits, for the `events=` of `read_subjects`.

    For one in whom it was never found, nothing is known from `last_free` to exit. Model it with `once=True`.

    Args:
        last_free: The column of times of the last visit without it. Give the time of entry if there was no later one.
        first_found: The column of times of the first visit with it. One that equals `last_free` is an exact time.
        found: The flag that says whether it was found. By default, whether `first_found` is filled in and finite.

    Example:
        >>> people = {"exit": [9, 7], "died": [1, 1], "well": [2, 4], "ill": [4, None]}
        >>> jf.read_subjects(people, stop="exit", terminal="died", events=jf.Between("well", "ill"))
    """

    last_free: str
    first_found: str
    found: Flag | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.last_free, str) and isinstance(self.first_found, str)):
            raise DataError('Between names two columns of times, as in Between(last_free="well", first_found="ill").')


def findings(follow_up: FollowUpReader, role: str, flag: str) -> Spells:
    """Each onset, at the visit that found it. `flag` is a role that the table may lack."""
    people = follow_up.people
    time, name = follow_up.tied(people, role), people.named(role)
    found = people.values.get(flag, ~np.isnan(time))
    people.refuse(
        found & np.isnan(time),
        f"The illness was found, but column {name} is missing",
        "Give the time of the visit that found it.",
    )
    people.refuse(
        found & (time > follow_up.exit),
        f"Column {name} is after {people.named('stop')}",
        "The interval must end by death or the end of follow-up. Put both on one clock.",
    )
    people.refuse(
        found & (time <= follow_up.entry),
        f"Column {name} is at or before entry",
        "If the column is filled in for everyone, say who had the illness with found=. If it began after the origin "
        "but before the first visit, let follow-up and last_free start at the origin. Only those who were ill before "
        "follow-up began were never at risk, and do not belong in the table.",
    )
    return Spells(people.subject, time, time).select(found)
