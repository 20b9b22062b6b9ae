"""The rules that users pass as `ascertainment=`. A new rule is a subclass of `SelectionRule`.

The likelihood is conditional on the rule (Balan and others, 2016): see "The frailty likelihood" in docs/methods.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from jfbayes.errors import ModelError
from jfbayes.interface.spec import require_time

Time = float | str  # A time, or the column that holds each subject's.


class SelectionRule(ABC):
    """Subjects were selected for having at least one event in a window of time, or for having none there.

    A subclass is a frozen dataclass with the field `stop`, and with `start` and `event` if users may choose them.
    """

    needs_event: ClassVar[bool]
    stop: Time | None
    event: str | Sequence[str] | None = None

    @property
    def window(self) -> tuple[Time | None, Time | None]:
        """The window's start and stop. None leaves an end to its default."""
        return getattr(self, "start", None), self.stop

    def __post_init__(self) -> None:
        require_time("start", self.window[0], column=True)
        require_time("stop", self.stop, column=True)
        if (names := [self.event] if isinstance(self.event, str) else self.event) is None:
            return
        if not isinstance(names, Sequence) or not names or not all(isinstance(name, str) for name in names):
            raise ModelError(f"event must name a type of event, or be a list of names, not {self.event!r}.")
        object.__setattr__(self, "event", tuple(dict.fromkeys(names)))

    @abstractmethod
    def in_words(self, events: str, start: str, stop: str) -> str:
        """What subjects were selected for, for a paper's methods, from the words for the types and the two ends."""


@dataclass(frozen=True)
class AtLeastOneEvent(SelectionRule):
    """Subjects are in the sample only because they had a recurrence in (start, stop].

    Args:
        start: A time or a column. By default, the subject's first row.
        stop: A time or a column. By default the end of follow-up, or entry in a model with a terminal event.
        event: With several types of event, the one or those that count. By default, all do.

    Example:
        >>> jf.FrailtyModel("x", ascertainment=jf.AtLeastOneEvent(start=0.7, stop=1.0))
    """

    needs_event = True

    start: float | str | None = None
    stop: float | str | None = None
    event: str | Sequence[str] | None = None

    def in_words(self, events: str, start: str, stop: str) -> str:
        return f"having at least one event ({events}) between {start} and {stop}"


@dataclass(frozen=True)
class NoEventBefore(SelectionRule):
    """Subjects are in the sample only because they had no recurrence up to `stop`.

    Args:
        stop: A time or a column.
        event: With several types of event, the one or those that count. By default, all do.

    Example:
        >>> jf.FrailtyModel("x", "x", ascertainment=jf.NoEventBefore("entry"))
    """

    needs_event = False

    stop: float | str
    event: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.stop is None:
            raise ModelError("stop must be a time of 0 or more or a column, not None.")
        super().__post_init__()

    def in_words(self, events: str, start: str, stop: str) -> str:
        return f"having no event ({events}) up to {stop}"
