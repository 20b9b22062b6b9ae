"""The user's words for columns, levels, hazards, markers and the time axis, for tables, plots and reports."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from jfbayes.errors import ModelError, suggestion, warn
from jfbayes.tables.cells import FEW_LEVELS, code_key, distinct, label
from jfbayes.tables.columns import fold
from jfbayes.tables.dates import DAYS

TIME = "time"
_UNNAMED = {"recurrent": "recurrence", "terminal": "death", "dropout": "drop-out"}
_NAME = re.compile(r"""`([^`]*)`|"[^"]*"|'[^']*'|([^\W\d][\w.]*)(?![\w.]|\s*\(|=(?!=))""")


def _flat(given: Any) -> dict[str, str]:
    """A dict of a column's levels becomes keys such as sex[1]."""
    if not isinstance(given, Mapping):
        raise ModelError(f'labels must be a dict such as {{"rx": "Treatment"}}, not {given!r}.')
    flat: dict[str, Any] = {}
    for key, text in given.items():
        levels = text.items() if isinstance(text, Mapping) else None
        flat |= {label(key): text} if levels is None else {f"{key}[{label(level)}]": word for level, word in levels}
    for key, text in flat.items():
        if not isinstance(text, str) or not text.strip():
            raise ModelError(f"The label of {key!r} must be text, not {text!r}.")
    return flat


class Labels:
    def __init__(self, given: Any, data: Any, processes: Iterable[str] = ()) -> None:
        """`processes` are the model's names of hazards and markers. A key that names nothing gets a warning."""
        self._data, self._names, self._levels = data, dict[str, str](), dict[tuple[str, Any], str]()
        self._clock = [(data.reading or {}).get("columns", data.roles)["stop"], data.roles["stop"]]
        frames = [data.frame, *([visits.frame] if (visits := getattr(data, "visits", None)) else [])]
        columns = {fold(name): frame[name] for frame in frames[::-1] for name in frame.columns}
        known = [str(column.name) for column in columns.values()] + [TIME, *self._clock, *processes]
        known += [*getattr(data, "types", ()), *data.causes, *data.reasons]
        for key, text in _flat({} if given is None else given).items():
            owner = next((name for name in columns if fold(key).startswith(f"{name}[") and key.endswith("]")), None)
            if fold(key) in map(fold, known):
                self._names[key] = text
            elif owner is None:
                hint = suggestion(key, dict.fromkeys(known))
                warn(f"labels has {key!r}, which names nothing here. Write a level as column[level]. {hint}")
            else:
                level, levels = key.split("[", owner.count("[") + 1)[-1][:-1], distinct(columns[owner])[1]
                if code_key(level) not in map(code_key, levels):
                    hint = suggestion(level, map(label, levels[:FEW_LEVELS]))
                    warn(f"labels has {key!r}, but that column has no such level. {hint}")
                self._levels[owner, code_key(level)] = text

    def given(self, name: Any) -> str | None:
        """The user's word for a name, which may differ in case unless the data have it as it was written."""
        near = (text for key, text in self._names.items() if fold(key) == fold(name) and key not in self._data.frame)
        return self._names.get(name) or next(near, None)

    def column(self, name: Any) -> str:
        return self.given(name) or str(name)

    def level(self, column: Any, value: Any) -> str:
        return self._levels.get((fold(column), code_key(value)), label(value))

    def group(self, column: Any, value: Any) -> str:
        """A level that stands alone. A bare code needs its column's name."""
        text = self.level(column, value)
        return f"{self.column(column)} = {text}" if isinstance(code_key(text), float) else text

    def process(self, name: str) -> str:
        return self.given(name) or _UNNAMED.get(name, name)

    def expression(self, text: str) -> str:
        """Part of a formula, with its columns' labels in their places."""

        def replaced(match: re.Match[str]) -> str:
            return self.column(name) if (name := match[1] or match[2]) else match[0]

        return _NAME.sub(replaced, text[2:-1] if re.fullmatch(r"I\(.*\)", text) else text)

    @property
    def unit(self) -> str | None:
        """The unit of time: the reader's, or else that of a column with a name such as "years"."""
        return self._data.time_unit or next((fold(name) for name in self._clock if fold(name) in DAYS), None)

    def time_axis(self, gap: bool = False) -> str:
        unit = f" ({self.unit})" if self.unit else ""
        if gap:
            return f"Time since the last event{unit}"
        return next(filter(None, map(self.given, (TIME, *self._clock))), f"Time{unit}")

    def when(self, time: float) -> str:
        number = f"{float(f'{time:.5g}'):g}"
        return f"{number} {self.unit.removesuffix('s') if time == 1 else self.unit}" if self.unit else f"time {number}"
