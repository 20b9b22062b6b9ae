"""What a hazard takes from a marker's trajectory, such as value(y, lag=0.5)."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jfbayes.errors import ModelError

_OPTIONS = {"value": ("lag",), **dict.fromkeys(("slope", "area", "mean"), ("lag", "window")), "random": ()}
LINKS = tuple(_OPTIONS)


class Link(NamedTuple):
    kind: str
    marker: str
    lag: float = 0.0
    window: float = 0.0  # 0 is none.
    term: str = ""  # The random effect of `random`.

    @classmethod
    def written(cls, kind: str, names: Sequence[str | None], options: Mapping[str, Any]) -> "Link":
        """The link that a call's arguments describe. Those without a keyword are None unless they are names."""
        if kind == "random" and (len(names) != 2 or not all(names) or options):
            raise ModelError("random() takes a marker and one of its random effects, as in random(y, Intercept).")
        marker, term = (*names, "", "")[:2]
        if kind != "random" and (len(names) != 1 or not marker or "," in marker):
            raise ModelError(f"{kind}() takes one name, without quotes; put an unusual one in `backticks`.")
        for key, value in options.items():
            if key not in _OPTIONS[kind]:
                average = " For the average over a window, use mean()." if kind == "value" else ""
                raise ModelError(f"{kind}() takes {'= and '.join(_OPTIONS[kind])}=, and not {key}=.{average}")
            if type(value) not in (int, float) or not 0 <= value < 1e300 or (key == "window" and not value):
                least = "above 0" if key == "window" else "of 0 or more"
                raise ModelError(f"The {key} of {kind}() must be a number {least}, in the data's unit of time.")
        return cls(kind, str(marker), term=str(term), **{key: math.fabs(value) for key, value in options.items()})

    @property
    def argument(self) -> str:
        """The text between the brackets, in one spelling, which `of` reads back."""
        options = (f"{key}={value!r}" for key, value in (("lag", self.lag), ("window", self.window)) if value)
        return ", ".join(filter(None, (self.marker, self.term, *options)))

    @classmethod
    def of(cls, kind: str, argument: str | None) -> "Link":
        marker, _, rest = (argument or "").partition(", ")
        if kind == "random":
            return cls(kind, marker, term=rest)
        options = {key: float(value) for key, value in (option.split("=") for option in rest.split(", ") if option)}
        return cls(kind, marker, options.get("lag", 0.0), options.get("window", 0.0))

    @property
    def delays(self) -> tuple[float, ...]:
        """How long after a break in the trajectory the link has one."""
        return () if self.kind == "random" else (self.lag, self.lag + self.window)
