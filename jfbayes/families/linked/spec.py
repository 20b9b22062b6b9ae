"""The specification of a model that links markers to hazards, and which of its pieces combine."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from jfbayes.errors import ModelError, listing, require_count, suggestion
from jfbayes.families.linked.likelihood.correlations import CORRELATIONS
from jfbayes.families.linked.marker import Marker
from jfbayes.formulas.expressions import Column, column_names
from jfbayes.formulas.terms import parse_terms
from jfbayes.hazards.hazard import Hazard
from jfbayes.hazards.spec import Hazards, HazardsSpec
from jfbayes.interface.spec import FrozenMapping
from jfbayes.likelihood.baselines import Breslow

EFFECTS = "random_effects"
_TAKEN = {CORRELATIONS, EFFECTS, "theta", "gamma", "chain", "draw", "subject", "effect", "frailty"}


def _linear(hazard: Hazard) -> bool:
    ordinary, *special = (parse_terms(text, "hazard") for text in hazard.parsed.formulas)
    links = set(hazard.parsed.links)
    linked = {text for text, node in ordinary.factors.items() if links.intersection(column_names(node))}
    return (
        all(isinstance(ordinary.factors[text], Column) for text in linked)
        and all(len(linked.intersection(product)) <= 1 for product in ordinary.products)
        and not any(links.intersection(terms.names) for terms in special)
    )


@dataclass(frozen=True, repr=False)
class JointSpec(HazardsSpec):
    family_name = "linked"

    markers: Mapping[str, Marker | str]
    terminal: Hazards = None
    recurrent: Hazards = None
    _: KW_ONLY
    frailty: str | None = None
    refine: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "markers", _checked(self.markers))
        require_count("refine", self.refine, 1, 4)
        super().__post_init__()

    @property
    def marker_specs(self) -> Mapping[str, Marker]:
        return self.markers  # type: ignore[return-value]

    @property
    def marker_centres(self) -> tuple[str, ...]:
        return tuple(centre for marker in self.marker_specs.values() if (centre := marker.parsed.centre))

    @property
    def centre_columns(self) -> set[str]:
        return super().centre_columns | set(self.marker_centres)

    @property
    def selects_survivors(self) -> bool:
        return self.delayed_entry == "adjust"

    def _refusals(self) -> Iterator[tuple[Any, str]]:
        yield from super()._refusals()
        for name, hazard in self.hazards.items():
            yield (
                isinstance(hazard.baseline, Breslow),
                "A JointModel does not support a Breslow baseline: every subject's trajectory would be needed at "
                "every event time. Use Spline() or Piecewise().",
            )
            yield (
                not _linear(hazard),
                f"In the {name} formula, a link must stand alone or multiply covariates, as in value(y) + "
                "value(y):sex. It cannot be transformed, multiply another link, or be an offset or a stratum. To "
                "transform a marker, do so in its own formula.",
            )
            for link in hazard.parsed.links.values():
                yield (
                    link.marker not in self.markers,
                    f"{link.kind}({link.argument}) names no marker of the model. "
                    f"{suggestion(link.marker, self.markers)}",
                )
        yield (
            self.frailty == "correlated",
            "A JointModel does not support correlated frailties: the random effects already tie the hazards "
            'together, and one death a subject cannot tell a third tie from them. Use frailty="lognormal".',
        )
        names = [*_TAKEN - {"theta", "gamma"}, *super().prior_rules()]
        names += [key for name, marker in self.marker_specs.items() for key in marker.prior_rules(name)]
        names += [f"{name}_centre" for name, marker in self.marker_specs.items() if marker.parsed.centre]
        twice = {name for name in names if names.count(name) > 1} | _TAKEN & set(self.markers)
        yield twice, f"{listing(sorted(twice))} has two meanings in this model. Rename the marker or hazard."

    def prior_rules(self) -> dict[str, str]:
        rules = super().prior_rules()
        for name, marker in self.marker_specs.items():
            rules |= marker.prior_rules(name)
        return rules | {CORRELATIONS: "LKJ(1)"}

    def outline(self) -> dict[str, str]:
        lines = {name: marker.outline() for name, marker in self.marker_specs.items()} | super().outline()
        return lines | ({"quadrature": f"refined {self.refine} times"} if self.refine > 1 else {})


def _checked(markers: Any) -> FrozenMapping:
    if not isinstance(markers, Mapping) or not markers:
        raise ModelError(
            f'markers must be a dict by name, as in {{"bili": jf.Marker("log(bili) ~ year")}}, not {markers!r}.'
        )
    for name, marker in markers.items():
        if not isinstance(name, str) or not re.fullmatch(r"[^\W\d][\w.]*", name):
            raise ModelError(f"{name!r} cannot name a marker. Use letters, digits and _, as value(name) must.")
        if not isinstance(marker, Marker | str):
            raise ModelError(f"markers[{name!r}] must be a jf.Marker or a formula, not {marker!r}.")
    return FrozenMapping(
        {name: Marker(marker) if isinstance(marker, str) else marker for name, marker in markers.items()}
    )
