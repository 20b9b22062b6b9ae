"""The rules by which subjects may have been selected."""

from collections.abc import Sequence
from dataclasses import dataclass

from jfbayes.errors import ModelError
from jfbayes.interface.spec import require_time


@dataclass(frozen=True)
class AtLeastOneEvent:
    """Subjects are in the sample only because they had a recurrence in (start, stop].

    Args:
        start: A time or a column. By default, the subject's first row.
        stop: A time or a column. By default the end of follow-up, or entry in a model with a terminal event.
        event: With several types of event, the one or those that count. By default, all do.

    Example:
        >>> jf.FrailtyModel("x", ascertainment=jf.AtLeastOneEvent(start=0.7, stop=1.0))
    """

    start: float | str | None = None
    stop: float | str | None = None
    event: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        require_time("start", self.start, column=True)
        require_time("stop", self.stop, column=True)
        object.__setattr__(self, "event", _names(self.event))


@dataclass(frozen=True)
class NoEventBefore:
    """Subjects are in the sample only because they had no recurrence up to `stop`.

    Args:
        stop: A time or a column.
        event: With several types of event, the one or those that count. By default, all do.

    Example:
        >>> jf.FrailtyModel("x", "x", ascertainment=jf.NoEventBefore("entry"))
    """

    stop: float | str
    event: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        require_time("stop", "" if self.stop is None else self.stop, column=self.stop is not None)
        object.__setattr__(self, "event", _names(self.event))


def _names(event: object) -> tuple[str, ...] | None:
    names = [event] if isinstance(event, str) else event
    if names is None:
        return None
    if not isinstance(names, Sequence) or not names or not all(isinstance(name, str) for name in names):
        raise ModelError(f"event must name a type of event, or be a list of names, not {event!r}.")
    return tuple(dict.fromkeys(names))
