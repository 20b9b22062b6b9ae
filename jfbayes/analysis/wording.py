"""What processes and axes are called. Tables, plots and the report all take their words from here."""

from typing import Any

from jfbayes.data.records import DROPOUT, RECURRENT, TERMINAL
from jfbayes.interface.study import Study


def rate_unit(data: Any) -> str:
    return (data.time_unit or "unit of time").removesuffix("s")


def time_label(data: Any, gap: bool = False) -> str:
    unit = data.time_unit or f"units of {data.roles['stop']!r}"
    return f"Time{f' since {data._gap_start}' if gap else ''} ({unit})"


def when(time: float, unit: str | None) -> str:
    """A time in a sentence: "36 months", or "time 36" if the data have no unit."""
    return f"{time:g} {unit.removesuffix('s') if time == 1 else unit}" if unit else f"time {time:g}"


def in_unit(text: str, data: Any) -> str:
    """Text that ends with a length of time, with the data's unit if they have one."""
    return f"{text} {data.time_unit}" if data.time_unit else text


def since(start: float | None) -> str:
    """A title for what counts from this time. Time 0 needs none."""
    return f"From time {start:g}, among those alive then" if start else ""


def tagged(word: str, name: str) -> str:
    """A statistic's label for one process: plain for a process with no name of its own."""
    return word if name in (RECURRENT, TERMINAL) else f"{word}[{name}]"


def events(study: Study, name: str) -> str:
    if name in study.dropouts:
        return "drop-outs" if name == DROPOUT else f"{name!r} drop-outs"
    plain = "deaths" if name in study.causes else "events" if name in study.once else "recurrences"
    return plain if name in (RECURRENT, TERMINAL) else f"{name!r} events"


def rate(study: Study, name: str, net: bool = True) -> str:
    if name == DROPOUT and name in study.dropouts:
        return "hazard of drop-out"
    if name in study.event_types:
        return "recurrence rate" if name == RECURRENT else f"rate of {name}"
    return f"{'excess ' if net and name == study.excess else ''}hazard of {'death' if name == TERMINAL else name}"


def sentence(text: str) -> str:
    """With a capital first letter, and a user's names as they are."""
    return text[:1].upper() + text[1:]
