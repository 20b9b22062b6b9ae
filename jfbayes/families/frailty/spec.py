"""The arguments of a `FrailtyModel`: hazards with no link to any marker."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from jfbayes.formulas.links import LINKS
from jfbayes.hazards.spec import Hazards, HazardsSpec


@dataclass(frozen=True, repr=False)
class FrailtySpec(HazardsSpec):
    family_name = "frailty"

    recurrent: Hazards = None
    terminal: Hazards = None

    def _refusals(self) -> Iterator[tuple[Any, str]]:
        yield from super()._refusals()
        outcomes = self.event_types or self.causes
        yield not outcomes, "Drop-out is modelled beside an outcome. Give recurrent= or terminal=."
        for hazard in self.hazards.values():
            for function, marker in hazard.parsed.derived.values():
                yield (
                    function in LINKS,
                    f"{function}({marker or ''}) links a marker to a hazard, which takes a jf.JointModel(markers=...).",
                )
