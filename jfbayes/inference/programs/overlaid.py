"""An alternative's priors laid over a fit's, for `compare_priors`. Either may be a dict or a function."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from numpyro import handlers
from numpyro.primitives import Messenger

from jfbayes.inference.programs import tracing
from jfbayes.inference.programs.functions import Absent, Function, Replacing, name_of, returned_by, shape_of
from jfbayes.inference.programs.program import Program

_ORIGINAL = "original_"


class _Renaming(Messenger):
    def __init__(self, taken: set[str]) -> None:
        super().__init__()
        self.taken = taken

    def process_message(self, site: dict[str, Any]) -> None:
        while site.get("name") in self.taken and site["type"] != "plate":
            site["name"] = _ORIGINAL + site["name"]


@dataclass(frozen=True, eq=False)
class Overlaid:
    """Priors of which some keys, or some sites, are replaced. Where both name a site, the original's is renamed."""

    original: Function | Mapping[str, Any]
    changes: Function | Mapping[str, Any]
    parameter_of: Mapping[str, str]  # By label. A key for a whole parameter also replaces those for its elements.

    @property
    def name(self) -> str:
        names = (name_of(each) if callable(each) else "others" for each in (self.changes, self.original))
        return " over ".join(names)

    def __call__(self) -> dict[str, Any]:
        with handlers.trace() as sites:
            changes = returned_by(self.changes)
        with _Renaming(set(sites)), Replacing(changes) as replacing:
            original = returned_by(self.original)
        kept = {key: prior for key, prior in original.items() if self.parameter_of.get(key, key) not in changes}
        return kept | {key: prior for key, prior in changes.items() if key not in replacing.seen}

    def simplified(self, program: Program | None) -> Function | Mapping[str, Any]:
        """A dict if both are dicts, and the changes alone if they leave nothing of the original `program` in use."""
        if not (callable(self.original) or callable(self.changes)):
            return self()
        if isinstance(self.original, Absent):
            self.original()
        with tracing.blamed_on(f"The priors' function, {name_of(self.changes)},"):
            keys = set(jax.eval_shape(lambda: dict.fromkeys(tracing.run(self._changes, _anything)[0])))
        if program is None or not callable(self.original):
            original = set(self.original)  # type: ignore[arg-type]
        else:
            original = {*program.outline.keys, *(s.name for s in program.outline.sites if s.in_likelihood)}
            if keys & program.sites.keys():
                return self
        return self if any(not {key, self.parameter_of.get(key)} & keys for key in original) else self.changes

    def _changes(self) -> dict[str, Any]:
        return returned_by(self.changes)


def _anything(site: tracing.Site) -> Any:
    return site["fn"].support.feasible_like(jnp.zeros(shape_of(site)))
