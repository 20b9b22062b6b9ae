"""What is known of a model's functions without their code. A saved fit keeps it, and `layout` arranges by it."""

from typing import Any, NamedTuple

import numpy as np

from jfbayes.errors import ModelError
from jfbayes.likelihood.parameters import REAL, Parameter, part

DETERMINISTIC = "deterministic"
_DIMENSIONS = {"chain", "draw", "subject", "effect"}


class SiteOutline(NamedTuple):
    """A sample site that is not observed, or a deterministic one."""

    name: str
    shape: tuple[int, ...]
    words: str
    coordinates: int  # A deterministic site has none.
    support: str  # Of the coordinates.
    bounds: tuple[float, float]  # Those that hold for every element, whatever the other sites are.
    in_likelihood: bool
    constant: tuple[int, ...]  # The elements that never change, and so have no row in a summary.

    def parameter(self) -> Parameter:
        labels = tuple(", ".join(map(str, index)) for index in np.ndindex(self.shape)) if self.shape else None
        whole = part(self.name, REAL, "Normal", np.zeros(int(np.prod(self.shape))))
        return Parameter(self.name, labels, (whole,), (self.words,), site=self)


class KeyOutline(NamedTuple):
    """Something that the priors' function returns."""

    words: str
    shape: tuple[int, ...]
    is_value: bool
    constant: tuple[int, ...] = ()  # A value's elements that never change.
    least: float = 0.0  # These two are the extremes that a value was seen to take.
    most: float = 0.0


class Outline(NamedTuple):
    sites: tuple[SiteOutline, ...]
    keys: dict[str, KeyOutline]
    evidence: dict[str, str]  # The observed sites and the factors, in words.

    def to_plain(self) -> dict[str, Any]:
        keys = {key: item._asdict() for key, item in self.keys.items()}
        return {"sites": [site._asdict() for site in self.sites], "keys": keys, "evidence": self.evidence}

    @classmethod
    def from_plain(cls, saved: dict[str, Any]) -> "Outline":
        def fields(item: dict[str, Any]) -> dict[str, Any]:
            return {name: tuple(value) if isinstance(value, list) else value for name, value in item.items()}

        keys = {key: KeyOutline(**fields(item)) for key, item in saved["keys"].items()}
        return cls(tuple(SiteOutline(**fields(site)) for site in saved["sites"]), keys, saved["evidence"])

    def in_words(self) -> dict[str, str]:
        lines = {key: item.words for key, item in self.keys.items()}
        return lines | {site.name: site.words for site in self.sites if site.words != DETERMINISTIC} | self.evidence

    def require_names(self, taken: set[str]) -> None:
        """Refuse a site whose name cannot stand in a fit beside these."""
        names = [*(site.name for site in self.sites), *self.evidence]
        ours = taken | _DIMENSIONS | {"log_likelihood"}
        ours |= {f"{name}_{end}" for name in (*taken, *names) for end in ("dim", "standardized")}
        for name in names:
            if name in ours:
                raise ModelError(
                    f"The site {name!r} has a name that the model already uses. Rename the site. To set one of the "
                    "model's parameters, return a value or a distribution under its name."
                )
            if not name or set(name) & set("/[]"):
                raise ModelError(
                    f"The site {name!r} has a slash or a square bracket in its name, which a fit cannot hold. Rename "
                    'it. For handlers.scope, give divider="_".'
                )
