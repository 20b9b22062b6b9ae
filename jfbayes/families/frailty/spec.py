"""The specification of a frailty model: its hazards, with cure and a rule of selection."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from jfbayes.errors import ModelError, suggestion
from jfbayes.families.frailty.selection_rules import AtLeastOneEvent, NoEventBefore
from jfbayes.formulas.design import refuse_hazard_terms
from jfbayes.formulas.links import LINKS
from jfbayes.hazards.spec import HazardsSpec, regression_rule
from jfbayes.interface.spec import short_call


@dataclass(frozen=True, repr=False, kw_only=True)
class FrailtySpec(HazardsSpec):
    family_name = "frailty"

    cure: str | None = None
    ascertainment: AtLeastOneEvent | NoEventBefore | None = None

    def __post_init__(self) -> None:
        if self.cure is not None:
            refuse_hazard_terms(self.cure, "cure")
        if not isinstance(self.ascertainment, AtLeastOneEvent | NoEventBefore | None):
            raise ModelError("ascertainment must be jf.AtLeastOneEvent(...), jf.NoEventBefore(...) or None.")
        super().__post_init__()

    @property
    def selected_types(self) -> tuple[str, ...]:
        return () if self.ascertainment is None else tuple(self.ascertainment.event or self.event_types)

    def _refusals(self) -> Iterator[tuple[Any, str]]:
        yield from super()._refusals()
        yield not (self.event_types or self.causes), "Drop-out is modelled beside an outcome. Give recurrent= or terminal=."
        yield from self._selection_refusals()

    def _link_refusals(self) -> Iterator[tuple[Any, str]]:
        for hazard in self.hazards.values():
            for function, marker in hazard.parsed.derived.values():
                yield (
                    function in LINKS,
                    f"{function}({marker or ''}) links a marker to a hazard, which takes a jf.JointModel(markers=...).",
                )

    def _selection_refusals(self) -> Iterator[tuple[Any, str]]:
        if self.ascertainment is None:
            return
        yield not self.event_types, "Ascertainment selects on recurrences, so it needs recurrent=."
        for name in self.selected_types:
            yield (
                name not in self.event_types,
                f"The rule selects on {name!r}, which the model lacks. {suggestion(name, self.event_types)}",
            )
        selected, one_event = (
            [self.hazards[name] for name in self.selected_types],
            isinstance(self.ascertainment, AtLeastOneEvent),
        )
        yield (
            self.previous_counts() and (one_event or len(selected) < len(self.event_types)),
            (
                "previous() is not supported under this rule: the chance of selection would depend on every path "
                "through the window. It combines with NoEventBefore on all types of event."
            ),
        )
        yield (
            one_event and self.cure is not None,
            (
                "cure= is not identified under AtLeastOneEvent: a cured subject is never selected, so the "
                "probability of cure cancels from the likelihood. Remove cure=."
            ),
        )
        yield (
            one_event and any(hazard.clock == "gap" for hazard in selected),
            (
                "AtLeastOneEvent is not supported on the gap clock, where the chance of an event in the window "
                'depends on every history that could have preceded it. Use clock="calendar".'
            ),
        )
        yield (
            one_event and any(hazard.once for hazard in selected),
            (
                "AtLeastOneEvent is not supported for a once-only event: its chance needs each unit's time at risk "
                "through the whole window, which the event cuts short."
            ),
        )

    def _own_rules(self) -> dict[str, str]:
        defaults = self.defaults
        return {} if self.cure is None else {"cure": regression_rule(defaults.cure_level_sd, defaults.cure_effect_sd)}

    def _own_lines(self) -> dict[str, str]:
        lines = {}
        if self.cure is not None:
            lines["cure"] = self.cure or "1"
        if self.ascertainment:
            lines["ascertainment"] = short_call(self.ascertainment)
        return lines
